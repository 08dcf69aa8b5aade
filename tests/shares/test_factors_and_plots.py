"""Covariates that enter the shares alone, the plots, and fits without checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import FormulaError, InputError, MRLATEWarning
from tests.helpers import assert_same
from tests.shares.designs import FORMULA, TRUTH, households
from tests.shares.peer import by_scipy
from tests.shares.pipeline import fit

DATA = households(1, 600).assign(region=lambda data: data["village"] % 3)
DATA["w_children"] = 1.5 - 0.15 * np.log(DATA["total"]) + np.sin(DATA.index) / 20


@pytest.mark.parametrize("members", [["w_women", "w_men"], ["w_women", "w_men", "w_children"]])
def test_distribution_factors_against_scipy(members):
    ours = fit(f"{' + '.join(members)} ~ x", DATA, factors="law + C(region)", cov_type="robust")
    covariates = pd.get_dummies(DATA[["x", "law", "region"]], columns=["region"], drop_first=True)
    arrays = (part.to_numpy(float) for part in (DATA[members], DATA["total"], covariates))
    values, errors, _ = by_scipy(*arrays, factors=3)
    assert (np.abs(ours.params - values) < 1e-3 * errors).all()
    assert_allclose(ours.std_errors, errors, rtol=1e-4)


def test_the_truth_is_recovered_and_predicted():
    results = pickle.loads(pickle.dumps(fit(FORMULA, households(1, 20_000), factors="law")))
    assert results.params.index.equals(TRUTH.index)
    assert (np.abs(results.params - TRUTH) < 3 * results.std_errors).all()
    assert_allclose(results.remove_data().predict(DATA)["w_women"], DATA["true_share"], atol=0.015)
    assert "Shares only   law" in str(results)


def test_a_factor_that_the_formula_lists_leaves_the_tastes():
    listed = fit("w_women + w_men ~ law + x", DATA, factors=["law"])
    assert_same(listed, fit(FORMULA, DATA, factors="law"))


def test_draws_keep_the_restriction():
    ours = fit(FORMULA, DATA, factors="law", cov_type="bootstrap", reps=3, seed=1)
    refits = mrlate.bootstrap(lambda rows: fit(FORMULA, rows, factors="law"), DATA, reps=3, seed=1)
    assert_allclose(ours.draws, refits.draws, rtol=1e-6)


def test_bad_factors():
    with pytest.raises(FormulaError, match="distribution_factors= takes terms"):
        fit(FORMULA, DATA, factors=3)
    with pytest.warns(MRLATEWarning, match="collinear"):
        assert_same(fit(FORMULA, DATA, factors="I(2 * x)"), fit(FORMULA, DATA))


def test_the_plots_show_the_data_and_the_fit():
    data = DATA.assign(w=1 + DATA.index % 3)
    results = fit(FORMULA, data, factors="law", weights="w")
    bins = pd.qcut(np.log(data["total"]), 20, labels=False)
    means = (data["w_men"] * data["w"]).groupby(bins).sum() / data["w"].groupby(bins).sum()
    _, _, binned, fitted = results.plot().lines
    assert_allclose(binned.get_ydata(), means)
    assert_allclose(fitted.get_ydata(), means, atol=0.06)
    heights, edges, _ = results.plot("shares").patches[0].get_data()
    mean = np.average(results.predict()["w_women"], weights=data["w"])
    assert heights @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(mean, abs=0.002)
    for kind in ("engel", "shares"):
        with pytest.raises(InputError, match=r"remove_data\(\)"):
            results.remove_data().plot(kind)


def test_without_checks_only_the_notes_on_the_input_remain():
    data = DATA.assign(total=DATA["total"].to_numpy()[::-1], one=1.0)
    with pytest.warns(MRLATEWarning) as caught:
        fit("w_women + w_men ~ one", data)
    assert any("nearly flat" in str(warning.message) for warning in caught)
    with pytest.warns(MRLATEWarning, match="collinear"):
        assert len(fit("w_women + w_men ~ one", data, checks=False).warnings) == 1


def test_a_dollar_in_a_name_is_escaped_once():
    results = fit(FORMULA.replace("w_men", "`$men`"), DATA.rename(columns={"w_men": "$men"}))
    assert results.plot().lines[-1].get_label() == r"\$men, fitted"
