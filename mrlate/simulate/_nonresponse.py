"""A trial whose treatment is missing for any mix of reasons."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mrlate._errors import require_flag, require_number
from mrlate.simulate._random import Draws


def nonresponse(
    n: int = 4000,
    *,
    effect: float = 1.0,
    known: float = 0.75,
    on_treatment: float = 0.0,
    on_outcome: float = 0.0,
    on_instrument: float = 0.0,
    one_sided: bool = False,
    clusters: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a trial in which some do not say whether they were treated.

    With x, S, U and V standard normal and a fair coin z, D = 1(2z − 1 + S + U ≥ 0) and
    Y = effect·D + x + S + V. The log odds of being known are linear in D, Y and z. `MRLATE` is
    valid if only ``on_treatment`` is set, and `ImputedIV` if that one is not.

    Parameters
    ----------
    n : int, default 4000
        The number of rows.
    effect : float, default 1
        The true effect.
    known : float, default 0.75
        The chance of being known, before the next three arguments move it.
    on_treatment, on_outcome, on_instrument : float, default 0
        The slopes of its log odds in D − 1/2, in Y − effect/2 and in z − 1/2.
    one_sided : bool, default False
        Whether no one is treated without an offer, so that all of the control arm is known.
    clusters : int, optional
        Assign z to this many clusters, which also share a fifth of the variance of S.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``x``, ``z``; ``d``, which is 1, 0 or missing; the unobservable ``truth``; an
        ``earlier`` report that is right four times in five; and ``cluster`` if asked for.
    """
    effect = require_number("effect", effect, -1e100, 1e100)
    slopes = {
        "on_treatment": on_treatment,
        "on_outcome": on_outcome,
        "on_instrument": on_instrument,
    }
    for name, slope in slopes.items():
        require_number(name, slope, -100, 100)
    draws = Draws(n, seed, clusters)
    x, z, confounder = draws.normal(), draws.assignment(), draws.normal(shared=0.2)
    barred = require_flag("one_sided", one_sided) & (z == 0)
    truth = ((2 * z - 1 + confounder + draws.normal() >= 0) & ~barred).astype(int)
    y = effect * truth + x + confounder + draws.normal()
    log_odds = logit(require_number("known", known, 0, 1)) + on_treatment * (truth - 0.5)
    log_odds += on_outcome * (y - effect / 2) + on_instrument * (z - 0.5)
    d = np.where(draws.event(expit(log_odds)) | barred, truth, np.nan)
    earlier = np.where(draws.event(0.8), truth, 1 - truth)
    columns = {"y": y, "x": x, "z": z, "d": d, "truth": truth, "earlier": earlier}
    return pd.DataFrame(columns | draws.columns)
