"""Each kind of source, and what can be wrong with one."""

import os
import tracemalloc

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet
import pytest

import mrlate
from mrlate import InputError, scan
from tests.streaming.tools import (
    SMALL,
    assert_fits_like,
    assert_same,
    assert_same_summary,
    fit,
    saved,
    written,
)

FORMULA = "y ~ age + far + plan + [t ~ z] | person + year"
SHORT = "y ~ age + [t ~ z]"
OPTIONS = {"model": {"weights": "w", "adjust": True}, "clusters": "state"}
SOURCES = {
    "folder": lambda data, files, folder: os.path.dirname(files),
    "csv": lambda data, files, folder: written(data, folder, "csv"),
    "stata": lambda data, files, folder: written(data, folder, "dta"),
    "polars": lambda data, files, folder: pl.scan_parquet(files),
    "duckdb": lambda data, files, folder: duckdb.read_parquet(files),
    "dask": lambda data, files, folder: dd.read_parquet(files),
    "indexed dask": lambda data, files, folder: dd.from_pandas(data.set_index("year"), 2),
}


@pytest.fixture(scope="module")
def held(data):
    return fit(FORMULA, data, **OPTIONS)


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_answer_of_the_frame(data, files, held, tmp_path, kind):
    source = scan(SOURCES[kind](data, files, tmp_path), block_rows=1000)
    assert_same(fit(FORMULA, source, **OPTIONS), held)


def test_folders_named_for_a_value_add_a_column(data, held, tmp_path):
    data.to_parquet(tmp_path, partition_cols=["plan"])
    (tmp_path / "_SUCCESS").touch()
    assert_same(fit(FORMULA, scan(tmp_path), **OPTIONS), held)


def test_a_european_csv_file(data, tmp_path):
    own = data.assign(age=data["age"].fillna(-99), plan=data["plan"] + "é")
    text = own.to_csv(sep=";", decimal=",", index=False)
    (path := tmp_path / "claims.csv").write_bytes(f"Claims\n{text}".encode("cp1252"))
    options = {"sep": ";", "decimal": ",", "encoding": "cp1252", "skiprows": 1, "na_values": [-99]}
    formula = "y ~ age + plan + [t ~ z]"
    assert_same_summary(
        fit(formula, scan(path, **options)), fit(formula, pd.read_csv(path, **options))
    )
    with pytest.raises(InputError, match="sep=';'"):
        fit(formula, scan(path, skiprows=1))
    with pytest.raises(InputError, match="skiprows=1"):
        fit(formula, scan(path, sep=";"))
    with pytest.raises(InputError, match=r"claims\.csv.*encoding="):
        fit(formula, scan(path, sep=";", decimal=",", skiprows=1))
    with pytest.raises(InputError, match="Did you mean 'sep'"):
        scan(path, seps=";")


def test_stata_labels_keep_their_order(data, tmp_path):
    plans = pd.Categorical(data["plan"], ["silver", "gold", "bronze"])
    answers = pd.Categorical(data["t"].map({1: "Yes", 0: "No"}))
    data.assign(plan=plans, t=answers).to_stata(path := tmp_path / "claims.dta")
    formula = "y ~ plan + [t ~ z]"
    assert_same_summary(fit(formula, scan(path, block_rows=700)), fit(formula, pd.read_stata(path)))


def test_only_the_columns_in_use_are_read(data, tmp_path):
    data.to_parquet(path := tmp_path / "claims.parquet", use_dictionary=False)
    column = pyarrow.parquet.read_metadata(path).row_group(0).column([*data].index("far"))
    with open(path, "r+b") as file:
        file.seek(column.data_page_offset)
        file.write(b"\xff" * 200)
    assert_same(fit(SHORT, scan(path), checks=False), fit(SHORT, data, checks=False))
    with pytest.raises(InputError, match=r"Cannot read .*claims\.parquet.*damaged"):
        fit("y ~ far + [t ~ z]", scan(path))


@pytest.mark.parametrize("kind", ["parquet", "csv", "dta"])
@pytest.mark.parametrize("left", [0, 0.6])
def test_an_empty_or_damaged_file_is_named(data, tmp_path, kind, left):
    files, path = written(data[["y", "t", "z", "age", "far"]], tmp_path, kind), f"part1.{kind}"
    whole = (tmp_path / path).read_bytes()
    (tmp_path / path).write_bytes(
        whole[: whole.find(b"\n", int(left * len(whole))) + 5] if left else b""
    )
    with pytest.raises(InputError, match=path):
        fit(SHORT, scan(files))


def test_a_missing_file_or_column_is_named(data, tmp_path):
    with pytest.raises(InputError, match=r"nothing\.parquet"):
        scan([tmp_path / "nothing.parquet"])
    with pytest.raises(InputError, match=r"part1\.parquet' has no column 'age'"):
        fit(SHORT, scan(saved([data, data.drop(columns="age")], tmp_path)))
    source = scan(written(data, tmp_path))
    (tmp_path / "part2.parquet").unlink()
    with pytest.raises(InputError, match=r"part2\.parquet"):
        fit(SHORT, source)
    data.to_csv(tmp_path / "copy.csv")
    with pytest.raises(InputError, match="several formats"):
        scan(tmp_path)
    with pytest.raises(InputError, match="needs no scan"):
        scan(data)


@pytest.mark.parametrize("kind", ["parquet", "csv", "dta"])
def test_a_file_without_rows_adds_none(rows, tmp_path, kind):
    assert_fits_like(scan(saved([rows, rows[:0]], tmp_path, kind)), rows)
    with pytest.raises(InputError, match=r"no rows in .*part1\."):
        fit(SMALL, scan(tmp_path / f"part1.{kind}"))


def test_a_file_that_is_listed_twice_is_refused(data, tmp_path):
    files = written(data, tmp_path)
    with pytest.raises(InputError, match=r"part1\.parquet' would count more than once"):
        scan([files, tmp_path / "part1.parquet"])


def test_a_file_that_changes_between_readings_is_refused(data, tmp_path):
    results = fit(SHORT, scan(written(data, tmp_path), cache=False), checks=False)
    written(data.assign(y=data["y"].mask(data.index == 900, 0)), tmp_path)
    with pytest.raises(InputError, match="changed between two passes"):
        results.summary()


def _one_row_moves(frame, random=np.random.default_rng(0)):  # noqa: B008
    return frame.assign(age=frame["age"] + (frame.index == 5) * random.random() * 1e-9)


@pytest.mark.parametrize(
    "source",
    [
        lambda files: duckdb.sql(f"SELECT t, z, age, y + random() AS y FROM '{files}'"),
        lambda files: pl.scan_parquet(files).with_columns(pl.col("y").shuffle()),
        lambda files: dd.read_parquet(files).map_partitions(_one_row_moves),
    ],
)
def test_a_query_that_changes_between_readings_is_refused(files, source):
    with pytest.raises(InputError, match="changed between two passes"):
        fit(SHORT, scan(source(files), cache=False))


def test_a_query_may_give_its_rows_in_another_order(data, files, held):
    query = duckdb.sql(f"SELECT * FROM '{files}' ORDER BY random()")
    assert_same(fit(FORMULA, scan(query, block_rows=1000), **OPTIONS), held)
    assert_fits_like(scan(query, block_rows=1000, cache=False), data, SHORT)


@pytest.mark.parametrize("source", [str, dd.read_parquet])
def test_passes_show_progress(files, capsys, source):
    with dask.config.set(scheduler="sync"):
        fit(SHORT, scan(source(files), progress=True), checks=False)
    assert "Pass 3" in (shown := capsys.readouterr().err)
    assert "2.40k" in shown
    fit(SHORT, scan(files), checks=False)
    assert not capsys.readouterr().err


def test_memory_does_not_grow_with_the_rows(tmp_path):
    random, peaks = np.random.default_rng(0), []
    part = mrlate.simulate.missing_treatment(20_000, seed=1)[["y", "t", "z"]]
    part = part.assign(x=random.random(len(part)), g=random.integers(50, size=len(part)))
    for copies in 2, 2, 10:
        files = saved([part] * copies, tmp_path / str(copies))
        tracemalloc.start()
        fit("y ~ x + [t ~ z] | g", scan(files), clusters="g")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8 * 20_000 * 8 / 2  # Less than half a column of the added rows.


@pytest.mark.parametrize("library", ["polars", "duckdb"])
def test_a_query_that_fails_late_is_not_cut_short(rows, library):
    own = pd.concat([rows.astype({"x": str})] * 750, ignore_index=True)
    own.loc[len(own) - 1, "x"] = "unreadable"
    if library == "polars":
        query = pl.from_pandas(own).lazy().cast({"x": pl.Float64})
    else:
        query = duckdb.from_arrow(pyarrow.table(own)).project("y, t, z, x::DOUBLE AS x")
    with pytest.raises(InputError, match=r"Cannot read the .*unreadable"):
        fit(SMALL, scan(query, block_rows=50_000))
