"""Every step of the method, as a function of row weights, so that a draw can repeat them all."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._rank import VANISHED, net_of_leading
from mrlate.minimum_biased._bias import TRIM, bias, least_biased
from mrlate.minimum_biased._probit import Probit, limiting_probit, probit
from mrlate.minimum_biased._weighting import Weighting

DIAGNOSTICS = ("rho0", "rho_gain", "p_star", "bias_at_p_star", "IPW-BC, own rows")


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

    @property
    def suffixes(self) -> list[str]:
        """What tells the windows' estimates apart."""
        return [""] if self.window else [f"({theta:.12g})" for theta in self.theta]

    @property
    def names(self) -> list[str]:
        """The names of the estimates."""
        windows = [name + suffix for suffix in self.suffixes for name in ("MB", "MB-BC")]
        return ["OLS", "BVN", "IPW", "IPW-BC", *windows]


@dataclass(frozen=True)
class Steps:
    """One pass through the method.

    Attributes
    ----------
    values : array
        The estimates in ``Settings.names``, then those in ``DIAGNOSTICS``.
    windows : array
        Each window's radius, lower end and upper end.
    """

    values: Floats
    probit: Probit
    windows: Floats
    largest_theta: float


@dataclass(frozen=True)
class Problem:
    """A sample, ready to be estimated under any weights.

    Attributes
    ----------
    regressors, predictors : array
        Orthonormal columns, the first constant, for the outcome's equation and for the probit.
    start : array or None
        The full sample's probit, from which a draw's begins. A rare category is often all treated
        or all untreated in a draw; its rows then get a propensity of 1 or 0, and are trimmed.
    """

    settings: Settings
    outcome: Floats
    treated: Mask
    regressors: Floats
    predictors: Floats
    weights: Floats
    start: Floats | None = None

    def __call__(self, copies: Integers) -> Floats:
        """The estimates in a draw that holds row i ``copies[i]`` times."""
        return self.solve(copies).values

    def solve(self, copies: Integers) -> Steps:
        """Run the probit, the two regressions and the weighting estimators."""
        rows, settings = np.flatnonzero(copies), self.settings
        outcome, treated, predictors = self.outcome[rows], self.treated[rows], self.predictors[rows]
        if treated.all() or not treated.any():
            raise EstimationError("The draw lacks treated or untreated rows.")
        shares = self.weights[rows] * copies[rows] / (self.weights @ copies)
        if self.start is None:
            first = probit(predictors, treated, shares, np.zeros(predictors.shape[1]))
        else:
            first = limiting_probit(predictors, treated, shares, self.start)
        regressors = predictors if self.regressors is self.predictors else self.regressors[rows]
        target = {"ate": np.ones_like(treated), "att": treated, "atu": ~treated}[settings.estimand]
        ols, bvn, rho0, rho_gain = _regressions(
            settings, outcome, treated, regressors, first.residual, shares, shares * target
        )
        p_star = settings.p_star or least_biased(rho0, rho_gain, settings.estimand)
        weighting = Weighting(
            outcome, treated, special.ndtr(first.index), shares, settings.estimand
        )
        if settings.window is None:
            radii = weighting.radii(p_star, settings.theta)
            ends = np.clip(p_star + np.outer(radii, [-1, 1]), *TRIM)
        else:
            ends = np.clip([settings.window], *TRIM)
            radii = np.diff(ends)[0] / 2
        # A fixed window may leave P* out. Its bias is then taken at its nearest end.
        nearest = special.ndtri(np.append(p_star, np.clip(p_star, *ends.T)))
        at_p_star, *in_windows = bias(nearest, rho0, rho_gain, settings.estimand)
        finite, ipw = np.isfinite(first.index), weighting.effect(*TRIM)
        biases = bias(np.where(finite, first.index, 0), rho0, rho_gain, settings.estimand)
        values = [ols, bvn, ipw, ipw - np.average(biases, weights=shares * finite)]
        for window, correction in zip(ends, in_windows, strict=True):
            effect = weighting.effect(*window)
            values += [effect, effect - correction]
        own = shares * target * weighting.rows
        values += [rho0, rho_gain, p_star, at_p_star]
        values.append(ipw - own @ biases / own.sum() if own.any() else np.nan)
        windows = np.column_stack([radii, ends])
        return Steps(np.array(values), first, windows, weighting.largest_theta())


def _regressions(
    settings: Settings,
    outcome: Floats,
    treated: Mask,
    regressors: Floats,
    residual: Floats,
    shares: Floats,
    target: Floats,
) -> tuple[float, float, float, float]:
    """OLS; then the bivariate-normal effect, ρ₀σ₀ and ρδσδ from equation 17 or 20."""
    target, width = target / target.sum(), regressors.shape[1]
    # With X centred on the target population, T's coefficient is that population's effect.
    interactions = []
    if settings.interact:
        interactions = [(regressors - target @ regressors)[:, 1:] * treated[:, None]]
    selection = [residual, residual * treated] if settings.selection_on_gains else [residual]
    blocks = [regressors, *interactions, treated, *selection, outcome]
    columns = np.column_stack(blocks) * np.sqrt(shares)[:, None]
    gram, last = columns.T @ columns, 2 + len(selection)
    plain = [*range(width), -last, -1]
    (ols,) = _coefficients(gram[np.ix_(plain, plain)], 2)
    effect, rho0, *gain = _coefficients(gram, last)
    rho_gain = gain[0] if gain else 0.0
    if settings.estimand != "ate":  # The chosen group's unobserved gains.
        effect += rho_gain * (target @ residual)
    return ols, effect, rho0, rho_gain


def _coefficients(gram: Floats, last: int) -> Floats:
    """Regress the last column on all others: the coefficients of the ``last - 1`` before it."""
    net = net_of_leading(gram, last)
    if np.linalg.eigvalsh(net[:-1, :-1])[0] < VANISHED:
        return np.full(last - 1, np.nan)
    return np.linalg.solve(net[:-1, :-1], net[:-1, -1])
