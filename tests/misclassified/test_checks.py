"""The warnings, the test under unequal weights, and tables that do not contradict themselves."""

import numpy as np
import pytest

import mrlate
from mrlate.datasets import load_401k
from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified import designs
from tests.misclassified.designs import PLAIN, fit


def doubted(formula, data, **options):
    results = quiet(fit, formula, data, cov_type="none", **options)
    return any("cannot be expected" in note for note in results.warnings)


@pytest.mark.parametrize("name", designs.DOUBTFUL)
def test_the_higher_moments_are_doubted_only_where_they_are_used(name):
    formula, design, _ = designs.DOUBTFUL[name]
    assert doubted(formula, design(1))
    assert not doubted(formula, design(1), identify="bounds")
    fit(formula, design(1), checks=False, grid_step=0.05)


@pytest.mark.parametrize("name", designs.SOUND)
def test_a_sound_design_is_not_doubted(name):
    formula, design, _ = designs.SOUND[name]
    assert sum(doubted(formula, design(seed)) for seed in range(8)) <= 1


def test_a_doubted_fit_points_to_the_bounds():
    text = " ".join(str(quiet(fit, PLAIN, designs.DOUBTFUL["Count"][1](1))).split())
    assert "Report the bounds and bounds().confidence_set" in text
    assert "Report the robust interval" not in text


def test_notes_on_the_input_and_the_errors_outlast_the_checks():
    data = misclassified_treatment(clusters=10, seed=1).assign(x=1.0)
    options = {"cov_type": "clustered", "clusters": "cluster", "checks": False}
    notes = quiet(fit, "y ~ x + [t ~ z]", data, **options).warnings
    assert "clusters" in notes[0]
    assert "collinear" in notes[1]


def test_unequal_weights_leave_the_test_its_size_and_its_power():
    quick = {"weights": "w", "reps": 500, "grid_step": 0.1, "checks": False}
    fits = [fit(PLAIN, designs.heavy_rows(s, 2, (0.02, 0.1), (0, 0.7)), **quick) for s in range(40)]
    assert sum(results.test_rates(0.02, 0.1).pval < 0.05 for results in fits) <= 3
    assert sum(results.test_rates(0.08, 0.16).pval < 0.05 for results in fits) >= 36


def test_equal_weights_are_no_weights():
    data = misclassified_treatment(effect=2, seed=2).assign(w=3.0)
    weighted, plain = (fit(PLAIN, data, weights=w).test_rates(0.1, 0.2) for w in ("w", None))
    assert weighted.stat == pytest.approx(plain.stat)


@pytest.mark.parametrize(("spread", "wider"), [(0, False), (1, True)])
def test_the_hybrid_allows_for_unequal_clusters(spread, wider):
    results = quiet(fit, PLAIN, designs.unequal_clusters(1, spread=spread), clusters="g")
    gmm, hybrid = (np.ptp(results.conf_int(method=m).loc["t"]) for m in ("gmm", "hybrid"))
    assert hybrid > 1.05 * gmm if wider else hybrid == gmm


def test_an_estimate_outside_its_interval_is_not_tabled():
    results = quiet(fit, "nettfa ~ inc + age + marr + fsize + [p401k ~ e401k]", load_401k())
    assert results.params["p401k"] == pytest.approx(923.352, abs=1e-3)
    assert results.tidy()[["std_error", "pvalue"]].isna().all(axis=None)
    cells = mrlate.compare({"A": results}, stars=True).as_frame()["A"]
    assert cells.iloc[1:3].tolist() == [
        "n/a",
        "[{:.3f}, {:.3f}]".format(*results.conf_int().iloc[0]),
    ]
    assert cells["GMM estimate"] == "outside its interval"
    assert cells["Higher moments"] == "in doubt"
    assert mrlate.coefplot([results]).get_xlim()[1] < 20
    assert results.plot().get_ylim()[0] > -1


@pytest.mark.parametrize("effect", [0.15, 0.6, 2])
def test_stars_errors_and_intervals_agree(effect):
    for seed in range(6):
        data = misclassified_treatment(effect=effect, seed=seed)
        results = fit(PLAIN, data, checks=False, reps=300, grid_step=0.02)
        for row in (mrlate.compare([results]).tidy().iloc[0], results.tidy().iloc[0]):
            excludes_zero = not row["lower"] <= 0 <= row["upper"]
            if not np.isnan(row["pvalue"]):
                assert (row["pvalue"] < 0.05) == excludes_zero
            if not np.isnan(row["std_error"]):
                assert (abs(row["estimate"]) > 1.96 * row["std_error"]) == excludes_zero
                assert row["lower"] <= row["estimate"] <= row["upper"]


@pytest.mark.parametrize("overdispersed", [False, True])
@pytest.mark.parametrize(("mean", "effect"), [(14, 6), (60, 25), (300, 60)])
def test_a_count_with_a_large_mean(mean, effect, overdispersed):
    data = misclassified_treatment(10_000, alpha0=0.3, alpha1=0.1, seed=1)
    random = np.random.default_rng(0)
    frailty = random.gamma(12, 1 / 12, len(data)) if overdispersed else 1
    data["y"] = random.poisson(frailty * (mean + effect * data["d"]))
    notes = quiet(fit, PLAIN, data, cov_type="none").warnings
    assert any("looks like a count" in note for note in notes)


def test_an_age_is_no_count():
    notes = quiet(fit, "age ~ [p401k ~ e401k]", load_401k(), cov_type="none").warnings
    assert not any("looks like a count" in note for note in notes)


def test_plain_iv_has_the_default_errors_of_linear_iv():
    data = designs.unequal_clusters(1, spread=1.5)
    ours = quiet(fit, PLAIN, data, clusters="g")
    theirs = mrlate.LinearIV.from_formula(PLAIN, data).fit(clusters="g")
    assert ours.iv["std_error"] == pytest.approx(theirs.std_errors["t"])
    assert ours.iv["pvalue"] == pytest.approx(theirs.pvalues["t"])
