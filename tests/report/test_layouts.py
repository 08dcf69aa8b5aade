"""The main table, the balance table, and what goes at the foot of columns."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import MRLATE, ImputedIV, InputError, LinearIV, coefplot, compare, joint
from tests.helpers import fit, quiet


def linear(formula, data, weights=None, **options):
    return quiet(LinearIV.from_formula(formula, data, weights=weights).fit, **options)


def note(table):
    return table.as_frame().attrs["note"]


@pytest.fixture
def grid(survey):
    survey["x2"] = survey["x2"].mask(survey["h"] == 0)
    return {
        y: {
            "ITT": linear(f"{y} ~ x1 + z | k", survey),
            "2SLS": linear(f"{y} ~ x1 + [t ~ z] | k", survey),
            "MR-LATE": quiet(fit, f"{y} ~ x1 + [t ~ z] | k", survey),
        }
        for y in ("y", "x2")
    }


def test_a_grid_has_each_fit_s_effect_and_rows(survey, grid):
    table = compare(grid, labels={"x2": "Second"}, digits=4)
    cells = table.as_frame()
    assert [*cells] == ["Control mean", "ITT", "2SLS", "MR-LATE"]
    assert [*cells.index] == ["y", "", "", "Second", "", ""]
    seen, known = survey.dropna(subset="x2"), survey.dropna(subset=["x2", "t"])
    itt = smf.ols("x2 ~ x1 + C(k) + z", seen).fit().params["z"]
    iv = IV2SLS.from_formula("x2 ~ 1 + x1 + C(k) + [t ~ z]", known).fit().params["t"]
    mean = seen.loc[seen["z"] == 0, "x2"].mean()
    assert cells.iloc[3, :3].tolist() == [f"{mean:.4f}", f"{itt:.4f}", f"{iv:.4f}†"]
    assert cells.iloc[5].tolist() == ["", *(f"N = {len(rows):,}" for rows in (seen, known, seen))]
    assert "Coefficients of z (ITT); t (2SLS, MR-LATE)." in note(table)
    assert table.tidy().loc[("x2", "2SLS", "t"), "estimate"] == pytest.approx(iv)
    stored = pickle.loads(pickle.dumps(table))
    assert (str(stored), stored.tidy().equals(table.tidy())) == (str(table), True)


def test_a_grid_may_have_gaps_and_other_libraries(survey, grid):
    del grid["x2"]["ITT"]
    grid["y"]["OLS"] = smf.ols("y ~ x1 + t", survey).fit()
    cells = compare(
        grid, statistics=["First-stage F"], rows={"Sample": {"OLS": "Known"}}
    ).as_frame()
    assert [*cells] == ["ITT", "2SLS", "MR-LATE", "OLS"]
    assert cells.loc["y", "OLS"] == f"{grid['y']['OLS'].params['t']:.3f}"
    assert cells.loc["x2"].astype(bool).tolist() == [False, True, True, False]
    assert len(cells.loc["First-stage F"]) == 2
    assert cells.loc["Sample"].tolist() == ["", "", "", "Known"]
    with pytest.raises(InputError, match="no parameter of ITT"):
        compare(grid, keep="t")
    with pytest.raises(InputError, match="for every outcome"):
        compare(grid | {"age": grid["y"]["ITT"]})


def test_a_grid_is_plotted_by_outcome(grid):
    ax = coefplot(grid)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y", "x2"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["ITT", "2SLS†", "MR-LATE"]
    assert_allclose(ax.lines[-3].get_xdata(), [row["ITT"].params["z"] for row in grid.values()])


@pytest.mark.parametrize("arm", ["z", "C(z)"])
def test_a_balance_table_has_each_arm_s_mean(survey, arm):
    fits = {x: linear(f"{x} ~ {arm} | k", survey, "w") for x in ("x1", "age")}
    means = [np.average(rows["age"], weights=rows["w"]) for _, rows in survey.groupby("z")]
    without_rows = {name: each.remove_data() for name, each in fits.items()}
    for shown in fits, without_rows, joint(fits, seed=1):
        table = compare(shown, layout="rows").tidy().loc["age", "estimate"]
        assert_allclose(table[["Control mean", "Treated mean"]], means)


def test_the_control_arm_is_in_none_of_several(survey):
    survey = survey.assign(
        a=survey["k"] == 1, b=survey["k"] == 2, arm=survey["k"].map("abcd".__getitem__)
    )
    results = linear("age ~ x1 + a + b", survey)
    table = compare(results, layout="rows", keep=["a", "b", "x1"]).tidy()["estimate"]
    arms = [~(survey["a"] | survey["b"]), survey["a"], survey["b"]]
    assert_allclose(table[:3], [survey["age"][rows].mean() for rows in arms])
    assert "Control mean" not in compare(results, layout="rows").as_frame()
    with pytest.raises(InputError, match="keep="):
        compare(results, statistics="Control mean")
    # A first label need not be the control.
    assert "Base mean" in compare(linear("age ~ arm", survey), layout="rows").as_frame()


def test_the_foot_of_columns(survey):
    fits = {
        "OLS": linear("y ~ x1 + t", survey),
        "ITT": linear("y ~ x1 + z | k", survey),
        "Dummies": fit("y ~ C(k) + [t ~ z]", survey),
        "Linear": fit("y ~ k + [t ~ z] | h[x1, x2]", survey),
        "Theirs": pyfixest.feols("y ~ z | k", survey),
    }
    wanted = ["Control mean", "R-squared", "Fixed effects"]
    rows = {"Controls": ["Yes", True, False, None, 2], "Sample": "All"}
    cells = compare(fits, keep=["z", "t"], statistics=wanted, rows=rows).as_frame()
    mean = f"{survey.loc[survey['z'] == 0, 'y'].mean():.3f}"
    assert cells.loc["Control mean"].tolist() == ["", mean, mean, mean, ""]
    assert (
        cells.loc["R-squared", "ITT"]
        == f"{smf.ols('y ~ x1 + z + C(k)', survey).fit().rsquared:.3f}"
    )
    assert cells.loc["k FE"].tolist() == ["No", "Yes", "Yes", "No", "Yes"]
    assert cells.loc["h[x1, x2] FE"].tolist() == ["No", "No", "No", "Yes", "No"]
    assert cells.loc["Controls"].tolist() == ["Yes", "Yes", "No", "", "2"]
    assert {*cells.loc["Sample"]} == {"All"}
    assert compare(fits, layout="rows", rows=rows).as_frame().loc["ITT", "Controls"] == "Yes"
    for mistake in {"Controls": ["No"]}, {"Controls": {"IV": "No"}}, ["No"]:
        with pytest.raises(InputError, match="rows="):
            compare(fits, rows=mistake)


def test_three_fits_with_long_effects_fit_100_characters(survey):
    names = {"g": "county_of_residence_at_birth", "k": "quarter_of_interview", "h": "birth_cohort"}
    effects = "{g} + {k}:{h}".format(**names)
    results = fit(f"y ~ [t ~ z] | {effects}", survey.rename(columns=names), clusters=names["g"])
    table = compare([results] * 3)
    assert max(map(len, str(table).splitlines())) <= 100
    assert f"Clustered by {names['g']}." in note(table)


def test_a_treatment_s_spellings_share_a_row(survey):
    fits = {
        "Both": fit("y ~ [agreement(t, d) ~ z]", survey, checks=False),
        "Survey": fit("y ~ [t ~ z]", survey),
        "Filled": linear("y ~ [t.fillna(0) ~ z]", survey),
    }
    for options in {}, {"keep": "t"}, {"keep": "agreement(t, d)"}:
        table = compare(fits, **options, statistics=[])
        assert [*table.as_frame().index][:3] == ["Outcome", "t", ""]
        assert table.as_frame().loc["t"].all()
        assert "In Both, the treatment is agreement(t, d)." in note(table)
    assert compare(fits, labels={"agreement(t, d)": "Insured"}).as_frame().loc["Insured"].all()
    others = [linear(f"y ~ [{name} ~ z]", survey) for name in ("d", "I(2 * d)")]
    assert {"d", "I(2 * d)"} < {*compare(others).as_frame().index}


def test_observations_are_the_outcomes_seen(survey):
    survey["y"] = survey["y"].mask(survey["h"] == 0)
    results = quiet(MRLATE.from_formula("y ~ [t ~ z]", survey, missing_outcome="keep").fit)
    seen = survey.dropna(subset="y")
    for shown in results, results.remove_data():
        cells = compare(shown).as_frame().iloc[:, 0]
        counts = cells[["Observations", "Unknown treatment", "Kept without outcome"]]
        expected = len(seen), seen["t"].isna().sum(), len(survey) - len(seen)
        assert counts.tolist() == [f"{count:,}" for count in expected]


@pytest.mark.parametrize(("every", "is_marked"), [(70, False), (10, True)])
def test_a_few_dropped_rows_get_no_mark(survey, every, is_marked):
    gaps = pd.Series(np.arange(len(survey)) % every == 0, survey.index)
    results = linear("y ~ [d ~ z]", survey.assign(d=survey["d"].mask(gaps)))
    assert [warning.code for warning in results.warnings] == ["dropped-treatment"]
    assert ("† Over 5% of rows" in note(compare(results))) == is_marked
    assert "† The instrument is weak" in note(compare(linear("y ~ [d ~ x2]", survey, checks=False)))


def test_an_estimate_far_below_its_error_is_a_plain_zero(survey):
    results = linear("y ~ x1", survey)
    survey["flat"] = survey["y"] - (results.params["x1"] + 1e-6) * survey["x1"]
    assert compare(linear("flat ~ x1", survey)).as_frame().loc["x1"].item() == "0.000"


def test_a_grid_s_control_mean_is_of_the_outcomes_seen(survey):
    survey["y"] = survey["y"].mask(survey["x1"] > 1)
    imputed = quiet(ImputedIV.from_formula("y ~ x1 + [t ~ z]", survey).fit)
    cells = compare({"y": {"Imputed": imputed, "ITT": linear("y ~ x1 + z", survey)}}).as_frame()
    assert cells.iloc[0, 0] == f"{survey.loc[survey['z'] == 0, 'y'].mean():.3f}"
    assert {*cells.iloc[2, 1:]} == {f"N = {survey['y'].count():,}"}
