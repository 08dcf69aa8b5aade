import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mrlate
from mrlate import InputError, MRLATEWarning
from mrlate.datasets import load_401k
from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified.designs import fit

FORMULA = "y ~ [t ~ z]"
DATA = misclassified_treatment(effect=2, clusters=50, seed=2)


@settings(max_examples=10)
@given(st.integers(-8, 8), st.floats(-1e4, 1e4), st.integers(0, 100))
def test_location_units_and_row_order_change_nothing(power, shift, seed):
    expected, unit = fit(FORMULA, DATA), 10.0**power
    moved = DATA.assign(y=(DATA["y"] + shift) * unit, z=5 * DATA["z"] + 2)
    results = fit(FORMULA, moved.sample(frac=1, random_state=seed))
    units = np.array([[unit], [1], [1]])
    assert_allclose(results.conf_int() / units, expected.conf_int(), rtol=1e-7)
    assert_allclose(results.bounds().table / units, expected.bounds().table, rtol=1e-6)
    assert results.test_rates(0.1, 0.05).stat == pytest.approx(expected.test_rates(0.1, 0.05).stat)


def test_the_papers_statistic_depends_on_location():
    shifted = (fit(FORMULA, DATA.assign(y=DATA["y"] + c), statistic="paper") for c in (0, 50))
    here, there = (results.test_rates(0.2, 0.2).stat for results in shifted)
    assert here != pytest.approx(there, rel=0.01)


def test_weights_are_copies():
    copies = 1 + DATA.index % 3
    weighted, repeated = (
        fit(FORMULA, DATA, weights=copies),
        fit(FORMULA, DATA.loc[DATA.index.repeat(copies)]),
    )
    assert_allclose(weighted.params, repeated.params)
    assert_allclose(weighted.bounds().table, repeated.bounds().table, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "unadjusted"},
        {"cov_type": "kernel"},
        {"clusters": ["cluster", DATA.index % 40]},
        {"cov_type": "jackknife", "clusters": "cluster"},
        {"cov_type": "bootstrap", "clusters": "cluster", "reps": 100, "seed": 1},
    ],
    ids=lambda options: options.get("cov_type", "two-way"),
)
def test_every_covariance(options):
    results, reference = (
        quiet(fit, FORMULA, DATA, **options),
        fit(FORMULA, DATA, clusters="cluster"),
    )
    assert_allclose(results.std_errors, reference.std_errors, rtol=0.5)
    assert_allclose(results.conf_int().loc["t"], reference.conf_int().loc["t"], rtol=0.15)


def test_the_hybrid_takes_gmm_only_inside_the_robust_interval():
    for effect, source in ((3, "gmm"), (0.75, "robust")):
        data = misclassified_treatment(effect=effect, alpha0=0.2, alpha1=0.2, seed=1)
        results = quiet(fit, FORMULA, data)
        hybrid = results.conf_int(method="hybrid").loc["t"]
        assert hybrid.equals(results.conf_int(method=source).loc["t"])


def test_without_an_estimate_there_are_still_bounds_and_an_interval():
    fits = (quiet(fit, FORMULA, misclassified_treatment(effect=0.2, seed=s)) for s in range(30))
    results = next(results for results in fits if results.params.isna().all())
    assert "There is no GMM estimate: no rates solve" in str(results)
    assert np.isfinite(results.conf_int().to_numpy()).all()
    assert results.bounds().upper == pytest.approx(
        max(results.iv["estimate"], results.bounds().upper)
    )
    assert "n/a" in str(results)


def test_an_empty_region_warns_and_a_rate_out_of_range_is_named():
    data = misclassified_treatment(5000, alpha0=0, alpha1=0, seed=1)
    data["y"] *= 1 + 0.5 * (data["z"] == 0) * (data["y"] < 0)
    data["y"] += 3 * (data["z"] * np.random.default_rng(1).standard_normal(5000))
    with pytest.warns(MRLATEWarning, match="evidence against"):
        results = fit(FORMULA, data)
    assert "out of range" in str(results)
    assert results.rate_region().is_empty
    assert results.conf_int().isna().all(axis=None)
    assert mrlate.compare({"A": results}).as_frame().loc["Robust interval", "A"] == "empty"
    assert "(empty)" in results.plot().get_legend().get_texts()[0].get_text()


def test_no_false_positives_by_design():
    """No one who is not eligible for a 401(k) reports one, so some conditions have no variance."""
    results = fit("nettfa ~ inc + [p401k ~ e401k]", load_401k(), identify="bounds")
    assert results.conf_int().loc["alpha0", "upper"] < 0.005
    assert results.test_rates(0, 0).pval > 0.5
    assert results.test_rates(0.01, 0).pval == 0


def test_the_region_the_summary_and_a_pickle():
    results = fit(FORMULA, DATA)
    region = results.rate_region()
    assert tuple(region.points.iloc[0]) in region
    assert (0.3, 0.3) not in region
    for expected in ("Reduced form, z", "Robust 95%", "Hybrid 95%", "Report the robust interval"):
        assert expected in str(results)
    assert max(map(len, str(results).split("\n"))) <= 80
    assert pickle.loads(pickle.dumps(results)).conf_int(0.9).equals(results.conf_int(0.9))


def test_a_restriction_keeps_the_region_on_its_line():
    points = quiet(fit, FORMULA, DATA, rates="equal").rate_region().points
    assert len(points) > 1
    assert_allclose(points["alpha0"], points["alpha1"])


def test_rows_without_a_report_are_counted():
    results = fit(FORMULA, DATA.assign(t=DATA["t"].mask(DATA.index < 7)))
    assert results.dropped.to_dict() == {"missing treatment: t": 7}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("I(y > 1) ~ [t ~ z]", DATA), "Leave identify= out"),
        (lambda: fit("y ~ [t ~ I(z + cluster / 99)]", DATA), "discrete"),
        (lambda: fit("y ~ [t + d ~ z]", DATA), "1 column"),
        (lambda: fit(FORMULA, DATA, identify="third"), "not one of"),
        (lambda: fit(FORMULA, DATA, statistic="mine"), "not one of"),
        (lambda: fit(FORMULA, DATA).test_rates(0.6, 0.6), "less than 1"),
        (lambda: fit(FORMULA, DATA, rates="equal").test_rates(0.1, 0), "do not meet"),
        (lambda: fit(FORMULA, DATA, cov_type="none").rate_region(), "needs standard errors"),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(3))
def test_an_outlier_is_named_and_is_not_evidence_against_the_model(seed):
    data = misclassified_treatment(effect=2, seed=seed)
    data.loc[0, "y"] += 999
    results = quiet(fit, FORMULA, data)
    assert any("One row holds" in note for note in results.warnings)
    assert results.conf_int().loc["t", "lower"] < 2 < results.conf_int().loc["t", "upper"]


@pytest.mark.parametrize("identify", ["moments", "exogenous", "bounds"])
@pytest.mark.parametrize("outcome", ["y", "I(2 * t + x)"])
def test_perfect_compliance_and_a_perfect_fit(identify, outcome):
    design = {"alpha0": 0, "alpha1": 0, "take_up": (0, 1), "correlation": 0}
    data = misclassified_treatment(500, effect=2, seed=0, **design).assign(x=np.arange(500) % 7)
    results = quiet(fit, f"{outcome} ~ x + [t ~ z]", data, identify=identify)
    assert results.test_rates().pval > 0.05
    assert "empty" not in str(results)


def test_a_cell_with_almost_no_rows_does_not_reject_the_truth():
    design = {"effect": 2, "alpha0": 0.005, "take_up": (0, 0.6)}
    fits = (quiet(fit, FORMULA, misclassified_treatment(400, seed=s, **design)) for s in range(30))
    assert sum(results.test_rates(0.005, 0.1).pval < 0.05 for results in fits) <= 4


def test_a_rare_value_of_the_instrument_warns():
    with pytest.warns(MRLATEWarning, match="only 1 effective row"):
        fit("y ~ [t ~ C(z)]", DATA.assign(z=DATA["z"].mask(DATA.index == 0, 2)), identify="bounds")


def test_the_default_statistic_is_sharper_where_the_effect_and_the_rates_are_large():
    def width(seed, statistic):
        data = misclassified_treatment(effect=3, alpha0=0.3, alpha1=0.3, seed=seed)
        return quiet(fit, FORMULA, data, statistic=statistic).conf_int().diff(axis=1).iloc[0, 1]

    ratios = [width(seed, "invariant") / width(seed, "paper") for seed in range(7)]
    assert np.nanmedian(ratios) < 0.85
