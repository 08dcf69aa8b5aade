"""ValidatedIV against linearmodels, plain loops and a known truth."""

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate.iv._first_stage import IVData
from mrlate.linear._groups import Groups
from mrlate.linear._ridge import CrossFittedRidge
from mrlate.simulate import validated_treatment
from mrlate.validated import _estimator
from mrlate.validated._estimator import validation_sample
from tests import helpers
from tests.helpers import assert_same, quiet
from tests.validated import designs
from tests.validated.designs import DIFFERENTIAL, PLAIN, fit


@pytest.fixture(scope="module")
def data():
    data = validated_treatment(2000, probability=(0.2, 0.4), clusters=50, seed=1, **DIFFERENTIAL)
    row = data.index
    return data.assign(w=1 + row % 5, k=row % 7, h=row % 37, z2=data["z"] * (row % 2))


def peer(data, treatment, weights, cov_type="robust", **options):
    formula = f"y ~ 1 + x + C(k) + [{treatment} ~ z + z2]"
    if "clusters" in options:
        cov_type, options["clusters"] = "clustered", data[options["clusters"]]
    results = IV2SLS.from_formula(formula, data, weights=weights).fit(cov_type=cov_type, **options)
    return results.params[treatment], results.std_errors[treatment]


COVARIANCES = [
    {},
    {"debiased": True},
    {"cov_type": "unadjusted"},
    {"cov_type": "kernel", "bandwidth": 4},
    {"clusters": "cluster"},
    {"clusters": ["cluster", "h"]},
]
LONG = "y ~ x + C(k) + [d ~ z + z2]"


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
def test_with_every_row_checked_it_is_iv2sls(data, options):
    results = fit(
        data.eval("d = truth"), LONG, probability=None, weights="w", **helpers.named(options)
    )
    assert_allclose(helpers.numbers(results), peer(data, "truth", data["w"], **options), 1e-9)
    assert "this is 2SLS" in str(results)


@pytest.mark.parametrize("cov_type", ["clustered", "jackknife", "bootstrap", "wild"])
def test_with_every_row_checked_its_draws_and_effects_are_mrlates(data, cov_type):
    draws = {"reps": 99, "seed": 1} if cov_type in ("bootstrap", "wild") else {}
    options = {"cov_type": cov_type, "clusters": "cluster", "weights": "w", **draws}
    data, formula = data.eval("d = truth"), f"{PLAIN} | k + h"
    ours = fit(data, formula, probability=1, **options)
    theirs = helpers.fit(formula, data, adjust=True, checks=False, **helpers.named(options))
    assert_allclose(ours.tidy(), theirs.tidy(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
def test_it_is_iv2sls_on_the_corrected_treatment(data, options):
    results = fit(data, LONG, weights="w", checks=False, **helpers.named(options))
    design = results._design
    f = _estimator.predict(design, IVData(design).residualizer(), validation_sample(design))
    data = data.assign(corrected=f + ((data["d"] - f) / data["chance"]).fillna(0))
    assert_allclose(helpers.numbers(results), peer(data, "corrected", data["w"], **options), 1e-9)


def test_the_alternatives_and_the_error_rates(data):
    results, checked = fit(data, LONG, weights="w", cov_type="robust"), data.dropna()
    weights = checked["w"] / checked["chance"]
    table = results.alternatives()[["estimate", "std_error"]]
    assert_allclose(table.loc["IV on flag"], peer(data, "flag", data["w"]))
    assert_allclose(table.loc["IV on the checked rows"], peer(checked, "d", weights))
    for state, rate in enumerate(["false positive", "false negative"]):
        rows = checked[checked["d"] == state].eval("wrong = 1.0 * (flag != d)")
        mean = IV2SLS.from_formula("wrong ~ 1", rows, weights=weights[rows.index]).fit()
        expected = [*helpers.numbers(mean), len(rows)]
        assert_allclose(results.error_rates.loc["flag", rate], expected)


@pytest.mark.parametrize("folds", [60, 20, 4])
def test_each_fold_is_predicted_by_a_fit_without_it(folds):
    random = np.random.default_rng(0)
    x, truth, weights = random.normal(size=(60, 5)), random.random(60), random.uniform(1, 3, 60)
    groups, penalties = Groups.from_codes("", random.integers(folds, size=60)), np.arange(5.0)
    ridge = CrossFittedRidge(x, truth, weights, groups, penalties)
    for row, found in enumerate(ridge.predict(x, groups.codes)):
        others = x.T * weights * (groups.codes != groups.codes[row])
        expected = x[row] @ np.linalg.solve(others @ x + np.diag(penalties), others @ truth)
        assert found == pytest.approx(expected)


def test_row_order_units_and_the_proxys_coding_change_nothing(data):
    options = {"formula": f"{PLAIN} | k", "weights": "w", "clusters": "cluster"}
    results = fit(data, **options)
    changed = data.sample(frac=1, random_state=0).eval("flag = 2 - flag\nx = 1000 * x\nw = w / 7")
    assert_same(results, fit(changed.eval("y = y + 100 * k"), **options), 1e-8)
    assert_same(results, fit(data, checks=False, **options), 0)


def errors(design, reps):
    """The estimates' errors, and their standard errors."""
    found = []
    for seed in range(reps):
        data, options = design(seed)
        results = quiet(fit, data, checks=False, **helpers.named(options))
        found.append([results.params["d"] - data.attrs["effect"], results.std_errors["d"]])
    return np.transpose(found)


@pytest.mark.parametrize(
    "checks",
    [{"probability": (0.05, 0.25)}, {"probability": 0.2, "clusters": 250, "whole_clusters": True}],
    ids=["flagged rows more often", "whole clusters"],
)
def test_it_covers_when_the_errors_depend_on_the_outcome_and_the_instrument(checks):
    found, spreads = errors(lambda s: designs.simulated(s, 3000, **DIFFERENTIAL, **checks), 400)
    assert abs(found.mean()) < 3 * found.std() / 400**0.5
    assert 0.93 <= np.mean(np.abs(found) < 1.96 * spreads) <= 0.97


def test_it_is_right_where_iv_on_the_proxy_is_not():
    results = fit(validated_treatment(300_000, on_outcome=0.6, seed=1), checks=False)
    ours, proxy, _ = results.alternatives()["estimate"]
    assert abs(ours - 1) < 0.04
    assert abs(proxy - 1) > 0.25


@pytest.mark.parametrize("name", designs.WITHOUT_A_PROXY)
def test_a_useless_proxy_costs_nothing(name):
    def ratio(seed):
        data, options = designs.WITHOUT_A_PROXY[name](seed)
        ours, _, alone = quiet(fit, data, checks=False, **helpers.named(options)).alternatives()[
            "std_error"
        ]
        return ours / alone

    assert np.mean([ratio(seed) for seed in range(3)]) < 1.05


def test_the_set_covers_when_few_checks_make_the_first_stage_weak():
    design = {"probability": 0.04, "first_stage": 0.1, **DIFFERENTIAL}
    fits = [fit(validated_treatment(1000, seed=s, **design), checks=False) for s in range(200)]
    assert np.mean([results.anderson_rubin_test(1).pval > 0.05 for results in fits]) >= 0.93
    assert np.mean([results.anderson_rubin_test(1e9).pval > 0.05 for results in fits]) > 0.5


@pytest.mark.parametrize("options", [{}, {"clusters": "cluster"}], ids=str)
def test_the_set_inverts_the_test(data, options):
    results = fit(data, LONG, **options)
    ((lower, upper),) = results.anderson_rubin_set(0.9).intervals
    assert_allclose([results.anderson_rubin_test(end).pval for end in (lower, upper)], 0.1, 1e-6)


def test_with_every_row_checked_the_test_is_that_of_a_regression(data):
    results = fit(data.eval("d = truth"), probability=None, cov_type="robust")
    peer = IV2SLS.from_formula("I(y - 0.7 * truth) ~ 1 + x + z", data).fit()
    assert results.anderson_rubin_test(0.7).pval == pytest.approx(peer.pvalues["z"])


def test_the_plan_foresees_the_error_with_more_checks():
    data = validated_treatment(100_000, effect=3, probability=(0.02, 0.06), seed=1)
    chances = data["chance"], 4 * data["chance"], 1  # Each draw holds the checks before it.
    fits = [fit(designs.rechecked(data, chance, 1), checks=False) for chance in chances]
    plan = fits[0].plan_checks([each.n_checked for each in fits])["std_error"]
    assert_allclose(plan, [each.std_errors["d"] for each in fits], rtol=0.05)
