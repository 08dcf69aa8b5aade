"""Designs in which MR-LATE's assumptions bend. The effect is 1 in each.

Each takes a seed, and returns a frame for `y ~ x + [d ~ z]` with the effects that it names.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr


def _draws(seed, n):
    random = np.random.default_rng(seed)
    return random, random.normal(size=(4, n)), random.integers(2, size=n)


def _frame(random, untreated, takes_up, treated_known, untreated_known=0.9, **columns):
    d = takes_up * 1.0
    known = random.random(len(d)) < np.where(takes_up, treated_known, untreated_known)
    return pd.DataFrame({"y": untreated + d, "d": np.where(known, d, np.nan), "true": d, **columns})


def _with_control(seed, n, untreated, untreated_known=lambda x: 0.9):
    random, (s, u, v, _), z = _draws(seed, n)
    x = random.uniform(-1.7, 1.7, n)
    known = ndtr(0.3 + 0.8 * x), untreated_known(x)
    return _frame(random, untreated(x, s + u) + s + v, s + u >= 0.5 - 1.5 * z, *known, x=x, z=z)


def linear_control(seed, n=12_000):
    """x decides who is known, and shifts the outcome. Adjusting is enough."""
    return _with_control(seed, n, lambda x, index: 2 * x)


def irrelevant_control(seed, n=12_000):
    """x decides who is known, but not the outcome. Adjusting must not spoil the estimate."""
    return _with_control(seed, n, lambda x, index: 0, lambda x: ndtr(0.3 - 0.8 * x))


def complier_slope(seed, n=12_000):
    """Compliers' outcomes rise half as fast with x as other people's."""
    return _with_control(
        seed, n, lambda x, index: np.where((index >= -1) & (index < 0.5), 1, 2) * x
    )


def income_in_levels(seed, n=12_000):
    """The model has income, and the outcome follows its logarithm."""
    random, (s, u, v, log), z = _draws(seed, n)
    known = ndtr(0.3 + 0.8 * log)
    return _frame(random, 2 * log + s + v, s + u >= 0.5 - 1.5 * z, known, x=np.exp(0.7 * log), z=z)


def difference_in_differences(seed, units=10_000, decline=0.1, treated_known=0.9):
    """Absorb `unit` and `period`. Take-up differs from the start, and response falls with time."""
    unit, period = np.divmod(np.arange(6 * units), 6)
    random, (s, u, v, x), _ = _draws(seed, len(unit))
    exposed = unit < units // 2
    z = exposed * (period >= 3) * 1
    untreated = 2 * random.normal(size=units)[unit] + exposed + 0.5 * period + s + v
    takes_up, known = s + u >= 1 - exposed - 1.5 * z, treated_known - decline * period
    return _frame(random, untreated, takes_up, known, x=x, z=z, unit=unit, period=period)


def grouped(seed, kind, n=12_000, tilt=0.8, spread=0.0):
    """Absorb `a` and `b`, which both raise the outcome and the chance that the treated are known.

    The weights `w` are log-normal with the given spread.
    """
    random, (s, u, v, x), z = _draws(seed, n)
    row = np.arange(n)
    a = row // {"panel": 6, "nested": 3, "workers": 6, "crossed": 4}[kind]
    firm = random.integers(n // 30, size=n)
    b = {
        "panel": row % 6,
        "nested": a // 4,
        "workers": np.where(random.random(n) < 0.15, firm, firm[a]),
        "crossed": random.permutation(n) // 4,
    }[kind]
    level = sum(random.uniform(-1.2, 1.2, n)[groups] for groups in (a, b))
    columns = {"x": x, "z": z, "a": a, "b": b, "w": np.exp(spread * random.normal(size=n))}
    untreated = s + v + 3 * level + 2 * x
    return _frame(random, untreated, s + u >= 0.5 - 1.5 * z, ndtr(0.3 + tilt * level), **columns)


def outcome_driven(seed, n=12_000, strength=0.0, outcome="normal", size=120, tilt=0.0, steep=0.0):
    """The treated are known with probability Φ(0.3 + strength × the outcome's own error).

    `tilt` and `steep` let `site` and x predict that too. A discrete outcome's effect is not 1.
    """
    random, (s, u, v, x), z = _draws(seed, n)
    site = np.arange(n) // size
    level = random.uniform(-1.7, 1.7, n)[site]
    known = ndtr(0.3 + strength * v + tilt * level + steep * x)
    data = _frame(random, s + v + level + x, s + u >= 0.5 - 1.5 * z, known, x=x, z=z, site=site)
    forms = {
        "normal": lambda y: y,
        "binary": lambda y: 1.0 * (y > 0.5),
        "count": lambda y: random.poisson(np.exp(y / 3)),
        "zeros": lambda y: np.maximum(y - 2, 0) ** 2,
    }
    return data.assign(y=forms[outcome](data["y"]))


def villages(seed, clusters=12, spread=0.0, n=3000, assigned=None):
    """z is assigned by `village`, whose log sizes have the given spread. The model holds.

    By default half of them are assigned.
    """
    random, (s, u, v, x), _ = _draws(seed, n)
    sizes = np.exp(spread * random.normal(size=clusters))
    village = random.choice(clusters, n, p=sizes / sizes.sum())
    z = village % 2 if assigned is None else 1 * (village < assigned)
    shock = 0.3 * random.normal(size=clusters)[village]
    return _frame(random, s + v + x + shock, s + u >= 0.5 - 1.5 * z, 0.6, x=x, z=z, village=village)


def with_noise(data, count, seed=0):
    """The data with so many idle controls, and those terms after x."""
    noise = np.random.default_rng([seed, 2]).normal(size=(count, len(data)))
    columns = {f"x{number}": column for number, column in enumerate(noise)}
    return data.assign(**columns), " + ".join(["x", *columns])


def arms(seed, n=2000, count=3, step=1.0, tilt=0.0):
    """Each `arm` lowers the bar for take-up, so its compliers' outcomes are lower than before."""
    random, (s, u, v, x), _ = _draws(seed, n)
    arm, pair = random.integers(count, size=n), np.arange(n) // 2
    level = random.uniform(-1.7, 1.7, n)[pair] * bool(tilt)
    takes_up, known = s + u >= step * ((count - 1) / 2 - arm), ndtr(0.3 + tilt * level)
    return _frame(random, s + v + 3 * level, takes_up, known, x=x, arm=arm, pair=pair)


def one_sided(seed, n=12_000, coded=True):
    """Only those with an offer can take it up. If `coded`, all others are entered as 0."""
    random, (s, u, v, x), z = _draws(seed, n)
    data = _frame(random, s + v + x, (z == 1) & (s + u >= 0), 0.6, x=x, z=z)
    return data.assign(d=data["d"].mask((z == 0) & coded, 0))


def scored(seed, n=12_000, contains=True, noise=0.3):
    """`score` is the index that decides treatment, or the treatment with noise. Its cutoff is 0.

    `baseline` is the index with the instrument set to zero.
    """
    random, (s, u, v, x), z = _draws(seed, n)
    index = -0.5 + z + s + u
    data = _frame(random, s + v, index >= 0, 1, 1, x=x, z=z, baseline=index - z)
    return data.assign(
        score=index if contains else data["true"] - 0.5 + noise * random.normal(size=n)
    )
