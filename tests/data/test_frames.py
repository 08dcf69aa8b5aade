"""Indexes, the types of polars and Arrow, and data that are edited after the model is built."""

import io
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mrlate
from mrlate import MRLATE, InputError
from tests.data.tools import FORMULA, LIBRARIES, control_names, every
from tests.helpers import assert_same, fit, quiet
from tests.regressions import linear, trial


@pytest.fixture
def panel(data):
    rows = np.arange(400)
    return data.iloc[rows].assign(unit=rows // 20, period=rows % 20).set_index(["unit", "period"])


def test_index_levels_are_matched_by_name(panel):
    swapped, clean = (
        panel.swaplevel(),
        quiet(fit, FORMULA, panel, weights="pweight", clusters="age"),
    )
    for other in swapped, swapped.sort_index():
        results = quiet(fit, FORMULA, panel, weights=other["pweight"], clusters=other["age"])
        assert_same(results, clean)
        arrays = panel["wage"], other[["x"]], other["insured"], panel["offer"]
        assert_same(MRLATE(*arrays, weights=other["pweight"]).fit(clusters=other["age"]), clean)
    with pytest.raises(InputError, match="index levels"):
        fit(FORMULA, panel, weights=swapped["pweight"].rename_axis(["period", "id"]))


def test_an_index_as_clusters(data, panel):
    indexed = data.set_index("county")
    assert_same(
        fit(FORMULA, indexed, clusters=indexed.index), fit(FORMULA, data, clusters="county")
    )
    two_way = quiet(fit, FORMULA, panel, clusters=["unit", "period"])
    assert_same(quiet(fit, FORMULA, panel, clusters=panel.index), two_way)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda rows: rows.groupby(level="unit")["wage"].mean().max(),
        lambda rows: rows.groupby(level=0)["wage"].mean().max(),
        lambda rows: rows["wage"].groupby(rows.index.droplevel("period")).mean().max(),
        lambda rows: rows.join(rows.groupby("unit")["wage"].transform("mean").rename("m"))[
            "m"
        ].max(),
    ],
)
def test_draws_keep_the_levels_of_the_index(panel, statistic):
    def on_columns(rows):
        return rows.groupby("unit")["wage"].mean().max()

    expected = mrlate.bootstrap(on_columns, panel.reset_index(), reps=5, seed=1)
    np.testing.assert_allclose(
        mrlate.bootstrap(statistic, panel, reps=5, seed=1).draws, expected.draws
    )


def test_a_join_in_a_draw_does_not_multiply_rows(panel):
    def joined(rows):
        return len(rows.join(rows["x"].rename("again"))) + rows["x"].mean()

    assert (mrlate.bootstrap(joined, panel, reps=5, seed=1).draws.round() == 400).all(axis=None)


@pytest.mark.parametrize("library", LIBRARIES)
def test_times_keep_their_zone(data, library):
    hours = pd.to_timedelta(24 * (data["county"] % 8) + np.arange(800) % 24, unit="h")
    data["seen"], data["day"] = pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + hours, hours.dt.days
    results = fit(f"{FORMULA} | I(seen.dt.day)", LIBRARIES[library](data))
    assert_same(results, fit(f"{FORMULA} | day", data))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda data: pa.concat_tables(map(pa.Table.from_pandas, (data[:300], data[300:]))),
        lambda data: pd.read_parquet(io.BytesIO(data.to_parquet()), dtype_backend="pyarrow"),
    ],
)
def test_arrow_categories_keep_their_order(data, convert):
    codes = np.where(every(11), -1, data["county"] % 3)
    data["school"] = pd.Categorical.from_codes(codes, ["none", "some", "high"], ordered=True)
    data["some"] = np.where(codes < 0, np.nan, codes > 0)
    results = fit("wage ~ I(school >= 'some') | insured ~ offer", convert(data))
    assert_same(results, fit("wage ~ some | insured ~ offer", data))
    assert control_names("school", convert(data)) == ("school[T.some]", "school[T.high]")


def test_a_model_keeps_the_frame_that_it_was_given(data):
    data["county"] = data["county"].mask(every(9))  # The other columns are then read again.
    clean, table = fit(FORMULA, data, clusters="county"), pl.from_pandas(data.copy())
    models = [MRLATE.from_formula(FORMULA, frame) for frame in (data, table)]
    data.loc[:300, ["wage", "county"]] = 0.0
    table[0, "wage"] = table[1, "county"] = 0.0
    for model in models:
        assert_same(model.fit(clusters="county"), clean)


def test_an_array_that_was_edited_is_not_read_again(data):
    weights = data["pweight"].to_numpy(copy=True)
    clean = fit(FORMULA, data, weights="pweight", clusters="county")
    model = MRLATE.from_formula(FORMULA, data, weights=weights)
    weights[:300] = 2.0
    assert_same(model.fit(clusters="county"), clean)
    with pytest.raises(InputError, match="have changed since the model was built"):
        model.fit(clusters=data["county"].mask(every(9)))


@pytest.mark.parametrize(
    "ids",
    [
        lambda n: (n * 6 - 120).astype("int8"),
        lambda n: n.astype("uint64") + np.uint64(2**63),
        lambda n: n * 10**12,
        lambda n: n.astype("float32"),
        lambda n: n / 4,
    ],
)
def test_ids_of_any_range_give_the_same_groups(data, ids):
    data["id"], data["name"] = ids(data["county"] - 1001), data["county"].astype(str)
    results = fit(f"{FORMULA} | id", data, clusters="id")
    assert_same(results, fit(f"{FORMULA} | name", data, clusters=data["name"]))


FORKED = """
import os, joblib, numpy as np, mrlate

def effect(rows):
    model = mrlate.MRLATE.from_formula("y ~ 1 + [t ~ z] | g + h", rows)
    return model.fit(cov_type="none").params

if __name__ == "__main__":
    os.setpgrp()
    data = mrlate.simulate.missing_treatment(600, seed=0)
    data = data.assign(g=np.arange(600) % 30, h=np.arange(600) % 7)
    alone = mrlate.bootstrap(effect, data, reps=10, seed=1)
    with joblib.parallel_config(backend="multiprocessing"):
        shared = mrlate.bootstrap(effect, data, reps=10, seed=1, n_jobs=2)
    np.testing.assert_allclose(shared.draws, alone.draws, rtol=1e-9)
"""


@pytest.mark.skipif(os.name != "posix", reason="Forked workers are what could hang.")
def test_a_bootstrap_with_effects_ends_on_the_multiprocessing_back_end(tmp_path):
    (script := tmp_path / "draws.py").write_text(FORKED)
    environment = {**os.environ, "PYTHONPATH": str(Path(mrlate.__file__).parents[1])}
    child = subprocess.Popen([sys.executable, script], env=environment)
    try:
        assert child.wait(timeout=120) == 0
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)  # Its own group: the child and its workers.
            child.wait()


@pytest.mark.parametrize("codes", [pa.int32(), pa.uint8()])
def test_an_arrow_dictionary_is_read_and_stored_whatever_its_codes(data, codes):
    formula = "wage ~ region + [insured ~ offer]"
    labels = pa.array(list(data["region"])).dictionary_encode()
    labels = labels.cast(pa.dictionary(codes, pa.string()))
    table = pa.Table.from_pandas(data.drop(columns="region")).append_column("region", labels)
    for frame in table, data.assign(region=pd.arrays.ArrowExtensionArray(labels)):
        model = pickle.loads(pickle.dumps(MRLATE.from_formula(formula, frame)))
        assert_same(model.fit(), fit(formula, data))


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["c", "unused", "b", "a"])])
def test_polars_labels_with_gaps_equal_those_of_pandas(kind):
    pl.Series(["other", "b", "labels"], dtype=pl.Categorical)  # These share the codes.
    data = trial().assign(k=lambda rows: rows["k"].mask(rows.index % 9 == 0))
    frame = pl.from_pandas(data).with_columns(pl.col("k").cast(kind))
    if kind == pl.Enum:
        data["k"] = pd.Categorical(data["k"], [*"cba"])
    for formula in ("y ~ x + k", "y ~ x | k"):
        assert_same(linear(formula, frame), linear(formula, data))
