"""Which values a scan reads: those of pandas' reader, or else a message that names the cause."""

import gzip
import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

from mrlate import InputError, scan
from mrlate.streaming import _kinds, _numbering
from tests.streaming.tools import SMALL, assert_fits_like, fit, saved

LEVELS = ["none", "primary", "secondary", "college"]
ABOVE = "y ~ I(school >= 'secondary') + [t ~ z]"


def read(source, name):
    """A column as the reader gives it, before any input rule."""
    runner = source._reader.runner([name], 1000, ())
    (chunk,) = runner._chunks()
    return chunk.value[name]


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
    with pytest.raises(InputError, match=f"A quote in line {min(edits)} of"):
        fit(SMALL, scan(path))


@pytest.mark.parametrize(
    "cell", ['5" disk', '"Big" Joe', '"a,b,c,d,e,f,g\nh ""i""\n"', "w" * 3_000_000], ids=len
)
@pytest.mark.parametrize("line", [3, 300])
def test_odd_cells_cost_no_row(rows, tmp_path, cell, line):
    assert_fits_like(scan(with_lines(rows, tmp_path / "a.csv", {line: ("ok", cell)})), rows)


@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize(("cell", "count"), [("ok,ok", 8), ("", 6)])
def test_a_row_of_another_length_is_refused(rows, tmp_path, sep, cell, count):
    edit = (f"ok{sep}", f"{cell.replace(',', sep)}{sep}" if cell else "")
    path = with_lines(rows, tmp_path / "a.csv", {70: edit}, sep=sep, na_rep="NA")
    with pytest.raises(InputError, match=f"Line 70 of .* has {count} cells, but the header has 7"):
        fit(SMALL, scan(path, sep=r"\s+" if sep == " " else sep))


def test_no_row_is_lost_or_repeated_where_pandas_takes_over(rows, tmp_path):
    text = rows.assign(note="w" * 9000).to_csv()
    (path := tmp_path / "a.csv").write_text(text.replace("\n390,", "\n \t\n390,"))
    assert_fits_like(scan(path, block_rows=150), rows)


@pytest.mark.parametrize("sep", [",", ";;"])
def test_a_title_of_two_lines_is_one_row(rows, tmp_path, sep):
    title = '"Claims\n2020"' if sep == "," else "Claims"
    (path := tmp_path / "a.csv").write_text(f"{title}\n\n" + rows.to_csv().replace(",", sep) + " ")
    assert_fits_like(scan(path, sep=sep, skiprows=1), rows)


CELLS = [
    *(["0x1F", "0x20"], ["1e5", "2E3"], ["1d5", "2"], ["1_000", "2"], ["+5", "6"], ["007", "-08"]),
    *([" 1", "2 "], ["NAN", "1"], ["nan(1)", "1.5"], ["inf", "-Infinity"], ["1.", ".5"], ["", "1"]),
    *(["TRUE", "false"], ["True", "1"], ["T", "F"], ["True", "NA"], ["1,000", "2,5"], [",5", "1"]),
    *(["1.000", "2.500,5"], ["-99", "-99.00"], ["-99", "a"], ["NA", "None"], [" ", "1"]),
    *(["2020-01-01", "2020-01-02"], [str(2**63 + 1), "1"], ["+" + str(2**60 + 1), "1"], ["-", "1"]),
]


@pytest.mark.parametrize(
    "options",
    [
        *({}, {"thousands": ","}, {"decimal": ",", "thousands": "."}, {"dtype": str}),
        *(
            {"keep_default_na": False},
            {"na_values": {"a": ["-99"], "b": "1"}},
            {"na_values": [" ", -99]},
        ),
        {"dtype": {"a": "category"}, "keep_default_na": False, "na_values": [""]},
    ],
    ids=str,
)
def test_cells_have_the_values_that_pandas_gives(tmp_path, options):
    for cells in CELLS:
        (path := tmp_path / "a.csv").write_text("a;b\n" + "".join(f"{cell};1\n" for cell in cells))
        ours = read(scan(path, sep=";", **options), "a")
        theirs = pd.read_csv(path, sep=";", **options)["a"]
        assert ours.isna().tolist() == theirs.isna().tolist(), cells
        assert ours.dropna().tolist() == theirs.dropna().tolist(), cells


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dtype": {"x": int}}, "'x' does not fit its dtype"),
        ({"dtype": {"x": "text"}}, "'text', which is not a type"),
        ({"dtype": {0: str}}, "names of columns"),
        ({"keep_default_na": "no"}, "True or False"),
        ({"decimal": ",,"}, "one character"),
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
    with pytest.raises(InputError, match="na_values=' '"):
        fit(SMALL, scan(path, block_rows=200))
    assert_fits_like(scan(path, na_values=" "), own)


@pytest.mark.parametrize("large", [2**63, 10**20])
def test_long_ids_in_some_blocks_stay_apart(rows, tmp_path, large):
    own = rows.sort_values("g")
    ids = [str(g if g < 8 else large + g) for g in own["g"]]
    own.assign(g=ids).to_csv(path := tmp_path / "a.csv")
    held = own.assign(g=ids)
    assert_fits_like(scan(path, block_rows=int((own["g"] < 8).sum())), held, f"{SMALL} | g")


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_labels_are_in_the_order_of_their_codes(rows, tmp_path, version):
    """No block has all the labels, one code has none, and one label is on an unused code too."""
    codes = np.where(rows.index < 200, rows["g"] % 2 * 2, rows["g"] % 3 * 2 + 1)
    own = rows.assign(school=pd.Series(codes).mask(rows.index % 25 == 0))
    labels = {"school": dict(enumerate(LEVELS)) | {9: "none"}, "g": {0: "Bergen"}}
    own.to_stata(path := tmp_path / "a.dta", value_labels=labels, version=version)
    for formula in ABOVE, "y ~ C(school) + [t ~ z] | g":
        assert_fits_like(scan(path, block_rows=200), pd.read_stata(path), formula, controls=True)


def test_two_stata_codes_with_one_label_are_refused(rows, tmp_path):
    labels = {"g": {0: "Other", 11: "Other"}}
    rows.sort_values("g").to_stata(path := tmp_path / "a.dta", value_labels=labels)
    with pytest.raises(InputError, match=r"label 'Other'.*convert_categoricals=False"):
        fit(f"{SMALL} | g", scan(path, block_rows=200))


@pytest.mark.parametrize("second", [None, {"g": {g: f"Ort {g}" for g in range(12)}}])
def test_a_code_with_another_label_in_one_file_is_named(rows, tmp_path, second):
    rows[:200].to_stata(tmp_path / "a.dta", value_labels={"g": {g: f"Site {g}" for g in range(12)}})
    rows[200:].to_stata(tmp_path / "b.dta", value_labels=second)
    warnings = fit(f"{SMALL} | g", scan(tmp_path), checks=False).warnings
    assert any(w.code == "labels-differ" and "b.dta" in w for w in warnings)
    assert_fits_like(scan(tmp_path, convert_categoricals=False), rows, f"{SMALL} | g")


def test_stata_files_that_were_coded_apart_are_matched_by_label(rows, tmp_path):
    own = rows.assign(g=rows["g"].map("Site {}".format)).sort_values("g")
    parts = [part.astype({"g": "category"}) for part in (own[:200], own[200:])]
    assert_fits_like(scan(saved(parts, tmp_path, "dta")), own, f"{SMALL} | g")


def test_stata_files_that_each_label_their_own_codes_keep_one_order(rows, tmp_path):
    codes = rows["g"] % 2 * 2 + (rows.index >= 200)
    for name, part in ("a", rows.index < 200), ("b", rows.index >= 200):
        labels = {"school": {code: LEVELS[code] for code in set(codes[part])}}
        rows.assign(school=codes)[part].to_stata(tmp_path / f"{name}.dta", value_labels=labels)
    held = rows.assign(school=pd.Categorical.from_codes(codes, LEVELS, ordered=True))
    assert_fits_like(scan(tmp_path), held, ABOVE)


def schooled(rows, levels):
    return rows.assign(school=pd.Categorical.from_codes(rows["g"] % len(levels), levels, True))


def test_ordered_categories_are_joined_if_they_leave_one_order(rows, tmp_path):
    parts = [schooled(rows[:200], LEVELS[1:]), schooled(rows[200:], LEVELS[:2])]
    held = pd.concat(parts).astype({"school": pd.CategoricalDtype(LEVELS, True)})
    assert_fits_like(scan(saved(parts, tmp_path)), held, ABOVE)


@pytest.mark.parametrize("other", [LEVELS[::-1], ["none", "other", "college"]])
def test_ordered_categories_that_leave_no_order_are_not_compared(rows, tmp_path, other):
    parts = [schooled(rows[:200], LEVELS), schooled(rows[200:], other)]
    source = scan(saved(parts, tmp_path))
    with pytest.raises(InputError, match=r"order of the levels of 'school'.*isin"):
        fit(ABOVE, source)
    assert_fits_like(source, pd.concat(parts), "y ~ school.isin(['college']) + [t ~ z]")


def test_no_chunk_carries_the_ids_of_all_files(rows, tmp_path, monkeypatch):
    """That, and comparing every file's categories with every other's, would be quadratic."""
    own = pd.concat([rows] * 6, ignore_index=True)
    own = own.assign(g=[f"id{row // 2}" for row in own.index], x=np.sin(own.index))
    parts = [own[at : at + 400].astype({"g": "category"}) for at in range(0, 2400, 400)]
    sizes, cast = [], _kinds._cast

    def measured(column, common):
        column = cast(column, common)
        sizes.append(len(column.cat.categories))
        return column

    monkeypatch.setattr(_kinds, "_cast", measured)
    assert_fits_like(scan(saved(parts, tmp_path)), own, clusters="g")
    assert set(sizes) == {200}


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"{SMALL} | g", {}), (SMALL, {"clusters": "g"}), ("y ~ C(g) + [t ~ z]", {})],
)
def test_an_id_in_two_precisions_is_named(rows, tmp_path, formula, options):
    own = rows.assign(g=rows["g"] / 10 + 0.05)
    source = scan(saved([own[:200], own[200:].astype({"g": "f4", "x": "f4"})], tmp_path))
    codes = [warning.code for warning in fit(formula, source, checks=False, **options).warnings]
    assert codes.count("two-precisions") == 1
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


def test_ids_of_128_bits_stay_apart(rows):
    own = rows.sort_values("g")
    ids = own.assign(g=[str(g if g < 8 else 2**100 + g) for g in own["g"]])
    relation = duckdb.from_arrow(pl.from_pandas(ids).to_arrow())
    queries = relation.project("y, t, z, x, g::HUGEINT AS g"), pl.from_pandas(ids).lazy()
    for query in queries[0], queries[1].cast({"g": pl.Int128}):
        assert_fits_like(scan(query, block_rows=150), own, f"{SMALL} | g")


def test_duckdb_tells_names_apart_by_case(rows):
    relation = duckdb.from_df(rows)
    source = scan(relation.project('y, t, z, x, g AS "X"'))
    assert_fits_like(source, rows.assign(X=rows["g"]), "y ~ X + x + [t ~ z]", controls=True)
    with pytest.raises(InputError, match="several columns 'x'"):
        fit(SMALL, scan(relation.project("*, g AS x")))


@pytest.mark.parametrize("kind", [pl.Float64, pl.Float32])
def test_a_mean_that_varies_in_its_last_bits_is_no_change(rows, kind):
    calls = itertools.count()

    def centred(x):
        return x - (0.1 + next(calls) * float(np.finfo(x.to_numpy().dtype).eps))

    query = pl.from_pandas(rows).lazy().cast({"x": kind})
    query = query.with_columns(pl.col("x").map_batches(centred, kind))
    scanned, held = (fit(SMALL, each, checks=False) for each in (scan(query), rows))
    assert next(calls) > 1
    assert scanned.params["t"] == pytest.approx(held.params["t"], rel=1e-6)


def test_threads_may_be_the_first_to_look_up_labels():
    ids = 7 * np.random.default_rng(1).permutation(300_000)
    with ThreadPoolExecutor(8) as pool:
        for _ in range(5):
            lookup = _numbering._Lookup(pd.Index(ids))
            for positions in pool.map(lookup.positions, [[pd.Index(ids[-2:])]] * 8):
                assert positions.tolist() == [299_998, 299_999]
