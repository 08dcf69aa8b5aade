import numpy as np
import pytest
from scipy import stats

from mrlate import MRLATEWarning
from tests.helpers import fit, quiet
from tests.late import awkward

SITES = "y ~ x + [d ~ z] | site"


def pvalues(design, reps, formula=SITES, **options):
    fits = (quiet(fit, formula, design(seed), checks=False, **options) for seed in range(reps))
    return np.array([results.specification_test().pval for results in fits])


@pytest.mark.parametrize("settings", [{}, {"size": 2}, {"outcome": "count"}], ids=str)
def test_a_true_model_is_not_rejected_too_often(settings):
    found = pvalues(lambda seed: awkward.outcome_driven(seed, 3000, **settings), 80)
    assert np.mean(found < 0.05) <= 0.1
    # It is conservative, as π is bounded; but a degree of freedom too many would be far more so.
    assert 0.42 < np.nanmean(found) < 0.62


def test_few_clusters_do_not_spoil_it():
    found = pvalues(awkward.villages, 100, "y ~ x + [d ~ z]", clusters="village")
    assert np.mean(found < 0.05) <= 0.09


def test_it_finds_response_that_depends_on_the_outcome():
    assert np.mean(pvalues(lambda s: awkward.outcome_driven(s, strength=0.6), 20) < 0.05) >= 0.9
    with pytest.warns(MRLATEWarning, match="specification test fails.*marks are wrong"):
        results = fit(SITES, awkward.outcome_driven(1, 30_000, strength=0.6))
    test = results.specification_test()
    assert test.pval == pytest.approx(stats.chi2(test.df).sf(test.stat))
    assert f"chi2({test.df}) {test.stat:.2f}" in str(results.summary())


def test_the_coding_of_instrument_and_outcome_does_not_matter():
    data = awkward.outcome_driven(1, 3000)
    recoded = data.assign(z=7 - 3 * data["z"], y=1e6 + 100 * data["y"])
    first, second = (fit(SITES, rows).specification_test() for rows in (data, recoded))
    assert first.stat == pytest.approx(second.stat, rel=1e-4)


def test_it_says_when_it_does_not_apply():
    data = awkward.outcome_driven(1, 6000, outcome="binary", size=2, tilt=0.8)
    results = fit(SITES, data, adjust=True)
    assert np.isnan(results.specification_test().pval)
    assert "small groups of 'site'" in " ".join(str(results.summary()).split())
    assert fit(SITES, data.assign(d=data["true"])).specification_test().pval == 1
