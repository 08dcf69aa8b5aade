"""Ordinary input gives the result of clean data, or an error that names the cause."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mrlate  # noqa: F401 (a formula names it)
from mrlate import MRLATE, InputError, MRLATEWarning
from tests.helpers import assert_same, fit

FORMULA = "y ~ x1 + age + [t ~ z]"


def is_treated(column):
    return column > 0


@pytest.mark.parametrize(
    "term",
    [
        "I(t > 0)",
        "I(t == 1)",
        "I(~(t < 1))",
        "I((t >= 1) & (age > 0))",
        "np.where(t > 0, 1, 0)",
        "I(t.isin([1]))",
        "I(t.gt(0).astype(int))",
        "is_treated(t)",
        "I(t.fillna(half) > 0)",
        "I(half.combine_first(t).gt(0))",
        "I(t.shift(0).isin([1]))",
        "I(survey.t.eq(1))",
        "I(single >= 0.7)",
        "I(label == 'in')",
    ],
)
def test_a_term_is_missing_where_its_column_is(survey, term):
    survey["label"] = survey["t"].map({1: "in", 0: "out"})
    survey["half"], survey["single"] = survey["t"].iloc[::2], (0.7 * survey["t"]).astype("float32")
    results = MRLATE.from_formula(f"y ~ x1 + age + [{term} ~ z]", survey).fit()
    assert_same(results, fit(FORMULA, survey))


@pytest.mark.parametrize("term", ["I(t.fillna(0))", "I(t.notna() & (t > 0))"])
def test_a_term_may_handle_missing_values_itself(survey, term):
    assert_same(fit(f"y ~ [{term} ~ z]", survey), fit("y ~ [t_a ~ z]", survey))


def test_a_missing_mark_is_zero(survey):
    holes = survey.assign(t_a=survey["t_a"].replace(0, np.nan), t_b=survey["t_b"].replace(0, None))
    assert_same(fit("y ~ x1 + age + [t_a + t_b ~ z]", holes), fit(FORMULA, survey))


def test_one_mask_counts_every_dropped_row(survey):
    survey["region"] = survey["k"].map(dict(enumerate("abcd")))
    survey = survey.astype(dict.fromkeys(("z", "g", "h"), float))
    for row, name in enumerate(["y", "x1", "region", "z", "h", "w", "g"]):
        survey.loc[2 * row : 2 * row + 2, name] = np.nan
    survey.loc[20, "w"] = 0
    formula = "y ~ x1 + C(region) + [t ~ z] | h"
    results = fit(formula, survey, weights="w", clusters="g")
    assert results.dropped.to_dict() == {
        "missing outcome: y": 3,
        "missing control: x1": 2,
        "missing control: C(region)": 2,
        "missing instrument: z": 2,
        "missing effect: h": 2,
        "missing weight": 2,
        "zero weight": 1,
        "missing cluster: g": 2,
    }
    assert results.nobs == results.sample.sum() == len(survey) - 16
    assert_same(results, fit(formula, survey[results.sample], weights="w", clusters="g"))


def test_transforms_learn_on_the_rows_in_use(survey):
    survey.loc[survey["age"] > 55, "y"] = np.nan
    formula = "y ~ bs(age, df=5) + [threshold(z2 + d, 1, band=0.2) ~ z]"
    assert_same(fit(formula, survey), fit(formula, survey.dropna(subset="y")))
    qualified = MRLATE.from_formula(formula.replace("thre", "mrlate.thre"), survey)
    assert_same(qualified.fit(), fit(formula, survey))


def test_a_term_that_is_undefined_warns(survey):
    with pytest.warns(MRLATEWarning, match=r"np.log\(x1\)' is undefined in \d+ rows"):
        assert fit("y ~ np.log(x1) + [t ~ z]", survey).nobs == (survey["x1"] > 0).sum()


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float32", "int8[pyarrow]"])
def test_narrow_numbers_are_widened_first(survey, dtype):
    formula = "y ~ I(age**2) + I(-age * age * age) + [t ~ z]"
    assert_same(fit(formula, survey.astype({"age": dtype})), fit(formula, survey))


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.astype({"z": bool, "t": "boolean"}),
        lambda data: data.astype({"z": "category", "t": "category", "g": "category"}),
        lambda data: data.assign(x1=data["x1"].map(decimal.Decimal), g=data["g"].astype(str)),
        lambda data: data.assign(g=data["g"] + 2**62),
        lambda data: data.assign(t=data["t"].map({1: "Yes", 0: "no "})),
        lambda data: data.assign(t=data["t"].map({1: "TRUE", 0: "False"}).fillna(" ")),
        lambda data: data.assign(t=data["t"].map({1: "Yes", 0: "No"}).astype("category")),
        lambda data: data.assign(z=data["z"].map({1: "Selected", 0: "Not selected"})),
        lambda data: data.set_axis(np.zeros(len(data), int)),
        lambda data: data.set_axis(np.arange(len(data))[::-1]),
        lambda data: data.set_index(["g", "age"]),
        lambda data: data.to_dict("list"),
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        pa.Table.from_pandas,
    ],
)
def test_any_storage_gives_the_same_result(survey, convert):
    options = {"weights": "w", "clusters": "g"}
    data = convert(survey)
    results = fit(FORMULA, data, **options)
    assert_same(results, fit(FORMULA, survey, **options))
    if isinstance(data, pd.DataFrame):
        assert results.sample.index.equals(data.index)


def test_a_stata_file(survey, tmp_path):
    labelled = survey.assign(t=pd.Categorical(survey["t"].map({0: "No", 1: "Yes"})))
    labelled.astype({"age": "int8"}).to_stata(tmp_path / "survey.dta")
    formula = "y ~ I(age**2) + [t ~ z]"
    assert_same(fit(formula, pd.read_stata(tmp_path / "survey.dta")), fit(formula, survey))


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(t=d["t"] + 1), FORMULA, r"'t'.*holds 1, 2.*recode\(t, treated="),
        (lambda d: d.fillna(-9), FORMULA, "holds -9, 0, 1.*recode"),
        (lambda d: d.assign(t=d["t"].map({1: "b", 0: "a"})), FORMULA, "holds 'a', 'b'.*recode"),
        (lambda d: d, "y ~ [x1 ~ z]", r"threshold\(x1"),
        (lambda d: d.assign(age=d["age"].astype(str).replace("30", ".")), FORMULA, r"'age'.*'\.'"),
        (lambda d: d.assign(x1=[f"{v:.2f}".replace(".", ",") for v in d["x1"]]), FORMULA, "text"),
        (lambda d: d.assign(y=[f"{1e4 * v:,.0f}" for v in d["y"]]), FORMULA, "'y' looks like"),
        (lambda d: d.assign(t=d["d"].astype(str)), "y ~ [I(t == 1) ~ z]", "number with text"),
        (lambda d: d, "y ~ np.log(k) + [t ~ z]", r"'np.log\(k\)' is infinite in \d+ rows"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 3, np.inf)), FORMULA, "infinite in 1 row"),
        (lambda d: d, "y ~ agee + [t ~ z]", "Did you mean 'age'"),
        (lambda d: d, "y ~ np.log(Age) + [t ~ z]", "Did you mean 'age'"),
        (lambda d: d.assign(z=1), FORMULA, "instrument 'z' has no variation"),
        (lambda d: d.assign(t=1), FORMULA, "treatment 't' has no variation"),
        (lambda d: d.assign(t=np.nan), FORMULA, "treatment 't' has no variation"),
        (lambda d: d.assign(y=2), FORMULA, "outcome 'y' has no variation"),
        (lambda d: d.assign(y=np.nan), FORMULA, "No rows are left.*missing outcome: y"),
        (lambda d: d.assign(z=3 * d["x1"] + d["age"]), FORMULA, "instrument 'z' is spanned"),
        (lambda d: d.assign(z=d["g"] % 2), f"{FORMULA} | g + h", "instrument 'z' is spanned"),
        (lambda d: d.assign(t=d["g"] % 2), f"{FORMULA} | g", "treatment 't' is spanned"),
        (lambda d: d, "y ~ [t ~ t]", "treatment 't' appears in the instrument"),
        (lambda d: d, "y ~ t:x1 + [t ~ z]", "treatment 't' appears in the control"),
        (lambda d: d, "y ~ I(t * x1) + [t ~ z]", "treatment 't' appears in the control"),
        (lambda d: d, "y ~ y + [t ~ z]", "outcome 'y' is also used"),
        (lambda d: d.assign(id=d.index), "y ~ C(id) + [t ~ z]", r"Absorb it instead: '\| id'"),
        (lambda d: d.assign(age=pd.Timestamp("2020")), FORMULA, "dates"),
        (lambda d: d, "y ~ age + age^2 + [t ~ z]", r"write I\(x\*\*2\)"),
        (lambda d: d, "y ~ np.log(age)**2 + [t ~ z]", r"write I\(x\*\*2\)"),
        (lambda d: d, "y ~ I(age^2) + [t ~ z]", "for a power"),
        (lambda d: d.assign(k=[7, "7 ", 8] * 400), "y ~ C(k) + [t ~ z]", "both 7 and '7 '"),
        (lambda d: d.assign(k=[7, "7", 8] * 400), f"{FORMULA} | k", "both 7 and '7'"),
        (lambda d: d.assign(k=["7", ".", "8"] * 400), f"{FORMULA} | k", "na_values"),
        (lambda d: d.head(0), FORMULA, "no rows"),
        (lambda d: d.head(3), FORMULA, "3 rows"),
        (lambda d: pd.concat([d, d["age"]], axis=1), FORMULA, "several columns named 'age'"),
        (lambda d: d.to_numpy(), FORMULA, "must be a pandas, polars or pyarrow frame"),
        (lambda d: "survey.csv", FORMULA, r"not a path.*scan\(path\)"),
    ],
)
def test_ambiguous_input_is_refused_by_name(survey, change, formula, message):
    with pytest.raises(InputError, match=message):
        fit(formula, change(survey))


def test_a_chain_of_methods_is_sent_inside_i(survey):
    with pytest.raises(InputError, match=r"inside I\(\)"):
        fit("y ~ x1.fillna(0).clip(0, 1) + [t ~ z]", survey)
    found = fit("y ~ I(x1.fillna(0).clip(0, 1)) + [t ~ z]", survey)
    made = fit("y ~ x1 + [t ~ z]", survey.assign(x1=survey["x1"].clip(0, 1)))
    assert found.params["t"] == pytest.approx(made.params["t"])


def test_series_are_matched_by_label(survey):
    shuffled = survey.sample(frac=1, random_state=0)
    expected = fit(FORMULA, survey, weights="w", clusters="g")
    assert_same(fit(FORMULA, survey, weights=shuffled["w"], clusters=shuffled["g"]), expected)
    assert_same(
        fit(FORMULA, survey, weights=survey["w"].values, clusters=shuffled[["g"]]), expected
    )
    arrays = survey["y"], shuffled[["x1", "age"]], shuffled["t"], survey["z"]
    assert_same(MRLATE(*arrays, weights=shuffled["w"]).fit(clusters=shuffled["g"]), expected)


def test_weights_that_cannot_be_used_are_refused(survey):
    repeated = survey.set_index("k", drop=False)
    for data, weights, message in [
        (repeated, repeated["w"].iloc[::-1], "cannot be matched"),
        (survey, survey["w"].iloc[5:], "no value for the rows labelled 0, 1, 2"),
        (survey, np.ones(7), "7 values"),
        (survey, "x1", "'x1' are negative"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(FORMULA, data, weights=weights)


@pytest.mark.parametrize(
    ("controls", "plain"),
    [
        ("`my x`", "x1"),
        ("`a [b] ~ c | d`", "x1"),
        ("I(2 * `my x`)", "x1"),
        ("Q('my x')", "x1"),
        ("C(k, levels=[3, 2, 1, 0])", "C(k)"),
        ("C(region, Treatment('c'))", "C(k)"),
        ("C(k, Sum)", "C(k)"),
        ("region", "C(k)"),
        ("C(long_id)", "C(k)"),
        ("(x1 + x2)**2", "x1 * x2"),
        ("unused_levels", "C(k)"),
        ("0 + C(k)", "C(k)"),
        ("I((k == 1) | (k == 2))", "middle"),
        ("I((k == 1) + (k >= 1) + (k == 1))", "I(2 * (k == 1) + (k > 0))"),
    ],
)
def test_terms(survey, controls, plain):
    survey["my x"] = survey["a [b] ~ c | d"] = survey["x1"]
    survey["region"] = survey["k"].map(dict(enumerate("abcd")))
    survey["unused_levels"] = pd.Categorical(survey["region"], list("zabcdy"))
    survey["long_id"] = survey["k"] + 10**17
    survey["middle"] = survey["k"].between(1, 2)
    assert_same(*(fit(f"y ~ {c} | t ~ z", survey, debiased=True) for c in (controls, plain)))


def test_a_categorical_instrument_is_coded_against_the_intercept(survey):
    survey["arm"] = survey["z"] * (1 + survey["k"] % 2)
    expected = fit("y ~ [t ~ I(arm == 1) + I(arm == 2)]", survey)
    assert_same(fit("y ~ [t ~ C(arm)]", survey), expected)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_collinear_controls_are_dropped_and_named(survey, scale):
    survey["again"] = scale * (survey["x1"] - survey["age"] + 4)
    with pytest.warns(MRLATEWarning, match="collinear.*'again'"):
        results = fit("y ~ x1 + age + again + [t ~ z]", survey, debiased=True)
    assert_same(results, fit(FORMULA, survey, debiased=True))


def test_raw_powers_of_a_year_are_not_collinear(survey):
    survey["year"] = survey["age"] + 1950
    raw = fit("y ~ year + I(year**2) + I(year**3) + I(year**4) + [t ~ z]", survey)
    assert_same(raw, fit("y ~ poly(age, 4) + [t ~ z]", survey), 1e-7)


def test_a_score_may_be_a_control_too(survey):
    survey["score"] = survey["d"] + survey["x2"]
    results = fit("y ~ I(score**2) + [threshold(score, 0.5) ~ z]", survey, checks=False)
    assert results.counts["unknown"] == 120


def test_the_callers_frame_is_not_changed(survey):
    def vandal(column):
        column.iloc[:600] = 0
        return column

    before = survey.copy(deep=True)
    MRLATE.from_formula("y ~ vandal(x1) + [t ~ z] | g", survey, weights="w").fit(clusters="h")
    pd.testing.assert_frame_equal(survey, before)


def test_only_the_formula_itself_can_fill_a_gap(survey):
    def filled(column):
        return column.fillna(0)

    survey["x1"] = survey["x1"][40:]
    results = MRLATE.from_formula("y ~ filled(x1) + age + [filled(t) ~ z]", survey).fit()
    assert results.dropped.to_dict() == {"missing control: filled(x1)": 40}
    assert_same(results, fit(FORMULA, survey))


def test_a_polars_enum_keeps_its_order(survey):
    levels = ["none", "some", "high", "all"]
    school = pl.Series("school", np.array(levels)[survey["k"]], pl.Enum(levels))
    results = fit("y ~ I(school >= 'high') + [t ~ z]", pl.from_pandas(survey).with_columns(school))
    assert_same(results, fit("y ~ I(k >= 2) + [t ~ z]", survey))
