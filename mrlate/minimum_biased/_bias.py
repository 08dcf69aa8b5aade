"""The bias from selection on unobservables (equations 10 to 12), and where it is least."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.minimum_biased._probit import mills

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
