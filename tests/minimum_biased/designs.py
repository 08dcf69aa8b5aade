"""Data with good overlap, for the tests and the replications."""

import numpy as np
import pandas as pd

from mrlate import MinimumBiased


def fit(formula, data, *, cov_type="none", clusters=None, reps=None, seed=None, **model):
    model = MinimumBiased.from_formula(formula, data, **model)
    return model.fit(cov_type=cov_type, clusters=clusters, reps=reps, seed=seed)


def overlapping(seed, n=1000, rho0=0.0, rho_gain=0.0, slope=0.0, clusters=None):
    """Normal errors, an excluded variable z, and an average effect of 1."""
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
