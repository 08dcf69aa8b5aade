"""The design of Calvi, Lewbel and Tommasi (2022), section 5."""

import numpy as np
import pandas as pd

from mrlate._errors import require_number
from mrlate.simulate._random import Draws


def missing_treatment(
    n: int = 5000,
    *,
    p1a: float = 0.6,
    p0a: float = 0.0,
    p1b: float = 0.0,
    p0b: float = 0.9,
    effect: float = 1.0,
    first_stage: float = 1.0,
    clusters: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a treatment that is missing, or marked wrongly, at rates that depend on its value.

    With S, U, V₀ and V₁ standard normal, D = 1(1 + first_stage·Z + S + U ≥ 0) and
    Y = effect·D + S + V_D. The defaults are those of Calvi, Lewbel and Tommasi (2022); their
    second experiment has ``p0a=p1b=0.05``. The two indicators are independent given D.

    Parameters
    ----------
    n : int, default 5000
        The number of rows.
    p1a, p0a : float, default 0.6 and 0
        The probability that a treated, or an untreated, row is marked as surely treated.
    p1b, p0b : float, default 0 and 0.9
        The probability that a treated, or an untreated, row is marked as surely untreated.
    effect : float, default 1
        The true LATE.
    first_stage : float, default 1
        The instrument's coefficient in the index of treatment.
    clusters : int, optional
        Assign Z to this many clusters, which also share a fifth of the variance of S.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``z``, the indicators ``t_a`` and ``t_b``, the same as one column ``t`` (1, 0 or
        missing), the true treatment ``d``, and ``cluster`` if asked for.
    """
    for name, rate in {"p1a": p1a, "p0a": p0a, "p1b": p1b, "p0b": p0b}.items():
        require_number(name, rate, 0, 1)
    draws = Draws(n, seed, clusters)
    z, confounder = draws.assignment(), draws.normal(shared=0.2)
    d = (1 + first_stage * z + confounder + draws.normal() >= 0).astype(int)
    y = confounder + np.where(d, effect + draws.normal(), draws.normal())
    t_a, t_b = draws.event(np.where(d, p1a, p0a)), draws.event(np.where(d, p1b, p0b))
    t = np.where(t_a != t_b, t_a, np.nan)
    return pd.DataFrame({"y": y, "z": z, "t_a": t_a, "t_b": t_b, "t": t, "d": d, **draws.columns})
