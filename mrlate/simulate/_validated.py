"""A predicted treatment that is checked on a subsample."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mrlate._errors import InputError, require_number
from mrlate.simulate._random import Draws


def validated_treatment(
    n: int = 20_000,
    *,
    effect: float = 1.0,
    false_positives: float = 0.15,
    false_negatives: float = 0.05,
    on_outcome: float = 0.0,
    on_instrument: float = 0.0,
    probability: float | tuple[float, float] = 0.05,
    first_stage: float = 0.4,
    clusters: int | None = None,
    whole_clusters: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate an endogenous treatment, a classifier's prediction of it, and checks of some rows.

    With x, η and ε standard normal, and a correlation of 0.5 between the last two,
    Y = effect·D + x/2 + ε. A fair coin z moves the chance of D from (1 − first_stage)/2 to
    (1 + first_stage)/2. The classifier's index is normal, and it flags a row if that is positive.

    Parameters
    ----------
    n : int, default 20,000
        The number of rows.
    effect : float, default 1
        The true effect.
    false_positives, false_negatives : float, default 0.15 and 0.05
        The error rates, before the next two arguments move them. At 0.5 each, the flag is useless.
    on_outcome, on_instrument : float, default 0
        The index's slope in ε, and in z − 1/2.
    probability : float or pair of float, default 0.05
        The probability of being checked; or that of the rows without a flag, and of those with one.
    first_stage : float, default 0.4
        The share of compliers.
    clusters : int, optional
        The number of clusters, which share a fifth of the variance of η, ε and the index's noise.
    whole_clusters : bool, default False
        Whether to check whole clusters, in place of single rows.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``x``, ``z``; the classifier's ``score`` and ``flag``; the ``chance`` of a check;
        ``d``, which is missing unless checked; the unobservable ``truth``; and ``cluster`` if
        asked for.
    """
    effect = require_number("effect", effect, -1e100, 1e100)
    false_positives = require_number("false_positives", false_positives, 0, 1)
    false_negatives = require_number("false_negatives", false_negatives, 0, 1)
    first_stage = require_number("first_stage", first_stage, -1, 1)
    probabilities = [require_number("probability", value, 0, 1) for value in np.ravel(probability)]
    if len(probabilities) not in (1, 2):
        raise InputError("probability must be one number, or two.")
    if whole_clusters and (clusters is None or len(probabilities) > 1):
        raise InputError("whole_clusters=True needs clusters=, and one probability for all.")
    draws = Draws(n, seed, clusters)
    x, z, selection = draws.normal(), draws.event(0.5), draws.normal(shared=0.2)
    eps = 0.5 * selection + np.sqrt(0.75) * draws.normal(shared=0.2)
    truth = (ndtri(0.5 + first_stage * (z - 0.5)) + selection > 0).astype(int)
    index = ndtri(np.where(truth, 1 - false_negatives, false_positives)) + draws.normal(shared=0.2)
    index += on_outcome * eps + on_instrument * (z - 0.5)
    check_probability = np.where(index > 0, probabilities[-1], probabilities[0])
    lots = draws.random.random(draws.n)
    checked = (lots[draws.cluster] if whole_clusters else lots) < check_probability
    observed = {"y": effect * truth + x / 2 + eps, "x": x, "z": z, "score": ndtr(index)}
    observed |= {"flag": (index > 0).astype(int), "chance": check_probability}
    treatment = {"d": np.where(checked, truth, np.nan), "truth": truth}
    return pd.DataFrame(observed | treatment | draws.columns)
