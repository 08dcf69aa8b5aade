import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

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


def by_the_book(data):
    """The statistic of y ~ [d ~ z], with a row of influence values for each row of the data."""
    y, z, w = (data[name].to_numpy(float) for name in ("y", "z", "w"))
    marks = np.column_stack([data["d"] == 1, data["d"] == 0])
    z = z - np.average(z, weights=w)
    bins = pd.get_dummies(pd.qcut(y, 5)).to_numpy(float)[:, :-1]

    def slopes(columns):
        centred = columns - np.average(columns, axis=0, weights=w)
        found = (w * z) @ centred / (w @ z**2)
        return found, (w * z / (w @ z**2))[:, None] * (centred - np.outer(z, found))

    change, moved = slopes(bins)
    effect, influence, least = 0, 0, 0
    for sign, mark in zip((1, -1), marks.T[..., None], strict=True):
        (above, of_above), (below, of_below) = slopes(bins * mark), slopes(1.0 * mark)
        least = max(least, abs(below[0]) - 2 * np.linalg.norm(of_below))
        effect += sign * above / below
        influence += sign * (of_above - of_below * above / below) / below

    def wald(share):
        gap, rows = change - share * effect, moved - share * influence
        return gap @ np.linalg.solve(rows.T @ rows, gap)

    return optimize.minimize_scalar(wald, bounds=(least, 2), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize("strength", [0, 0.3])
def test_the_statistic_is_its_formula_on_dense_matrices(strength):
    data, random = awkward.outcome_driven(2, 5000, strength), np.random.default_rng(1)
    data = data.assign(w=random.uniform(0.5, 2, 5000), z=data["z"] + random.normal(0, 0.2, 5000))
    test = fit("y ~ [d ~ z]", data, weights="w", checks=False).specification_test()
    assert (test.stat, test.df) == (pytest.approx(by_the_book(data), rel=1e-5), 3)
    assert "no evidence" in test.advice


def test_few_clusters_do_not_spoil_it():
    found = pvalues(awkward.villages, 100, "y ~ x + [d ~ z]", clusters="village")
    assert np.mean(found < 0.05) <= 0.09


def test_it_finds_response_that_depends_on_the_outcome():
    assert np.mean(pvalues(lambda s: awkward.outcome_driven(s, strength=0.6), 20) < 0.05) >= 0.9
    with pytest.warns(MRLATEWarning, match="specification test fails.*answers are wrong"):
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
