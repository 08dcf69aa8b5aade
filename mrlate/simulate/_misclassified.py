"""The design of DiTraglia and García-Jimeno (2017), section 4.1."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mrlate._errors import InputError, require_number
from mrlate.simulate._random import Draws


def misclassified_treatment(
    n: int = 1000,
    *,
    effect: float = 1.0,
    alpha0: float = 0.1,
    alpha1: float = 0.1,
    take_up: tuple[float, float] = (0.15, 0.85),
    correlation: float = 0.5,
    clusters: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate one report of an endogenous treatment, wrong at given rates.

    With (η, ε) standard normal, D = 1(Φ⁻¹(take_up[z]) + η > 0) and Y = effect·D + ε. Half of the
    rows have z = 1. The defaults are those of DiTraglia and García-Jimeno (2017).

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    effect : float, default 1
        The true effect, in standard deviations of ε.
    alpha0, alpha1 : float, default 0.1
        The probability that an untreated row is reported as treated, and the reverse.
    take_up : pair of float, default (0.15, 0.85)
        The probability of true treatment at z = 0 and at z = 1.
    correlation : float, default 0.5
        The correlation of η and ε; 0 makes the true treatment exogenous.
    clusters : int, optional
        Assign z to this many clusters, which also share a fifth of the variance of η and ε.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, the report ``t``, ``z``, the true treatment ``d``, and ``cluster`` if asked for.
    """
    require_number("alpha0", alpha0, 0, 1)
    require_number("alpha1", alpha1, 0, 1)
    given = np.asarray(take_up, dtype=object)
    if given.shape != (2,):
        raise InputError(
            "take_up must be a pair, the probabilities of treatment at z = 0 and at z = 1, such "
            f"as (0.15, 0.85), not {take_up!r}."
        )
    rates = [require_number("take_up", rate, 0, 1) for rate in given]
    require_number("correlation", correlation, -1, 1)
    draws = Draws(n, seed, clusters)
    z = (draws.cluster >= draws.units / 2).astype(int)
    selection = draws.normal(shared=0.2)
    eps = correlation * selection + np.sqrt(1 - correlation**2) * draws.normal(shared=0.2)
    d = (ndtri(rates)[z] + selection > 0).astype(int)
    t = draws.event(np.where(d, 1 - alpha1, alpha0))
    return pd.DataFrame({"y": effect * d + eps, "t": t, "z": z, "d": d, **draws.columns})
