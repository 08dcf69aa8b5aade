import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mrlate
from mrlate import EstimationError, InputError, MRLATEWarning
from mrlate.shares import _curves
from mrlate.simulate import linked_surveys
from tests.helpers import quiet
from tests.shares.peer import by_scipy
from tests.shares.pipeline import bands, fit, true_params, with_drawn_cutoffs

DATA, OTHER = linked_surveys(1500, 200, seed=0)
FORMULA = "w_women + w_men ~ age + rural"
NOISE = np.random.default_rng(0).standard_normal(len(DATA))
THREE = DATA.assign(w_children=1.5 - 0.15 * np.log(DATA["total"]) + 0.1 * DATA["age"] + NOISE / 20)
MEMBERS = [["w_women", "w_men"], ["w_women", "w_men", "w_children"]]


@pytest.mark.parametrize("members", MEMBERS)
def test_without_covariates_shares_are_ratios_of_slopes(members):
    weights = 1 + THREE["girls"]
    results = fit(f"{' + '.join(members)} ~ 1", THREE, weights=weights, cov_type="robust")
    fits = [smf.wls(f"{name} ~ np.log(total)", THREE, weights=weights).fit() for name in members]
    slopes = np.array([each.params.iloc[1] for each in fits])
    assert_allclose(results.predict(OTHER).iloc[0], slopes / slopes.sum(), rtol=1e-10)
    assert results.params["beta", "Intercept"] == pytest.approx(slopes.sum())
    total = smf.wls(f"I({' + '.join(members)}) ~ np.log(total)", THREE, weights=weights).fit(
        cov_type="HC0"
    )
    assert results.flatness_test().stat == pytest.approx(total.tvalues.iloc[1] ** 2)


@pytest.mark.parametrize("members", MEMBERS)
def test_with_covariates_it_is_iterated_least_squares(members):
    formula = f"{' + '.join(members)} ~ age + rural"
    arrays = (THREE[columns].to_numpy() for columns in (members, "total", ["age", "rural"]))
    values, robust, unadjusted = by_scipy(*arrays)
    assert_allclose((fit(formula, THREE).params - values) / robust, 0, atol=1e-3)
    assert_allclose(fit(formula, THREE, cov_type="robust").std_errors, robust, rtol=1e-4)
    assert_allclose(fit(formula, THREE, cov_type="unadjusted").std_errors, unadjusted, rtol=1e-4)


def test_with_17_covariates_the_intervals_cover_the_truth():
    covered = []
    for seed in range(15):
        spending, _ = linked_surveys(n_health=1, seed=seed)
        ends, truth = fit(spending.attrs["formula"], spending).conf_int(), true_params(spending)
        covered.append(truth.between(ends["lower"], ends["upper"]))
    assert len(truth) == 72
    assert 0.92 < np.mean(covered) < 0.98


@settings(max_examples=10)
@given(st.integers(-6, 6), st.sampled_from([0.01, 1]), st.integers(0, 100))
def test_units_and_row_order_leave_the_shares_alone(power, unit, seed):
    scales = pd.Series({"w_women": unit, "w_men": unit, "total": 10.0**power, "age": 10.0**-power})
    moved = DATA.assign(**(DATA[scales.index] * scales)).sample(frac=1, random_state=seed)
    assert_allclose(fit(FORMULA, moved).predict().sort_index(), fit(FORMULA, DATA).predict())


def test_the_order_of_the_members_changes_nothing():
    swapped = fit("w_men + w_women ~ age + rural", DATA).predict()
    assert_allclose(swapped[["w_women", "w_men"]], fit(FORMULA, DATA).predict())


def test_weights_are_copies_and_clusters_undo_copies():
    copies = 1 + DATA.index % 3
    repeated = DATA.loc[DATA.index.repeat(copies)]
    ours, theirs = (
        fit(FORMULA, DATA, weights=copies, cov_type="robust"),
        fit(FORMULA, repeated, cov_type="clustered", clusters=repeated.index),
    )
    assert_allclose(ours.tidy().iloc[:, :2], theirs.tidy().iloc[:, :2], rtol=1e-7)


def test_draws_equal_refits():
    ours = fit(FORMULA, DATA, cov_type="bootstrap", reps=5, seed=1)
    refits = mrlate.bootstrap(lambda rows: fit(FORMULA, rows), DATA, reps=5, seed=1)
    assert_allclose(ours.draws, refits.draws, rtol=1e-6)


def test_predict_reuses_the_fitted_coding():
    results = fit("w_women + w_men ~ bs(age, df=3) + center(girls) + C(religion)", DATA)
    rows = DATA[DATA["religion"] == "other"].iloc[::-7].copy()
    rows.loc[rows.index[0], "age"] = np.nan
    predicted = pickle.loads(pickle.dumps(results)).predict(rows.drop(columns=["w_men", "total"]))
    assert predicted.iloc[0].isna().all()
    pd.testing.assert_frame_equal(predicted.iloc[1:], results.predict().loc[rows.index[1:]])
    with pytest.raises(InputError, match="'Jain', which is not among its levels"):
        results.predict(rows.assign(religion="Jain"))


def test_predictions_outside_the_unit_interval_are_counted():
    with pytest.warns(MRLATEWarning, match=r"In 3 of 200 rows.*outside \(0, 1\)"):
        fit(FORMULA, DATA).predict(OTHER.assign(age=OTHER["age"].mask(OTHER.index < 3, 35)))


def test_flat_curves_warn():
    flat = DATA.assign(w_women=2 + NOISE / 4, w_men=2 + NOISE[::-1] / 4)
    with pytest.warns(MRLATEWarning) as caught:
        results = fit("w_women + w_men ~ 1", flat)
    assert any("nearly flat" in str(warning.message) for warning in caught)
    assert results.flatness_test().pval > 0.05


def test_mostly_zero_budget_shares_warn():
    with pytest.warns(MRLATEWarning, match="is zero .0% of 'w_women', 67% of 'w_men'"):
        fit("w_women + w_men ~ 1", DATA.assign(w_men=DATA["w_men"] * (DATA.index % 3 == 0)))


def test_fractions_beside_percentages_warn():
    with pytest.warns(MRLATEWarning) as caught:
        fit("w_women + w_men ~ 1", DATA.assign(w_men=DATA["w_men"] / 100))
    assert "budget-units" in [warning.message.code for warning in caught]


def test_non_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(_curves, "MAX_ITERATIONS", 2)
    with pytest.raises(EstimationError, match="did not converge"):
        fit(FORMULA, DATA)


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("w_women ~ age", {}, "two or more"),
        ("w_women + w_men ~ age | state", {}, r"C\(state\)"),
        (FORMULA, {"total": DATA["total"].mask(DATA.index < 2, 0)}, "'total' is zero.* 2 rows"),
        (FORMULA, {"total": 5}, "no variation"),
        (FORMULA, {"w_men": 100 - DATA["w_women"]}, "'w_men' is determined by the others"),
        (FORMULA, {"w_men": DATA["w_men"] * 1000}, "neither fractions nor percentages"),
        (FORMULA, {"w_men": 0}, "'w_men' has no variation"),
        (FORMULA, {"rural": DATA.index == 0}, "within 'rural'"),
        ("w_women + w_men ~ np.log(total)", {}, "spanned"),
    ],
)
def test_bad_input(formula, changes, message):
    with pytest.raises(InputError, match=message):
        fit(formula, DATA.assign(**changes), checks=False)


def test_the_summary():
    results = fit(FORMULA, DATA)
    for expected in ("Flat curves", f"({results.bse['beta', 'age']:.2f})", "Not in (0, 1)"):
        assert expected in str(results)


def test_drawing_the_cutoffs_mends_what_a_band_does_not():
    found = []
    for seed in range(8):
        health = linked_surveys(1, seed=seed)[1].rename(columns={"true_share": "score"})
        found.append(
            [with_drawn_cutoffs(health, spread, seed).params.item() for spread in (0, 0.04)]
        )
    sharp, drawn = np.mean(found, axis=0)
    assert sharp < 0.85
    assert drawn == pytest.approx(1, abs=0.1)


def test_the_bootstrap_carries_the_first_step_into_the_second():
    spending, health = linked_surveys(1000, 4000, seed=1)

    def effect(first):
        return bands(first, health, [0.1], cov_type="none").params

    assert quiet(mrlate.bootstrap, effect, spending, reps=5, seed=1).std_errors.iloc[0] > 0.003


def test_a_rare_category_does_not_hide_flat_curves():
    flat = DATA.assign(w_women=2 + NOISE / 4, w_men=2 + NOISE[::-1] / 4, rare=DATA.index < 3)
    try:
        message = " ".join(quiet(fit, "w_women + w_men ~ rare", flat).warnings)
    except EstimationError as error:
        message = str(error)
    assert "nearly flat" in message


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4])
@pytest.mark.parametrize("slope", [0, 0.5])
def test_data_with_little_or_no_noise(noise, slope):
    share, logs = 0.3 + slope * DATA["age"], np.log(DATA["total"])
    women = share * (7 + slope * DATA["age"] - 0.7 * (np.log(share) + logs)) + noise * NOISE
    men = (1 - share) * (8 - 0.7 * (np.log(1 - share) + logs)) + noise * NOISE[::-1]
    results = fit(
        f"w_women + w_men ~ {'age' if slope else 1}", DATA.assign(w_women=women, w_men=men)
    )
    assert_allclose(results.predict()["w_women"], share, atol=1e-9 + noise)
