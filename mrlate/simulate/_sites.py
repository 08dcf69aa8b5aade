"""A survey whose sites differ both in their outcomes and in how often treatment is known."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate._errors import require_count, require_flag, require_number
from mrlate.simulate._random import Draws


def sites(
    n: int = 12_000,
    *,
    tilt: float = 0.3,
    size: int = 120,
    opposite: bool = False,
    takeup: float = 0.0,
    effect: float = 1.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a missing treatment that biases the paper's estimator although sites are absorbed.

    Each site has a level M, uniform on (−1.7, 1.7). With S, U, V and X standard normal,
    D = 1(−0.5 + 1.5·Z + takeup·M + S + U ≥ 0) and Y = effect·D + 3·M + 2·X + S + V. The treated
    are known with probability Φ(0.3 + tilt·M), and the untreated with 0.9.

    Parameters
    ----------
    n : int, default 12000
        The number of rows.
    tilt : float, default 0.3
        How much more often the sites with high outcomes know who was treated.
    size : int, default 120
        The number of rows in a site.
    opposite : bool, default False
        Whether the untreated are known with probability Φ(0.3 − tilt·M) instead.
    takeup : float, default 0
        How much more often those sites take the treatment up.
    effect : float, default 1
        The true LATE.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``x``, ``z``, ``site``, the treatment as it is known, ``t`` (1, 0 or missing), and
        the true treatment ``d``. Fit ``"y ~ x + [t ~ z] | site"``.
    """
    for name, value in {"tilt": tilt, "takeup": takeup, "effect": effect}.items():
        require_number(name, value, -1e6, 1e6)
    draws = Draws(n, seed)
    site = np.arange(draws.n) // min(require_count("size", size), draws.n)
    level = draws.random.uniform(-1.7, 1.7, site[-1] + 1)[site]
    z, x, confounder = draws.assignment(), draws.normal(), draws.normal()
    d = (-0.5 + 1.5 * z + takeup * level + confounder + draws.normal() >= 0).astype(int)
    y = effect * d + 3 * level + 2 * x + confounder + draws.normal()
    untreated = ndtr(0.3 - tilt * level) if require_flag("opposite", opposite) else 0.9
    known = draws.event(np.where(d, ndtr(0.3 + tilt * level), untreated))
    t = np.where(known, d, np.nan)
    return pd.DataFrame({"y": y, "x": x, "z": z, "site": site, "t": t, "d": d})
