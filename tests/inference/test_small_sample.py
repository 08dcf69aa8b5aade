"""The default errors and joint tests, against a literal implementation and against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mrlate
from mrlate import MRLATE, LinearIV
from mrlate.inference import _directions, _small_sample
from tests.conftest import make_survey
from tests.inference import designs
from tests.inference.dense import Dense, dummies

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")


@pytest.fixture(scope="module")
def data():
    rows = make_survey(400, seed=2)
    return rows.assign(few=rows["g"] ** 2 // 400, coarse=rows["h"] // 9, pair=rows["g"] // 2)


def linear(data, effects="", weights=None, instruments=("z",), counted=None):
    formula = f"y ~ x1 + age + [d ~ {' + '.join(instruments)}]" + f" | {effects}" * bool(effects)
    model = LinearIV.from_formula(formula, data, weights=weights, drop_singletons=False)
    absorbed = [data[name] for name in effects.split(" + ") if name]
    counted = None if counted is None else [data[name] for name in counted]
    x, z = data[["x1", "age", "d"]], data[["x1", "age", *instruments]]
    return model, Dense(data["y"], x, z, data.get(weights), absorbed, counted)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", [None, "g", "few"])
@pytest.mark.parametrize("effects", ["", "k", "pair", "h + k", "g + k"])
def test_2sls_is_the_literal_rule(data, effects, clusters, weights):
    model, dense = linear(data, effects, weights, ("z", "z2"))
    results, (covariance, df) = model.fit(clusters=clusters), dense.errors(data.get(clusters))
    assert results.cov_type == "small-sample"
    assert_allclose(results.cov, covariance, rtol=1e-6, atol=1e-12)
    assert_allclose(results.df, df, rtol=5e-3)  # The pairs of light rows are approximate.
    margin = stats.t.ppf(0.975, results.df) * results.std_errors
    assert_allclose(results.conf_int()["upper"], results.params + margin)
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tstats.abs(), results.df))


@pytest.mark.parametrize("clusters", [None, "g"])
def test_an_effect_that_a_finer_one_subdivides_is_left_out(data, clusters):
    model, dense = linear(data.assign(same=data["h"] + 1), "coarse + h + same", counted=["h"])
    assert_allclose(model.fit(clusters=clusters).cov, dense.errors(data.get(clusters))[0], 1e-6)


@pytest.mark.parametrize("clusters", [None, "g"])
def test_slopes_by_group_count_as_controls(data, clusters):
    formula = "y ~ x1 + [d ~ z] | k[x2]"
    results = LinearIV.from_formula(formula, data, weights="w").fit(clusters=clusters)
    slopes = dummies(data["k"]) * data[["x2"]].to_numpy()
    x, z = (np.column_stack([data[["x1", name]], slopes]) for name in "dz")
    covariance, df = Dense(data["y"], x, z, data["w"], [data["k"]]).errors(data.get(clusters))
    assert_allclose(results.cov, covariance[:2, :2], 1e-6)
    assert_allclose(results.df, df[:2], 2e-3)


def test_ols_is_hc3_times_k(data):
    results = LinearIV.from_formula("y ~ x1 + age", data).fit()
    peer = smf.ols("y ~ x1 + age", data).fit(cov_type="HC3")
    b, free = np.linalg.pinv(peer.model.exog) ** 2, 1 - peer.get_influence().hat_matrix_diag
    assert_allclose(results.std_errors**2, peer.bse**2 * b.sum(axis=1) / (b / free).sum(axis=1))


def test_the_401k_reference():
    formula = "nettfa ~ inc + age + marr + fsize + [p401k ~ e401k]"
    for model in LinearIV, MRLATE, mrlate.ImputedIV:
        results = model.from_formula(formula, mrlate.datasets.load_401k()).fit()
        assert_allclose(results.std_errors["p401k"], 2.216308, atol=1e-6)
        assert_allclose(results.df["p401k"], 6222, rtol=1e-3)


def test_two_sets_of_clusters(data):
    model, dense = linear(data, "h")
    ways = data["g"], data["few"] % 2 * 4 + data["k"]
    results = model.fit(clusters=pd.concat(ways, axis=1, keys=["a", "b"]))
    (first, df_1), (second, df_2), (both, _) = map(dense.errors, [*ways, ways[0] * 9 + ways[1]])
    variances = np.max([np.diag(each) for each in (first, second, first + second - both)], axis=0)
    assert_allclose(results.std_errors**2, variances, 1e-6)
    assert_allclose(results.df, np.minimum(df_1, df_2), 2e-3)


def test_three_sets_keep_the_textbook_formula(data):
    model, dense = linear(data)
    results = model.fit(clusters=["g", "h", "age"])
    assert_allclose(results.cov, model.fit(clusters=["g", "h", "age"], debiased=True).cov)
    least = np.min([dense.errors(data[name])[1] for name in ("g", "h", "age")], axis=0)
    assert_allclose(results.df, least, 2e-3)


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
def test_mr_late_its_first_stages_and_its_reduced_form(data, instruments):
    formula = f"y ~ x1 + [t ~ {' + '.join(instruments)}] | k"
    results = MRLATE.from_formula(formula, data, weights="w", adjust=False).fit(clusters="few")
    z, effects = data[["x1", *instruments]], [data["k"]]

    def iv(y, d):
        return Dense(y, np.column_stack([data["x1"], d]), z, data["w"], effects)

    y = data["y"] - np.average(data["y"], weights=data["w"])
    ta, tb = (1.0 * (data["t"] == value) for value in (1, 0))
    of_a, of_b = (
        data["w"] * e.directions[:, 1] * e.residuals for e in (iv(y * ta, ta), iv(y * tb, tb))
    )
    contrast = iv(y, ta - tb)
    scores, df = contrast.scores(contrast.directions[:, 1], data["few"], of_a - of_b)
    assert_allclose([results.std_errors["t"], results.df["t"]], [np.linalg.norm(scores), df], 1e-6)
    for table, outcome in (results.reduced_form, y), (results.first_stage.loc["treated"], ta):
        covariance, _ = Dense(outcome, z, z, data["w"], effects).errors(data["few"])
        assert_allclose(table["std_error"], np.diag(covariance)[1:] ** 0.5, 1e-6)


@pytest.mark.parametrize("model", [MRLATE, mrlate.ImputedIV])
def test_with_nothing_unknown_everything_is_that_of_2sls(data, model):
    formula = "y ~ x1 + [d ~ z] | pair"
    ours, plain = (each.from_formula(formula, data).fit(clusters="g") for each in (model, LinearIV))
    assert_allclose(ours.tidy(), plain.tidy()[-1:], 1e-6)
    assert_allclose(ours.anderson_rubin_set().intervals, plain.anderson_rubin_set().intervals, 1e-4)
    assert_allclose(ours.anderson_rubin_test(0).pval, plain.reduced_form["pvalue"].item(), 1e-4)
    bounds = ours.bounds(**({"misreporting": False} if model is MRLATE else {}))
    assert_allclose(bounds.confidence_set.intervals, plain.conf_int()[-1:], 1e-6)
    both = mrlate.joint([ours, plain], seed=1)
    assert_allclose(both.cov, np.full((2, 2), plain.cov.iloc[-1, -1]), 1e-6)


def test_joint_crosses_the_scaled_scores(data):
    fits = [LinearIV.from_formula(f"{y} ~ z", data).fit(clusters="few") for y in ("y", "x1")]
    regressions = [Dense(data[y], data[["z"]], data[["z"]]) for y in ("y", "x1")]
    scores = np.array([each.scores(each.directions[:, 1], data["few"])[0] for each in regressions])
    both = mrlate.joint(fits, seed=1)
    assert_allclose(both.cov, scores @ scores.T, 1e-6)
    assert_allclose(both.df, [fit.df["z"] for fit in fits])


def test_an_estimate_that_rests_on_one_cluster_or_row_has_no_error(data):
    data = data.assign(one=1 * (data["g"] == 3), row=1 * (data.index == 7))
    for term, clusters in ("one", "g"), ("row", None):
        results = LinearIV.from_formula(f"y ~ x1 + {term}", data).fit(clusters=clusters)
        assert results.std_errors.isna().tolist() == results.df.isna().tolist() == [0, 0, 1]
        assert f"No standard error exists for '{term}'" in str(results.summary)
        assert np.isnan(results.f_pvalue)


@pytest.mark.parametrize("clusters", [None, "g", "person", ["person", "k"]])
@pytest.mark.parametrize("effects", ["", " + C(h)", " | h", " | pair", " | person + k"])
def test_the_shortcuts_move_no_interval_by_half_a_percent(monkeypatch, effects, clusters):
    data = make_survey(20_000, seed=1).assign(person=lambda rows: rows.index // 5)
    data["pair"], data["skewed"] = data["person"] // 2, np.exp(1.5 * data["x2"])
    model = LinearIV.from_formula(f"y ~ x1 + skewed + [d ~ z]{effects}", data, weights="w")
    exact = model.fit(clusters=clusters, checks=False).conf_int()
    monkeypatch.setattr(_small_sample, "_SMALL", 0)
    monkeypatch.setattr(_directions, "_WORKSPACE", 1)
    quick = model.fit(clusters=clusters, checks=False).conf_int()
    assert_allclose(np.diff(quick), np.diff(exact), rtol=0.003)


@pytest.mark.parametrize("clusters", ["k", "g"])
def test_many_dummies_among_large_clusters_and_small_ones(clusters):
    rows = make_survey(900, seed=3)
    x = pd.get_dummies(rows["h"], drop_first=True, dtype=float).join(rows["x1"])
    results = LinearIV.from_formula("y ~ C(h) + x1", rows, weights="w").fit(clusters=clusters)
    covariance, df = Dense(rows["y"], x, x, rows["w"], [], None).errors(rows[clusters])
    assert_allclose(results.cov, covariance, rtol=1e-6, atol=1e-12)
    assert_allclose(results.df, df, rtol=5e-3)


def test_without_an_intercept_no_cluster_has_leverage_on_one(data):
    results = LinearIV.from_formula("y ~ 0 + age", data).fit(clusters="k")
    b, s = (
        each.groupby(data["k"]).sum() for each in (data["age"] ** 2, data["age"] * results.resid)
    )
    f = 1 - b / b.sum()
    assert_allclose(results.cov.iloc[0, 0], ((s / f) ** 2).sum() / (b / f).sum() / b.sum())


def test_a_wide_model(data):
    rows = make_survey(700, seed=1)
    results = LinearIV.from_formula("y ~ x1 + C(h)", rows).fit(clusters="k")
    x = np.column_stack([rows["x1"], dummies(rows["h"])[:, 1:]])
    covariance, df = Dense(rows["y"], x, x).errors(rows["k"])
    assert_allclose(results.std_errors**2, np.diag(covariance), 1e-6)
    assert_allclose(results.df, df, 2e-3)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", "pair", "h + k"])
def test_a_joint_test_is_the_literal_rule(data, effects, weights):
    model, dense = linear(data, effects, weights)
    pvalue, eta = dense.joint_test(np.eye(len(dense.params))[-2:], data["g"])
    test = model.fit(clusters="g").f_test("age = 0, d = 0")
    assert_allclose([test.pval, test.df_denom], [pvalue, eta - 1], 1e-6)
    assert_allclose(stats.f.sf(test.stat, 2, test.df_denom), test.pval)
    assert f"F(2, {eta - 1:.1f}".removesuffix(".0") in repr(test)
    named = model.fit(cov_type="clustered", clusters="g", debiased=True).wald_test("age = 0, d = 0")
    assert_allclose(named.pval, stats.f.sf(named.stat * (eta - 1) / (2 * eta), 2, eta - 1))


def test_a_combination_is_tested_as_the_coefficient_that_it_could_be(data):
    results = LinearIV.from_formula("y ~ x1 + z + x2", data).fit(clusters="few")
    rewritten = LinearIV.from_formula("y ~ x1 + z + I(x2 + z)", data).fit(clusters="few")
    assert_allclose(results.t_test("z - x2").table, rewritten.tidy().loc[["z"]], 1e-6)
    assert_allclose(results.wald_test("z = x2").pval, rewritten.pvalues["z"], 1e-6)


@pytest.mark.parametrize("options", [{"clusters": "g"}, {"clusters": "g", "debiased": True}, {}])
def test_a_skewed_control_or_a_rare_level_leaves_a_joint_test_its_power(survey, options):
    survey["skewed"], survey["level"] = (
        np.exp(4 * survey["x2"]),
        survey["k"].mask(survey.index < 3, 9),
    )
    results = LinearIV.from_formula("y ~ x1 + z + skewed + C(level)", survey).fit(**options)
    assert results.wald_test("x1 = 0, z = 0").pval < 1e-8
    assert results.f_pvalue < 1e-3


def test_without_rows_a_joint_test_takes_the_least_df(data):
    results = linear(data)[0].fit(clusters="g")
    test = pickle.loads(pickle.dumps(results.remove_data())).wald_test("age = 0, d = 0")
    assert_allclose(test.df_denom, results.df[["age", "d"]].min() - 1)


def test_too_many_restrictions(data):
    test = linear(data)[0].fit(clusters="k").f_statistic
    assert np.isnan(test.pval)
    assert "3 restrictions cannot be tested with 4 clusters" in test.advice


def test_estimators_that_are_not_linear_take_the_effective_clusters():
    spending = mrlate.simulate.linked_surveys(600, 1, seed=1)[0]
    spending["g"] = np.sqrt(spending.index).astype(int)
    model = mrlate.ResourceShares.from_formula(
        "w_women + w_men ~ age", spending, expenditure="total"
    )
    results = model.fit(clusters="g")
    assert_allclose(results.cov, model.fit(clusters="g", debiased=True).cov)
    assert_allclose(results.df, results.effective_clusters - 1)


def test_the_summary_names_the_errors(data):
    results = MRLATE.from_formula("y ~ x1 + [t ~ z]", data).fit(clusters="g")
    words = f"small-sample, clustered by g (60); t with {results.df['t']:.1f} degrees of freedom"
    assert words in " ".join(str(results.summary).split())


@pytest.mark.parametrize(
    ("design", "formula"),
    [
        (lambda rng: designs.villages(rng, count=30, largest=0.5, n=600), "y ~ x + [d ~ z]"),
        (lambda rng: designs.paired_villages(rng, size=5), "y ~ x + [d ~ z] | pair"),
    ],
)
def test_intervals_cover_where_the_textbook_s_do_not(design, formula):
    random, covers = np.random.default_rng(1), []
    for _ in range(150):
        model = LinearIV.from_formula(formula, design(random))
        fits = (model.fit(clusters="village", debiased=each, checks=False) for each in (None, True))
        covers.append([1 in results.confidence_set() for results in fits])
    default, textbook = np.mean(covers, axis=0)
    assert default >= 0.92 > textbook


def test_one_treated_cluster_has_no_error_however_large_it_is():
    g = np.where(np.arange(720) < 670, 0, 1 + np.arange(720) % 10)
    rows = pd.DataFrame({"g": g, "z": g == 0, "y": np.random.default_rng(0).normal(size=720)})
    assert np.isnan(LinearIV.from_formula("y ~ z", rows).fit(clusters="g").std_errors.iloc[-1])


def test_controls_beside_the_effect_in_pairs_with_unknown_rows(data):
    model = MRLATE.from_formula("y ~ x1 + [t ~ z] | two", data.assign(two=data.index // 2))
    both, alone = model.fit(controls=True), model.fit()
    assert_allclose(both.tidy(), pd.concat([alone.tidy(), alone.controls]))
    assert 0 < both.wald_test("t = 1, x1 = 1").pval < 1


def test_several_instruments_are_tested_with_their_joint_df(data):
    results = linear(data, instruments=("z", "z2"))[0].fit(clusters="few")
    reduced = LinearIV.from_formula("y ~ x1 + age + z + z2", data).fit(clusters="few")
    assert_allclose(results.anderson_rubin_test(0).df_denom, reduced.wald_test("z, z2").df_denom)
    too_few = linear(data, instruments=("z", "z2", "x2"))[0].fit(clusters=data["k"] % 3)
    assert np.isnan(too_few.sargan.pval)
    assert "2SLS" in str(too_few)


def test_the_table_of_wu_hausman_has_the_fit_s_errors(data):
    results = MRLATE.from_formula("y ~ x1 + [t ~ z]", data).fit(clusters="few")
    expected = results.alternatives().loc[["OLS, complete cases", "MR-LATE"], "std_error"]
    assert_allclose(results.wu_hausman().table["std_error"], expected)
