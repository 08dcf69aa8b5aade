"""MR-LATE against linearmodels, pyfixest and stored reference numbers."""

import numpy as np
import pyfixest
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import MRLATE
from mrlate.datasets import load_401k
from tests.helpers import assert_same, fit, numbers, quiet, stacked, textbook

COVARIANCES = [
    {"cov_type": "unadjusted"},
    {"cov_type": "robust"},
    {"cov_type": "clustered", "clusters": ["g"]},
    {"cov_type": "clustered", "clusters": ["g", "h"]},
    {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": 7},
    {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 7},
    {"cov_type": "kernel", "kernel": "qs", "bandwidth": 7},
    {"cov_type": "kernel", "bandwidth": 0},
]


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("instruments", ["z", "z + z2"])
def test_with_nothing_missing_it_is_iv2sls(survey, options, debiased, weights, instruments):
    formula = f"y ~ 1 + x1 + x2 + [d ~ {instruments}]"
    ours = fit(formula, survey, weights=weights, debiased=debiased, **options)
    if "clusters" in options:
        options = {**options, "clusters": survey[options["clusters"]]}
    model = IV2SLS.from_formula(formula, survey, weights=weights and survey[weights])
    theirs = model.fit(debiased=debiased, **options)
    assert_allclose(numbers(ours), [theirs.params["d"], theirs.std_errors["d"]], rtol=1e-8)
    assert ours.df_resid == theirs.df_resid
    if "clusters" not in options:
        assert_allclose(ours.conf_int().loc["d"], theirs.conf_int().loc["d"], rtol=1e-8)
        assert_allclose(ours.pvalues["d"], theirs.pvalues["d"], rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
def test_with_missing_treatment_it_is_the_stacked_system(survey, weights, clusters, instruments):
    formula = f"y ~ x1 + x2 | t_a + t_b ~ {' + '.join(instruments)}"
    ours = textbook(formula, survey, weights=weights, clusters=clusters)
    theirs = stacked(survey, ["x1", "x2"], instruments, weights=weights, clusters=clusters)
    assert_allclose(numbers(ours), theirs, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "clusters", "expected"),
    [
        ("1 + inc + age + marr + fsize + [p401k ~ e401k]", None, (8.405474, 2.212064)),
        ("1 + inc + [agreement(p401k, pira) ~ e401k]", None, (58.839191, 3.296608)),
        ("1 + inc + [agreement(p401k, pira) ~ e401k + pira]", "age", (58.104174, 3.386306)),
    ],
)
def test_reference_numbers(formula, clusters, expected):
    results = quiet(textbook, f"nettfa ~ {formula}", load_401k(), clusters=clusters)
    assert_allclose(numbers(results), expected, atol=5e-7, rtol=0)


def test_each_equation_and_first_stage_is_an_iv2sls(survey):
    results = textbook("y ~ x1 + [t ~ z + z2]", survey, clusters="g")
    for side, mark in {"treated": "t_a", "untreated": "t_b"}.items():
        model = IV2SLS.from_formula(f"I(y * {mark}) ~ 1 + x1 + [{mark} ~ z + z2]", survey)
        theirs = model.fit(cov_type="clustered", clusters=survey["g"])
        ours, stage = results.equations.loc[side], theirs.first_stage.individual[mark]
        assert_allclose(ours[:2], [theirs.params[mark], theirs.std_errors[mark]])
        assert_allclose(results.first_stage.loc[side, "std_error"], stage.std_errors[["z", "z2"]])
        wald = stage.wald_test(formula="z = 0, z2 = 0").stat
        assert_allclose(results.first_stage.loc[side, "f_stat"], wald / 2)


def test_alternatives_are_the_regressions_that_they_name(survey):
    table = textbook("y ~ x1 + [t ~ z]", survey, weights="w").alternatives()
    complete, filled = survey.dropna(), survey.fillna({"t": 0})
    for name, formula, data in [
        ("OLS, complete cases", "y ~ 1 + x1 + t", complete),
        ("IV, complete cases", "y ~ 1 + x1 + [t ~ z]", complete),
        ("IV, unknown as untreated", "y ~ 1 + x1 + [t ~ z]", filled),
    ]:
        theirs = IV2SLS.from_formula(formula, data, weights=data["w"]).fit()
        expected = theirs.params["t"], theirs.std_errors["t"], len(data)
        assert_allclose(table.loc[name, ["estimate", "std_error", "nobs"]], expected)


@pytest.mark.parametrize("convert", [lambda part: part, lambda part: part.to_numpy()])
def test_the_array_constructor_takes_the_arguments_of_iv2sls(survey, convert):
    exog = survey.assign(const=1)[["const", "x1"]]
    expected = fit("y ~ x1 + [t ~ z]", survey, weights="w")
    for endog in (survey["t"], survey[["t_a", "t_b"]]):
        parts = map(convert, (survey["y"], exog, endog, survey[["z"]]))
        assert_same(MRLATE(*parts, weights=convert(survey["w"])).fit(), expected)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["g", "g + h", "g + h + k", "g^k + h"])
@pytest.mark.parametrize(
    ("options", "vcov"),
    [
        ({"cov_type": "unadjusted"}, "iid"),
        ({}, "hetero"),
        ({"clusters": "g"}, {"CRV1": "g"}),
        ({"clusters": "age"}, {"CRV1": "age"}),
        ({"clusters": ["g", "age"]}, {"CRV1": "g+age"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*singleton")
def test_with_effects_and_nothing_missing_it_is_pyfixest(survey, weights, effects, options, vcov):
    formula = f"y ~ x1 + x2 | {effects} | d ~ z"
    ours = quiet(textbook, formula, survey, weights=weights, **options)
    theirs = pyfixest.feols(formula, survey, weights=weights, vcov=vcov, fixef_rm="singleton")
    assert ours.nobs == theirs._N
    assert_allclose(numbers(ours), [theirs.coef()["d"], theirs.se()["d"]], rtol=1e-5)
    assert_allclose(ours.conf_int().loc["d"], theirs.confint().loc["d"], rtol=1e-4, atol=1e-5)


def test_the_wald_test_is_that_of_linearmodels(survey):
    formula = "y ~ 1 + x1 + [d ~ z]"
    theirs = IV2SLS.from_formula(formula, survey).fit().wald_test(formula="d = 0.5")
    results = textbook(formula, survey)
    for ours in (results.wald_test("d = 0.5"), results.wald_test(np.eye(1), [0.5])):
        assert_allclose([ours.stat, ours.pval], [theirs.stat, theirs.pval])
