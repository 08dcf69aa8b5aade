"""The bias from selection on unobservables under joint normality (equations 10 to 12)."""

import numpy as np
from scipy import special

from mrlate._typing import Floats
from mrlate.minimum_biased._probit import mills

TRIM = (0.02, 0.98)
_INDEXES = np.linspace(-5, 5, 1000)


def bias(index: Floats, rho0: float, rho_gain: float, estimand: str) -> Floats:
    """The bias of a comparison of treated and untreated rows whose propensity is Φ(index)."""
    untreated = {"att": 0.0, "atu": 1.0}.get(estimand, special.ndtr(-index))
    return (rho0 + untreated * rho_gain) * (mills(index) + mills(-index))  # φ/(Φ(1 − Φ))


def least_biased(rho0: float, rho_gain: float, estimand: str) -> float:
    """P*, the propensity at which the absolute bias is smallest."""
    if estimand != "ate" or rho_gain == 0:
        return 0.5
    if np.isnan(rho0):
        return np.nan
    best = _INDEXES[np.abs(bias(_INDEXES, rho0, rho_gain, estimand)).argmin()]
    return float(np.clip(special.ndtr(best), *TRIM))
