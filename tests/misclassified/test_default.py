"""With no identify=, the intervals are the bounds', and an estimate may stand beside them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATEWarning
from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified import designs
from tests.misclassified.designs import PLAIN, fit

DATA = misclassified_treatment(3000, effect=2, seed=1)


def default(data, formula=PLAIN, **options):
    return fit(formula, data, identify=None, **options)


def text(results):
    return " ".join(str(results).split())


@pytest.mark.parametrize("rates", ["free", "equal", (0.1, None)], ids=str)
def test_the_intervals_are_the_bounds_and_the_estimates_are_gmms(rates):
    results = default(DATA, rates=rates)
    bounds, moments = (fit(PLAIN, DATA, identify=i, rates=rates) for i in ("bounds", "moments"))
    assert_allclose(results.conf_int(), bounds.conf_int())
    assert_allclose(results.conf_int(0.8), bounds.conf_int(0.8))
    assert_allclose(results.rate_region().points, bounds.rate_region().points)
    assert results.test_rates().pval == bounds.test_rates().pval
    assert_allclose(results.params, moments.params)
    for method in ("gmm", "hybrid"):
        assert_allclose(results.conf_int(method=method), moments.conf_int(method=method))


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 20, "seed": 1}])
def test_no_error_or_p_value_rests_on_the_higher_moments(options):
    fitted = default(DATA, **options)
    for results in (fitted, pickle.loads(pickle.dumps(fitted.remove_data()))):
        assert results.tidy().notna().sum().tolist() == [3, 0, 0, 0, 3, 3]
        assert results.std_errors.isna().all()
        assert results.pvalues.isna().all()
        assert "GMM rests on higher moments" in text(results)
        assert "No standard error exists" not in text(results)
        table = mrlate.compare({"A": results})
        assert table.tidy()["pvalue"].iloc[0] == results.iv["pvalue"]
        cells = table.as_frame()["A"]
        assert cells.iloc[2] == "[{:.3f}, {:.3f}]".format(*results.conf_int().iloc[0])
        assert cells["GMM estimate"] == "by higher moments"


def test_the_percentiles_of_gmms_draws_can_be_asked_for():
    draws = {"cov_type": "bootstrap", "reps": 20, "seed": 1}
    ours, named = default(DATA, **draws), fit(PLAIN, DATA, **draws)
    assert_allclose(ours.conf_int(method="percentile"), named.conf_int(method="percentile"))


@pytest.mark.parametrize("name", designs.OUTCOMES)
def test_the_interval_covers_the_effect_on_compliers(name):
    data = designs.OUTCOMES[name](1, 20_000)
    results = default(data, reps=500)
    lower, upper = results.conf_int().loc["t"]
    assert lower < data["effect"].mean() < upper
    assert not results.params["t"] < lower
    assert not results.params["t"] > upper


@pytest.mark.parametrize("checks", [False, True])
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("Count", "looks like a count"),
        ("Censored", "at its lowest value"),
        ("0/1", "is binary"),
        ("Lognormal", "test rejects the higher moments"),
        ("The paper's, β = 0.3", "outside its interval"),
    ],
)
def test_an_estimate_that_the_data_speak_against_is_withheld(name, reason, checks):
    results = default(designs.OUTCOMES[name](1, 5000), reps=500, checks=checks)
    assert results.params.isna().all()
    assert results.conf_int(method="gmm").isna().all(axis=None)
    assert "There is no GMM estimate. The" in text(results)
    assert reason in text(results)
    assert mrlate.compare({"A": results}).as_frame().loc["GMM estimate", "A"] == "none"


def test_with_both_rates_known_the_effect_has_an_error():
    results = default(DATA, rates=(0.1, 0.1))
    shown = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(results.tidy().loc["t", shown], 0.8 * results.iv[shown])


@pytest.mark.parametrize("size", [2, 21])
def test_many_controls_leave_only_the_first_stage(size):
    data, formula = designs.small_groups(1, size), f"{PLAIN} | g"
    results = default(data, formula, reps=500)
    with pytest.warns(MRLATEWarning, match="The controls and effects use"):
        named = fit(formula, data, identify="bounds", reps=500)
    assert results.conf_int().loc["t", "lower"] < 10 < named.conf_int().loc["t", "lower"]
    safe = named.bounds(nondifferential=False)
    assert_allclose(results.conf_int().loc["t"], np.ravel(safe.confidence_set.intervals))
    assert (list(results.bounds()), results.bounds().assumptions) == (list(safe), safe.assumptions)
    assert "Non-differential" not in text(results)
    assert len(results.plot().lines) == len(named.plot().lines) - 1


def test_known_rates_are_still_checked():
    results = quiet(default, DATA, rates=(0.4, None))
    assert [warning.code for warning in results.warnings] == ["rates-contradicted"]
    assert results.params.isna().all()
