"""A policy that states adopt in different years, seen in a yearly survey."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate._errors import InputError, require_count, require_number
from mrlate._limits import MOST_SIMULATED_ROWS
from mrlate.simulate._random import Draws

_YEARS = np.arange(2011, 2021)


def staggered_adoption(
    n: int = 20_000,
    *,
    states: int = 60,
    effect: float = 1.0,
    known: tuple[float, float] = (0.95, 0.85),
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a difference in differences, in which a policy raises take-up of a treatment.

    The years are 2011 to 2020. A third of the states never adopt the policy, and the others do so
    between 2014 and 2017. With a state's level M, and x, S, U and V all standard normal, a trend t
    from −1 to 1, and z = 1 once the policy holds, D = 1(2z − 1 + 0.3·M + S + U > 0) and
    Y = effect·D + M + t + x + S + V, plus a small shock for each state and year.

    Parameters
    ----------
    n : int, default 20,000
        The number of people, each seen once.
    states : int, default 60
        The number of states.
    effect : float, default 1
        The true effect.
    known : tuple of float, default (0.95, 0.85)
        The chance that the treatment is known in the first year and in the last.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``x``, ``z``, ``state``, ``year``; ``adopted``, the policy's first year if it has
        one; ``d``, which is 1, 0 or missing; and the unobservable ``truth``.
    """
    states = require_count("states", states, most=MOST_SIMULATED_ROWS // len(_YEARS))
    effect = require_number("effect", effect, -1e100, 1e100)
    rates = [require_number("known", rate, 0, 1) for rate in np.ravel(known).tolist()]
    if len(rates) != 2:
        raise InputError(f"known= takes the first and the last year's chance, not {known!r}.")
    draws = Draws(n, seed)
    state = draws.random.integers(states, size=draws.n, dtype=np.int64)
    period = draws.random.integers(len(_YEARS), size=draws.n, dtype=np.int64)
    year, trend = _YEARS[period], np.linspace(-1, 1, len(_YEARS))[period]
    adopted = np.where(state % 3 == 0, np.nan, 2014 + state % 4)
    z = (year >= adopted).astype(int)
    level = draws.random.standard_normal(states)[state]
    shock = 0.1 * draws.random.standard_normal((states, len(_YEARS)))[state, period]
    x, confounder = draws.normal(), draws.normal()
    truth = draws.event(ndtr(2 * z - 1 + 0.3 * level + confounder))
    y = effect * truth + level + trend + shock + x + confounder + draws.normal()
    d = np.where(draws.event(np.interp(trend, [-1, 1], rates)), truth, np.nan)
    place = {"state": state, "year": year, "adopted": adopted}
    return pd.DataFrame({"y": y, "x": x, "z": z, **place, "d": d, "truth": truth})
