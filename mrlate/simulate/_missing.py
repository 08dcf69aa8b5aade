"""Designs in which the treatment is missing for some rows."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

from mrlate._errors import InputError, require_count, require_flag, require_number
from mrlate._limits import MOST_SIMULATED_ROWS
from mrlate.simulate._random import Draws

# The design of Calvi, Lewbel and Tommasi (2022), section 5.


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


# A survey whose sites differ both in their outcomes and in how often treatment is known.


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


# A trial whose treatment is missing for any mix of reasons.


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


# A policy that states adopt in different years, seen in a yearly survey.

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


# Cases that are assigned at random to the judges of their court.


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
