"""The designs. Their treatment is missing, misreported, predicted, estimated or chosen."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from mrlate._errors import InputError, require_count, require_flag, require_number
from mrlate._limits import MOST_SIMULATED_ROWS
from mrlate._typing import Floats


class Draws:
    """Random columns for ``n`` rows, which may fall into clusters of equal size."""

    def __init__(self, n: int, seed: int | None, clusters: int | None = None) -> None:
        self.n = require_count("n", n, most=MOST_SIMULATED_ROWS)
        self.random = np.random.default_rng(
            None if seed is None else require_count("seed", seed, 0)
        )
        self.units = self.n
        if clusters is not None:
            self.units = require_count("clusters", clusters, most=MOST_SIMULATED_ROWS)
        self.cluster = np.arange(self.n, dtype=np.int64) * self.units // self.n
        self.columns = {} if clusters is None else {"cluster": self.cluster}

    def normal(self, shared: float = 0.0) -> Floats:
        """A standard normal (n,). With clusters, the share ``shared`` of its variance is common."""
        individual = self.random.standard_normal(self.n)
        if not (shared and self.columns):
            return individual
        common = self.random.standard_normal(self.units)[self.cluster]
        return np.sqrt(shared) * common + np.sqrt(1 - shared) * individual

    def correlated(self, correlations: Floats | list[list[float]]) -> Floats:
        """Standard normals (m, n) with the given correlations (m, m)."""
        roots, vectors = np.linalg.eigh(correlations)
        root = (vectors * np.sqrt(np.where(roots > 1e-12, roots, 0))) @ vectors.T
        return root @ self.random.standard_normal((len(root), self.n))

    def event(self, probability: Floats | float) -> np.ndarray:
        """1 with the given probability, else 0, (n,)."""
        return (self.random.random(self.n) < probability).astype(int)

    def assignment(self) -> np.ndarray:
        """A fair coin (n,), tossed once for each cluster if there are any."""
        return self.random.integers(2, size=self.units)[self.cluster]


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


# The design of DiTraglia and García-Jimeno (2017), section 4.1.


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


# A predicted treatment that is checked on a subsample.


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


# Two synthetic surveys shaped like those of Calvi, Lewbel and Tommasi (2022), section 7.

_STATES, _COHORTS = 29, 35

# Each term's coefficients in the woman's share R, δ for women, δ for men, and β, for budget shares
# in percent. δ and β are the paper's Table A10. R's slopes are 0.3 of its, so that many households
# lie near one half. The reform takes the place of owning land.
_COEFFICIENTS = pd.DataFrame.from_dict(
    {
        "Intercept": (0.4600, 6.723, 7.065, -0.699),
        "one_child": (0.0208, 0.00055, -0.244, 0.0299),
        "two_children": (0.0075, -0.0777, -0.242, -0.0223),
        "three_children": (0.0121, -0.451, -0.452, 0.00759),
        "girls": (0.0007, -0.319, -0.351, 0.0379),
        "age_gap": (0.0089, 2.552, 1.998, -0.221),
        "age": (-0.1356, 1.865, 1.519, -0.125),
        "child_age": (-0.0831, 0.511, 0.881, -0.206),
        "hindu": (0.0312, 1.260, 0.803, -0.113),
        "caste": (-0.0063, 0.0666, 0.103, -0.0310),
        "woman_school": (0.0165, -0.390, -0.388, 0.0536),
        "man_school": (0.0131, 0.113, -0.0934, 0.0139),
        "rural": (-0.0024, 1.202, 1.409, -0.152),
        "north": (-0.0232, 0.0041, 0.814, -0.0253),
        "east": (0.0269, -0.129, -0.445, 0.0431),
        "north_east": (0.0591, -1.668, -2.212, 0.168),
        "south": (-0.0176, 1.026, 0.746, -0.0817),
        "reform": (0.0900, 0.0, 0.0, 0.0),
    },
    orient="index",
    columns=["share[w_women]", "delta[w_women]", "delta[w_men]", "beta"],
)


def linked_surveys(
    n_spending: int = 7700, n_health: int = 21_000, *, effect: float = 1.0, seed: int | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a survey of spending, and one of health in which the treatment is never observed.

    Every number is synthetic. A woman is treated if her share of resources exceeds her household's
    own threshold, which is 0.5 on average and lower where her health is better anyway. A reform
    raises the share of young Hindu women in half of the states.

    Parameters
    ----------
    n_spending, n_health : int, default 7700 and 21000
        The number of households in each survey.
    effect : float, default 1
        The true effect of the treatment on ``bmi``.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    spending : DataFrame
        Clothing's budget shares in percent, ``w_women`` and ``w_men``, and ``total`` expenditure.
        Its ``attrs`` hold the true ``formula`` and, as a dict, the true ``params``.
    health : DataFrame
        The outcome ``bmi``, and the true treatment ``d``.

    Notes
    -----
    Both have the 17 covariates (ages in hundreds of years), among them the instrument ``reform``;
    ``state``, ``cohort`` and ``religion``; the cohort's powers ``t`` to ``t4``; and the woman's
    ``true_share``.
    """
    require_number("effect", effect, -1e6, 1e6)
    draws = Draws(n_spending, seed)
    spending, functions = _households(draws)
    logs = 7.6 + 0.5 * np.clip(draws.normal(), -2.5, 2.5)
    noise = np.exp(0.12 * draws.correlated([[1, 0.8], [0.8, 1]]) - 0.12**2 / 2)
    share = spending["true_share"]
    for name, persons_share, factor in zip(
        ("w_women", "w_men"), (share, 1 - share), noise, strict=True
    ):
        level = functions[f"delta[{name}]"] + functions["beta"] * (np.log(persons_share) + logs)
        spending[name] = persons_share * level * factor
    spending["total"] = np.exp(logs)
    spending.attrs["formula"] = f"w_women + w_men ~ {' + '.join(_COEFFICIENTS.index[1:])}"
    spending.attrs["params"] = _COEFFICIENTS.to_dict()

    draws = Draws(n_health, int(draws.random.integers(2**63)))
    health, _ = _households(draws)
    confounder = draws.normal()
    threshold = 0.5 + 0.04 * (0.98 * draws.normal() - 0.2 * confounder)
    health["d"] = (health["true_share"] >= threshold).astype(int)
    place = 0.1 * draws.random.standard_normal(_STATES)[health["state"]]
    background = 21 + place + 0.1 * health["t"] + 0.3 * confounder
    health["bmi"] = background + effect * health["d"] + draws.normal()
    return spending, health


def _households(draws: Draws) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariates, and the four functions of them."""
    random, n = draws.random, draws.n
    state, cohort = random.integers(_STATES, size=n), random.integers(_COHORTS, size=n)
    children = random.choice([1, 2, 3, 4], n, p=[0.25, 0.4, 0.2, 0.15])
    hindu = draws.event(0.75)
    regions = ("north", "east", "north_east", "south")
    data = pd.DataFrame(
        {
            "one_child": children == 1,
            "two_children": children == 2,
            "three_children": children == 3,
            "girls": random.binomial(children, 0.5) / children,
            "age_gap": 0.05 + 0.03 * draws.normal(),
            "age": (49 - cohort) / 100,
            "child_age": random.uniform(0.01, 0.14, n),
            "hindu": hindu,
            "caste": draws.event(0.65),
            "woman_school": draws.event(0.2),
            "man_school": draws.event(0.3),
            "rural": draws.event(0.65),
            **{name: state % 5 == number for number, name in enumerate(regions)},
            "reform": hindu * (state % 2) * (cohort >= 8 + state % 13),
        }
    ).astype(float)
    functions = data @ _COEFFICIENTS.drop("Intercept") + _COEFFICIENTS.loc["Intercept"]
    trend = cohort / (_COHORTS // 2) - 1
    groups = {"state": state, "cohort": cohort, "religion": np.where(hindu, "Hindu", "other")}
    powers = {"t": trend, "t2": trend**2, "t3": trend**3, "t4": trend**4}
    return data.assign(**groups, **powers, true_share=functions["share[w_women]"]), functions


# The five designs of Millimet and Tchernis (2008), section 3.1.

_SQUARES = "I(x1**2) + I(x2**2) + x1:x2"
_RIGHT = f"y ~ x1 + x2 + {_SQUARES} + [t ~ 1]"
_OUTCOME_WRONG = f"y ~ x1 + x2 + [t ~ {_SQUARES}]"
_FORMULAS = (_RIGHT, _OUTCOME_WRONG, "y ~ x1 + x2 + [t ~ 1]", _RIGHT, _OUTCOME_WRONG)


def selected_treatment(
    n: int = 1000,
    *,
    design: int = 1,
    rho0: float = 0.0,
    rho_gain: float | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a treatment that is chosen on unobservables, with an average effect of 1.

    With x₁ and x₂ normal with a standard deviation of 2, h = x₁ + x₂ − (x₁² − x₂²)/2 + x₁x₂,
    T = 1(h + u > 0), Y(0) = h + ε₀ and Y(1) = 1 + h + ε₁, as in Millimet and Tchernis (2008).

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    design : {1, 2, 3, 4, 5}, default 1
        The errors are standard normal in designs 1 to 3, and uniform on (−1, 1) in 4 and 5. The
        formula to fit, in ``attrs["formula"]``, is right in 1 and 4; it omits the second-order
        terms from the outcome's equation in 2 and 5, and from the probit too in 3.
    rho0 : float, default 0
        The correlation of u with ε₀.
    rho_gain : float, optional
        How much higher its correlation with ε₁ is, which has one of 0.5 with ε₀. By default
        ε₁ = ε₀, so that the effect is 1 for everyone.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``t``, ``x1``, ``x2``, each row's own ``effect``, and the true ``index`` h.
    """
    require_number("design", require_count("design", design), 1, 5)
    rho1 = require_number("rho0", rho0, -1, 1) + (rho_gain or 0)
    between = 1.0 if rho_gain is None else 0.5
    correlations = np.array([[1, rho0, rho1], [rho0, 1, between], [rho1, between, 1]])
    if design > 3:  # The correlations of normals whose ranks have the wanted ones.
        correlations = 2 * np.sin(np.pi / 6 * correlations)
    if np.linalg.eigvalsh(correlations)[0] < -1e-12:
        raise InputError(f"No errors have rho0={rho0} and rho_gain={rho_gain}. Lower one of them.")
    draws = Draws(n, seed)
    x1, x2 = 2 * draws.normal(), 2 * draws.normal()
    index = x1 + x2 - (x1**2 - x2**2) / 2 + x1 * x2
    errors = draws.correlated(correlations)
    choice, untreated, treated = errors if design <= 3 else 2 * ndtr(errors) - 1
    t = (index + choice > 0).astype(int)
    effect = 1 + treated - untreated
    columns = {"y": index + untreated + t * effect, "t": t, "x1": x1, "x2": x2}
    data = pd.DataFrame({**columns, "effect": effect, "index": index})
    data.attrs["formula"] = _FORMULAS[design - 1]
    return data
