"""The habits of statsmodels' and linearmodels' users: each works, or says what to use."""

import numpy as np
import patsy
import polars as pl
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputError, LinearIV
from tests.helpers import assert_same, fit

OLS = "y ~ x1 + x2 + z"


@pytest.mark.parametrize("lags", [4, None])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HAC", "cluster"])
def test_statsmodels_errors(survey, cov_type, lags):
    keywords = {"HAC": {"maxlags": lags}, "cluster": {"groups": survey["g"]}}.get(cov_type)
    ours = LinearIV.from_formula(OLS, survey).fit(cov_type=cov_type, cov_kwds=keywords)
    theirs = smf.ols(OLS, survey).fit(cov_type=cov_type, cov_kwds=keywords)
    assert_allclose(ours.bse, theirs.bse)
    assert_allclose(ours.resid, theirs.resid)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)
    assert_allclose(ours.fvalue, theirs.fvalue)


@pytest.mark.parametrize(
    "restriction",
    [
        "x1 = 2 * z",
        "x1 = 1, x2 = 0",
        "x1 = x2 = 0",
        "x1 = x2 = z",
        "z + x1:z = 1e-3",
        "x1 + -z = -1",
        ["x1 = 1", "x2 = z = 0"],
        {"x1": 1, "z": 2},
        ([[0, 1, -1, 0, 0]], [0.9]),
    ],
    ids=str,
)
def test_t_and_f_tests(survey, restriction):
    ours = LinearIV.from_formula(f"{OLS} + x1:z", survey).fit(cov_type="nonrobust")
    theirs = smf.ols(f"{OLS} + x1:z", survey).fit()
    assert_allclose(ours.wald_test(restriction).fvalue, theirs.f_test(restriction).fvalue)
    for test, name in (("t_test", "tvalue"), ("f_test", "fvalue")):
        mine, other = (getattr(results, test)(restriction) for results in (ours, theirs))
        assert_allclose(getattr(mine, name), np.squeeze(getattr(other, name)))
        assert_allclose(mine.pvalue, other.pvalue)
        assert "test" in repr(mine)


def test_a_chain_of_restrictions_as_in_linearmodels(survey):
    formula = "y ~ 1 + x1 + [d ~ z]"
    ours = MRLATE.from_formula(formula, survey).fit(cov_type="robust", controls=True)
    theirs = IV2SLS.from_formula(formula, survey).fit()
    assert_allclose(*(fit.wald_test(formula="x1=d=0").stat for fit in (ours, theirs)))


@pytest.mark.parametrize("restriction", ["", "x1 / 0", "x1 * z", "x3 = 0", [0, np.nan, 0, 0]])
def test_a_restriction_that_cannot_be_read_is_refused(survey, restriction):
    with pytest.raises(InputError, match="restriction"):
        LinearIV.from_formula(OLS, survey).fit().wald_test(restriction)


def test_a_subset_in_every_spelling(survey):
    survey = survey.set_axis(survey.index[::-1]).assign(
        old=lambda rows: rows["age"].to_numpy() > 30
    )
    formula, rows = "y ~ I(x1 - x1.mean()) + [t ~ z]", survey["old"]
    expected = fit(formula, survey[rows], weights="w", controls=True)
    for subset in (rows, rows.sort_index(), rows.to_numpy(), survey.index[rows], "old"):
        model = MRLATE.from_formula(formula, survey, subset=subset, weights=survey["w"])
        assert_same(model.fit(controls=True), expected)
    model = MRLATE.from_formula(
        formula, pl.from_pandas(survey), subset=rows.to_numpy(), weights="w"
    )
    assert_same(model.fit(controls=True), expected)
    with pytest.raises(InputError, match="column == 1"):
        MRLATE.from_formula(formula, survey, subset=rows * 1)


def test_every_member_of_theirs_works_or_says_what_to_use(survey):
    models = [smf.ols(OLS, survey), IV2SLS.from_formula("y ~ 1 + x1 + [d ~ z]", survey)]
    for ours in (LinearIV.from_formula(OLS, survey), MRLATE.from_formula("y ~ [t ~ z]", survey)):
        pairs = [(ours, model) for model in models] + [
            (ours.fit(), model.fit()) for model in models
        ]
        for mine, theirs in pairs:
            names = [name for name in dir(theirs) if name[0] != "_" and name not in dir(mine)]
            for name in names:
                with pytest.raises(AttributeError, match=rf"has no '{name}'\. \w"):
                    getattr(mine, name)
    with pytest.raises(AttributeError, match="close to HC3"):
        ours.fit().HC3_se  # noqa: B018
    with pytest.raises(AttributeError, match="Did you mean 'std_errors'"):
        ours.fit().std_err  # noqa: B018
    with pytest.raises(InputError, match="f_stat"):
        ours.fit().first_stage.individual  # noqa: B018
    assert MRLATE.from_formula("t ~ [d ~ z]", survey).notnull.equals(survey["t"].notna())


@pytest.mark.parametrize(
    ("formula", "model", "options", "advice"),
    [
        ("y ~ .", {}, {}, "List them"),
        ("y ~ te(x1, x2) + [t ~ z]", {}, {}, "Multiply the splines"),
        ("y ~ C(k, contrast) + [t ~ z]", {}, {}, "Write the contrast in the formula"),
        ("y ~ x1 + [d + d:x1 ~ z + z:x1]", {}, {}, "interact=.*LinearIV"),
        ("y ~ x1 + [d + x2 ~ z + z2]", {}, {}, "LinearIV.*interact="),
        ("y ~ z", {}, {}, "LinearIV"),
        ("y ~ [t ~ z]", {"clusters": "g"}, {}, r"fit\(clusters="),
        ("y ~ [t ~ z]", {"missing": "raise"}, {}, "results.dropped"),
        ("y ~ [t ~ z]", {"wieghts": "w"}, {}, "Did you mean 'weights'"),
        ("y ~ [t ~ z]", {}, {"adjust": True}, "give it to from_formula"),
        ("y ~ [t ~ z]", {}, {"use_t": True}, "debiased=True"),
        ("y ~ [t ~ z]", {}, {"cov_type": "HC3"}, "close to HC3"),
        ("y ~ [t ~ z]", {}, {"cov_type": "cluster-crv3", "clusters": "g"}, "jackknife"),
        ("y ~ [t ~ z]", {}, {"cov_type": "conley"}, "cluster by region"),
        ("y ~ [t ~ z]", {}, {"clusters": "g", "cov_kwds": {"groups": "h"}}, "Give one of them"),
    ],
)
def test_what_is_absent_says_what_to_use(survey, formula, model, options, advice):
    contrast = patsy.Treatment(1)  # noqa: F841
    with pytest.raises(InputError, match=advice):
        MRLATE.from_formula(formula, survey, **model).fit(**options)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("C(k, spans_intercept=False)", "C(k)"),
        ("C(data=k)", "C(k)"),
        ("scale(poly(x1, 2))", "x1 + I(x1**2)"),
    ],
)
def test_formulaics_spellings(survey, term, plain):
    assert_same(fit(f"y ~ {term} + [t ~ z]", survey), fit(f"y ~ {plain} + [t ~ z]", survey))
