"""The probit, and the bias from selection as a function of its index."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mrlate._errors import EstimationError, SeparationError
from mrlate._typing import Floats, Mask
from mrlate.linear._matrices import cross_product

MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Probit:
    """A fit: the coefficients (k,), and the index h and generalised residual E[u | T, h] (n,)."""

    coefficients: Floats
    index: Floats
    residual: Floats

    @property
    def finite_index(self) -> Floats:
        """The index, with 0 for any rows that a draw predicts perfectly. They carry no weight."""
        return np.where(np.isfinite(self.index), self.index, 0)


def mills(index: Floats) -> Floats:
    """φ(h)/Φ(h), accurate however far out h is."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


def probit(columns: Floats, treated: Mask, weights: Floats, start: Floats) -> Probit:
    """Maximise the likelihood, from the coefficients ``start`` (k,).

    The columns (n, k) have about unit variance, and the weights (n,) sum to one.
    """
    signs = np.where(treated, 1.0, -1.0)
    coefficients = start
    index = signs * (columns @ coefficients)
    value = weights @ special.log_ndtr(index)
    absent = None
    for _ in range(MAX_ITERATIONS):
        ratio = mills(index)
        gradient = (weights * signs * ratio) @ columns
        scaled = columns * np.sqrt(weights * np.maximum(ratio * (ratio + index), 0))[:, None]
        information = scaled.T @ scaled
        if absent is None:
            absent = _absent(columns, weights, information)
        step = np.linalg.solve(information + absent + 1e-15 * np.eye(len(absent)), gradient)
        change = signs * (columns @ step)
        if np.abs(change).max() < 1e-5:  # The error after this step is of the order of its square.
            index += change
            return Probit(coefficients + step, signs * index, signs * mills(index))
        # Separation: the step goes on improving some rows' fit, and harms none.
        if change.min() > -1e-7 * change.max():
            raise SeparationError(step)
        for length in 0.5 ** np.arange(30):
            trial = weights @ special.log_ndtr(index + length * change)
            if trial >= value - 1e-15:
                break
        coefficients = coefficients + length * step
        index = index + length * change
        value = trial
    raise EstimationError(
        f"The probit did not converge in {MAX_ITERATIONS} iterations. Some terms may predict the "
        "treatment almost perfectly: use fewer or coarser ones, and look for outliers."
    )


def _absent(columns: Floats, weights: Floats, information: Floats) -> Floats:
    """The projection (k, k) on directions with no rows, as when a draw loses a rare category."""
    if np.linalg.eigvalsh(information)[0] > 1e-10:
        return np.zeros_like(information)
    roots, vectors = np.linalg.eigh(cross_product(columns, weights))
    return vectors[:, roots < 1e-12] @ vectors[:, roots < 1e-12].T


def limiting_probit(columns: Floats, treated: Mask, weights: Floats, start: Floats) -> Probit:
    """The probit or, under separation, its limit: an infinite index where the fit is perfect."""
    try:
        return probit(columns, treated, weights, start)
    except SeparationError as error:
        change = np.abs(columns @ error.direction)
    rest = change < 1e-4 * change.max()
    if treated[rest].all() or not treated[rest].any():
        raise EstimationError("The treatment is predicted perfectly.")
    inner = limiting_probit(columns[rest], treated[rest], weights[rest], start)
    index, residual = np.where(treated, np.inf, -np.inf), np.zeros(len(rest))
    index[rest], residual[rest] = inner.index, inner.residual
    return Probit(inner.coefficients, index, residual)


# The bias from selection on unobservables (equations 10 to 12), and where it is least.

TRIM = 0.02
_INDEXES = np.linspace(-5, 5, 1000)


def bias(index: Floats, rho0: Floats | float, rho_gain: Floats | float, estimand: str) -> Floats:
    """The bias of a comparison of treated and untreated rows whose propensity is Φ(index)."""
    untreated = {"att": 0.0, "atu": 1.0}.get(estimand, special.ndtr(-index))
    return (rho0 + untreated * rho_gain) * (mills(index) + mills(-index))  # φ/(Φ(1 − Φ))


def least_biased(
    rho0: float, rho_gain: float, estimand: str, limits: tuple[float, float] = (TRIM, 1 - TRIM)
) -> float:
    """P*, the propensity at which the absolute bias is smallest under normality.

    Where the selection terms do not exist it is one half, as under selection on levels alone.
    """
    if estimand != "ate" or rho_gain == 0 or np.isnan(rho0):
        return 0.5
    best = _INDEXES[np.abs(bias(_INDEXES, rho0, rho_gain, estimand)).argmin()]
    return float(np.clip(special.ndtr(best), *limits))


def edgeworth_terms(index: Floats) -> Floats:
    """The columns 1, −h and h² − 1, (n, 3), for an index h (n,).

    Times the generalised residual, they are the means of u, u² − 1 and u³ − 3u given T and h.
    """
    return np.column_stack([np.ones_like(index), -index, index**2 - 1])


@dataclass(frozen=True)
class BiasCurve:
    """The bias as a function of the probit's index.

    Attributes
    ----------
    untreated, gain : (3,) or (1,) array
        The coefficients of Y(0)'s error and of the gain on `edgeworth_terms`. Under normality
        there is only the first: ρ₀ and ρδ.
    """

    untreated: Floats
    gain: Floats
    estimand: str

    def __call__(self, index: Floats) -> Floats:
        """The bias (n,) at each index (n,)."""
        if len(self.gain) == 1:
            return bias(index, self.untreated, self.gain, self.estimand)
        terms = edgeworth_terms(index)
        return bias(index, terms @ self.untreated, terms @ self.gain, self.estimand)

    def smallest(self, limits: tuple[float, float]) -> Floats:
        """The propensities within the limits at which the bias is zero, or else is least."""
        lowest, highest = np.clip(special.ndtri(limits), -5, 5)
        indexes = np.linspace(lowest, highest, len(_INDEXES))
        biases = self(indexes)
        if np.isnan(biases).any():
            return np.array([np.nan])
        before = np.flatnonzero(biases[:-1] * biases[1:] < 0)
        if not len(before):
            return special.ndtr(indexes[[np.abs(biases).argmin()]])
        part = biases[before] / (biases[before] - biases[before + 1])
        return special.ndtr(indexes[before] + part * (indexes[1] - indexes[0]))
