"""The input rules hold for a column that is spread over blocks."""

import numpy as np
import pandas as pd
import pytest

import mrlate
from mrlate import MRLATE, InputError, scan
from tests.streaming.tools import assert_same, assert_same_summary, fit, saved

FORMULA = "y ~ age + plan + [t ~ z] | county"
CUT = 900


def halves(data, folder, first, second=lambda part: part, kind="parquet"):
    return scan(saved([first(data[:CUT]), second(data[CUT:])], folder, kind))


def as_type(**types):
    return lambda part: part.astype(types)


STORED = {
    "floats": as_type(county=float, z="int8"),
    "nullable": as_type(county="Int16", t="Int8", z=bool),
    "bools": as_type(t="boolean"),
    "categories": as_type(plan="category", state="category"),
    "other order": lambda part: part.iloc[:, ::-1],
}


@pytest.mark.parametrize("name", STORED)
def test_another_type_in_one_file_changes_nothing(data, tmp_path, name):
    scanned = fit(FORMULA, halves(data, tmp_path, STORED[name]), clusters="state", controls=True)
    assert_same(scanned, fit(FORMULA, data, clusters="state", controls=True))


@pytest.mark.parametrize("name", ["y", "t", "age", "plan", "county", "state"])
@pytest.mark.parametrize(("kind", "blank"), [("parquet", None), ("csv", np.nan)])
def test_a_column_may_be_all_missing_in_one_file(data, tmp_path, name, kind, blank):
    formula = "y ~ age + I(plan.str[0]) + [t ~ z] | county"
    source = halves(data, tmp_path, lambda part: part.assign(**{name: blank}), kind=kind)
    held = data.assign(**{name: data[name].where(data.index >= CUT)})
    options = {"clusters": "state", "checks": False}
    assert_same(fit(formula, source, **options), fit(formula, held, **options))


def test_ids_keep_their_digits_and_their_zeros(data, tmp_path):
    long = (2**60 + data["county"]).astype("Int64").mask(data.index == 3)
    codes = data["county"].map(lambda n: f"{n:03}" if n < 100 else f"2A{n}").replace("001", "0002")
    own, options = data.assign(long=long, codes=codes), {"clusters": "codes", "checks": False}
    formula = "y ~ [t ~ z] | long"
    files = saved([own[:CUT], own[CUT:]], tmp_path, "csv")
    with pytest.raises(InputError, match=r"numbers in .*but text in .*dtype=\{'codes': str\}"):
        fit(formula, scan(files), **options)
    with_gap = fit(formula, scan(files, dtype={"codes": str}), **options)
    assert "rounded-ids" in [warning.code for warning in with_gap.warnings]  # As with pandas.
    for source in (
        scan(files, dtype={"codes": str, "long": "Int64"}),
        halves(own, tmp_path, as_type()),
    ):
        assert_same(fit(formula, source, **options), fit(formula, own, **options))


@pytest.mark.parametrize(
    ("name", "value", "kind"),
    [("county", "007", "text"), ("t", "Yes", "text"), ("county", pd.Timestamp("2020"), "dates")],
)
def test_another_kind_of_value_in_one_file_is_refused(data, tmp_path, name, value, kind):
    source = halves(data, tmp_path, lambda part: part.assign(**{name: value}))
    with pytest.raises(InputError, match=f"'{name}' holds {kind} in .*part0.*numbers in .*part1"):
        fit(FORMULA, source)


def test_categories_with_other_levels_in_each_file(data, tmp_path):
    source = halves(data, tmp_path, as_type(plan="category"), as_type(plan="category"))
    assert_same_summary(fit(FORMULA, source), fit(FORMULA, data))


def edited(data, name, rows, value):
    return data.assign(**{name: data[name].mask(data.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("name", "rows", "value", "words"),
    [
        ("age", [0, 1000], -99, "is -99 in 2 rows"),
        ("w", range(CUT + 200), 9999, "'w' is 9999"),
        ("county", range(2000, 2400), 99999, "used as a group"),
        ("plan", range(CUT), "Silver", "both"),
        ("state", range(5), "N/A", "na_values"),
    ],
)
def test_doubts_are_judged_on_all_rows(data, tmp_path, name, rows, value, words):
    own, options = edited(data, name, rows, value), {"clusters": "state", "checks": False}
    scanned = fit(FORMULA, halves(own, tmp_path, lambda part: part), {"weights": "w"}, **options)
    assert_same(scanned, fit(FORMULA, own, {"weights": "w"}, **options))
    assert any(words in note for note in scanned.warnings)


@pytest.mark.parametrize(
    ("name", "rows", "value", "words"),
    [
        ("t", [2000], 9, r"must be 1, 0 or missing.*recode.*part1\.parquet"),
        ("age", [2000], np.inf, r"'age' is infinite in 1 row.*part1\.parquet"),
        ("w", [2000], -1, "negative"),
        ("state", range(CUT), "S39 ", "both 'S39"),
        ("y", range(2400), np.nan, "No rows are left.*2,400 missing outcome"),
        ("y", range(2400), 1, "no variation"),
        ("z", range(2400), 1, "'z' has no variation"),
        ("plan", range(2400), "1,5", "looks like numbers"),
    ],
)
def test_bad_input_is_refused_as_in_memory(data, tmp_path, name, rows, value, words):
    source = halves(edited(data, name, rows, value), tmp_path, lambda part: part)
    with pytest.raises(InputError, match=words):
        fit(FORMULA, source, {"weights": "w"}, clusters="state")


def test_recode_looks_for_its_values_in_all_blocks(data, tmp_path):
    source = halves(data.sort_values("code"), tmp_path, lambda part: part)
    formula = "y ~ [mrlate.recode(code, treated={}, untreated=2) ~ z]"
    assert MRLATE.from_formula(formula.format(1), source).fit(checks=False).counts.iloc[:3].all()
    with pytest.warns(mrlate.MRLATEWarning, match="did not find 4 in 'code'"):
        MRLATE.from_formula(formula.format([1, 4]), source).fit(checks=False)
    with pytest.raises(InputError, match="cannot find treated"):
        MRLATE.from_formula(formula.format(4), source).fit()


def demeaned(x):
    return x - x.mean()


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    "term",
    [
        *("bs(age, df=4)", "center(age)", "scale(age)", "poly(age, 2)", "lag(age)"),
        *("I(age > age.mean())", "age.rank()", "np.log(age / np.max(age))", "age.cumsum()"),
        *("pd.qcut(age, 3)", "C(pd.cut(age, 3))", "threshold(age, 40)", "demeaned(age)"),
        *("I(age - age[0])", "I(age / len(age))", "I(age / age.size)", "age.ffill()"),
        *("age.fillna(age.median())", "year.isin(county)", "I(age @ age * far)", "age.shift()"),
        *(
            "year.map(year.value_counts())",
            "age.apply(lambda a: a - age.max())",
            "year.duplicated()",
        ),
        *("age.groupby(year).transform('mean')", "plan.astype('category').cat.codes"),
        *("np.add.accumulate(age)", "I(age + np.random.rand())", "pd.to_datetime(plan)"),
        *("age.apply('rank')", "age.where(lambda a: a > a.mean(), 0)", "age.fillna({3: 50})"),
        *("I(age * np.arange(2400))", "age.mask(age > 50, pd.Series(range(2400)))"),
    ],
)
def test_a_term_that_may_need_a_whole_column_is_refused_by_name(files, term):
    with pytest.raises(InputError, match="whole column") as error:
        MRLATE.from_formula(f"y ~ far + [t ~ z] | I({term})", scan(files))
    assert term.split("(")[0].split(".")[-1] in str(error.value)


def test_a_series_of_the_callers_is_refused(data, files):
    outside = data["age"]  # noqa: F841
    with pytest.raises(InputError, match="your variable 'outside'"):
        MRLATE.from_formula("y ~ I(age * outside) + [t ~ z]", scan(files))


def test_terms_that_work_row_by_row_are_right(data, files):
    cuts, ranks = np.array([0, 30, 50, 99]), {"gold": 1, "silver": 2, "bronze": 5}  # noqa: F841
    terms = [
        *("I((age - cuts[1]) ** 2)", "np.sqrt(age)", "C(pd.cut(age, cuts))", "plan.map(ranks)"),
        *("np.where(plan == 'gold', age, 0)", "year.isin([2015, 2017])", "age.clip(30, 60)"),
        *("year.map(doubled)", "I(state.str[1:].astype(float) % 7)", "C(county > 60)"),
        *("I(age.fillna(0).between(40, 45))", "age.apply(lambda a: a**3)"),
        "np.select([age < 25, age > 65], [1, year], 0)",
    ]
    formula, fits = f"y ~ {' + '.join(terms)} + [t ~ z]", []
    for each in scan(files, block_rows=700), data:
        fits.append(MRLATE.from_formula(formula, each).fit(checks=False, controls=True))
    assert_same(*fits)
