"""Variations on the paper's design, for the tests and the replications. The rates are 0.1, 0.15."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate import MisclassifiedIV
from mrlate.simulate import misclassified_treatment


def fit(formula, data, *, identify="moments", rates="free", weights=None, **options):
    """The paper's model, unless ``identify`` is another, or None for the default."""
    model = MisclassifiedIV.from_formula(
        formula, data, identify=identify, rates=rates, weights=weights
    )
    return model.fit(**options)


def _sample(seed, n=1000, effect=1.0, **changes):
    return misclassified_treatment(n, effect=effect, alpha0=0.1, alpha1=0.15, seed=seed, **changes)


def _other_stream(seed):
    return np.random.default_rng([seed, 1])


def controls(seed):
    """The instrument is related to a control that shifts the outcome."""
    data, random = _sample(seed), _other_stream(seed)
    data["g"] = random.binomial(1, 0.3 + 0.4 * data["z"])
    data["x"] = random.exponential(size=len(data))
    data["y"] += 2 * data["g"] - data["x"]
    return fit("y ~ g + x + [t ~ z]", data), 1.0


def effects_and_weights(seed):
    data, random = _sample(seed, 2000), _other_stream(seed)
    data["g"], data["w"] = random.integers(20, size=2000), random.uniform(0.5, 2, 2000)
    data["y"] += np.sin(data["g"])
    return fit("y ~ [t ~ z] | g", data, weights="w"), 1.0


def clusters(seed):
    return fit("y ~ [t ~ z]", _sample(seed, 2000, clusters=100), clusters="cluster"), 1.0


def negative(seed):
    """Both the first stage and the effect are negative."""
    return fit("y ~ [t ~ z]", _sample(seed, effect=-1, take_up=(0.85, 0.15))), -1.0


def exogenous(seed):
    return fit("y ~ [t ~ z]", _sample(seed, correlation=0), identify="exogenous"), 1.0


def binary_outcome(seed):
    data = _sample(seed, effect=0)
    data["y"] = _other_stream(seed).random(1000) < 0.2 + 0.4 * data["d"] + 0.1 * np.sign(data["y"])
    return fit("y ~ [t ~ z]", data, identify="bounds"), 0.4


def one_sided_take_up(seed):
    """No one is truly treated at z = 0, so the true rates lie on the edge of the identified set."""
    return fit("y ~ [t ~ z]", _sample(seed, take_up=(0, 0.7)), identify="bounds"), 1.0


def small(seed):
    return fit("y ~ [t ~ z]", _sample(seed, 200)), 1.0


def large(seed):
    """The region is smaller than the grid's step, and the rates lie between its points."""
    data = misclassified_treatment(100_000, effect=3, alpha0=0.1025, alpha1=0.1501, seed=seed)
    return fit("y ~ [t ~ z]", data), 3.0


CASES = [controls, effects_and_weights, clusters, negative, exogenous, binary_outcome]
CASES += [one_sided_take_up]


def heavy_rows(seed, effect=2, rates=(0.05, 0.05), take_up=(0.15, 0.85)):
    """Fifteen rows in a hundred weigh twelve times the rest."""
    data = misclassified_treatment(
        effect=effect, alpha0=rates[0], alpha1=rates[1], take_up=take_up, seed=seed
    )
    return data.assign(w=np.where(_other_stream(seed).random(len(data)) < 0.15, 12.0, 1.0))


def grouped(seed, first, second=None, z=None):
    """The paper's design with β = 2, in which each of one or two sets of clusters shares a fifth
    of the errors' variance. By default z is assigned to the first."""
    random, n = np.random.default_rng(seed), len(first)
    ways = [first] if second is None else [first, second]
    shared = sum(random.standard_normal((2, way.max() + 1))[:, way] for way in ways)
    u, noise = np.sqrt(0.2) * shared + np.sqrt(1 - 0.2 * len(ways)) * random.standard_normal((2, n))
    z = first % 2 if z is None else z
    d = ndtr(u) > np.where(z, 0.15, 0.85)
    t = random.random(n) < np.where(d, 0.85, 0.1)
    y = 2 * d + 0.5 * u + np.sqrt(0.75) * noise
    return pd.DataFrame({"y": y, "t": t, "z": z, "g": first, "h": ways[-1]})


def unequal_clusters(seed, count=50, spread=1.5, n=4000):
    """Clusters whose log sizes have the given spread."""
    sizes = np.exp(spread * _other_stream(seed).standard_normal(count))
    return grouped(seed, np.repeat(np.arange(count), np.ceil(n * sizes / sizes.sum()).astype(int)))


def two_way(seed, n=2000):
    """Two crossed sets of 50 clusters, both of which move the instrument."""
    first, second, coin = _other_stream(seed).integers(50, size=(3, n))
    return grouped(seed, first, second, np.where(coin % 2, first, second) % 2)


def _with_control(seed, chance, n=2000, spread=0.0, slope=0.0):
    random = np.random.default_rng(seed)
    x, u, noise = random.standard_normal((3, n))
    z = (random.random(n) < chance(x)).astype(int)
    d = ndtr(u) > np.where(z, 0.15, 0.85)
    t = random.random(n) < np.where(d, 0.85, 0.1)
    error = (0.5 * u + np.sqrt(0.75) * noise) * (1 + spread * np.abs(x))
    columns = {"y": x + (2 + slope * x) * d + error, "t": t, "z": z, "x": x}
    return pd.DataFrame(columns).assign(
        g=random.integers(30, size=n), h=random.integers(20, size=n)
    )


def _outcome(seed, make):
    data = _sample(seed, 2000, effect=0)
    return data.assign(y=make(data["d"], data["y"], _other_stream(seed)))


def _potential(make, take_up=(0.15, 0.85)):
    """A design whose outcome is make(d, error, random), with each complier's effect."""

    def design(seed, n=2000):
        random = np.random.default_rng(seed)
        u, noise = random.standard_normal((2, n))
        z, (low, high) = np.arange(n) % 2, take_up
        d = ndtr(-u) < np.where(z, high, low)
        t = random.random(n) < np.where(d, 0.85, 0.1)
        error = 0.5 * u + np.sqrt(0.75) * noise
        y0, y1 = (make(state, error, _other_stream(seed)) + 0.0 for state in (0, 1))
        effect = np.where((low < ndtr(-u)) & (ndtr(-u) < high), y1 - y0, np.nan)
        return pd.DataFrame({"y": np.where(d, y1, y0), "t": t, "z": z, "effect": effect})

    return design


# Outcomes for the default fit. Only the first two meet the assumption on higher moments.
OUTCOMES = {
    "The paper's, β = 2": _potential(lambda d, e, r: 2 * d + e),
    "The paper's, β = 0.3": _potential(lambda d, e, r: 0.3 * d + e),
    "Varying effect": _potential(lambda d, e, r: d * r.normal(2, 2, len(e)) + e),
    "Count": _potential(lambda d, e, r: r.poisson(np.exp(d + 0.3 * e))),
    "Censored": _potential(lambda d, e, r: np.maximum(2 * d + e, 1)),
    "Lognormal": _potential(lambda d, e, r: np.exp(d + 0.5 * e)),
    "0/1": _potential(lambda d, e, r: d + e > 0.5),
    "0/1, no always-takers": _potential(lambda d, e, r: 2 * d + e > 1, take_up=(0, 0.7)),
}


def small_groups(seed, size=4, n=20_000):
    """Absorbed groups of a few rows, and true rates on the edge of the identified set."""
    return _sample(seed, n, effect=10).assign(g=_other_stream(seed).permutation(n) // size)


PLAIN, CONTROLLED = "y ~ [t ~ z]", "y ~ x + [t ~ z]"
# The formula, the data and the effect on compliers, where the higher moments fail and where not.
DOUBTFUL = {
    "Count": (PLAIN, lambda s: _outcome(s, lambda d, e, r: r.poisson(1 + 2 * d)), 2),
    "Censored": (PLAIN, lambda s: _outcome(s, lambda d, e, r: np.maximum(2 * d + e, 1)), None),
    "Five values": (
        PLAIN,
        lambda s: _outcome(s, lambda d, e, r: (d + e).round().clip(-2, 2)),
        None,
    ),
    "Nonlinear instrument": (
        CONTROLLED,
        lambda s: _with_control(s, lambda x: ndtr(x**2 - 0.8), spread=1),
        2,
    ),
    "Effect varies with x": (CONTROLLED, lambda s: _with_control(s, lambda x: 0.5, slope=1), 2),
}
SOUND = {
    "Skewed errors": (PLAIN, lambda s: _outcome(s, lambda d, e, r: 2 * d + np.exp(e / 2)), 2),
    "Whole-number scores": (
        PLAIN,
        lambda s: _outcome(s, lambda d, e, r: (50 + 20 * d + 10 * e).round()),
        20,
    ),
    "Spread varies with x": (CONTROLLED, lambda s: _with_control(s, lambda x: 0.5, spread=1), 2),
    "Linear instrument": (
        "y ~ x + ndtr(x) + [t ~ z]",
        lambda s: _with_control(s, lambda x: 0.2 + 0.6 * ndtr(x)),
        2,
    ),
    "Two sets of effects": (f"{CONTROLLED} | g + h", lambda s: _with_control(s, lambda x: 0.3), 2),
}
