"""The estimates under an assumed selection correlation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import InputError
from tests.minimum_biased.designs import fit, selected, truth

FORMULA = "y ~ x1 + x2 + [t ~ 1]"
DATA = selected(1, 600)
DRAWS = {"reps": 60, "seed": 1}


@pytest.fixture(scope="module")
def results():
    fitted = fit(FORMULA, DATA, cov_type="bootstrap", theta=0.25, checks=False, **DRAWS)
    return pickle.loads(pickle.dumps(fitted))


@pytest.mark.parametrize("estimand", ["ate", "att", "atu"])
def test_the_true_correlation_gives_the_true_effect(estimand):
    """Y(1)'s error is twice Y(0)'s, so there is selection on gains at a common correlation."""
    data = selected(1, 100_000, error=lambda u: -0.5 * u)
    error = data["y"] - 0.3 * (data["x1"] - data["x2"]) - data["t"]
    data["effect"] += error + data["x1"]
    data["y"] += data["t"] * (error + data["x1"])
    results = fit(
        FORMULA, data, estimand=estimand, interact=True, theta=0.25, trim=0.001, checks=False
    )
    table = results.sensitivity(-0.5)["estimate"].droplevel("rho")
    assert_allclose(table[["BVN", "IPW-BC"]], truth(data, estimand), atol=0.05)
    inside = results.propensity.between(*results.windows.iloc[0][["lower", "upper"]])
    assert table["MB-BC(0.25)"] == pytest.approx(truth(data[inside], estimand), abs=0.05)


def test_no_correlation_gives_the_uncorrected_estimates():
    results = fit(FORMULA, DATA, cov_type="bootstrap", theta=0.25, interact=False, **DRAWS)
    plain = results.tidy().loc[["OLS", "IPW", "MB(0.25)"]].drop(columns=["tstat", "pvalue"])
    assert_allclose(results.sensitivity(0), plain)


def test_the_draws_are_refits(results):
    def assumed(rows):
        return fit(FORMULA, rows, theta=0.25, checks=False).sensitivity(0.4)["estimate"].to_numpy()

    refits = mrlate.bootstrap(assumed, DATA, **DRAWS)
    assert_allclose(results.sensitivity(0.4)[["lower", "upper"]], refits.conf_int(), rtol=1e-6)


def test_the_breakdown_point_and_its_range(results):
    for name, (rho, lower, upper) in results.breakdown().iterrows():
        table = results.sensitivity([rho, lower - 0.003, lower]).loc[name]
        assert table["estimate"].iloc[0] == pytest.approx(0, abs=1e-9)
        assert table["lower"].iloc[1] > 0 >= table["lower"].iloc[2]
        assert lower < rho < upper
    zero = results.breakdown().loc["IPW-BC", "rho"]
    assert results.plot("sensitivity").lines[-1].get_xdata() == zero
    assert f"correlation of {zero:.2f} would explain" in " ".join(str(results).split())


def test_an_effect_that_no_selection_explains():
    results = fit(FORMULA, DATA.assign(y=DATA["y"] + 20 * DATA["t"]), checks=False)
    assert np.isnan(results.breakdown()).all(axis=None)
    assert "No selection correlation" in str(results)
    assert results.plot("sensitivity").get_xlim()[1] >= 0.5


@pytest.mark.parametrize("rho", [2, [], "high"])
def test_bad_correlations(results, rho):
    with pytest.raises(InputError, match="rho"):
        results.sensitivity(rho)
