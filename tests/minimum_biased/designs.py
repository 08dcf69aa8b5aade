"""Data for the tests and the replications. The average effect is always 1."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate import MinimumBiased

PAPER = {"interact": False, "correction": "paper"}  # The options that give its tables.


def fit(
    formula, data, *, cov_type="none", clusters=None, reps=None, seed=None, checks=True, **model
):
    model = MinimumBiased.from_formula(formula, data, **model)
    return model.fit(cov_type=cov_type, clusters=clusters, reps=reps, seed=seed, checks=checks)


def overlapping(seed, n=1000, rho0=0.0, rho_gain=0.0, slope=0.0, clusters=None):
    """Normal errors, and an excluded variable z."""
    random = np.random.default_rng(seed)
    x, z = random.uniform(-1, 1, (2, n))
    u, noise, luck = random.standard_normal((3, n))
    cluster = np.arange(n) % (clusters or n)
    if clusters:
        u = (u + random.standard_normal(clusters)[cluster]) / np.sqrt(2)
        noise = (noise + random.standard_normal(clusters)[cluster]) / np.sqrt(2)
    t = (-0.3 + 0.6 * x + 0.8 * z + u > 0).astype(int)
    effect = 1 + slope * x + rho_gain * u + 0.5 * luck
    y = x + rho0 * u + noise + t * effect
    return pd.DataFrame({"y": y, "t": t, "x": x, "z": z, "effect": effect, "cluster": cluster})


def selected(
    seed,
    n=2000,
    *,
    error=lambda u: 0.5 * u,
    gain=np.zeros_like,
    push=0.0,
    spread=0.0,
    slope=0.0,
    reach=0.5,
):
    """T = 1(0.7 + reach·(x1 + x2) + push·z + exp(spread·x1)·u > 0), with everything normal.

    The error of Y(0), and the gain, are functions of u plus noise. At the defaults their
    correlation with u is 0.5.
    """
    x1, x2, z, u, noise = np.random.default_rng(seed).standard_normal((5, n))
    t = (0.7 + reach * (x1 + x2) + push * z + np.exp(spread * x1) * u > 0).astype(int)
    effect = 1 + slope * x1 + gain(u)
    y = 0.3 * (x1 - x2) + error(u) + np.sqrt(0.75) * noise + t * effect
    data = pd.DataFrame({"y": y, "t": t, "x1": x1, "x2": x2, "z": z, "effect": effect})
    data.attrs["formula"] = f"y ~ x1 + x2 + [t ~ {'z' if push else 1}]"
    return data


def for_kv(seed, n=5000):
    """No excluded variable, and a probit error whose spread varies with a control."""
    return selected(seed, n, spread=-1.0, reach=0.7, error=lambda u: 0.8 * u)


def for_cf(seed, n=5000):
    """Errors that are quadratic in the rank of u."""

    def bent(u):
        return 6 * (ndtr(u) - 0.5) ** 2 - 0.5

    return selected(seed, n, push=1.0, error=lambda u: -bent(u), gain=lambda u: 2 * bent(u))


def for_ee(seed, n=5000):
    """Skewed errors, quadratic in u, which leave no bias at one propensity."""
    return selected(
        seed,
        n,
        push=0.8,
        error=lambda u: 0.2 * u + 0.6 * (u**2 - 1),
        gain=lambda u: -0.3 * (u**2 - 1),
    )


def for_windows(seed, n=5000):
    """Normal errors, with selection on gains that puts P* near the edge."""
    return selected(seed, n, push=0.8, error=lambda u: 0.9 * u, gain=lambda u: -0.9 * u)


def binary_outcome(seed):
    """A weak probit, and an outcome that is far from linear in the controls."""
    data = selected(seed, reach=0.15)
    return data.assign(y=(data["y"] + data["x1"] * data["x2"] > 1).astype(int))


def with_categories(seed, n=1000):
    """An effect that varies over eight categories, of which three hold 2% of the rows each."""
    data = selected(seed, n, push=0.8)
    shares = np.array([30, 25, 20, 13, 6, 2, 2, 2]) / 100
    g = np.random.default_rng([seed, 1]).choice(8, n, p=shares)
    gain = (g - shares @ np.arange(8)) / 3
    data = data.assign(g=g, y=data["y"] + data["t"] * gain, effect=1 + gain)
    data.attrs["formula"] = "y ~ x1 + x2 + C(g) + [t ~ z]"
    return data


def truth(data, estimand):
    return data.loc[
        data["t"].isin({"ate": [0, 1], "att": [1], "atu": [0]}[estimand]), "effect"
    ].mean()


# For each warning, a design and a model in which it should be given; and some that are clean.
FAULTY = {
    "heavy-trimming": (partial(selected, reach=1.3), {}),
    "huge-weights": (partial(selected, reach=1.3), {"trim": 0}),
    "impossible-effect": (binary_outcome, {}),
    "weak-kv-instrument": (partial(selected, reach=0.2), {"extra": "KV"}),
}
CLEAN = {
    "No selection": (partial(selected, error=np.zeros_like), {}),
    "Selection": (selected, {}),
    "Selection on gains": (partial(selected, push=0.3, gain=lambda u: u), {}),
    "An excluded variable, no selection, KV and CF": (
        partial(selected, push=1.0, error=np.zeros_like),
        {"extra": ("KV", "CF"), "trim": 0.002, "estimand": "atu"},
    ),
}
