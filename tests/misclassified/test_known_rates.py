"""Rates that are known, the interval for 1 − α₀ − α₁, and the θ estimates."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import InputError, MRLATEWarning
from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified.designs import PLAIN, fit
from tests.misclassified.test_reference import SAMPLE, mixture_exists


def thetas(data):
    """Solve the paper's three linear equations, in raw moments."""
    y, t, z = data[["y", "t", "z"]].to_numpy(float).T
    y, z = y - y.mean(), z - z.mean()
    rows = [[t, 0 * t, 0 * t], [2 * y * t, -t, 0 * t], [3 * y**2 * t, -3 * y * t, t]]
    return np.linalg.solve(np.array(rows) @ z, np.array([y, y**2, y**3]) @ z)


@pytest.mark.parametrize(
    ("pair", "name"),
    [
        ((0, None), "no_false_positives"),
        ([None, 0.0], "no_false_negatives"),
        ((None, None), "free"),
    ],
)
def test_a_pair_equals_its_name(pair, name):
    assert str(quiet(fit, PLAIN, SAMPLE, rates=pair)) == str(quiet(fit, PLAIN, SAMPLE, rates=name))


def test_the_thetas_and_the_estimates_that_they_give():
    theta1, theta2, _ = expected = thetas(SAMPLE)
    assert_allclose(fit(PLAIN, SAMPLE).theta["estimate"], expected)
    difference = 1 - theta2 / theta1**2  # α₁ − α₀
    for rates, (alpha0, alpha1) in {
        (0.05, None): (0.05, 0.05 + difference),
        (None, 0.1): (0.1 - difference, 0.1),
        (0.08, 0.1): (0.08, 0.1),
    }.items():
        results = fit(PLAIN, SAMPLE, rates=rates)
        assert_allclose(results.params, [theta1 * (1 - alpha0 - alpha1), alpha0, alpha1])
        assert results.signal()["estimate"] == pytest.approx(1 - alpha0 - alpha1)
        assert results.theta["estimate"].iloc[1] == pytest.approx(theta1**2 * (1 + alpha0 - alpha1))
    one_sided = [difference, theta1 * (1 - difference), theta1 * (1 + difference)]
    assert_allclose(fit(PLAIN, SAMPLE).second_moments["estimate"], one_sided)


def test_the_errors_of_the_thetas_are_a_jackknifes():
    rows = SAMPLE.index % 200
    draws = np.array([thetas(SAMPLE[rows != g]) for g in range(200)])
    ours = fit(PLAIN, SAMPLE, clusters=rows).theta["std_error"]
    assert_allclose(ours, draws.std(axis=0) * np.sqrt(199), rtol=0.02)


@pytest.mark.parametrize("identify", ["moments", "exogenous"])
@pytest.mark.parametrize("rates", [(0.0512, None), (None, 0.2013)])
def test_the_truth_is_recovered_between_the_grids_points(identify, rates):
    design = {"alpha0": 0.0512, "alpha1": 0.2013, "correlation": 0.5 * (identify == "moments")}
    data = misclassified_treatment(40_000, effect=-2, seed=1, **design)
    results = pickle.loads(pickle.dumps(fit(PLAIN, data, identify=identify, rates=rates)))
    truth, ends = [-2, 0.0512, 0.2013], results.conf_int()
    assert_allclose(results.params, truth, atol=0.02, rtol=0.02)
    assert ((ends["lower"] <= truth) & (truth <= ends["upper"])).all()
    fixed = "alpha0" if rates[0] else "alpha1"
    assert {*ends.loc[fixed], *results.rate_region().points[fixed]} == {rates[0] or rates[1]}
    assert (0.0512, 0.2013) in results.rate_region()
    assert (0.05, 0.2) not in results.rate_region()


def test_the_bounds_with_a_known_rate():
    results = fit(PLAIN, SAMPLE, identify="bounds", rates=(0.05, None))
    iv, high = results.iv["estimate"], SAMPLE.groupby("z")["t"].mean().max()
    assert_allclose(list(results.bounds(nondifferential=False)), [iv * (high - 0.05), iv * 0.95])
    edge = results.bounds().table.loc["alpha1", "upper"]
    assert mixture_exists(SAMPLE, 0.05, 0.999 * edge)
    assert not mixture_exists(SAMPLE, 0.05, 1.001 * edge)
    assert_allclose(list(results.bounds()), [iv * (0.95 - edge), iv * 0.95])


@pytest.mark.parametrize("cov_type", ["robust", "none"])
def test_a_true_rate_on_the_edge_of_the_identified_set_still_gives_bounds(cov_type):
    for seed in range(8):
        data = misclassified_treatment(effect=1, take_up=(0, 0.7), seed=seed)
        bounds = fit(PLAIN, data, identify="bounds", rates=(0.1, None), cov_type=cov_type).bounds()
        assert bounds.lower < bounds.upper
        assert cov_type == "none" or 1 in bounds.confidence_set


@pytest.mark.parametrize("outcome", ["y", "I(y > 1)"])
def test_with_both_rates_the_effect_is_a_multiple_of_iv(outcome):
    results = fit(f"{outcome} ~ [t ~ z]", SAMPLE, rates=(0.1, 0.1))
    shown = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(results.tidy().loc["t", shown], 0.8 * results.iv[shown])
    assert_allclose(results.signal(), 0.8)
    assert "GMM estimate" not in results.plot().get_legend_handles_labels()[1]


@pytest.mark.parametrize("cov_type", ["robust", "none"])
@pytest.mark.parametrize("rates", [(0.4, None), (None, 0.99), (0.4, 0.1)])
def test_rates_that_the_data_contradict(rates, cov_type):
    with pytest.warns(MRLATEWarning, match="contradict the known rates"):
        results = fit(PLAIN, SAMPLE, rates=rates, cov_type=cov_type)
    assert np.isnan(list(results.bounds())).all()
    assert "empty" in str(results)


def test_known_rates_that_the_higher_moments_reject():
    data = misclassified_treatment(5000, effect=2, seed=1)
    with pytest.warns(MRLATEWarning, match="test rejects all the rates"):
        fit(PLAIN, data, rates=(0, 0))


def test_the_interval_for_the_signal_is_the_regions_range():
    results = fit(PLAIN, SAMPLE)
    sums = results.rate_region(0.9).points.sum(axis=1)
    assert_allclose(results.signal(0.9)[1:], [1 - sums.max(), 1 - sums.min()])


@pytest.mark.parametrize(
    "rates",
    [0.05, (0.05,), (5, None), (np.nan, None), (0.6, 0.5), {"alpha0": 0.1}, "none"],
    ids=str,
)
def test_bad_rates(rates):
    with pytest.raises(InputError, match=r"rates|alpha0"):
        fit(PLAIN, SAMPLE, rates=rates)
