"""A test of the effect, and its inversion, that do not rely on a strong instrument.

Each instrument moves its own compliers, whose untreated mean is λ. Under ρ = ρ₀, that instrument
has no coefficient in either Y·Ta − (λ + ρ₀)·Ta or Y·Tb − λ·Tb. The statistic is the smallest Wald
statistic for that over all λ, one for each instrument: the continuously updated GMM objective.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Reference
from mrlate.inference._inversion import LINE
from mrlate.inference._system import estimate_system
from mrlate.iv._anderson_rubin import AndersonRubin
from mrlate.iv._binary import BinaryData
from mrlate.iv._estimator import refitting_design
from mrlate.late._adjust import Adjustment
from mrlate.late._equations import Products, products
from mrlate.late._estimator import LateEstimator
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._iv import Equation, LinearSystem

_ANGLES = np.arctan(LINE[np.abs(LINE) <= 100])
_SCATTERED = 300  # Points among which one more start is chosen, for when all instruments are weak.


def anderson_rubin(estimator: LateEstimator, cov_estimator: CovarianceEstimator) -> AndersonRubin:
    """The statistic, from the instruments' coefficients for Y·Ta, Y·Tb, Ta and Tb."""
    first_stage, design = estimator.first_stage, estimator.design
    system = _system(first_stage, estimator.adjustment.products if estimator.adjust else products())
    every, refit = np.eye(len(system.values)), None
    if estimator.adjust:
        refit = refitting_design(design, partial(_refit, first_stage.instruments), len(every))
    n_absorbed = design.absorbed_parameters
    (reduced_forms,) = estimate_system(system, cov_estimator, n_absorbed, [every], refit=refit)
    return LateAndersonRubin(reduced_forms, cov_estimator)


def _system(first_stage: LateFirstStage, left_sides: Products) -> LinearSystem:
    equation = Equation(("y_ta", "y_tb", "ta", "tb"), "z", "z")
    return LinearSystem(first_stage.residualized.joined(left_sides), [equation])


def _refit(instruments: tuple[str, ...], design: Design) -> Floats:
    first_stage = LateFirstStage(BinaryData(design))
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

    def __init__(self, reduced_forms: Estimate, cov_estimator: CovarianceEstimator) -> None:
        self.n_instruments = count = len(reduced_forms.values) // 4
        self._df, self._cov_estimator = reduced_forms.df, cov_estimator
        self.coefficients = reduced_forms.values.reshape(2, 2, count)
        self.cov = reduced_forms.cov.reshape((2, 2, count) * 2)
        products, stages = self.coefficients
        strength = (stages**2).sum(axis=1)
        self.centres = (products * stages).sum(axis=1) / strength
        variances = np.einsum("jmjm->jm", self._covariance(self._loadings(self.centres[:, None])))
        with np.errstate(invalid="ignore"):  # A perfect fit can leave a variance below zero.
            self.spreads = np.sqrt((variances * stages**2).sum(axis=1)) / strength
        if np.isnan(self.spreads).any() or reduced_forms.wald()[1] < 2 * count:
            raise EstimationError(
                "The Anderson-Rubin test needs a covariance of full rank for twice as many "
                "moments as instruments. There are too few clusters or draws, or a perfect fit."
            )
        self.spreads = np.maximum(self.spreads, 1e-6 * self.spreads.max())
        self.centre, self.spread = self.centres[0] - self.centres[1], self._effect_spread()
        by_instrument = np.arange(4 * count).reshape(4, count).T
        self._singles = [
            LateAndersonRubin(reduced_forms[each], cov_estimator)
            for each in by_instrument
            if count > 1
        ]

    def reference(self, restrictions: int) -> Reference:
        """χ², or F under the small-sample correction and with clusters."""
        return self._cov_estimator.reference(restrictions, self._df)

    def statistic(self, effect: float) -> float:
        """The objective's global minimum over the λs."""
        if self.n_instruments == 1:
            return self._search(effect)[0]
        # Each instrument's own best λ is close to the joint one, unless they are much correlated.
        separate = np.array([single._search(effect)[1] for single in self._singles])
        widths = np.array([single.spreads.min() for single in self._singles])
        starts = separate, self.centres[1], self.centres[0] - effect
        centres = np.array([single.centres[1] for single in self._singles])
        return self._descend(effect, centres, widths, np.broadcast_arrays(*starts))

    def _search(self, effect: float) -> tuple[float, float]:
        """The least value for one instrument, and the λ at which it is taken."""

        def objective(means: Floats) -> Floats:
            return self._objective(
                self._loadings(np.stack([means + effect, means], -1)[..., None])
            )[0]

        around = self.centres - [effect, 0]
        points = np.unique(around[:, None] + self.spreads[:, None] * LINE)
        values = objective(points)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:3]]
        low, high = points[np.maximum(dips - 1, 0)], points[np.minimum(dips + 1, len(points) - 1)]
        best = float(values.min()), float(points[values.argmin()])
        for _ in range(6):  # Zoom in on the deepest dips, eight times closer in each round.
            points = np.linspace(low, high, 17)
            values = objective(points)
            best = min(best, (float(values.min()), float(points.flat[values.argmin()])))
            centre = np.take_along_axis(points, values.argmin(axis=0)[None], axis=0)[0]
            low, high = centre - (high - low) / 16, centre + (high - low) / 16
        return best

    def _descend(self, effect: float, centres: Floats, widths: Floats, starts: Any) -> float:
        """The least minimum found. Each λ is centre + width·tan(angle), and can pass infinity."""
        means = np.stack([centres + effect, centres])

        def loadings(cos: Floats, sin: Floats) -> Floats:
            cos, sin = cos[..., None, :], sin[..., None, :]
            return np.stack(np.broadcast_arrays(cos, -means * cos - widths * sin), axis=-3)

        def objective(angles: Floats) -> tuple[float, Floats]:
            cos, sin = np.cos(angles), np.sin(angles)
            at = loadings(cos, sin)
            value, pulls = self._objective(at)
            restricted = self.coefficients - np.einsum("ajmbkn,bkn->ajm", self.cov, at * pulls)
            return float(value), 2 * (loadings(-sin, cos) * pulls * restricted).sum(axis=(0, 1))

        def from_here(angles: Floats) -> Any:
            return minimize(objective, angles, jac=True, method="L-BFGS-B", tol=1e-10)

        angles = [np.arctan((start - centres) / widths) for start in starts]
        tried = np.pi * np.random.default_rng(0).random((_SCATTERED, self.n_instruments))
        angles.append(tried[self._objective(loadings(np.cos(tried), np.sin(tried)))[0].argmin()])
        best = min(map(from_here, angles), key=lambda each: each.fun)
        # An instrument with a weak first stage of its own may have its best λ far from any start.
        for varied in np.eye(self.n_instruments, dtype=bool):
            tried = np.where(varied, _ANGLES[:, None], best.x)
            values = self._objective(loadings(np.cos(tried), np.sin(tried)))[0]
            if values.min() < best.fun - 1e-6:
                best = from_here(tried[values.argmin()])
        return float(best.fun)

    def _effect_spread(self) -> float:
        stages = self.coefficients[1]
        gradient = stages / (stages**2).sum(axis=1, keepdims=True) * [[1], [-1]]
        covariance = self._covariance(self._loadings(self.centres[:, None]))
        variance = np.einsum("jm,jmkn,kn", gradient, covariance, gradient)
        return float(max(np.sqrt(max(variance, 0)), 1e-6 * self.spreads.max()))

    def _loadings(self, means: Floats) -> Floats:
        """What multiplies the coefficients in the moments, at means by side and instrument."""
        means = np.broadcast_to(means, (*means.shape[:-1], self.n_instruments))
        return np.stack([np.ones_like(means), -means], axis=-3)

    def _covariance(self, loadings: Floats) -> Floats:
        return np.einsum("...ajm,ajmbkn,...bkn->...jmkn", loadings, self.cov, loadings)

    def _objective(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The Wald statistic, and the moments times their inverse covariance."""
        shape = (*loadings.shape[:-3], 2 * self.n_instruments)
        moments = (loadings * self.coefficients).sum(axis=-3).reshape(shape)
        covariance = self._covariance(loadings).reshape(*shape, shape[-1])
        # The clip guards the directions in which the moments have no variance: with nothing
        # missing and λ far out, the two equations cancel.
        scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 1e-300))
        roots, vectors = np.linalg.eigh(covariance / (scale[..., None] * scale[..., None, :]))
        scores = np.einsum("...i,...ij->...j", moments / scale, vectors)
        scaled = scores / np.maximum(roots, 1e-13)
        pulls = np.einsum("...ij,...j->...i", vectors, scaled) / scale
        return (scores * scaled).sum(axis=-1), pulls.reshape(*shape[:-1], 2, self.n_instruments)
