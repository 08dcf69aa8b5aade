import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mrlate
from mrlate import EstimationError, InputError, MinimumBiased
from mrlate.minimum_biased import _probit
from mrlate.simulate import selected_treatment
from tests.helpers import quiet
from tests.minimum_biased.designs import PAPER, fit, overlapping, selected

FORMULA = "y ~ x + [t ~ z]"
DATA = overlapping(0, 600, rho0=0.3, rho_gain=0.3, clusters=40)


def test_the_defaults():
    results = MinimumBiased.from_formula("y ~ x + z | t ~ 1", DATA).fit()
    assert results.draws.shape == (500, 10)
    assert results.params.index[:6].tolist() == [
        "OLS",
        "BVN",
        "IPW",
        "IPW-BC",
        "MB(0.25)",
        "MB-BC(0.25)",
    ]
    assert_allclose(results.conf_int().T, results.draws.quantile([0.025, 0.975]))
    assert (results.diagnostics()["std_error"] > 0).all()
    text = " ".join(str(results).split())
    assert "rest on normality alone" in text
    assert "the effect for the rows in its window" in text
    assert "normality alone" not in str(fit(FORMULA, DATA))


def test_the_summary_says_where_a_p_value_and_its_interval_disagree():
    formula = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75 + [treat ~ 1]"
    model = MinimumBiased.from_formula(formula, mrlate.datasets.load_nsw(), theta=0.05, **PAPER)
    results = model.fit(reps=200, seed=1)
    narrow = results.tidy().loc["MB(0.05)"]
    assert narrow["pvalue"] < 0.05
    assert narrow["lower"] < 0 < narrow["upper"]
    for shown in (results, results.remove_data()):
        assert "disagree for MB(0.05): report" in " ".join(str(shown).split())
    assert "disagree" not in str(model.fit(cov_type="none"))


@pytest.mark.parametrize("clusters", [None, "cluster"])
def test_a_draw_repeats_every_step(clusters):
    data = DATA.assign(w=1 + DATA.index % 3)
    model, draws = (
        {"weights": "w", "extra": ("KV", "CF", "EE")},
        {"clusters": clusters, "reps": 8, "seed": 1},
    )
    ours = quiet(fit, FORMULA, data, cov_type="bootstrap", **model, **draws)
    refits = mrlate.bootstrap(lambda rows: fit(FORMULA, rows, checks=False, **model), data, **draws)
    assert_allclose(ours.draws.drop(columns="KV"), refits.draws.drop(columns="KV"), rtol=1e-6)
    assert_allclose(ours.draws["KV"], refits.draws["KV"], rtol=1e-4)  # Its search stops sooner.


def test_weights_are_copies():
    copies = 1 + DATA.index % 3
    model = {"extra": ("KV", "CF", "EE"), "checks": False}
    repeated = fit(FORMULA, DATA.loc[DATA.index.repeat(copies)], **model)
    weighted = fit(FORMULA, DATA, weights=copies, **model)
    assert_allclose(weighted.params, repeated.params, rtol=1e-7)
    assert_allclose(weighted.sensitivity(), repeated.sensitivity(), rtol=1e-7)
    assert_allclose(weighted.balance(), repeated.balance(), atol=1e-7)


@given(st.integers(-9, 9), st.floats(-1e4, 1e4), st.integers(0, 100))
def test_units_location_and_row_order_change_nothing(power, shift, seed):
    moved = DATA.assign(x=(DATA["x"] + shift) * 10.0**power, y=DATA["y"] + shift)
    results = fit(FORMULA, moved.sample(frac=1, random_state=seed))
    assert_allclose(results.params, fit(FORMULA, DATA).params, rtol=1e-6)


@given(st.floats(0.01, 0.9), st.floats(0.1, 0.9))
def test_a_window_is_the_smallest_that_holds_theta_of_both_groups(theta, p_star):
    results = fit(FORMULA, DATA, theta=theta, p_star=p_star)
    window, distance = results.windows.iloc[0], (results.propensity - p_star).abs()

    def held(radius):
        return (distance <= radius).groupby(DATA["t"]).mean().min()

    assert held(window["radius"] - 1e-9) < theta <= held(window["radius"] + 1e-9) + 1e-9
    assert window["treated"] == DATA["t"][distance <= window["radius"] + 1e-9].sum()


def test_the_propensity_carries_the_callers_index():
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 3)).set_axis(DATA.index[::-1])
    results = fit(FORMULA, data)
    assert results.propensity.notna().equals(results.sample.rename("propensity"))


def test_what_does_not_exist_is_named_and_the_rest_is_kept():
    results = quiet(fit, FORMULA, DATA.assign(z=DATA["z"] + 1.5 * DATA["t"]), theta=(0.9, 0.1))
    assert "There is no MB(0.9): too few" in str(results)
    assert results.params.isna().tolist() == [False] * 4 + [True] * 2 + [False] * 2
    results = fit(FORMULA, DATA, window=(0.95, 0.98))
    assert np.isnan(results.params["MB"])
    assert "There is no MB: too few" in str(results.remove_data())
    results = fit("y ~ 1 + [t ~ 1]", DATA)
    assert results.params["IPW"] == pytest.approx(results.params["OLS"])
    assert "n/a" in str(results)


def test_categories_alone_leave_no_bvn_but_every_window():
    formula, draws = (
        "y ~ C(cluster % 4) + [t ~ 1]",
        {"cov_type": "bootstrap", "reps": 20, "seed": 1},
    )
    results = fit(formula, DATA, **draws)
    absent = results.params.index.str.contains("BVN|BC")
    assert results.params.isna().tolist() == results.std_errors.isna().tolist() == list(absent)
    assert results.params.equals(fit(formula, DATA, p_star=0.5).params)
    assert "P* is set to 0.5" in " ".join(str(results).split())


def test_the_published_correction_is_not_ipws_own():
    data = selected_treatment(20_000, rho0=0.5, seed=1)
    results = quiet(fit, data.attrs["formula"], data, selection_on_gains=False, theta=0.1, **PAPER)
    assert "as published, which leaves some bias" in str(results)
    assert results.params["IPW-BC"] < 0
    assert results.diagnostics()["estimate"].iloc[-1] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    "culprit", [DATA["t"] + DATA["x"] / 3, DATA["t"] * (DATA.index < 9)], ids=["complete", "quasi"]
)
def test_separation_is_named(culprit):
    with pytest.raises(InputError, match=r"separation: 'culprit'.*predicts 't'"):
        fit("y ~ z + culprit + [t ~ 1]", DATA.assign(culprit=culprit))


def test_non_convergence_is_an_error(monkeypatch):
    monkeypatch.setattr(_probit, "MAX_ITERATIONS", 2)
    with pytest.raises(EstimationError, match="probit did not converge"):
        fit(FORMULA, DATA)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + [t ~ 1] | cluster", {}, r"C\(cluster\)"),
        (FORMULA, {"cov_type": "robust"}, "cannot use"),
        (FORMULA, {"theta": 25}, "0.1 for 10%"),
        (FORMULA, {"window": (0.7, 0.3)}, "lower and an upper"),
        (FORMULA, {"window": (0.3, 0.7), "theta": 0.1}, "replaces"),
        (FORMULA, {"estimand": "late"}, "not one of"),
        (FORMULA, {"interact": "x"}, "True or False"),
        (FORMULA, {"extra": ["KV", "BVN"]}, "not one of 'KV'"),
        (FORMULA, {"extra": True}, "not one of 'KV'"),
        (FORMULA, {"correction": "own"}, "not one of"),
        (FORMULA, {"trim": 2}, "from 0 to 0.49"),
        (FORMULA, {"trim": 0.1, "p_star": 0.05}, "from 0.1 to 0.9"),
    ],
)
def test_bad_arguments(formula, options, message):
    with pytest.raises(InputError, match=message):
        fit(formula, DATA, **options)


def test_the_plots_show_the_results():
    results = fit(FORMULA, DATA)
    assert results.plot("bias").lines[-1].get_xdata() == results.p_star
    ends = [line.get_xdata() for line in results.plot("propensity").lines]
    assert_allclose(ends, results.windows[["lower", "upper"]])
    shown = results.plot().lines[1].get_ydata()
    assert_allclose(shown, results.params[["MB(0.05)", "MB(0.1)", "MB(0.25)", "IPW"]])


@pytest.mark.parametrize("interact", [False, True])
def test_a_rare_category_costs_no_draws(interact):
    pair = DATA.index.isin(DATA.groupby("t").head(1).index)
    options = {"cov_type": "bootstrap", "reps": 60, "seed": 1, "interact": interact}
    rare = fit(
        "y ~ x + pair + [t ~ z]", DATA.assign(pair=pair), extra="KV", checks=False, **options
    ).draws
    plain = fit(FORMULA, DATA, **options).draws
    assert_allclose(rare[["OLS", "IPW"]], plain[["OLS", "IPW"]], atol=0.1)
    assert rare.notna().all(axis=None)
    assert (rare["BVN"] - plain["BVN"]).std() < plain["BVN"].std() / 10


def test_the_extras_follow_the_usual_rows_and_change_none():
    usual = fit(FORMULA, DATA, theta=0.25)
    results = fit(FORMULA, DATA, theta=0.25, extra=["ee", "CF", "KV"], checks=False)
    assert_allclose(results.params[:6], usual.params)
    added = ["KV", "CF", "BVN-EE", "IPW-BC-EE", "MB-EE(0.25)", "MB-BC-EE(0.25)"]
    assert results.params.index[6:].tolist() == added
    assert results.windows.index.tolist() == [0.25, "MB-EE(0.25)"]
    assert "P*-EE" in str(results)
    assert results.plot("bias").lines[-1].get_xdata() == results.diagnostics()["estimate"].iloc[-2]
    fixed = fit(FORMULA, DATA, window=(0.3, 0.7), extra="EE").params
    assert fixed["MB-EE"] == fixed["MB"]


@pytest.mark.parametrize("trim", [0, 0.1])
def test_trim(trim):
    data = selected(1, push=0.5)
    results = fit(data.attrs["formula"], data, trim=trim, theta=0.25, checks=False)
    rows = data.assign(p=results.propensity).query(f"{trim} <= p <= {1 - trim}")
    weights = 1 / np.where(rows["t"], rows["p"], 1 - rows["p"])
    means = [np.average(rows["y"], weights=weights * (rows["t"] == t)) for t in (0, 1)]
    assert results.params["IPW"] == pytest.approx(means[1] - means[0])
    assert trim <= results.p_star <= 1 - trim
    assert f"{len(data) - len(rows):,} (" in re.search("Trimmed.*", str(results.summary()))[0]


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_balance(estimand):
    results = fit(FORMULA, DATA, estimand=estimand, theta=0.25)
    p, covariates, treated = results.propensity, DATA[["x", "z"]], DATA["t"] == 1
    weights = (p if estimand == "att" else 1) / p.where(treated, 1 - p)
    lower, upper = results.windows.iloc[0][["lower", "upper"]]
    inside = p.between(lower - 1e-12, upper + 1e-12)
    spread = np.sqrt(covariates.groupby(treated).var(ddof=0).mean())
    for name, each in {"Before": 1, "IPW": weights, "MB(0.25)": weights * inside}.items():
        first, second = (np.average(covariates, 0, each * group) for group in (treated, ~treated))
        assert_allclose(results.balance("treated")[name], first)
        assert_allclose(results.balance()[name], (first - second) / spread)
