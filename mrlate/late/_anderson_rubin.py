"""A test of the effect, and its inversion, that do not rely on a strong instrument.

Each instrument moves its own compliers, whose untreated mean is λ. Under ρ = ρ₀, that instrument
has no coefficient in either Y·Ta − (λ + ρ₀)·Ta or Y·Tb − λ·Tb. The statistic is the smallest Wald
statistic for that over all λ, one for each instrument: the continuously updated GMM objective.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import LINE, Estimate, Reference
from mrlate.inference._system import estimate_system
from mrlate.iv._anderson_rubin import AndersonRubin, Capacity
from mrlate.iv._first_stage import IVData
from mrlate.iv._leave_out import mutual_covariance
from mrlate.iv._two_stage import instruments_df, refitting_design
from mrlate.late._equations import Adjustment, LateFirstStage, Products, products
from mrlate.late._estimator import LateEstimator
from mrlate.linear._iv import Equation, LinearSystem

CAPACITY = Capacity(for_set=12, for_test=50, moments=2)
_ANGLES = np.arctan(LINE[np.abs(LINE) <= 100])
_SCATTERED = 600  # Angles among which one more start is chosen, for when all instruments are weak.
_MOST_STEPS = 60


def anderson_rubin(estimator: LateEstimator, cov_estimator: CovarianceEstimator) -> AndersonRubin:
    """The statistic, from the instruments' coefficients for Y·Ta, Y·Tb, Ta and Tb."""
    first_stage, design = estimator.first_stage, estimator.design
    system = _system(first_stage, estimator.adjustment.products if estimator.adjust else products())
    estimator.allow_for_adjusting(system, cov_estimator)
    every, refit = np.eye(len(system.values)), None
    if estimator.adjust and cov_estimator.options.textbook_rules:
        refit = refitting_design(design, partial(_refit, first_stage.instruments), len(every))
    n_absorbed = design.absorbed_parameters
    (reduced_forms,) = estimate_system(system, cov_estimator, n_absorbed, [every], refit=refit)
    df = instruments_df(first_stage, reduced_forms, cov_estimator)
    if design.lent:
        mutual = mutual_covariance(first_stage, system, every, cov_estimator)
        reduced_forms = Estimate(reduced_forms.values, reduced_forms.cov + mutual)
    return LateAndersonRubin(
        replace(reduced_forms, df=df), cov_estimator, is_complete=not estimator.n_unknown
    )


def _system(first_stage: LateFirstStage, left_sides: Products) -> LinearSystem:
    equation = Equation(("y_ta", "y_tb", "ta", "tb"), "z", "z")
    return LinearSystem(first_stage.residualized.joined(left_sides), [equation])


def _refit(instruments: tuple[str, ...], design: Design) -> Floats:
    first_stage = LateFirstStage(IVData(design))
    if first_stage.instruments != instruments:
        raise EstimationError("The draw lacks an instrument.")
    return _system(first_stage, Adjustment(first_stage).products).values


class LateAndersonRubin(AndersonRubin):
    """The statistic, as a function of the hypothesised effect.

    Attributes
    ----------
    coefficients : (2, 2, L) array
        By Y·Tj or Tj, by side, and by instrument. ``cov`` has those axes twice.
    centres, spreads : (2,) array
        Where each side's own statistic is small, and over what range. They place the grids.
    """

    def __init__(
        self, reduced_forms: Estimate, cov_estimator: CovarianceEstimator, is_complete: bool
    ) -> None:
        self.n_instruments = count = len(reduced_forms.values) // 4
        self.is_costly = count > 1
        self._is_complete = is_complete
        self._reduced_forms = reduced_forms
        self._df, self._cov_estimator = reduced_forms.df, cov_estimator
        self.coefficients = reduced_forms.values.reshape(2, 2, count)
        self.cov = reduced_forms.cov.reshape((2, 2, count) * 2)
        products, stages = self.coefficients
        strength = (stages**2).sum(axis=1)
        self.centres = (products * stages).sum(axis=1) / strength
        variances = (
            self._covariance(self._loadings(self.centres[:, None])).diagonal().reshape(2, count)
        )
        with np.errstate(invalid="ignore"):  # A perfect fit can leave a variance below zero.
            self.spreads = np.sqrt((variances * stages**2).sum(axis=1)) / strength
        if np.isnan(self.spreads).any() or reduced_forms.wald()[1] < 2 * count:
            raise EstimationError(
                "The Anderson-Rubin test needs a covariance of full rank for twice as many "
                "moments as instruments. There are too few clusters or draws, an instrument "
                "that singles out one row or cluster, or a perfect fit."
            )
        self.spreads = np.maximum(self.spreads, 1e-6 * self.spreads.max())
        self.centre, self.spread = self.centres[0] - self.centres[1], self._effect_spread()
        self._own = np.einsum("ajmbkm->majbk", self.cov)  # Each instrument's own covariance.
        self._own_centres, self._own_widths = self._each_instrument()

    def reference(self, restrictions: int) -> Reference:
        """χ², or F under the small-sample correction and with clusters."""
        return self._cov_estimator.reference(restrictions, self._df)

    def statistic(self, effect: float) -> float:
        """The objective's global minimum over the λs."""
        if self.n_instruments == 1:
            return self._search(effect)
        if self._is_complete:  # The λs then cancel, and leave the classical statistic.
            loadings = np.array([1, 1, -effect, 0]) / np.hypot(1, effect)
            return self._reduced_forms.combined(
                np.kron(loadings, np.eye(self.n_instruments))
            ).wald()[0]
        return self._descend(effect)

    def _search(self, effect: float) -> float:
        """The least value for one instrument."""

        def objective(means: Floats) -> Floats:
            return self._objective(self._loadings(np.stack([means + effect, means], -1)[..., None]))

        around = self.centres - [effect, 0]
        points = np.unique(around[:, None] + self.spreads[:, None] * LINE)
        values = objective(points)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:3]]
        low, high = points[np.maximum(dips - 1, 0)], points[np.minimum(dips + 1, len(points) - 1)]
        best = float(values.min())
        for _ in range(6):  # Zoom in on the deepest dips, eight times closer in each round.
            points = np.linspace(low, high, 17)
            values = objective(points)
            best = min(best, float(values.min()))
            centre = np.take_along_axis(points, values.argmin(axis=0)[None], axis=0)[0]
            low, high = centre - (high - low) / 16, centre + (high - low) / 16
        return best

    def _each_instrument(self) -> tuple[Floats, Floats]:
        """Each one's own λb, and over what range its statistic changes: both (L,)."""
        products, stages = self.coefficients
        stages = np.where(stages == 0, 1e-100, stages)
        loadings = self._loadings(products / stages)
        variances = np.einsum("ajm,majbj,bjm->jm", loadings, self._own, loadings)
        spreads = np.sqrt(np.maximum(variances, 0)) / np.abs(stages)
        return products[1] / stages[1], np.maximum(spreads.min(axis=0), 1e-6 * spreads.max(axis=0))

    def _on_circle(self, effect: float, angles: Floats) -> Floats:
        """The loadings (..., 2, 2, L) where each λ is centre + width·tan(angle), which may pass ∞.

        A quarter turn more gives their derivative.
        """
        cos, sin = np.cos(angles)[..., None, :], np.sin(angles)[..., None, :]
        means = self._own_centres + np.array([[effect], [0]])
        return np.stack(np.broadcast_arrays(cos, -means * cos - self._own_widths * sin), axis=-3)

    def _descend(self, effect: float) -> float:
        """The least minimum that is found from several starts."""
        count, centres, widths = self.n_instruments, self._own_centres, self._own_widths
        grid = np.append(_ANGLES[:, None] + 0 * centres, self._around_treated(effect), axis=0)
        # Each instrument's own best λ is close to the joint one, unless they are much correlated.
        separate = np.take_along_axis(grid, self._separately(effect, grid).argmin(0)[None], 0)
        common = np.arctan((self.centres[:, None] - [[effect], [0]] - centres) / widths)
        scattered = np.pi * np.random.default_rng(0).random((_SCATTERED // count, count))
        lucky = scattered[[self._objective(self._on_circle(effect, scattered)).argmin()]]
        best, angles = self._newton(effect, np.vstack([separate, common, lucky]))
        # An instrument with a weak first stage of its own may have its best λ far from any start.
        tried = np.where(np.eye(count, dtype=bool)[:, None], _ANGLES[::2, None], angles)
        values = self._objective(self._on_circle(effect, tried))
        better = tried[np.arange(count), values.argmin(axis=1)][values.min(axis=1) < best - 1e-6]
        return self._newton(effect, better)[0] if len(better) else best

    def _around_treated(self, effect: float) -> Floats:
        """Angles (points, L) at which each instrument's λa is near its own estimate."""
        products, stages = self.coefficients[:, 0]
        distances = products / np.where(stages == 0, 1e-100, stages) - effect - self._own_centres
        return np.arctan(distances / self._own_widths + np.tan(_ANGLES[:, None]))

    def _separately(self, effect: float, angles: Floats) -> Floats:
        """Each instrument's own Wald statistic, at angles (points, L)."""
        loadings = self._on_circle(effect, angles)
        of_a, of_b = (loadings * self.coefficients).sum(axis=1).swapaxes(0, 1)
        (aa, ab), (_, bb) = np.einsum("pajm,majbk,pbkm->jkpm", loadings, self._own, loadings)
        determinant = np.maximum(aa * bb - ab**2, 1e-13 * aa * bb + 1e-300)
        return (of_a**2 * bb - 2 * of_a * of_b * ab + of_b**2 * aa) / determinant

    def _newton(self, effect: float, angles: Floats) -> tuple[float, Floats]:
        """From each of the starts (starts, L), the least value reached, and its angles."""
        values, steps, gains = self._newton_steps(effect, angles)
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(gains > 1e-10 * (1 + values))
            if not len(active):
                break
            moved = angles[active] + steps[active]
            new_values, new_steps, new_gains = self._newton_steps(effect, moved)
            is_lower = new_values < values[active]
            taken, refused = active[is_lower], active[~is_lower]
            angles[taken], values[taken] = moved[is_lower], new_values[is_lower]
            steps[taken], gains[taken] = new_steps[is_lower], new_gains[is_lower]
            steps[refused] /= 4
            gains[refused] /= 4
        return float(values.min()), angles[values.argmin()]

    def _newton_steps(self, effect: float, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """The objective (starts,), a step downhill (starts, L), and the fall that it promises."""
        size, count = self.coefficients.size, self.n_instruments
        cov, coefficients = self.cov.reshape(size, size), self.coefficients.reshape(size, 1)
        at, slopes = (
            _as_matrices(self._on_circle(effect, angles + turn)) for turn in (0, np.pi / 2)
        )
        with_moments, moments = at @ cov, at @ coefficients
        inverse = np.linalg.inv(_definite(with_moments @ at.swapaxes(1, 2)))
        pulls = inverse @ moments
        restricted = coefficients - with_moments.swapaxes(1, 2) @ pulls
        owner = np.tile(np.eye(count), (2, 1))  # Of each moment.
        pulled = slopes.swapaxes(1, 2) @ (pulls * owner)
        gradient = pulled.swapaxes(1, 2) @ restricted
        turned = (slopes @ restricted) * owner - with_moments @ pulled
        hessian = turned.swapaxes(1, 2) @ inverse @ turned - pulled.swapaxes(1, 2) @ cov @ pulled
        roots, vectors = np.linalg.eigh(hessian)
        along = (vectors.swapaxes(1, 2) @ gradient)[..., 0]
        lengths = np.clip(along / np.maximum(np.abs(roots), 1e-12), -0.5, 0.5)
        steps = -(vectors @ lengths[..., None])[..., 0]
        return (moments * pulls).sum(axis=(1, 2)), steps, (along * lengths).sum(axis=1)

    def _effect_spread(self) -> float:
        stages = self.coefficients[1]
        gradient = stages / (stages**2).sum(axis=1, keepdims=True) * [[1], [-1]]
        covariance = self._covariance(self._loadings(self.centres[:, None]))
        variance = gradient.ravel() @ covariance @ gradient.ravel()
        return float(max(np.sqrt(max(variance, 0)), 1e-6 * self.spreads.max()))

    def _loadings(self, means: Floats) -> Floats:
        """What multiplies the coefficients in the moments, at means by side and instrument."""
        means = np.broadcast_to(means, (*means.shape[:-1], self.n_instruments))
        return np.stack([np.ones_like(means), -means], axis=-3)

    def _covariance(self, loadings: Floats) -> Floats:
        """Of the moments, (..., 2L, 2L)."""
        size = 2 * self.n_instruments
        flat = loadings.reshape(*loadings.shape[:-3], 2, size)
        cov = self.cov.reshape(2, size, 2, size)
        first, second = flat[..., 0, :], flat[..., 1, :]
        rows = first[..., None, None] * cov[0] + second[..., None, None] * cov[1]
        return rows[..., 0, :] * first[..., None, :] + rows[..., 1, :] * second[..., None, :]

    def _objective(self, loadings: Floats) -> Floats:
        """The Wald statistic, for loadings (..., 2, 2, L)."""
        moments = (loadings * self.coefficients).sum(axis=-3).reshape(*loadings.shape[:-3], -1, 1)
        pulls = np.linalg.solve(_definite(self._covariance(loadings)), moments)
        return (moments * pulls).sum(axis=(-2, -1))


def _as_matrices(loadings: Floats) -> Floats:
    """Loadings (starts, 2, 2, L) as the matrices (starts, 2L, 4L) that give the moments."""
    flat = loadings.reshape(len(loadings), 1, -1)
    return flat * np.tile(np.eye(flat.shape[-1] // 2), 2)


def _definite(covariance: Floats) -> Floats:
    """With nothing missing and λ far out, the two equations cancel and have no variance."""
    identity = np.eye(covariance.shape[-1])
    return covariance * (1 + 1e-13 * identity) + 1e-300 * identity
