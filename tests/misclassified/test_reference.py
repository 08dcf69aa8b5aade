"""Against the authors' R package mbereg, closed forms, a linear programme and a known truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import linprog

from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified import designs
from tests.misclassified.designs import fit

SAMPLE = pd.read_csv(Path(__file__).parents[1] / "fixtures" / "misclassified_sample.csv")
FORMULA = "y ~ [t ~ z]"


@pytest.mark.parametrize(
    ("identify", "params", "errors"),
    [
        ("moments", [1.941816, 0.091573, 0.120864], [0.178884, 0.034231, 0.052906]),
        ("exogenous", [2.229810, 0.039007, 0.056626], [0.079544, 0.019556, 0.021953]),
    ],
)
def test_the_estimates_of_mbereg(identify, params, errors):
    results = fit(FORMULA, SAMPLE, identify=identify, cov_type="robust")
    assert_allclose(results.params, params, atol=5e-7)
    assert_allclose(results.std_errors * np.sqrt(1000 / 999), errors, atol=5e-7)


def test_the_test_and_the_interval_of_mbereg():
    results = fit(FORMULA, SAMPLE, statistic="paper", cov_type="robust")
    points = [(0, 0), (0.05, 0.05), (0.1, 0.1), (0, 0.15), (0.2, 0.2)]
    pvalues = [results.test_rates(*point).pval for point in points]
    assert_allclose(pvalues, [0.021, 0.428, 0.476, 0.020, 0], atol=0.03)
    assert_allclose(results.conf_int().loc["t"], [1.63, 2.75], atol=0.02)


@pytest.mark.parametrize(
    "options", [{"cov_type": "robust"}, {"cov_type": "unadjusted"}, {"debiased": True}], ids=str
)
def test_iv_is_that_of_linearmodels(survey, options):
    formula = "y ~ 1 + x1 + [t_a ~ z + I(z * k)]"
    ours = quiet(fit, formula, survey, weights="w", **options)
    theirs = IV2SLS.from_formula(formula, survey, weights=survey["w"]).fit(**options)
    assert_allclose(ours.iv[:2], [theirs.params["t_a"], theirs.std_errors["t_a"]])


@pytest.mark.parametrize("sign", [1, -1])
def test_corollaries_2_1_and_2_2(sign):
    data = SAMPLE.assign(z=sign * SAMPLE["z"])
    means = data.groupby("z").mean()
    iv, low, high = means["y"].diff().iloc[1] / means["t"].diff().iloc[1], *sorted(means["t"])
    for rates, factor in {
        "free": high - low,
        "no_false_positives": high,
        "no_false_negatives": 1 - low,
        "equal": 1 - 2 * min(low, 1 - high),
    }.items():
        bounds = fit(FORMULA, data, identify="bounds", rates=rates).bounds(nondifferential=False)
        assert_allclose(list(bounds), [factor * iv, iv])


def test_equal_rates_are_bounded_by_the_arm_that_reports_most_alike():
    shares = SAMPLE.groupby("z")["t"].mean()
    bounds = fit(FORMULA, SAMPLE, identify="bounds", rates="equal").bounds(nondifferential=False)
    largest = min(shares.min(), 1 - shares.max())
    assert_allclose(bounds.table.loc[["alpha0", "alpha1"], "upper"], largest)


def test_with_few_clusters_the_simulated_normals_are_t():
    results = quiet(fit, FORMULA, SAMPLE, clusters=SAMPLE.index % 5, debiased=True)
    assert stats.kstest(results._test()._normals[0], stats.t(4).cdf).pvalue > 0.01


def mixture_exists(data, alpha0, alpha1):
    """Can each row be given a chance of true treatment that fits the rates and equal means?"""
    for _, rows in data.groupby("z"):
        t, y = rows["t"].to_numpy(float), rows["y"].to_numpy(float)
        # Among the truly treated, the share 1 − α₁ of the mass and of the outcomes reports 1.
        treated, untreated = t - (1 - alpha1), t - alpha0
        matrix = [treated, treated * y, untreated, untreated * y]
        target = [0, 0, untreated.sum(), untreated @ y]
        if not linprog(np.zeros(len(t)), A_eq=matrix, b_eq=target, bounds=(0, 1)).success:
            return False
    return True


@pytest.mark.parametrize("rounded", [False, True])
def test_theorem_2_2_is_a_linear_programme_for_any_discrete_instrument(rounded):
    arms = [(0.15, 0.85), (0.4, 0.6)]
    parts = [misclassified_treatment(300, effect=2, take_up=arm, seed=1) for arm in arms]
    data = pd.concat([parts[0], parts[1].assign(z=parts[1]["z"] + 2)])
    data["y"] = data["y"].round() if rounded else data["y"]
    results = fit("y ~ [t ~ C(z)]", data, identify="bounds")
    table = results.bounds().table
    for edge in np.diag(table["upper"].iloc[1:]):
        assert mixture_exists(data, *0.999 * edge)
        assert not mixture_exists(data, *1.001 * edge)
    total = 1 - table.loc["t", "lower"] / table.loc["t", "upper"]
    splits = [np.array([1 - share, share]) for share in np.linspace(0, 1, 41)]
    assert any(mixture_exists(data, *0.97 * total * split) for split in splits)
    assert not any(mixture_exists(data, *1.001 * total * split) for split in splits)


@pytest.mark.parametrize("identify", ["moments", "exogenous"])
@pytest.mark.parametrize(
    ("rates", "alpha0", "alpha1"),
    [
        ("free", 0.1, 0.2),
        ("no_false_positives", 0, 0.2),
        ("no_false_negatives", 0.1, 0),
        ("equal", 0.15, 0.15),
    ],
)
def test_the_truth_is_recovered(identify, rates, alpha0, alpha1):
    correlation = 0.5 * (identify == "moments")
    data = misclassified_treatment(
        100_000, effect=-2, alpha0=alpha0, alpha1=alpha1, correlation=correlation, seed=1
    )
    results = fit(FORMULA, data, identify=identify, rates=rates, cov_type="none")
    assert_allclose(results.params, [-2, alpha0, alpha1], atol=0.015, rtol=0.02)
    assert results.rate_difference == pytest.approx(alpha1 - alpha0, abs=0.015)


@pytest.mark.parametrize("design", designs.CASES)
def test_the_interval_and_the_test_cover(design):
    fits = [quiet(design, seed) for seed in range(20)]
    intervals = np.array([results.conf_int().loc["t"] - truth for results, truth in fits])
    assert np.sum((intervals[:, 0] <= 0) & (intervals[:, 1] >= 0)) >= 19
    assert sum(results.test_rates(0.1, 0.15).pval >= 0.05 for results, _ in fits) >= 17


def test_a_region_smaller_than_the_grid_is_found():
    results, truth = designs.large(1)
    lower, upper = results.conf_int().loc["t"]
    assert truth - 0.2 < lower < truth < upper < truth + 0.2
    assert results.rate_region().step < 0.001
