"""The model's F, fits that are exact or have no intercept, and instruments that mislead."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import MRLATE, FormulaError, ImputedIV, InputError, InputWarning, LinearIV
from tests.helpers import quiet
from tests.regressions import by_hand, linear, trial


@pytest.mark.parametrize(
    "terms", ["x + v", "0 + k", "0 + five + x", "const + x", "0 + f + I(1 - f) + x", "0 + x + v"]
)
def test_the_models_f_is_statsmodels(terms):
    data = trial().assign(five=5.0, const=lambda rows: rows["v"])
    ours, theirs = linear(f"y ~ {terms}", data, cov_type="nonrobust"), smf.ols(f"y ~ {terms}", data)
    for name in ("fvalue", "f_pvalue", "df_model", "df_resid", "rsquared", "rsquared_adj"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs.fit(), name))
    assert ours.f_statistic.stat == ours.fvalue


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("given", [pd.DataFrame, np.asarray])
def test_the_models_f_leaves_out_a_constant_of_any_name(given, debiased):
    data = trial().assign(one=1.0)
    parts = data["v"], given(data[["x", "one"]]), data["d"], data["z"]
    ours, theirs = (
        model(*parts).fit(cov_type="robust", debiased=debiased).f_statistic
        for model in (LinearIV, IV2SLS)
    )
    assert_allclose([ours.stat, ours.pval], [theirs.stat, theirs.pval])


def test_a_mean_has_no_f():
    assert np.isnan(linear("y ~ 1", trial()).fvalue)


def test_one_residual_degree_of_freedom_is_enough():
    data = trial()[:4]
    expected = by_hand(data["y"], [data["x"], data["v"]])[0]
    assert_allclose(quiet(linear, "y ~ x + v", data).params[1:], expected)


def test_the_dummy_of_a_single_row_has_no_error():
    assert np.isnan(linear("y ~ x + I(x == x.max())", trial()).std_errors.iloc[-1])


def test_an_outcome_that_the_effects_absorb_is_refused():
    with pytest.raises(InputError, match="spanned"):
        linear("np.sin(g) ~ x + d | g", trial())


@pytest.mark.parametrize("terms", ["x + v | g", "x + v + C(g)", "v + [x ~ d] | g"])
def test_an_exact_fit_tests_no_rounding_error(terms):
    results = quiet(linear, f"I(np.sin(g) + 2 * x) ~ {terms}", trial())
    assert results.params["x"] == pytest.approx(2)
    assert results.pvalues.isna().all()
    assert "exactly" in str(results)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust", "clustered"])
@pytest.mark.parametrize("terms", ["0 + x + [d ~ z + v]", "x + [d ~ z] - 1", "0 + [d ~ k:z]"])
def test_without_an_intercept_it_equals_linearmodels(terms, cov_type):
    data = trial()
    options = {"cov_type": cov_type} | ({"clusters": data["g"]} if cov_type == "clustered" else {})
    ours = linear(f"y ~ {terms}", data, weights="w", **options)
    formula = f"y ~ {terms.removeprefix('0 + ').removesuffix(' - 1')}"
    theirs = IV2SLS.from_formula(formula, data, weights=data["w"]).fit(**options)
    for name in ("params", "cov", "rsquared", "rsquared_adj", "resids"):
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    assert ours.f_statistic.stat == pytest.approx(theirs.f_statistic.stat)
    assert_allclose(ours.predict(data=data[:5]), theirs.fitted_values[:5])


def test_without_an_intercept_the_jackknife_is_a_literal_one():
    data, formula = trial(60), "y ~ 0 + x + [d ~ z]"
    draws = [linear(formula, data.drop(row), cov_type="none").params for row in data.index]
    assert_allclose(linear(formula, data, cov_type="jackknife").draws, draws)


def test_only_linear_iv_does_without_an_intercept():
    with pytest.raises(FormulaError, match="Only LinearIV"):
        MRLATE.from_formula("y ~ 0 + x + [d ~ z]", trial())


def test_arrays_without_a_constant_are_told_that_they_get_one():
    data = trial()
    assert "intercept was added" in str(LinearIV(data["y"], data[["x"]]).fit())


def cases(judges=100):
    """4,000 cases before judges who are alike."""
    rng = np.random.default_rng(0)
    judge, year, u = rng.integers(0, judges, 4000), rng.integers(0, 4, 4000), rng.normal(size=4000)
    d = (0.8 * u + 0.6 * rng.normal(size=4000) > 0).astype(int)
    data = pd.DataFrame({"y": d + u, "d": d, "judge": judge, "year": year})
    by = data.groupby("judge")["d"]
    return data.assign(z=(by.transform("sum") - d) / (by.transform("size") - 1))


@pytest.mark.parametrize(
    "terms",
    [
        "[d ~ z] | judge",
        "[d ~ z] | judge:year",
        "C(judge) + [d ~ z]",
        "[d ~ standardize(z)] | judge + year",
        "[d ~ I(100 - 100 * z)] | judge",
        "[d ~ np.log(z)] | judge",
        "[d ~ I(z + 0.004 * np.sin(y * 999))] | judge",
    ],
)
@pytest.mark.parametrize("model", [LinearIV, MRLATE, ImputedIV])
def test_the_mean_of_the_others_within_their_own_group_is_refused(model, terms):
    with pytest.raises(InputError, match="own treatment"):
        model.from_formula(f"y ~ {terms}", cases()).fit()


def test_the_mean_of_the_others_in_small_groups_is_refused():
    with pytest.raises(InputError, match="own treatment"):
        linear("y ~ [d ~ z] | judge", cases(1500))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_strong_instrument_that_differs_between_groups_is_not(sign):
    data = cases()
    data["z"] = sign * data["d"] + 5 * np.sin(data["judge"]) + 0.1 * np.sin(data.index)
    assert not linear("y ~ [d ~ z] | judge", data).warnings


@pytest.mark.parametrize("kind", [float, int, str])
def test_an_instrument_of_numbers_stored_as_a_category_is_pointed_out(kind):
    data = trial()
    data["dose"] = (2 * data["z"] + data["f"]).astype(kind).astype("category")
    with pytest.warns(InputWarning, match="'dose' holds numbers stored as a category"):
        linear("y ~ [d ~ dose]", data)
    assert not linear("y ~ [d ~ C(dose)]", data).warnings


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y - x ~ d", r"I\(a - b\)"),
        ("y - 1 ~ d", r"I\(y - 1\)"),
        ("y ~ d - x", r"I\(a - b\)"),
        ("y ~ [d ~ z - f]", r"I\(a - b\)"),
        ("y ~ [y ~ z]", "also used as treatment"),
        ("y ~ [I(y) ~ z]", "also used as treatment"),
        ("y ~ 0 + x + [d ~ 1 + z]", "removes the intercept"),
        ("y ~ 0", "no regressor"),
    ],
)
def test_a_formula_that_would_not_mean_what_it_says_is_refused(formula, advice):
    with pytest.raises(FormulaError, match=advice):
        linear(formula, trial())
