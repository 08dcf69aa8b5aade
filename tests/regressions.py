"""Data for ordinary regressions, and those regressions by plain algebra."""

import re

import numpy as np
import pandas as pd

from mrlate import LinearIV


def trial(n=900, seed=0):
    """An experiment in 45 groups. The effect is 2 where f is 0, and 3 where it is 1."""
    rng = np.random.default_rng(seed)
    g, x, f = rng.integers(0, 45, n), rng.normal(size=n), rng.integers(0, 2, n)
    z, u = rng.integers(0, 2, n), rng.normal(size=n)
    d = (1.6 * z + 0.5 * u + 0.3 * x + 0.5 * rng.normal(size=n) > 0.8).astype(int)
    y = 1 + 2 * d + x + f + d * f + rng.normal(size=45)[g] + u
    others = {"k": rng.choice(list("abc"), n), "w": rng.uniform(0.5, 3, n), "v": rng.normal(size=n)}
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "f": f, "g": g, **others})


def panel(starts=(2005, np.nan), seed=1):
    """60 units in 2000 to 2009. A policy's effect is 1 at first, and grows by 0.3 a year."""
    rng = np.random.default_rng(seed)
    unit, year = np.repeat(np.arange(60), 10), np.tile(np.arange(2000, 2010), 60)
    since = year - rng.choice(starts, 60)[unit]
    offered = np.isfinite(since).astype(int)
    joined = offered * (rng.random(60) < 0.8)[unit]
    x = rng.normal(size=600)
    effect = np.where(since >= 0, 1 + 0.3 * since, 0) * joined
    y = rng.normal(size=60)[unit] + 0.2 * (year - 2000) + effect + x + 0.5 * rng.normal(size=600)
    columns = {"since": since, "offered": offered, "joined": joined, "x": x, "y": y}
    return pd.DataFrame({"unit": unit, "year": year, **columns})


def linear(formula, data, **options):
    model = {name: options.pop(name) for name in options.keys() & {"weights", "subset"}}
    return LinearIV.from_formula(formula, data, **model).fit(**options)


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


def by_hand(y, regressors, instruments=None, controls=()):
    """The regressors' coefficients, and their robust covariance with no small-sample factor."""
    known = np.column_stack([np.ones(len(y)), *controls]).astype(float)

    def net(columns):
        values = np.column_stack(columns).astype(float)
        return values - known @ np.linalg.lstsq(known, values, rcond=None)[0]

    y, x, z = net([y])[:, 0], net(regressors), net(instruments or regressors)
    fitted = z @ np.linalg.lstsq(z, x, rcond=None)[0]
    bread = np.linalg.inv(fitted.T @ x)
    estimate = bread @ fitted.T @ y
    scores = fitted * (y - x @ estimate)[:, None]
    return estimate, bread @ scores.T @ scores @ bread.T


def at_levels(results, levels, beside=""):
    """The coefficients of a category's levels, however it is coded, in terms that have a name."""
    names = [name for name in results.params.index if beside in name]
    found = [[n for n in names if re.search(rf"\[(T\.)?{level}(\.0)?\]", n)] for level in levels]
    return results.params[[name for (name,) in found]].to_numpy()
