import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import mrlate

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # For xdist's workers, which share the cores.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def make_survey(n=1200, seed=0):
    """Simulated rows with controls, groups, weights and a second instrument."""
    random = np.random.default_rng(seed)
    data = mrlate.simulate.missing_treatment(n, first_stage=-2.5, seed=seed)
    data["z"] = 1 - data["z"]
    data["x1"], data["x2"] = random.standard_normal((2, n))
    data["z2"] = data["z"] + random.standard_normal(n)
    data["w"] = random.uniform(0.2, 3, n)
    for name, count in {"g": 60, "h": 35, "k": 4}.items():
        data[name] = random.integers(count, size=n)
    data["age"] = random.integers(18, 65, size=n)
    data["y"] += data["x1"] + random.standard_normal(60)[data["g"]] + 0.01 * data["age"]
    return data


@pytest.fixture
def survey():
    return make_survey()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
