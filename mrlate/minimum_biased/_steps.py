"""Every step of the method, as a function of row weights, so that a draw can repeat them all."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # It loads scipy.optimize, which is slow, on first use.
from scipy import special

from mrlate._typing import Floats, Integers
from mrlate.inference._estimate import Estimate
from mrlate.linear._rank import partial_out_leading
from mrlate.minimum_biased._probit import (
    TRIM,
    BiasCurve,
    Probit,
    bias,
    least_biased,
    limiting_probit,
)
from mrlate.minimum_biased._regressions import (
    Instrument,
    Regressions,
    heteroskedastic_probit,
    selection_terms,
    two_stage,
)
from mrlate.minimum_biased._weighting import Observations, Weighting, Windows

EXTRAS = ("KV", "CF", "EE")


@dataclass(frozen=True)
class Settings:
    """The options of `MinimumBiased.from_formula`, and whether a variable is ``excluded``."""

    estimand: str
    theta: tuple[float, ...]
    interact: bool
    selection_on_gains: bool
    p_star: float | None
    window: tuple[float, float] | None
    excluded: bool = False
    correction: str = "paper"  # That of settings which were stored without one.
    extra: tuple[str, ...] = ()
    trim: float = TRIM

    @property
    def limits(self) -> tuple[float, float]:
        """The propensities between which rows are weighted."""
        return self.trim, 1 - self.trim

    @property
    def limits_text(self) -> str:
        return "[{:g}, {:g}]".format(*self.limits)

    @property
    def windowed(self) -> list[str]:
        """The names of the uncorrected estimates that have a window."""
        names = self.by_window("MB")
        if "EE" in self.extra:
            names += self.by_window("MB-EE")
        return names

    @property
    def names(self) -> list[str]:
        names = ["OLS", "BVN", "IPW", "IPW-BC", *self._pairs("")]
        names += [name for name in ("KV", "CF") if name in self.extra]
        if "EE" in self.extra:
            names += ["BVN-EE", "IPW-BC-EE", *self._pairs("-EE")]
        return names

    @property
    def diagnostics(self) -> list[str]:
        """The names of the other quantities that are reported with errors."""
        names = ["rho0", "rho_gain", "p_star", "bias_at_p_star", "IPW-BC, own rows"]
        if "EE" in self.extra:
            names += ["p_star-EE", "bias_at_p_star-EE"]
        return names

    def by_window(self, name: str) -> list[str]:
        """An estimator's name in each window."""
        return [name] if self.window else [f"{name}({theta:.12g})" for theta in self.theta]

    def _pairs(self, tag: str) -> list[str]:
        pairs = zip(self.by_window(f"MB{tag}"), self.by_window(f"MB-BC{tag}"), strict=True)
        return [name for pair in pairs for name in pair]


@dataclass(frozen=True)
class Problem:
    """A sample, ready to be estimated in any draw.

    Attributes
    ----------
    start : (k,) array
        The full sample's probit, from which a draw's begins. A rare category is often all treated
        or all untreated in a draw; its rows then get a propensity of 1 or 0, and are trimmed.
    """

    settings: Settings
    rows: Observations
    start: Floats

    def __call__(self, frequency_weights: Integers) -> Floats:
        """`Steps.values` in the draw that has these frequency weights (nobs,)."""
        rows = self.rows.drawn(frequency_weights)
        first = limiting_probit(rows.predictors, rows.treated, rows.normalised_weights, self.start)
        return Steps(self.settings, rows, first).values


class Steps:
    """One pass through the method, after the probit.

    Attributes
    ----------
    estimates : dict
        The estimates and the diagnostics, by name.
    curves : dict
        The bias under normality and, with the tag ``"-EE"``, under the Edgeworth expansion.
    windows : dict
        Under the same tags, each window's radius, lower end and upper end, (windows, 3).
    """

    def __init__(self, settings: Settings, rows: Observations, first: Probit) -> None:
        self.settings, self.rows, self.probit = settings, rows, first
        self.weighting = Weighting(rows, first.index, settings.limits)
        self.estimates: dict[str, float] = {}
        self.curves: dict[str, BiasCurve] = {}
        self.windows: dict[str, Floats] = {}
        self.instrument: Instrument | None = None
        self.sensitivity = self._under_normality()
        if "KV" in settings.extra:
            self.instrument = heteroskedastic_probit(rows, first.coefficients)
            self.estimates["KV"] = two_stage(rows, self.instrument.propensity, settings.interact)
        if "CF" in settings.extra:
            self.estimates["CF"] = (
                self._regressions("CF").selection(settings.selection_on_gains).effect
            )
        if "EE" in settings.extra:
            self._under_edgeworth()

    @property
    def values(self) -> Floats:
        """The estimates, the diagnostics and the ingredients of the sensitivity analysis."""
        names = self.settings.names + self.settings.diagnostics
        return np.append([self.estimates[name] for name in names], self.sensitivity)

    def _under_normality(self) -> Floats:
        settings, regressions = self.settings, self._regressions("BVN")
        bvn = regressions.selection(settings.selection_on_gains)
        rho0, rho_gain = bvn.untreated[0], bvn.gain[0]
        self.estimates.update(OLS=regressions.ols(), BVN=bvn.effect, rho0=rho0, rho_gain=rho_gain)
        p_star = least_biased(rho0, rho_gain, settings.estimand, settings.limits)
        windows = self._weigh("", bvn.bias_curve(settings.estimand), p_star)
        return ingredients(self.rows, self.probit, regressions, windows)

    def _under_edgeworth(self) -> None:
        expansion = self._regressions("EE").selection(self.settings.selection_on_gains)
        self.estimates["BVN-EE"] = expansion.effect
        curve = expansion.bias_curve(self.settings.estimand)
        p_star = self.weighting.best_supported(curve.smallest(self.settings.limits))
        self._weigh("-EE", curve, p_star)

    def _regressions(self, model: str) -> Regressions:
        terms = selection_terms(model, self.probit, self.rows)
        return Regressions(self.rows, terms, self.settings.interact)

    def _weigh(self, tag: str, curve: BiasCurve, p_star: float) -> Windows:
        """IPW, and MB in the windows around P*, each with and without its correction."""
        settings = self.settings
        p_star = settings.p_star or p_star
        if settings.window is None:
            radii = self.weighting.radii(p_star, settings.theta)
            ends = np.clip(p_star + np.outer(radii, [-1, 1]), *settings.limits)
        else:
            ends = np.clip([settings.window], *settings.limits)
            radii = np.diff(ends)[0] / 2
        self.curves[tag] = curve
        self.windows[tag] = np.column_stack([radii, ends])
        windows = Windows(self.weighting, ends)
        biases = curve(self.probit.finite_index)
        # A fixed window may leave P* out. Its bias is then taken at its nearest end.
        at_p_star, *nearest = curve(special.ndtri(np.append(p_star, np.clip(p_star, *ends.T))))
        weights = self.rows.normalised_weights * np.isfinite(self.probit.index)
        published = [np.average(biases, weights=weights), *nearest]
        # Each of these is for IPW, and then for each window.
        uncorrected = windows.treatment_effects
        mean_biases = windows.target_means(biases)
        corrected = uncorrected - (mean_biases if settings.correction == "window" else published)
        names = ["IPW", *settings.by_window(f"MB{tag}")]
        self.estimates.update(zip(names, uncorrected, strict=True))
        names = [f"IPW-BC{tag}", *settings.by_window(f"MB-BC{tag}")]
        self.estimates.update(zip(names, corrected, strict=True))
        self.estimates[f"p_star{tag}"] = p_star
        self.estimates[f"bias_at_p_star{tag}"] = at_p_star
        self.estimates[f"IPW-BC{tag}, own rows"] = uncorrected[0] - mean_biases[0]
        return windows


# The corrected estimates when the selection correlation is assumed, not estimated.
#
# Let the probit's error u have the correlation ρ with the errors of both Y(0) and Y(1), whose
# standard deviations are σ₀ and σ₁. Then ρ₀ = ρσ₀ and ρδ = ρ(σ₁ − σ₀), and each estimate's bias is
# linear in those two. Selection hides some of each σ. With r the generalised residual, in each
# group
#
#     σ² = Var(y − ρσ·r | x) + ρ²σ²·E[r(r + h)],
#
# which is a quadratic in σ. So a few numbers from each draw give its estimates at any ρ.

_CORRELATIONS = np.linspace(-1, 1, 1001)


def ingredients(rows: Observations, probit: Probit, bvn: Regressions, windows: Windows) -> Floats:
    """Three columns: the quadratic's coefficients in each group; then a row for each estimate.

    Those rows hold BVN, IPW and each MB at ρ = 0, and their biases per unit of ρ₀ and of ρδ.
    """
    index, weights = probit.finite_index, rows.normalised_weights
    hidden = weights * probit.residual * (probit.residual + index)
    quadratics = []
    for group, gram in zip((~rows.treated, rows.treated), bvn.by_group, strict=True):
        (rr, ry), (_, yy) = partial_out_leading(gram, 2)
        quadratics.append(np.array([rr + hidden @ group, ry, max(yy, 0)]) / (weights @ group))
    rho0, rho_gain = np.eye(2)[:, :, None]
    per_unit = windows.target_means(bias(index, rho0, rho_gain, rows.estimand).T)
    weighted = np.column_stack([windows.treatment_effects, per_unit])
    return np.vstack([quadratics, bvn.omitted_terms(), weighted])


@dataclass(frozen=True)
class Sensitivity:
    """The estimates as functions of ρ, from `ingredients`, flattened, and their draws."""

    ingredients: Estimate

    def at(self, correlations: Floats, position: int) -> Estimate:
        """One of the estimates, at each correlation."""
        values, draws = self.ingredients.values, self.ingredients.draws
        return replace(
            self.ingredients,
            values=_corrected(values, correlations, position),
            draws=None if draws is None else _corrected(draws, correlations, position),
        )

    def breakdown(self, position: int) -> float:
        """The correlation, nearest to none, at which an estimate is zero; NaN if there is none."""

        def estimate_at(rho: float) -> float:
            return _corrected(self.ingredients.values, np.array([rho]), position)[0]

        signs = np.sign(_corrected(self.ingredients.values, _CORRELATIONS, position))
        before = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
        if not len(before):
            return np.nan
        start = before[np.abs(_CORRELATIONS[before]).argmin()]
        return scipy.optimize.brentq(estimate_at, *_CORRELATIONS[start : start + 2])

    def compatible_with_zero(self, position: int, level: float) -> tuple[float, float]:
        """The range of correlations at which an estimate's interval holds zero."""
        correlations = np.append(_CORRELATIONS, self.breakdown(position))
        lower, upper = self.at(correlations, position).default_interval(level).T
        held = correlations[(lower <= 0) & (upper >= 0)]
        return (held.min(), held.max()) if len(held) else (np.nan, np.nan)


def _corrected(flat: Floats, rho: Floats, position: int) -> Floats:
    """One estimate (..., correlations), from flattened `ingredients` (..., 3 × their rows)."""
    table = np.moveaxis(flat.reshape(*flat.shape[:-1], -1, 3), (-2, -1), (0, 1))[..., None]
    # Each σ is the positive root of (1 − aρ²)σ² + 2bρσ − c, where there is just one.
    a, b, c = table[:2].swapaxes(0, 1)
    leading = np.where(a * rho**2 < 1, 1 - a * rho**2, np.nan)
    sigma0, sigma1 = (np.sqrt((b * rho) ** 2 + leading * c) - b * rho) / leading
    plain, per_rho0, per_gain = table[2 + position]
    return plain - rho * (sigma0 * per_rho0 + (sigma1 - sigma0) * per_gain)
