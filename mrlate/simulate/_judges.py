"""Cases that are assigned at random to the judges of their court."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate._errors import require_count, require_number
from mrlate._limits import MOST_SIMULATED_ROWS
from mrlate.simulate._random import Draws


def judges(
    n: int = 8000,
    *,
    courts: int = 40,
    judges_each: int = 10,
    effect: float = 1.0,
    leniency: float = 0.8,
    known: float = 0.65,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a judge design, in which the records of the treated have gaps.

    With a court's level M, a judge's L, and x, S, U and V all standard normal,
    D = 1(leniency·L + 0.3·M + S + U > 0) and Y = effect·D + M + x + S + V.

    Parameters
    ----------
    n : int, default 8000
        The number of cases.
    courts, judges_each : int, default 40 and 10
        The number of courts, and of judges in each.
    effect : float, default 1
        The true effect.
    leniency : float, default 0.8
        How much the judges differ.
    known : float, default 0.65
        The chance that a treated case is known to be so. For the untreated it is halfway to 1.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``x``, ``court``, ``judge``; ``d``, which is 1, 0 or missing; and the unobservable
        ``truth``.
    """
    n_judges = require_count("courts", courts) * require_count("judges_each", judges_each)
    effect = require_number("effect", effect, -1e100, 1e100)
    leniency = require_number("leniency", leniency, 0, 100)
    known = require_number("known", known, 0, 1)
    require_count("courts times judges_each", n_judges, most=MOST_SIMULATED_ROWS)
    draws = Draws(n, seed)
    judge = draws.random.integers(n_judges, size=draws.n, dtype=np.int64)
    court, (x, confounder) = judge // judges_each, (draws.normal(), draws.normal())
    level, lenient = (draws.random.standard_normal(n_judges)[each] for each in (court, judge))
    truth = draws.event(ndtr(leniency * lenient + 0.3 * level + confounder))
    y = effect * truth + level + x + confounder + draws.normal()
    d = np.where(draws.event(np.where(truth, known, (1 + known) / 2)), truth, np.nan)
    return pd.DataFrame({"y": y, "x": x, "court": court, "judge": judge, "d": d, "truth": truth})
