"""ValidatedIV's results in summaries, tables, plots and joint tests."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import InputError
from mrlate.simulate import validated_treatment
from tests import helpers
from tests.helpers import quiet
from tests.validated.designs import PLAIN, fit


@pytest.fixture(scope="module")
def data():
    data = validated_treatment(3000, probability=0.3, clusters=60, seed=1)
    return data.assign(other=data["y"] / 2 + np.random.default_rng(0).normal(size=len(data)))


def test_the_summary_the_tables_and_the_plot(data):
    results = fit(data, proxy=["flag", "score"])
    text = " ".join(str(results).split())
    shown = ["IV on score", "IV on the checked rows", "flag, false negative", "First stage"]
    for part in [*shown, str(results.anderson_rubin_set()), "with twice the checks"]:
        assert part in text
    fits = {"Validated": results, "Checked rows": helpers.fit(PLAIN, data)}
    assert f"{results.n_checked:,}" in str(mrlate.compare(fits))
    by_row = str(mrlate.compare({"Validated": results}, layout="rows"))
    assert f"{data.loc[data['z'] == 0, 'y'].mean():.3f}" in by_row
    assert f"{results.reduced_form['estimate'].item():.3f}" in by_row
    assert mrlate.coefplot(fits).get_yticklabels()


@pytest.mark.parametrize("options", [{}, {"clusters": "cluster"}], ids=str)
def test_joint_has_the_covariance_of_a_difference(data, options):
    """With every row checked, the effect on a difference is the difference of the effects."""
    data, outcomes = data.eval("d = truth"), ["y", "other", "I(y - other)"]
    *fits, gap = (fit(data, f"{y} ~ x + [d ~ z]", probability=None, **options) for y in outcomes)
    test = mrlate.joint(dict(zip("ab", fits, strict=True)), seed=1).wald_test("a = b")
    assert test.stat == pytest.approx(gap.tstats["d"] ** 2)


def test_joint_with_mrlate_and_with_separate_rows(data):
    fits = {"all": fit(data), "truth": helpers.fit("y ~ x + [truth ~ z]", data)}
    fits |= {"odd": fit(data[1::2]), "even": fit(data[::2])}
    both = mrlate.joint(fits, seed=1)
    assert_allclose(both.std_errors, [each.std_errors.iloc[0] for each in fits.values()])
    assert both.cov.loc["odd", "even"] == 0
    # The noise from checking is unrelated to the estimate on the truth.
    assert both.cov.loc["all", "truth"] == pytest.approx(both.cov.loc["truth", "truth"], rel=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"cov_type": "wild", "clusters": "cluster", "seed": 1}),
        (PLAIN, {"cov_type": "jackknife"}),
        (PLAIN, {"cov_type": "none"}),
        ("y ~ [d ~ C(arm) + x]", {}),
    ],
)
def test_it_is_small_without_its_rows(data, formula, options):
    results = quiet(fit, data.assign(arm=data["z"] * (data.index % 50)), formula, **options)
    stored = pickle.dumps(results.remove_data())
    assert len(stored) < 100_000
    assert str(pickle.loads(stored)) == str(results)


def test_the_wild_set_is_the_interval(data):
    results = fit(data, cov_type="wild", clusters="cluster", reps=199, seed=1)
    assert_allclose(results.confidence_set().intervals, results.conf_int())


def test_what_cannot_be_planned(data):
    for checks in (10, 5000, [], 1000.5):
        with pytest.raises(InputError, match="checks"):
            fit(data).plan_checks(checks)
    with pytest.raises(InputError, match="needs standard errors"):
        fit(data, cov_type="none").plan_checks()
