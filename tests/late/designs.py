"""Simulated data with a known truth, for the tests and the replications."""

import numpy as np
import pandas as pd
from scipy.special import ndtr


def covariate(seed, n=10_000, selection=0.8, assignment=0.0, slope=0.0):
    """The treated are observed more often where x is high. The effect is 1 + slope·x."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1.7, 1.7, n)
    s, u, v = random.standard_normal((3, n))
    z = random.random(n) < 0.5 + assignment * x
    d = -0.5 + 1.5 * z + s + u >= 0
    observed = random.random(n) < np.where(d, ndtr(0.3 + selection * x), 0.9)
    y = 2 * x + s + (1 + slope * x) * d + v
    return pd.DataFrame({"y": y, "x": x, "z": z, "t": np.where(observed, d, np.nan)})


def weak(seed, n=2000, first_stage=0.1):
    """The effect is 1, and the errors of outcome and treatment have a correlation of 0.95."""
    random = np.random.default_rng(seed)
    u, v = random.standard_normal((2, n))
    z = random.integers(2, size=n)
    d = first_stage * (z - 0.5) + u >= 0
    observed = random.random(n) < np.where(d, 0.7, 0.9)
    y = d + 0.95 * u + np.sqrt(1 - 0.95**2) * v
    return pd.DataFrame({"y": y, "z": z, "t": np.where(observed, d, np.nan)})


def misreported(seed, n=2000, wrong=0.1, differential=0.0):
    """The effect is 1. With `differential`, high outcomes are more often reported as treated."""
    random = np.random.default_rng(seed)
    s, u, v = random.standard_normal((3, n))
    z = random.integers(2, size=n)
    d = -0.75 + 1.5 * z + s + u >= 0
    y = d + s + v
    tilt = differential * np.sign(y - 0.5) * np.where(d, -1, 1)
    t = d ^ (random.random(n) < wrong * (1 + tilt))
    return pd.DataFrame({"y": y, "z": z, "t": np.where(random.random(n) < 0.9, t, np.nan)})
