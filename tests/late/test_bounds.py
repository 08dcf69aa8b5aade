"""Bounds, bias and sensitivity: what holds when marks are wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrlate import InputError, MRLATEWarning, asymptotic_bias
from mrlate.datasets import load_401k
from mrlate.simulate import missing_treatment
from tests.helpers import fit, quiet
from tests.late.designs import misreported
from tests.replications.late import bias_tables


def test_the_reference_bounds():
    bounds = fit("nettfa ~ [p401k ~ e401k]", load_401k()).bounds()
    assert_allclose([bounds.lower, bounds.upper], [18.858, 26.771], atol=5e-4)
    assert bounds.confidence_set.lower < bounds.lower < bounds.upper < bounds.confidence_set.upper
    assert "misreporting may depend on the outcome" in str(bounds)


@pytest.mark.parametrize("seed", range(3))
def test_the_ends_come_from_a_table_of_bins_and_states(seed):
    data = misreported(seed, 3000, 0.15, 1)
    cells = pd.crosstab(
        [pd.qcut(data["y"], 3), data["t"].fillna(2)], data["z"], normalize="columns"
    )
    distance = (cells[1] - cells[0]).abs().sum() / 2
    means = data.assign(t=data["t"] == 1).groupby("z")[["y", "t"]].mean().diff().iloc[1]
    itt = means["y"] * np.sign(means["t"])
    assert_allclose(list(quiet(fit, "y ~ [t ~ z]", data).bounds()), [itt, itt / distance])


def test_the_share_of_compliers_is_at_most_one(survey):
    """Under full compliance the sampling error must not be allowed to push it past 1."""
    results = fit("y ~ [t ~ z]", survey.assign(t=survey["z"], y=survey["y"] + 3 * survey["z"]))
    interval = results.bounds().confidence_set
    assert_allclose([interval.lower, interval.upper], results.conf_int().iloc[0], atol=0.005)


@pytest.mark.parametrize(("wrong", "differential"), [(0, 0), (0.1, 0), (0.15, 1), (0.15, -1)])
def test_the_interval_covers(wrong, differential):
    samples = (misreported(seed, 2000, wrong, differential) for seed in range(80))
    fits = (fit("y ~ [t ~ z]", data, checks=False) for data in samples)
    assert np.mean([1 in results.bounds().confidence_set for results in fits]) >= 0.93


def test_the_coding_of_the_instrument_and_the_sign_of_the_outcome(survey):
    def bounds(formula):
        return list(fit(formula, survey, weights="w", clusters="g").bounds())

    expected = bounds("y ~ x1 + [t ~ z] | k")
    assert_allclose(bounds("y ~ x1 + C(k) + [t ~ I(3 - 5 * z)]"), expected)
    assert_allclose(bounds("I(-y) ~ x1 + [t ~ z] | k"), np.negative(expected[::-1]))


def test_corollary_3_caps_the_bounds_at_the_estimate():
    results = fit("y ~ [t ~ z]", misreported(1, 20_000, wrong=0))
    assert results.bounds(nondifferential=True).upper == pytest.approx(results.params["t"])
    assert results.bounds().upper > results.params["t"]
    capped = results.bounds(nondifferential=True).confidence_set.upper
    assert capped == pytest.approx(results.conf_int(0.975).iloc[0, 1], abs=0.003)


def test_bounds_need_a_binary_instrument(survey):
    with pytest.raises(InputError, match="two values"):
        fit("y ~ [t ~ z2]", survey).bounds()


def test_tables_1_a6_and_a7():
    for ours, paper in bias_tables().values():
        assert_allclose(ours, paper, atol=0.00051)


def test_the_bias_formula_and_sensitivity_agree_with_a_simulation():
    rates = {"p1a": 0.6, "p0a": 0.1, "p1b": 0.05, "p0b": 0.9}
    data = missing_treatment(400_000, first_stage=-3, seed=1, **rates)
    with pytest.warns(MRLATEWarning, match="answers may be wrong, report the misreporting bounds"):
        results = fit("y ~ [t_a + t_b ~ z]", data)
    bias = asymptotic_bias(**rates, r=1).iloc[0]
    assert results.params["t_a"] - 1 == pytest.approx(bias["mrlate"], abs=0.03)
    assert quiet(fit, "y ~ [t_a ~ z]", data).params["t_a"] - 1 == pytest.approx(
        bias["iv"], abs=0.05
    )
    corrected = results.sensitivity(**rates).iloc[0]
    assert corrected["lower"] < 1 < corrected["upper"] < results.conf_int().iloc[0, 0]


def test_impossible_rates_are_refused(survey):
    with pytest.raises(InputError, match="must exceed"):
        quiet(fit("y ~ [t ~ z]", survey).sensitivity, p1a=0.1, p0a=0.2)
    with pytest.raises(InputError, match="probability"):
        asymptotic_bias(p1a=90, p0b=0.9)
