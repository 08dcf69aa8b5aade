"""Which values a scan reads: those of pandas' reader, or else a message that names the cause."""

import gzip
import itertools
import subprocess
import sys

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mrlate import InputError, scan
from tests.streaming.tools import SMALL, assert_fits_like, fit, saved

LEVELS = ["none", "primary", "secondary", "college"]
ABOVE = "y ~ I(school >= 'secondary') + [t ~ z]"


def with_lines(rows, path, edits, **options):
    lines = rows.assign(note="ok", more="no").to_csv(index=False, **options).splitlines()
    for number, (old, new) in edits.items():
        lines[number - 1] = lines[number - 1].replace(old, new)
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
@pytest.mark.parametrize(
    "edits",
    [
        {50: ("no", '"moved')},
        {50: ("ok", '"moved')},
        {50: ("ok", '"moved'), 51: ("ok", '"left')},
        {50: ("no", '"moved'), 300: ("no", '"a, b"')},
        {50: ("ok", '"'), 60: ("ok", '"')},
        {401: ("no", '"moved')},
    ],
)
def test_a_quote_that_swallows_lines_is_refused(rows, tmp_path, name, edits):
    text = with_lines(rows, tmp_path / "plain", edits).read_bytes()
    (path := tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    with pytest.raises(InputError, match=f"A quote in line {min(edits)} of|EOF inside string"):
        fit(SMALL, scan(path))


@pytest.mark.parametrize(
    "cell",
    ['5" disk', '"Big" Joe', '"a,b\nh ""i""\n"', '"a,b,c,d,e,f,g"', "w" * 3_000_000],
    ids=len,
)
@pytest.mark.parametrize("line", [40, 300])
def test_odd_cells_cost_no_row(rows, tmp_path, cell, line):
    assert_fits_like(scan(with_lines(rows, tmp_path / "a.csv", {line: ("ok", cell)})), rows)


@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize(("cell", "count"), [("ok,ok", 8), ("", 6)])
def test_a_row_of_another_length_is_refused(rows, tmp_path, sep, cell, count):
    edit = (f"ok{sep}", f"{cell.replace(',', sep)}{sep}" if cell else "")
    path = with_lines(rows, tmp_path / "a.csv", {70: edit}, sep=sep, na_rep="NA")
    with pytest.raises(InputError, match=f"Line 70 of .* has {count} cells, but the header has 7"):
        fit(SMALL, scan(path, sep=r"\s+" if sep == " " else sep))


def test_a_title_of_two_lines_is_one_row_and_a_blank_line_is_none(rows, tmp_path):
    text = rows.to_csv().replace("\n390,", "\n \t\n390,")
    (path := tmp_path / "a.csv").write_text(f'"Claims\n2020"\n\n{text} ')
    assert_fits_like(scan(path, skiprows=1, block_rows=150), rows)


def test_thousands_and_missing_values_are_read_as_pandas_reads_them(rows, tmp_path):
    text = (1e4 * rows["x"]).map("{:,.0f}".format).mask(rows.index % 50 == 0, "-99")
    rows.assign(x=text).to_csv(path := tmp_path / "a.csv")
    options = {"thousands": ",", "na_values": {"x": [-99]}}
    assert_fits_like(scan(path, block_rows=150, **options), pd.read_csv(path, **options))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dtype": {"x": int}}, "cannot safely convert.*dtype="),
        ({"dtype": {"x": "text"}}, "'text' not understood"),
        ({"sep": ";;"}, "one ASCII character"),
        ({"keep_default_na": "no"}, "True or False"),
        ({"decimal": ",,"}, "length-1 decimal"),
    ],
)
def test_an_option_that_cannot_be_followed_is_named(rows, tmp_path, options, words):
    rows.to_csv(path := tmp_path / "a.csv")
    with pytest.raises(InputError, match=words):
        fit(SMALL, scan(path, **options))


@pytest.mark.parametrize("name", ["t", "x"])
def test_spaces_for_missing_values_are_named(rows, tmp_path, name):
    own = rows.assign(t=rows["t"].fillna(0))
    own.loc[3, name] = np.nan
    own.to_csv(path := tmp_path / "a.csv", na_rep=" ")
    with pytest.raises(InputError, match=f"'{name}' holds text in rows 1 to 200.*na_values="):
        fit(SMALL, scan(path, block_rows=200))
    assert_fits_like(scan(path, na_values=" "), own)


@pytest.mark.parametrize(("large", "dtype"), [(2**63, None), (10**20, {"g": str})])
def test_long_ids_in_some_blocks_stay_apart(rows, tmp_path, large, dtype):
    own = rows.sort_values("g")
    ids = [str(g if g < 8 else large + g) for g in own["g"]]
    own.assign(g=ids).to_csv(path := tmp_path / "a.csv")
    held = own.assign(g=ids)
    assert_fits_like(
        scan(path, block_rows=int((own["g"] < 8).sum()), dtype=dtype), held, f"{SMALL} | g"
    )


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_labels_are_in_the_order_of_their_codes(rows, tmp_path, version):
    """Blocks with a gap show only their own labels, and the first has just two."""
    codes = np.where(rows.index < 200, rows["g"] % 2 * 2, rows["g"] % 5)  # One code has no label.
    own = rows.assign(school=pd.Series(codes).mask(rows.index % 25 == 0))
    labels = {"school": dict(enumerate(LEVELS)), "g": {0: "Bergen"}}
    own.to_stata(path := tmp_path / "a.dta", value_labels=labels, version=version)
    for formula in ABOVE, "y ~ C(school) + [t ~ z] | g":
        assert_fits_like(scan(path, block_rows=200), pd.read_stata(path), formula, controls=True)


def test_two_stata_codes_with_one_label_are_refused(rows, tmp_path):
    labels = {"g": {0: "Other", 11: "Other"}}
    rows.sort_values("g").to_stata(path := tmp_path / "a.dta", value_labels=labels)
    with pytest.raises(InputError, match=r"other labels.*convert_categoricals=False"):
        fit(f"{SMALL} | g", scan(path, block_rows=200))


@pytest.mark.parametrize("second", [None, {"g": {g: f"Ort {g}" for g in range(12)}}])
def test_a_code_with_another_label_in_one_file_is_refused(rows, tmp_path, second):
    rows[:200].to_stata(tmp_path / "a.dta", value_labels={"g": {g: f"Site {g}" for g in range(12)}})
    rows[200:].to_stata(tmp_path / "b.dta", value_labels=second)
    with pytest.raises(InputError, match=r"'g' .*b\.dta.*convert_categoricals=False"):
        fit(f"{SMALL} | g", scan(tmp_path))
    assert_fits_like(scan(tmp_path, convert_categoricals=False), rows, f"{SMALL} | g")


def schooled(rows, levels):
    return rows.assign(school=pd.Categorical.from_codes(rows["g"] % len(levels), levels, True))


def test_ordered_categories_are_joined_if_one_has_all_the_levels(rows, tmp_path):
    parts = [schooled(rows[:200], LEVELS[1:]), schooled(rows[200:], LEVELS)]
    held = pd.concat(parts).astype({"school": pd.CategoricalDtype(LEVELS, True)})
    assert_fits_like(scan(saved(parts, tmp_path)), held, ABOVE)


@pytest.mark.parametrize("other", [LEVELS[::-1], ["none", "other", "college"]])
def test_ordered_categories_that_disagree_are_refused(rows, tmp_path, other):
    parts = [schooled(rows[:200], LEVELS), schooled(rows[200:], other)]
    with pytest.raises(InputError, match=r"'school' has other labels, or another order.*part1"):
        fit(ABOVE, scan(saved(parts, tmp_path)))


def test_each_partition_may_have_its_own_categories(rows):
    """Those of numbers stay a category, though pandas would join them as numbers."""
    own = rows.sort_values("g", ignore_index=True)
    source = scan(dd.from_pandas(own, 2).astype({"g": "category"}))
    held = own.astype({"g": "category"})
    assert_fits_like(source, held, "y ~ g + [t ~ z]", controls=True)
    assert_fits_like(source, held, clusters="g")


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"{SMALL} | g", {}), (SMALL, {"clusters": "g"}), ("y ~ C(g) + [t ~ z]", {})],
)
def test_an_id_in_two_precisions_is_refused(rows, tmp_path, formula, options):
    own = rows.assign(g=rows["g"] / 10 + 0.05)
    source = scan(saved([own[:200], own[200:].astype({"g": "f4", "x": "f4"})], tmp_path))
    with pytest.raises(InputError, match="'g' is stored as float32 in some parts"):
        fit(formula, source, **options)
    mended = fit(f"{SMALL} | g.astype('float32')", source, checks=False)
    assert mended.df_resid == fit(f"{SMALL} | g", own, checks=False).df_resid
    assert not mended.warnings


@pytest.mark.parametrize("lost", ["as a singleton", "for its outcome"])
def test_the_labels_of_dropped_rows_are_judged_too(rows, tmp_path, lost):
    own = rows.assign(g=np.where(rows["g"] % 2, "Oslo", "Bergen"))
    own.loc[0, ["g", "y"]] = "OSLO", 1 if lost == "as a singleton" else np.nan
    results = assert_fits_like(scan(saved([own[:1], own[1:]], tmp_path)), own, f"{SMALL} | g")
    assert [warning.code for warning in results.warnings] == ["similar-labels"]


def test_periods_are_no_numbers_in_a_process_that_has_written_none(rows, tmp_path):
    quarters = pd.Series(pd.period_range("2000Q1", periods=12, freq="Q")[rows["g"]])
    own = rows.assign(q=quarters.where(rows.index >= 50))
    files, formula = saved([own[:50], own[50:]], tmp_path), "y ~ q + [t ~ z]"
    model = f"mrlate.MRLATE.from_formula({formula!r}, mrlate.scan({files!r}))"
    code = f"import mrlate; print({model}.fit(checks=False).df_resid)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert int(done.stdout) == assert_fits_like(scan(files), own, formula).df_resid


def test_an_enum_keeps_its_order(rows):
    own = schooled(rows, LEVELS)
    lazy = pl.from_pandas(own.astype({"school": str})).lazy().cast({"school": pl.Enum(LEVELS)})
    for query in duckdb.from_df(own), lazy:
        assert_fits_like(scan(query, block_rows=150), own, ABOVE)


def test_ids_of_128_bits_are_not_rounded(rows):
    own = rows.sort_values("g")
    ids = own.assign(g=[str(g if g < 8 else 2**100 + g) for g in own["g"]])
    relation = duckdb.from_arrow(pl.from_pandas(ids).to_arrow())
    queries = relation.project("y, t, z, x, g::HUGEINT AS g"), pl.from_pandas(ids).lazy()
    for query in queries[0], queries[1].cast({"g": pl.Int128}):
        with pytest.raises(InputError, match="cast it to text"):
            fit(f"{SMALL} | g", scan(query, block_rows=150))
    assert_fits_like(scan(relation, block_rows=150), ids, f"{SMALL} | g")
    assert_fits_like(
        scan(duckdb.from_df(own).project("* REPLACE (g::HUGEINT AS g)")), own, f"{SMALL} | g"
    )


def test_duckdb_tells_names_apart_by_case(rows):
    relation = duckdb.from_df(rows)
    source = scan(relation.project('y, t, z, x, g AS "X"'))
    assert_fits_like(source, rows.assign(X=rows["g"]), "y ~ X + x + [t ~ z]", controls=True)
    with pytest.raises(InputError, match="several columns 'x'"):
        fit(SMALL, scan(relation.project("*, g AS x")))


@pytest.mark.parametrize("kind", [pl.Float64, pl.Float32])
def test_a_query_is_run_once_so_its_floats_may_vary(rows, kind):
    calls = itertools.count()

    def centred(x):
        return x - (0.1 + next(calls) * float(np.finfo(x.to_numpy().dtype).eps))

    query = pl.from_pandas(rows).lazy().cast({"x": kind})
    query = query.with_columns(pl.col("x").map_batches(centred, kind))
    scanned, held = (fit(SMALL, each, checks=False) for each in (scan(query), rows))
    assert next(calls) == 1
    assert scanned.params["t"] == pytest.approx(held.params["t"], rel=1e-6)
