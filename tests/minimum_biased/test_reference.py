"""Against statsmodels, the R script bmate.R, and simulations with a known truth."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm

from mrlate.datasets import load_nsw
from mrlate.minimum_biased._probit import bias
from mrlate.simulate import selected_treatment
from tests.helpers import quiet
from tests.minimum_biased.designs import PAPER, fit, overlapping
from tests.minimum_biased.peer import by_statsmodels

CONTROLS = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
NSW = f"re78 ~ {' + '.join(CONTROLS)} + [treat ~ 1]"


def test_the_nsw_numbers():
    data = load_nsw()
    results = fit(NSW, data, **PAPER)
    assert_allclose(results.params[["OLS", "IPW"]], [1676.343, 1640.436], atol=5e-4)
    assert results.p_star == pytest.approx(0.537880, abs=5e-7)
    # R stops its probit at a tolerance of 1e-8 in the deviance, which BVN magnifies.
    assert_allclose(results.params[["BVN", "IPW-BC"]], [2524.64, 2537.60], rtol=1e-5)
    assert quiet(fit, NSW, data).params["BVN"] == pytest.approx(45_630, abs=0.5)
    window = fit(NSW, data, window=(0.42788035, 0.64788035), **PAPER)
    assert window.params["MB"] == pytest.approx(3148.022, abs=5e-4)
    assert window.windows[["treated", "untreated"]].to_numpy().sum() == 143


@pytest.mark.parametrize("paper", [False, True])
def test_every_estimate_is_that_of_a_plain_loop(paper):
    data = load_nsw()
    arrays = (data[columns].to_numpy(float) for columns in ("re78", "treat", CONTROLS))
    ours = fit(NSW, data, checks=False, **(PAPER if paper else {})).params
    assert_allclose(ours, by_statsmodels(*arrays, (0.25, 0.1, 0.05), paper), rtol=1e-7)


def test_the_defaults_recover_an_effect_that_varies_in_the_papers_first_design():
    data = selected_treatment(50_000, rho0=0.5, seed=1)
    data = data.assign(y=data["y"] + data["t"] * data["x1"] / 2, effect=1 + data["x1"] / 2)
    results = quiet(fit, data.attrs["formula"], data)
    kept = data["effect"][results.propensity.between(0.02, 0.98)].mean()
    assert_allclose(results.params[["BVN", "IPW-BC"]], [1, kept], atol=0.06)
    assert abs(quiet(fit, data.attrs["formula"], data, **PAPER).params["IPW-BC"] - kept) > 0.5


def test_a_control_that_is_constant_in_one_group_gets_no_interaction():
    data = overlapping(4, rho0=0.5, slope=1)
    data["v"] = np.sin(data.index) * (1 - data["t"])
    results = fit("y ~ x + v + [t ~ z]", data, checks=False)
    h = norm.ppf(results.propensity)
    data["mills"] = norm.pdf(h) / (norm.cdf(h) - 1 + data["t"])
    theirs = smf.ols("y ~ v + t * (center(x) + mills)", data).fit().params
    assert_allclose(results.selection, theirs[["mills", "t:mills"]])
    assert results.params["BVN"] == pytest.approx(theirs["t"], abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_probit_is_that_of_statsmodels_even_far_in_the_tails():
    data = selected_treatment(design=2, seed=1)
    ours = quiet(fit, data.attrs["formula"], data)
    theirs = smf.probit("t ~ x1 + x2 + I(x1**2) + I(x2**2) + x1:x2", data).fit(disp=False)
    assert data["index"].abs().max() > 20
    assert_allclose(ours.probit, theirs.params, rtol=1e-7)
    assert_allclose(ours.propensity, theirs.predict(), atol=1e-8)


@pytest.mark.parametrize("estimand", ["ate", "att", "atu"])
def test_the_bias_formulas(estimand):
    data = overlapping(1, 2_000_000, rho0=0.4, rho_gain=0.5)
    index = -0.3 + 0.6 * data["x"] + 0.8 * data["z"]
    for centre in (-1, 0, 0.6):
        rows = data[(index - centre).abs() < 0.05]
        means = (rows["y"] - rows["x"]).groupby(rows["t"]).mean()
        target = {"ate": rows, "att": rows[rows["t"] == 1], "atu": rows[rows["t"] == 0]}[estimand]
        simulated = means[1] - means[0] - target["effect"].mean()
        assert simulated == pytest.approx(bias(np.array(centre), 0.4, 0.5, estimand), abs=0.04)


@pytest.mark.parametrize("estimand", ["ate", "att", "atu"])
@pytest.mark.parametrize("interact", [False, True])
def test_the_corrections_recover_the_truth(estimand, interact):
    data = overlapping(2, 300_000, rho0=0.4, rho_gain=0.5, slope=1.0 * interact)
    model = {"estimand": estimand, "interact": interact, "theta": 0.05}
    results = fit("y ~ x + [t ~ z]", data, checks=False, **model)
    target = data["t"].isin({"ate": [0, 1], "att": [1], "atu": [0]}[estimand])
    truth = data.loc[target, "effect"].mean()
    assert_allclose(results.selection, [0.4, 0.5], atol=0.04)
    assert results.params["IPW"] > truth + 0.5
    corrected = results.params["BVN"], results.diagnostics().loc["IPW-BC, own rows", "estimate"]
    assert_allclose(corrected, truth, atol=0.04)
    inside = results.propensity.between(*results.windows.iloc[0][["lower", "upper"]])
    local = data.loc[target & inside, "effect"].mean()
    assert results.params["MB-BC(0.05)"] == pytest.approx(local, abs=0.08)


@pytest.mark.parametrize(("estimand", "treated"), [("att", 1), ("atu", 0)])
def test_the_att_and_atu_weight_by_the_odds(estimand, treated):
    data = overlapping(3)
    results = fit("y ~ x + [t ~ z]", data, estimand=estimand)
    odds, own = results.propensity / (1 - results.propensity), data["t"] == treated
    others = np.average(data.loc[~own, "y"], weights=odds[~own] ** (2 * treated - 1))
    assert results.params["IPW"] == pytest.approx(
        (2 * treated - 1) * (data["y"][own].mean() - others)
    )
    assert results.p_star == 0.5


def test_equation_20():
    data = overlapping(4, rho0=0.5)
    results = fit("y ~ x + [t ~ z]", data, selection_on_gains=False, interact=False)
    h = norm.ppf(results.propensity)
    data["mills"] = norm.pdf(h) / (norm.cdf(h) - 1 + data["t"])
    theirs = smf.ols("y ~ x + t + mills", data).fit().params
    assert_allclose([results.params["BVN"], *results.selection], [*theirs[["t", "mills"]], 0])


def test_intervals_cover_under_unconfoundedness():
    options = {"cov_type": "bootstrap", "reps": 99, "seed": 1, "theta": 0.25}
    fits = (quiet(fit, "y ~ x + [t ~ z]", overlapping(seed, 400), **options) for seed in range(60))
    ends = np.array([results.conf_int().to_numpy() for results in fits])
    assert (((ends[..., 0] <= 1) & (ends[..., 1] >= 1)).mean(axis=0) >= 0.88).all()
