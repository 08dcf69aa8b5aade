"""Simulated designs of the kinds that people fit. The effect is 1 unless a docstring differs.

Each takes a seed, and returns the outcome y, the treatment d (NaN where it is unknown), the true
treatment d_true, the instrument z and a control x. ``by`` says what being known depends on.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

PLAIN = "y ~ x + [d ~ z]"


class Model(NamedTuple):
    """How a design is fitted."""

    formula: str = PLAIN
    weights: str | None = None
    clusters: str | None = None

    def fit(self, estimator, data, fit=(), **arguments):
        model = estimator.from_formula(self.formula, data, weights=self.weights, **arguments)
        return model.fit(clusters=self.clusters, **dict(fit))


TRIAL = Model()
DISCONTINUITY = Model("y ~ x + r + r:z + [d ~ z]", weights="w")
STAGGERED = Model(f"{PLAIN} | state + year", clusters="state")
DOSE = Model(f"{PLAIN} | district + cohort", clusters="district")
JUDGES = Model("y ~ x + [d ~ leave_out(judge)] | court")
TRIPLE = Model(f"{PLAIN} | state^year + state^eligible + year^eligible", clusters="state")


def _frame(random, untreated, takes_up, known, effect=1.0, **columns):
    """``known`` is the probability of being known for the treated, and for the untreated."""
    d = takes_up * 1.0
    seen = random.random(len(d)) < np.where(takes_up, *known)
    observed = {"y": untreated + effect * d, "d": np.where(seen, d, np.nan), "d_true": d}
    return pd.DataFrame(observed | columns)


def _known(by, x, error, trend=0.0):
    """Those that end in ``_both`` are missing at random. ``trend`` runs from −1 to 1."""
    return {
        "treatment": (0.6, 0.9),
        "x": (ndtr(0.4 + 0.6 * x), 0.9),
        "x_both": (ndtr(0.4 + 0.6 * x),) * 2,
        "error": (ndtr(0.4 + 0.6 * error), 0.9),
        "trend": (0.65 - 0.2 * trend, 0.85 - 0.1 * trend),
        "trend_both": (0.75 - 0.2 * trend,) * 2,
    }[by]


def _draws(seed, n):
    """A generator, and four standard normal columns."""
    random = np.random.default_rng(seed)
    return random, random.normal(size=(4, n))


def trial(seed, by="treatment", n=4000):
    random, (s, u, v, x) = _draws(seed, n)
    z = random.integers(2, size=n)
    return _frame(random, x + s + v, -1 + 2 * z + s + u >= 0, _known(by, x, s + v), x=x, z=z)


def answers_by_outcome(seed, odds=1.0, n=4000):
    """Missing at random, by outcome and arm; not so if the treated have other ``odds`` of it."""
    random, (s, u, v, x) = _draws(seed, n)
    z = random.integers(2, size=n)
    d = -1 + 2 * z + s + u >= 0
    index = 1.2 + 0.3 * (x + s + v + d) - 0.3 * z
    known = expit(index - np.log(odds) * (2 * z - 1)), expit(index)
    return _frame(random, x + s + v, d, known, x=x, z=z)


def answers_by_arm(seed, gap=0.15, n=20_000):
    """Those who had the offer answer more often, whatever they did."""
    random, (s, u, v, x) = _draws(seed, n)
    z = random.integers(2, size=n)
    return _frame(random, x + s + v, -0.5 + z + s + u >= 0, (0.75 + gap * z,) * 2, x=x, z=z)


def one_sided(seed, n=4000):
    """All of the control arm is known to be untreated. The others answer by their outcome."""
    random, (s, u, v, x) = _draws(seed, n)
    z = random.integers(2, size=n)
    d = (z == 1) & (s + u + 0.3 * x > -0.3)
    known = np.where(z == 0, 1, ndtr(0.3 + 0.3 * (x + s + v + d) + 0.3 * x))
    return _frame(random, x + s + v, d, (known, known), x=x, z=z)


def varying_effect(seed, by="x_both", takeup=0.0, slope=0.8, n=6000):
    """The effect is 1 + slope·x. With takeup=0.7, z moves high x more, and the LATE is 1.229."""
    random, (s, u, v, _) = _draws(seed, n)
    z, x = random.integers(2, size=n), random.uniform(-1.7, 1.7, n)
    d = -1 + (2 + takeup * x) * z + s + u >= 0
    return _frame(random, x + s + v, d, _known(by, x, s + v), 1 + slope * x, x=x, z=z)


def discontinuity(seed, by="treatment", n=8000):
    """The running variable is r, and w has triangular weights."""
    random, (s, u, v, x) = _draws(seed, n)
    r = random.uniform(-1, 1, n)
    z = (r >= 0) * 1
    d = -1.2 + 2.4 * z + 0.4 * r + s + u >= 0
    known = _known(by, x, s + v, r)
    return _frame(random, 1.5 * r + x + s + v, d, known, x=x, z=z, r=r, w=1 - abs(r))


def staggered(seed, by="treatment", states=50, years=10, each=12):
    """States adopt a policy in different years, or never."""
    n = states * years * each
    random, (s, u, v, x) = _draws(seed, n)
    state, year, number = np.arange(n) // (years * each), np.arange(n) % years, np.arange(states)
    start = np.where(number < 0.3 * states, years, 2 + number % (years - 3))
    z, trend = (year >= start[state]) * 1, 2 * year / (years - 1) - 1
    level, shock = random.normal(size=states)[state], random.normal(size=(states, years))
    untreated = level + trend + 0.2 * shock[state, year] + x + s + v
    d = -1 + 2 * z + 0.3 * level + s + u >= 0
    known = _known(by, x, s + v, trend)
    return _frame(random, untreated, d, known, x=x, z=z, state=state, year=year)


def dose(seed, by="treatment", districts=200, n=8000):
    """The instrument is a programme's intensity in a district, for the young cohorts."""
    random, (s, u, v, x) = _draws(seed, n)
    district, cohort = np.arange(n) % districts, random.integers(6, size=n)
    intensity, trend = random.uniform(0, 2, districts)[district], cohort / 2.5 - 1
    z, untreated = intensity * (cohort >= 3), -0.5 * intensity + 0.5 * trend + x + s + v
    d = 0.8 - 1.2 * intensity + 1.2 * z + s + u >= 0
    known = _known(by, x, s + v, trend)
    return _frame(random, untreated, d, known, x=x, z=z, district=district, cohort=cohort)


def judges(seed, courts=40, each=10, cases=8, records=0.0):
    """With ``records``, the judges differ in how complete theirs are."""
    n = courts * each * cases
    random, (s, u, v, x) = _draws(seed, n)
    judge = np.arange(n) // cases
    level = random.normal(size=courts)[judge // each]
    lenient = 0.8 * random.normal(size=courts * each)[judge]
    complete = 0.75 + records * random.uniform(-1, 1, courts * each)[judge]
    known = (complete, complete) if records else (ndtr(0.4 + 0.4 * level), 0.9)
    d = lenient + 0.3 * level + s + u > 0
    return _frame(random, level + x + s + v, d, known, x=x, judge=judge, court=judge // each)


def two_trends(seed, by="treatment", states=40, years=8, each=25):
    """Two groups and one date, with take-up that differs by state and also rises by year."""
    n = states * years * each
    random, (s, u, v, x) = _draws(seed, n)
    state, year = np.arange(n) // (years * each), np.arange(n) % years
    exposed, trend = state % 2, 2 * year / (years - 1) - 1
    z, place = exposed * (year >= years / 2), ndtr((s + u) / np.sqrt(2))
    d = place > 0.85 - 0.25 * exposed - 0.12 * trend - 0.35 * z
    untreated = random.normal(size=states)[state] + trend + x + s + v
    return _frame(
        random, untreated, d, _known(by, x, s + v, trend), x=x, z=z, state=state, year=year
    )


def triple_differences(seed, by="treatment", states=40, years=6, each=40):
    """A policy reaches the eligible in half of the states, from the fourth year."""
    n = states * years * each
    random, (s, u, v, x) = _draws(seed, n)
    state, year = np.arange(n) // (years * each), np.arange(n) % years
    eligible, trend = random.integers(2, size=n), 2 * year / (years - 1) - 1
    z, shock = (
        (state % 2) * (year >= 3) * eligible,
        random.normal(size=(states, years))[state, year],
    )
    d = -1 + 2 * z + 0.3 * eligible + s + u >= 0
    untreated = shock + eligible * (1 + trend) + x + s + v
    columns = {"x": x, "z": z, "state": state, "year": year, "eligible": eligible}
    return _frame(random, untreated, d, _known(by, x, s + v, trend), **columns)


def shift_share(seed, by="treatment", states=100, years=5, each=16):
    """The instrument is each state's shares of ten industries, times their national growth."""
    n = states * years * each
    random, (s, u, v, x) = _draws(seed, n)
    state, year = np.arange(n) // (years * each), np.arange(n) % years
    shares, growth = random.dirichlet(np.full(10, 0.3), states), random.normal(size=(10, years))
    z, trend = (shares @ growth)[state, year], 2 * year / (years - 1) - 1
    level = random.normal(size=states)[state]
    d = 1.2 * z + 0.3 * level + s + u >= 0
    known = _known(by, x, s + v, trend)
    return _frame(random, level + trend + x + s + v, d, known, x=x, z=z, state=state, year=year)


def caseloads(seed, spread=0.0, repeat=1, weights=0.0, courts=40, each=10, n=3200):
    """Judges whose log caseloads have a ``spread``, and whose defendants ``repeat`` before them."""
    random, (s, u, v, x) = _draws(seed, n)
    sizes, defendant = np.exp(spread * random.normal(size=courts * each)), np.arange(n) // repeat
    judge = random.choice(courts * each, n, p=sizes / sizes.sum())[defendant]
    level = random.normal(size=courts)[judge // each]
    lenient, s = 0.8 * random.normal(size=courts * each)[judge], s[defendant]
    d, known = lenient + 0.3 * level + s + u > 0, (ndtr(0.4 + 0.4 * level), 0.9)
    columns = {"x": x, "judge": judge, "court": judge // each, "defendant": defendant}
    columns["w"] = np.exp(weights * random.normal(size=n))
    return _frame(random, level + x + s + v, d, known, **columns)


def attrition(seed, by="treatment", gap=0.5, both=False, n=4000, push=2.0, clusters=0):
    """Some outcomes are missing. With ``both``, those rows lack the treatment too.

    ``push`` is the instrument's strength. With ``clusters``, whole ones of ``g`` are assigned.
    """
    random = np.random.default_rng(seed)
    (s, u, v, x, luck), z = random.normal(size=(5, n)), random.integers(2, size=n)
    columns = {}
    if clusters:
        columns["g"] = g = np.arange(n) % clusters
        z, v = g % 2, 0.9 * v + 0.45 * random.normal(size=clusters)[g]
    d = 1.0 * (push * (z - 0.5) + s + u >= 0)
    seen = {
        "nothing": luck < 0.6,
        "treatment": luck < 0.3 + gap * d,
        "arm": luck < 0.3 + gap * z,
        "observed": luck < 0.3 + 0.5 * d + 0.3 * z + 0.5 * x,
        "error": luck < 0.4 + gap * d + 0.7 * (s + v),
        "lowest": x + s + v > -0.8 - gap * d,  # The truth is then at one end of the bounds.
    }[by]
    observed = {"y": np.where(seen, d + x + s + v, np.nan), "d": np.where(both & ~seen, np.nan, d)}
    return pd.DataFrame({**observed, "z": z, "x": x, **columns})
