"""Missingness that depends on a covariate: the test that detects it, and the repair."""

from functools import partial

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import InputError
from mrlate.simulate import monte_carlo
from tests.helpers import assert_same, fit, quiet, stacked, textbook
from tests.late.designs import covariate

FORMULA = "y ~ x + [t ~ z]"


def test_the_estimates_are_two_iv_regressions(survey):
    results = textbook("y ~ x1 + [t ~ z]", survey, interact="x2", weights="w")
    data = survey.assign(c=survey["x2"] - np.average(survey["x2"], weights=survey["w"]))
    data["net"] = IV2SLS.from_formula("z ~ 1 + x1 + x2", data, weights=data["w"]).fit().resids
    sides = []
    for mark in ("t_a", "t_b"):
        formula = f"I(y * {mark}) ~ 1 + x1 + x2 + [{mark} + {mark}:c ~ net + net:c]"
        sides.append(IV2SLS.from_formula(formula, data, weights=data["w"]).fit().params.iloc[-2:])
    assert_allclose(results.params, sides[0].to_numpy() - sides[1].to_numpy())
    assert results.params.index.tolist() == ["t", "t:x2"]


@pytest.mark.parametrize("effects", ["", "| k"])
def test_the_error_is_the_derivative_in_each_clusters_weight(survey, effects):
    model = {"formula": f"y ~ x1 + [t ~ z] {effects}", "data": survey, "interact": "x2"}

    def nudged(cluster, step):
        weights = survey["w"] * (1 + step * (survey["h"] == cluster))
        return textbook(**model, weights=weights, cov_type="none").params.to_numpy()

    influence = np.array([nudged(h, 1e-4) - nudged(h, -1e-4) for h in range(35)]) / 2e-4
    results = textbook(**model, weights="w", clusters="h", debiased=False)
    assert_allclose(results.cov, influence.T @ influence, rtol=1e-5)


def test_absorbed_equals_dummies(survey):
    absorbed = textbook("y ~ [t ~ z] | h", survey, interact="C(k)")
    assert_same(
        absorbed, textbook("y ~ C(h) + [t ~ z]", survey, interact="C(k)", debiased=True), 1e-7
    )


@pytest.mark.parametrize("assignment", [0, 0.2])
def test_it_removes_the_bias_and_covers(assignment):
    table = monte_carlo(
        partial(covariate, n=4000, assignment=assignment, slope=0.5),
        {
            name: partial(textbook, FORMULA, interact=terms, checks=False)
            for name, terms in {"plain": None, "interact": "x"}.items()
        },
        {"t": 1.0, "t:x": 0.5},
        reps=300,
        seed=1,
    )
    assert table.loc[("plain", "t"), "bias"] > 0.6
    assert (table.loc["interact", "bias"].abs() < 0.04).all()
    assert table.loc["interact", "coverage"].between(0.92, 0.98).all()


def test_the_balance_test_is_mrlate_on_each_control(survey):
    test = textbook("y ~ x1 + x2 + [t ~ z]", survey, weights="w", clusters="g").balance_test()
    for name in ("x1", "x2"):
        theirs = stacked(survey, ["x1", "x2"], ["z"], weights="w", clusters="g", outcome=name)
        assert_allclose(test.table.loc[name, ["estimate", "std_error"]], theirs)
    assert test.df == 2


def test_the_balance_test_has_size_and_power():
    def rejections(selection, reps):
        samples = (covariate(seed, 4000, selection) for seed in range(reps))
        return np.mean(
            [fit(FORMULA, data, checks=False).balance_test().pval < 0.05 for data in samples]
        )

    assert 0.02 < rejections(0, 300) < 0.08
    assert rejections(0.8, 20) == 1
    advice = quiet(fit, FORMULA, covariate(0)).balance_test().advice
    assert "Refit with 'x' in interact=" in advice


def test_nothing_is_tested_where_balance_holds_by_construction(survey):
    for results in (fit("y ~ x1 + [d ~ z]", survey), fit("y ~ [t ~ z]", survey, interact="x1")):
        assert results.balance_test().pval == 1
        assert "nothing to test" in results.balance_test().advice


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fit("y ~ [t ~ z]", d).balance_test(), "has none"),
        (lambda d: fit("y ~ [t ~ z]", d, interact="x1", cov_type="unadjusted"), "heteroskedastic"),
        (lambda d: fit("y ~ [t ~ z]", d, interact="x1").bounds(), "interact="),
        (lambda d: fit("y ~ [t ~ z]", d, interact="x1").anderson_rubin_set(), "interact="),
        (lambda d: fit("y ~ [t ~ z]", d, interact="x1 + I(2 * x1)"), "collinear"),
        (lambda d: fit("y ~ [t ~ z]", d, interact=True), "takes terms"),
    ],
)
def test_what_cannot_be_done_is_explained(survey, call, message):
    with pytest.raises(InputError, match=message):
        quiet(call, survey)
