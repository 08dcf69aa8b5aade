"""What a program written for IV2SLS asks for, against linearmodels, pyfixest and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from linearmodels.iv import IVGMMCUE
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.optimize import minimize_scalar

from mrlate import MRLATE, InputError, MRLATEWarning
from mrlate.iv._structural import StructuralEquation
from tests.conftest import make_survey
from tests.helpers import fit, quiet, textbook

FULL = "y ~ 1 + x1 * age + C(k) + [d ~ z + z2]"
COVARIANCES = {
    "robust": {},
    "unadjusted": {"cov_type": "unadjusted"},
    "clustered": {"cov_type": "clustered", "clusters": "g"},
    "two-way": {"cov_type": "clustered", "clusters": ["g", "h"]},
    "kernel": {"cov_type": "kernel", "bandwidth": 4},
}


def assert_equals_2sls(ours, theirs):
    names = theirs.params.index
    assert set(ours.params.index) == set(names)
    assert_allclose(ours.params[names], theirs.params, rtol=1e-8)
    assert_allclose(ours.cov.loc[names, names], theirs.cov, rtol=1e-7, atol=1e-13)
    assert_series_equal(ours.resids, theirs.resids, atol=1e-9)
    assert_frame_equal(ours.fitted_values, theirs.fitted_values, atol=1e-9)
    assert_allclose([ours.rsquared, ours.rsquared_adj], [theirs.rsquared, theirs.rsquared_adj])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_with_nothing_unknown_it_is_2sls(survey, covariance, debiased, weighted):
    options = {"debiased": debiased, **COVARIANCES[covariance]}
    if "clusters" in options:
        options["clusters"] = survey[options["clusters"]]
    weights = survey["w"] if weighted else None
    theirs = IV2SLS.from_formula(FULL, survey, weights=weights).fit(**options)
    model = MRLATE.from_formula(FULL, survey, weights=weights, adjust=debiased)
    ours, plain = (model.fit(controls=each, checks=False, **options) for each in (True, False))
    assert_equals_2sls(ours, theirs)
    assert ours.params.index[0] == "d"
    assert list(plain.params.index) == ["d"]
    assert list(plain.controls.index) == list(theirs.params.index[:-1])
    assert_frame_equal(plain.controls, ours.controls)
    restrictions = ["x1 = 1", "age = 0"]
    stats = (each.wald_test(formula=restrictions).stat for each in (ours, theirs))
    assert_allclose(*stats)


def test_a_repair_for_the_controls_leaves_the_errors_that_need_none(survey):
    formula, options = "y ~ 1 + x1 + C(h) + [d ~ z]", {"clusters": survey[["g", "h"]]}
    theirs = IV2SLS.from_formula(formula, survey).fit(cov_type="clustered", **options).cov
    ours = textbook(formula, survey, controls=True, **options)
    assert "semi-definite" in str(ours)
    variances = pd.Series(np.diag(theirs), theirs.index)
    positive = variances[variances > 0]
    assert_allclose(ours.std_errors[positive.index] ** 2, positive)
    assert (ours.std_errors > 0).all()
    assert np.linalg.eigvalsh(ours.cov).min() > -1e-12
    assert_frame_equal(textbook(formula, survey, **options).controls, ours.controls)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 + [d ~ z]",
        "y ~ 1 [d ~ z]",
        "y ~ 1 + x1[d ~ z]",
        "y ~ 1 + np.log(age) [d ~ z] + x1",
        "y ~ 0 + C(k) + x1 + [d ~ z]",
        "y ~ 1 + urban * x1 + rich + [d ~ z]",
        "y ~ 1 + year + I(x1**2) + `my x` [d ~ z]",
    ],
)
def test_names_and_spellings_are_those_of_linearmodels(survey, formula):
    survey["urban"], survey["rich"] = np.where(survey["h"] % 2, "yes", "no"), survey["x2"] > 0
    survey["year"], survey["my x"] = survey["age"] + 1950, survey["x2"]
    ours, theirs = (
        textbook(formula, survey, controls=True),
        IV2SLS.from_formula(formula, survey).fit(),
    )
    assert_equals_2sls(ours, theirs)
    assert_frame_equal(ours.predict(data=survey[::7]), theirs.predict(data=survey[::7]))


@pytest.mark.parametrize("convert", [lambda values: values, np.asarray])
def test_arrays_with_their_own_constant(survey, convert):
    exog, d = convert(survey.assign(const=2.0)[["x1", "const", "x2"]]), convert(survey["d"])
    arrays = convert(survey["y"]), exog, d, convert(survey["z"])
    ours, theirs = MRLATE(*arrays).fit(cov_type="robust", controls=True), IV2SLS(*arrays).fit()
    assert_equals_2sls(ours, theirs)
    assert_allclose(ours.predict(exog[:9], d[:9]), theirs.predict(exog[:9], d[:9]))
    with pytest.raises(InputError, match="must be the columns"):
        ours.predict(endog=d)


@pytest.mark.parametrize(
    ("vcov", "options"),
    [("iid", {"cov_type": "unadjusted"}), ("hetero", {}), ({"CRV1": "g"}, {"clusters": "g"})],
)
def test_with_effects_the_errors_are_those_of_pyfixest(survey, vcov, options):
    formula = "y ~ x1 + age | g + k | d ~ z"
    theirs = pyfixest.feols(formula, survey, vcov=vcov, weights="w")
    ours = textbook(formula, survey, weights="w", controls=True, **options)
    assert_allclose(ours.tidy().loc[theirs.coef().index], theirs.tidy(), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [("g + k", "C(g) + C(k)"), ("k^name", "C(cell)"), ("I(h // 9) + k[x2]", "C(h // 9) + C(k)/x2")],
)
def test_with_effects_the_fit_is_that_of_dummies(survey, effects, dummies):
    survey["name"] = np.array(["a", "b", "c"])[survey["h"] % 3]
    survey["cell"] = survey["name"] + survey["k"].astype(str)
    ours = fit(f"y ~ x1 + [d ~ z] | {effects}", survey, weights="w")
    theirs = IV2SLS.from_formula(f"y ~ 1 + x1 + {dummies} + [d ~ z]", survey, weights=survey["w"])
    theirs = theirs.fit()
    assert_allclose(ours.controls["estimate"], theirs.params[["x1"]])
    assert_allclose(ours.resids, theirs.resids, atol=1e-8)
    assert_allclose([ours.rsquared, ours.rsquared_adj], [theirs.rsquared, theirs.rsquared_adj])
    new = survey.assign(x1=0.5, x2=survey["x1"], d=1 - survey["d"], k=survey["k"].to_numpy()[::-1])
    new["cell"] = new["name"] + new["k"].astype(str)
    assert_allclose(ours.predict(data=new[:50]), theirs.predict(data=new)[:50], atol=1e-8)


def test_with_unknown_rows_it_is_a_regression_on_the_known(survey):
    survey.loc[:9, "x1"] = np.nan
    results = fit("y ~ x1 + bs(age, df=4) + [t ~ z]", survey, weights="w")
    used = survey[10:].assign(left=lambda data: data["y"] - results.params["t"] * data["t"])
    known = used.dropna()
    knot = used["age"].median()  # noqa: F841
    spline = "bs(age, knots=[knot], lower_bound=18, upper_bound=64)"
    theirs = smf.wls(f"left ~ x1 + {spline}", known, weights=known["w"]).fit()
    assert_allclose(results.controls["estimate"], theirs.params)
    assert_series_equal(results.resids, theirs.resid.reindex(used.index), check_names=False)
    spread = known["w"] @ (known["y"] - np.average(known["y"], weights=known["w"])) ** 2
    assert_allclose(results.rsquared, 1 - theirs.ssr / spread)
    assert "Controls, known rows" in str(results)
    both = results.predict(idiosyncratic=True, missing=True)
    assert_allclose(both.sum(axis=1, skipna=False), survey["y"] + 0 * (survey["t"] + survey["x1"]))
    for new in survey[:40], pl.from_pandas(survey[:40]):
        assert_allclose(results.predict(data=new), results.fitted_values[:30])
        assert_allclose(results.predict(data=new, missing=True), both[["fitted_values"]][:40])


@pytest.mark.parametrize("options", [{}, {"interact": "x2"}, {"adjust": False}])
def test_the_errors_of_the_controls_are_those_of_the_jackknife(options):
    survey = make_survey(2000, seed=1).assign(g=np.arange(2000) % 100)
    survey["y"] += 2 * survey["d"] * survey["x2"]
    model = MRLATE.from_formula("y ~ x1 + [t ~ z]", survey, **options)
    analytic = model.fit(cov_type="clustered", clusters="g", controls=True, checks=False)
    drawn = model.fit(cov_type="jackknife", clusters="g", controls=True, checks=False)
    assert_allclose(analytic.params, drawn.params)
    assert_allclose(analytic.std_errors, drawn.std_errors, rtol=0.05)
    alone = model.fit(cov_type="jackknife", clusters="g", checks=False)
    assert_allclose(drawn.draws[alone.params.index], alone.draws)
    assert_allclose(alone.controls["std_error"], analytic.controls["std_error"])
    assert_allclose(analytic.predict(data=survey), analytic.fitted_values)


def test_what_the_fit_does_not_determine_is_not_predicted(survey):
    survey["t"] = survey["t"].mask(survey["g"] == 3)
    survey["twice"] = 2 * survey["x1"]
    results = quiet(textbook, "y ~ x1 + twice + [t ~ z] | g", survey)
    assert list(results.controls.index) == ["x1"]
    new = pd.DataFrame({"x1": 1, "twice": [2, 2, 5], "g": ["4", "3", "4"], "t": 1})
    assert results.predict(data=new)["predictions"].isna().tolist() == [False, True, True]
    assert results.predict(data=new.assign(g=[4, 600, 4])).isna().to_numpy().sum() == 2
    with pytest.raises(InputError, match="'g' holds '600', which is not among the levels"):
        results.predict(data=new.assign(g=600))
    dummy = quiet(textbook, "y ~ x1 + I(g == 3) + [t ~ z]", survey).controls["estimate"]
    assert dummy.isna().tolist() == [False, False, True]


def test_a_term_that_cannot_remember_the_sample_is_pointed_out(survey):
    results = fit("y ~ I(x1 - x1.mean()) + [t ~ z]", survey)
    with pytest.warns(MRLATEWarning, match="afresh on the new data"):
        results.predict(data=survey[:9])


@pytest.mark.parametrize("missing_outcome", ["drop", "keep"])
def test_the_reduced_form_uses_all_rows(survey, missing_outcome):
    survey["y"] = survey["y"].mask(survey["h"] == 0)
    model = MRLATE.from_formula("y ~ x1 + [t ~ z + z2]", survey, missing_outcome=missing_outcome)
    rows = survey.dropna(subset="y")
    theirs = IV2SLS.from_formula("y ~ 1 + x1 + z + z2", rows).fit()
    ours = quiet(model.fit, cov_type="robust").reduced_form
    assert_allclose(ours["estimate"], theirs.params[["z", "z2"]])
    assert_allclose(ours["std_error"], theirs.std_errors[["z", "z2"]])


def test_wu_hausman_is_a_stacked_regression(survey):
    exog, none = np.column_stack([np.ones(1200), survey["x1"]]), np.zeros((1200, 1))
    d, z = survey[["d"]].to_numpy(float), survey[["z"]].to_numpy(float)
    shared = np.block([[exog, 0 * exog, d], [0 * exog, exog, none]])
    stack = IV2SLS(np.tile(survey["y"], 2), shared, np.vstack([none, d]), np.vstack([none, z]))
    theirs = stack.fit(cov_type="clustered", clusters=np.tile(survey["g"], 2))
    ours = fit("y ~ x1 + [d ~ z]", survey, clusters="g").wu_hausman("d")
    correction = 59 / 60 * (1200 - 3) / (1200 - 1)
    assert_allclose(ours.stat, theirs.wald_test([[0, 0, 0, 0, 1, -1]]).stat * correction)
    assert_allclose(ours.table["estimate"], theirs.params[-2:])
    unknown = fit("y ~ x1 + [t ~ z]", survey)
    expected = smf.ols("y ~ x1 + t", survey).fit().params["t"], unknown.params["t"]
    assert_allclose(unknown.wu_hausman().table["estimate"], expected)
    assert unknown.wu_hausman().pval < 0.05


def test_wu_hausman_without_a_difference(survey):
    test = fit("y ~ [d ~ copy]", survey.assign(copy=survey["d"])).wu_hausman()
    assert np.isnan(test.pval)
    assert "cannot differ" in test.advice


def test_sargan_is_the_least_anderson_rubin_statistic(survey):
    survey["y"] += 0.3 * survey["z2"]
    results = quiet(fit, "y ~ x1 + [t ~ z + z2]", survey)
    least = minimize_scalar(lambda at: results.anderson_rubin_test(at).stat, bounds=(-2, 5))
    assert_allclose(results.sargan.stat, least.fun, rtol=1e-4)
    assert results.sargan.df == 1
    assert np.isnan(fit("y ~ [t ~ z]", survey).sargan.pval)
    few = quiet(fit, "y ~ [t ~ z + z2]", survey, clusters=survey["g"] % 3)
    assert "too few clusters" in few.sargan.advice


def test_with_nothing_unknown_sargan_is_hansens_statistic(survey):
    survey["y"] += 0.1 * survey["z2"]
    theirs = IVGMMCUE.from_formula("y ~ 1 + [d ~ z + z2]", survey).fit().j_stat
    assert_allclose(quiet(fit, "y ~ [d ~ z + z2]", survey).sargan.stat, theirs.stat, rtol=0.02)


def test_compliers_are_two_iv_regressions(survey):
    results = quiet(textbook, "y ~ age + C(k) + [t ~ z]", survey, weights="w")
    table = results.compliers(survey[["age", "d"]][::-1])
    assert_frame_equal(table[:1], results.compliers().loc[["age"]])
    for side, mark in {"treated": "t_a", "untreated": "t_b"}.items():
        formula = f"I(age * {mark}) ~ 1 + age + C(k) + [{mark} ~ z]"
        theirs = IV2SLS.from_formula(formula, survey, weights=survey["w"]).fit()
        found = table.loc["age", [f"{side}_compliers", f"{side}_std_error"]].astype(float)
        assert_allclose(found, [theirs.params[mark], theirs.std_errors[mark]])
    residualized = smf.wls("z ~ age + C(k)", survey, weights=survey["w"]).fit().resid
    everyone = np.average(survey["age"], weights=survey["w"] * residualized**2)
    assert_allclose(table.loc["age", "everyone"], everyone)
    assert table["differ"].tolist() == [False, True]
    assert textbook("y ~ age + [d ~ z]", survey).compliers()["pvalue"].isna().all()
    blank = survey["age"] * np.nan
    for covariates, message in [(None, "has none"), (blank, "missing"), ("age", "pass")]:
        with pytest.raises(InputError, match=message):
            textbook("y ~ [t ~ z]", survey).compliers(covariates)


def test_missingness_is_a_cross_tabulation(survey):
    table = fit("y ~ [t ~ z]", survey).missingness()
    counted = pd.crosstab(survey["z"], survey["t"].fillna(2))[[1, 0, 2]]
    assert table.index.tolist() == [0, 1]
    assert_allclose(table[["treated", "untreated", "unknown"]], counted)
    assert_allclose(table["share_unknown"], survey["t"].isna().groupby(survey["z"]).mean())
    assert quiet(fit, "y ~ [t ~ z2]", survey).missingness()["rows"].tolist() == [300] * 4
    assert len(quiet(fit, "y ~ [t ~ z + z2]", survey).missingness()) == 4


def test_every_member_of_linearmodels_works_or_says_what_to_use(survey):
    ours, theirs = fit(FULL, survey, checks=False), IV2SLS.from_formula(FULL, survey).fit()
    for name in (name for name in dir(theirs) if name[0] != "_" and not hasattr(ours, name)):
        with pytest.raises(AttributeError, match=rf"no '{name}'\. .*([Uu]se|tests the same)"):
            getattr(ours, name)
    with pytest.raises(AttributeError, match="index your data with"):
        _ = ours.model.dependent
    for option in "center", "kappa", "extra_df":
        with pytest.raises(InputError, match="linearmodels"):
            fit(FULL, survey, **{option: 1})
    for block in (
        "[x2 ~ z]",
        "[I(d + t_a) ~ z]",
        "[d + x2 ~ z + z2]",
        "[d + t_a + t_b ~ z + z2]",
        "x1",
    ):
        with pytest.raises(InputError, match="LinearIV"):
            fit(f"y ~ 1 + {block}", survey)


@pytest.mark.parametrize("weights", [None, np.full(3000, 1e-4)])
def test_two_treatments_that_crowd_each_other_out_are_refused(weights):
    u, y = np.random.default_rng(0).uniform(size=(2, 3000))
    arm = np.arange(3000) % 3
    shift_a, shift_b = np.array([[0, 0.4, -0.15], [0, -0.15, 0.4]])[:, arm]
    data = pd.DataFrame({"y": y, "arm": arm, "a": u < 0.2 + shift_a, "b": u > 0.8 - shift_b})
    with pytest.raises(InputError, match=r"separately.*LinearIV"):
        textbook("y ~ [a + b ~ C(arm)]", data, weights=weights)
    marks = data.assign(b=u > 0.4 + shift_a)
    assert not textbook("y ~ [a + b ~ C(arm)]", marks, weights=weights).warnings


def test_a_matrix_in_linearmodels_order_is_pointed_out(survey):
    ours, theirs = textbook(FULL, survey, controls=True), IV2SLS.from_formula(FULL, survey).fit()
    last = np.eye(len(theirs.params))[-1:]
    with pytest.warns(MRLATEWarning, match="by position, as 'd', 'Intercept'"):
        ours.wald_test(last)
    labelled = pd.DataFrame(last, columns=theirs.params.index)
    assert_allclose(ours.wald_test(labelled).stat, theirs.wald_test(last).stat)


def test_testing_a_control_says_how_to_get_one(survey):
    results = fit("y ~ x1 + [t ~ z]", survey)
    for restriction in "x1 = 0", [[0, 1, 0]]:
        with pytest.raises(InputError, match="controls=True"):
            results.wald_test(restriction)


def test_tables_are_plain_pandas(survey):
    results = fit("y ~ x1 + [t ~ z]", survey)
    assert_series_equal(results.params, pd.Series([results.params.t], ["t"], name="parameter"))
    assert b"mrlate" not in pickle.dumps([results.params, results.cov, results.first_stage])
    with pytest.raises(KeyError, match=r"^'price'$"):
        pd.Series([5.0], results.params.index)["price"]


def test_an_error_inside_a_property_is_shown(survey, monkeypatch):
    monkeypatch.setattr(StructuralEquation, "rsquared", lambda equation: equation.misspelt)
    with pytest.raises(AttributeError, match="misspelt"):
        _ = fit("y ~ x1 + [t ~ z]", survey).rsquared


def test_nothing_is_computed_until_it_is_asked_for(survey, monkeypatch):
    monkeypatch.setattr(StructuralEquation, "__init__", None)
    results = fit("y ~ x1 + [t ~ z]", survey)
    with pytest.raises(TypeError):
        _ = results.rsquared
