"""LinearIV against linearmodels, pyfixest and statsmodels."""

import itertools

import fereg
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMMCUE
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, InputError, LinearIV
from mrlate.inference._wild_draws import WEBB
from tests.helpers import assert_same, named, quiet

BLOCKS = {"OLS": "z", "one": "[p ~ z + z2]", "two": "[p + d ~ z + z2 + z3]"}
COVARIANCES = [
    {"cov_type": "unadjusted"},
    {"cov_type": "robust"},
    {"cov_type": "kernel", "bandwidth": 3},
    {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 5},
    {"cov_type": "clustered", "clusters": "g"},
    {"cov_type": "clustered", "clusters": ["g", "h"]},
]


@pytest.fixture
def data(survey):
    noise = np.random.default_rng(5).normal(size=(2, len(survey)))
    survey["z3"] = noise[0]
    survey["p"] = survey["z2"] + survey["z3"] + survey["x1"] + 0.3 * survey["y"] + noise[1]
    return survey


def fit(formula, data, weights=None, **options):
    return LinearIV.from_formula(formula, data, weights=weights).fit(**named(options))


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
@pytest.mark.parametrize("block", BLOCKS)
def test_it_equals_linearmodels(data, block, options):
    formula = f"y ~ 1 + x1 + x2 + {BLOCKS[block]}"
    if "clusters" in options:
        options = {**options, "clusters": data[options["clusters"]]}
    for weights, debiased in itertools.product([None, data["w"]], [False, True]):
        ours = fit(formula, data, weights, debiased=debiased, **options)
        theirs = IV2SLS.from_formula(formula, data, weights=weights).fit(
            debiased=debiased, **options
        )
        names = ours.params.index
        assert_allclose(ours.params, theirs.params[names], rtol=1e-8)
        assert_allclose(ours.cov, theirs.cov.loc[names, names], rtol=1e-7, atol=1e-12)
    assert_allclose(ours.resids, theirs.resids, atol=1e-9)
    assert ours.rsquared == pytest.approx(theirs.rsquared)
    assert_allclose(ours.predict(data[:5]), theirs.fitted_values[:5])


@pytest.mark.parametrize(
    ("vcov", "options"),
    [("iid", {"cov_type": "unadjusted"}), ("hetero", {}), ({"CRV1": "g"}, {"clusters": "g"})],
)
@pytest.mark.parametrize("block", ["OLS", "one"])
def test_it_equals_pyfixest_with_absorbed_effects(data, block, vcov, options):
    formula = {"OLS": "y ~ x1 + z | g + h", "one": "y ~ x1 | g + h | p ~ z + z2"}[block]
    ours, theirs = (
        fit(formula, data, "w", **options),
        pyfixest.feols(formula, data, vcov, weights="w"),
    )
    assert_allclose(ours.params, theirs.coef()[ours.params.index], rtol=1e-6)
    assert_allclose(ours.pvalues, theirs.pvalue()[ours.params.index], rtol=1e-4, atol=1e-12)
    assert_allclose(ours.std_errors, theirs.se()[ours.params.index], rtol=1e-6)


def test_two_endogenous_regressors_with_effects_equal_fereg(data):
    """pyfixest takes only one."""
    formula = "y ~ x1 | g + h | p + d ~ z + z2 + z3"
    ours, theirs = fit(formula, data, clusters="g"), fereg.feols(formula, data, {"CRV1": "g"})
    assert_allclose(ours.params, theirs.coef()[ours.params.index], rtol=1e-6)
    assert_allclose(ours.std_errors, theirs.se()[ours.params.index], rtol=1e-6)


def test_two_endogenous_regressors_with_effects_equal_their_dummies(data):
    ours = fit(f"y ~ x1 + {BLOCKS['two']} | g + k", data, "w")
    formula = f"y ~ 1 + x1 + C(g) + C(k) + {BLOCKS['two']}"
    theirs = IV2SLS.from_formula(formula, data, weights=data["w"]).fit(debiased=True)
    assert_allclose(ours.std_errors, theirs.std_errors[["x1", "p", "d"]], rtol=1e-7)


@pytest.mark.parametrize("endog", [[], ["p"], ["p", "d"]])
def test_the_constructor_has_linearmodels_order(data, endog):
    data = data.assign(const=1.0)
    parts = (
        data["y"],
        data[["const", "x1"]],
        *([data[endog], data[["z", "z2"]]] if endog else [None] * 2),
    )
    pd.testing.assert_series_equal(LinearIV(*parts).fit().params, IV2SLS(*parts).fit().params)


def test_a_category_or_a_product_may_be_endogenous(data):
    data["level"] = pd.cut(data["p"], [-np.inf, -1, 1, np.inf], labels=[*"abc"]).astype(str)
    for block in ("[level ~ z2 + z3 + I(z3**2)]", "[d + d:x1 ~ z + z:x1]"):
        formula = f"y ~ 1 + x1 + {block}"
        ours = quiet(fit, formula, data)
        dummies = pd.get_dummies(data["level"], dtype=float)[["b", "c"]]
        endog = dummies if "level" in block else data[["d"]].assign(dx=data["d"] * data["x1"])
        z = (
            data[["z2", "z3"]].assign(s=data["z3"] ** 2)
            if "level" in block
            else data[["z"]].assign(zx=data["z"] * data["x1"])
        )
        theirs = IV2SLS(data["y"], data.assign(const=1)[["const", "x1"]], endog, z).fit()
        assert_allclose(ours.std_errors, theirs.std_errors)
        assert_allclose(ours.predict(data=data[:4]), theirs.fitted_values[:4])


def test_the_wild_bootstrap_of_a_slope_equals_a_literal_one(data):
    data["g"] = data["g"] % 9
    ours = fit("y ~ x1 + z + x2 | k", data, cov_type="wild", clusters="g", reps=49, seed=3)

    def tstat(y):
        results = smf.ols("y ~ x1 + z + x2 + C(k)", data.assign(y=y))
        return results.fit(cov_type="cluster", cov_kwds={"groups": data["g"]}).tvalues["x2"]

    restricted = smf.ols("y ~ x1 + z + C(k)", data).fit()
    weights = WEBB[np.random.default_rng(3).integers(6, size=(49, 9))][:, data["g"]]
    draws = [tstat(restricted.fittedvalues + restricted.resid * each) for each in weights]
    assert ours.pvalues["x2"] == pytest.approx(
        (1 + np.sum(np.abs(draws) >= abs(tstat(data["y"])))) / 50
    )


def test_tests_with_two_endogenous_regressors(data):
    formula = f"y ~ 1 + x1 + {BLOCKS['two']}"
    ours = fit(formula, data)
    theirs = smf.ols("I(y - 0.1 * p - d) ~ x1 + z + z2 + z3", data).fit(cov_type="HC0")
    expected = theirs.wald_test("z, z2, z3", scalar=True).statistic
    assert ours.anderson_rubin_test([0.1, 1]).stat == pytest.approx(expected)
    cue = IVGMMCUE.from_formula(formula, data).fit(display=False).j_stat
    assert (ours.sargan.stat, ours.j_stat.df) == (pytest.approx(cue.stat, rel=0.05), 1)
    with pytest.raises(InputError, match="one endogenous regressor"):
        ours.anderson_rubin_set()
    twin = data.assign(q=data["p"] + np.random.default_rng(1).normal(size=len(data)))
    with pytest.warns(mrlate.InferenceWarning, match="weak for 'p', apart"):
        fit("y ~ [p + q ~ z2 + z3]", twin)
    with pytest.raises(InputError, match="2 endogenous regressors and only 1 instrument"):
        fit("y ~ [p + d ~ z]", data)


def test_dropping_a_binary_treatment_says_what_it_risks(data):
    with pytest.warns(mrlate.AssumptionWarning, match="MRLATE and ImputedIV"):
        assert fit("y ~ [t ~ z]", data).nobs == data["t"].count()
    assert "1 missing treatment: d" in str(fit("y ~ [d ~ z]", data.assign(d=data["d"][1:])))
    assert not fit("y ~ [p ~ z2]", data.assign(p=data["p"].mask(data["t"].isna()))).warnings


def test_ols_refuses_what_needs_instruments_and_joins_the_others(data):
    itt, late = (
        fit("y ~ x1 + z", data),
        MRLATE.from_formula("y ~ x1 + [t ~ z]", data).fit(**named()),
    )
    with pytest.raises(InputError, match="the model is OLS"):
        itt.first_stage  # noqa: B018
    both = mrlate.joint({"itt": itt, "late": late}, keep=["z", "t"], seed=1)
    assert_allclose(both.params, [itt.params["z"], late.params["t"]])
    assert_allclose(itt.tidy().loc[["z"]], late.reduced_form)
    twice = mrlate.joint({"a": itt, "b": fit("x2 ~ x1 + z", data)}, seed=1)
    stacked = pd.concat([data.assign(e=0), data.assign(e=1, y=data["x2"])])
    keywords = {"groups": stacked.index, "use_correction": False}
    theirs = smf.ols("y ~ 0 + C(e) + C(e):x1 + C(e):z", stacked).fit(
        cov_type="cluster", cov_kwds=keywords
    )
    assert twice.cov.loc["a: z", "b: z"] == pytest.approx(theirs.cov_params().iloc[-1, -2])


def test_few_treated_clusters_are_noticed(data):
    data["offer"] = 1.0 * (data["g"] < 3)
    with pytest.warns(mrlate.InferenceWarning, match="weigh so unequally"):
        fit("y ~ x1 + offer", data, clusters="g")


def test_the_leave_out_instrument_is_mrlates():
    cases = mrlate.simulate.judges(2000, courts=8, seed=1)
    formula = "y ~ [truth ~ leave_out(judge)] | court"
    assert_same(fit(formula, cases), MRLATE.from_formula(formula, cases).fit(**named()))
