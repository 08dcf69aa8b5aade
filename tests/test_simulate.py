from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from mrlate import EstimationError, InputError, simulate
from tests.helpers import fit


@pytest.mark.parametrize("clusters", [None, 200])
def test_mrlate_covers_in_the_papers_design(clusters):
    design = partial(simulate.missing_treatment, clusters=clusters)
    estimator = partial(fit, "y ~ [t_a + t_b ~ z]", clusters=clusters and "cluster")
    row = simulate.monte_carlo(design, estimator, 1.0, reps=600, seed=1).loc["t_a"]
    assert 0.93 <= row["coverage"] <= 0.97
    assert abs(row["median"] - 1) < 0.05


@pytest.mark.parametrize("name", sorted(set(simulate.__all__) - {"monte_carlo"}))
def test_a_seed_fixes_the_data(name):
    def frame(seed):
        data = getattr(simulate, name)(seed=seed)
        return pd.concat(data) if isinstance(data, tuple) else data

    assert frame(1).equals(frame(1))
    assert not frame(1).equals(frame(2))


def normal(seed):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(3, 2, 100)})


def test_the_runner_measures_a_mean():
    estimators = {"ols": lambda data: smf.ols("y ~ 1", data).fit(), "max": lambda d: d["y"].max()}
    table = simulate.monte_carlo(normal, estimators, 3, reps=400, level=0.8, seed=1)
    row = table.loc["ols"].iloc[0]
    assert row[["sd", "mse", "coverage"]].tolist() == pytest.approx([0.2, 0.04, 0.8], rel=0.12)
    assert table.loc["max", "coverage"].isna().all()


def test_the_runner_counts_failures_and_ignores_n_jobs():
    def fragile(data):
        if data["y"].iloc[0] > 3:
            raise EstimationError("too high")
        return data["y"].mean()

    serial = simulate.monte_carlo(normal, fragile, 3, reps=60)
    parallel = simulate.monte_carlo(
        normal, fragile, 3, reps=60, seed=serial.attrs["seed"], n_jobs=2
    )
    pd.testing.assert_frame_equal(serial, parallel)
    assert 0 < serial["failed"].iloc[0] < 60
    with pytest.raises(InputError, match="failed on every data set: too high"):
        simulate.monte_carlo(lambda seed: normal(seed) + 99, fragile, 3, reps=5)


@pytest.mark.parametrize("take_up", [0.5, (0.5,), (0.1, 0.5, 0.9), "ab", {0.1, 0.9}, None])
def test_take_up_must_be_a_pair(take_up):
    with pytest.raises(InputError, match="take_up must be a pair"):
        simulate.misclassified_treatment(take_up=take_up)


@pytest.mark.parametrize("name", ["misclassified_treatment", "missing_treatment", "sites"])
def test_the_data_are_the_same_where_integers_have_32_bits(name, monkeypatch):
    expected, arange = getattr(simulate, name)(50_000, seed=1), np.arange
    monkeypatch.setattr(np, "arange", lambda stop, dtype=np.int32: arange(stop, dtype=dtype))
    drawn = getattr(simulate, name)(50_000, seed=1)
    monkeypatch.undo()
    pd.testing.assert_frame_equal(drawn, expected, check_dtype=False)
