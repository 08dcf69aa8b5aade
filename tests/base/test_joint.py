"""Several fits together, against one stacked regression and against exact probabilities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

from mrlate import InputError, compare, datasets, joint
from mrlate.base._joint import romano_wolf
from tests.examples import one_of_each
from tests.helpers import fit, textbook

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")


def stacked(parts, clusters):
    """Both equations of every fit in one IV2SLS, and the covariance of their differences."""
    halves = [(data, y, mark) for y, data in parts for mark in ("t_a", "t_b")]
    results = IV2SLS(
        np.concatenate([data[y] * data[mark] for data, y, mark in halves]),
        block_diag(*(data.assign(one=1)[["one", "x1"]] for data, _, _ in halves)),
        block_diag(*(data[[mark]] for data, _, mark in halves)),
        block_diag(*(data[["z"]] for data, _, _ in halves)),
    ).fit(cov_type="clustered", clusters=np.concatenate([data[clusters] for data, _, _ in halves]))
    contrast = np.kron(np.eye(len(parts)), [1, -1])
    return contrast @ results.cov.to_numpy()[-len(halves) :, -len(halves) :] @ contrast.T


@pytest.mark.parametrize("clusters", [None, "site", ["site", "h"]])
def test_the_covariance_is_that_of_a_stacked_regression(survey, clusters):
    survey = survey.assign(row=range(1200), site=survey["g"].map("site {}".format))
    survey["other"] = (survey["y"] / 2 + survey["x2"]).mask(survey["k"] == 0)
    survey.index = [f"person {row}" for row in range(1200)]
    old, young = survey[survey["age"] > 40], survey[(survey["age"] <= 40) & (survey["g"] > 5)]
    parts = [("y", survey), ("other", survey), ("y", old[::-1]), ("y", young)]
    fits = [textbook(f"{y} ~ x1 + [t ~ z]", data, clusters=clusters) for y, data in parts]
    results = joint(dict(zip("abcd", fits, strict=True)), seed=1)
    parts = [(y, data.dropna(subset=y)) for y, data in parts]
    expected = stacked(
        parts, ["g", "h"] if isinstance(clusters, list) else "g" if clusters else "row"
    )
    assert_allclose(results.cov, expected, rtol=1e-7, atol=1e-12)
    assert results.nobs == 1200
    gap = results.params["c"] - results.params["d"]
    variance = expected[2, 2] + expected[3, 3] - 2 * expected[2, 3]
    assert_allclose(results.wald_test("c = d").stat, gap**2 / variance)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "unadjusted"},
        {"cov_type": "kernel"},
        {"clusters": "h", "debiased": True},
        {"cov_type": "wild", "clusters": "h", "reps": 199, "seed": 1, "controls": True},
        {"cov_type": "jackknife", "clusters": "h"},
        {"cov_type": "bootstrap", "reps": 50, "seed": 1, "controls": True},
    ],
)
def test_each_fit_keeps_its_own_inference(survey, options):
    fits = {y: fit(f"{y} ~ x1 + [t ~ z]", survey, **options) for y in ("y", "x2", "age")}
    results = joint(fits, seed=1)
    own = pd.concat(each.tidy(0.9)[:1] for each in fits.values())
    assert_allclose(results.tidy(0.9)[own.columns], own)
    assert_allclose(results.conf_int(0.9), own[["lower", "upper"]])
    assert_allclose(results.std_errors, own["std_error"])
    assert_allclose(results.wald_test("x2 = 0").pval, own["pvalue"].iloc[1])
    assert (results.adjusted_pvalues >= results.pvalues).all()
    assert results.adjusted_pvalues.equals(joint(fits, seed=results.seed).adjusted_pvalues)


def test_slopes_are_effects_too(survey):
    fits = {"a": fit("y ~ [t ~ z]", survey, interact="x1"), "b": fit("x2 ~ [t ~ z]", survey)}
    results = joint(fits, seed=1)
    assert list(results.params.index) == ["a: t", "a: t:x1", "b"]
    assert_allclose(results.cov.iloc[:2, :2], fits["a"].cov)
    assert "Adjusted p-value: t:x1" in compare(results).as_frame().index


def test_the_step_down():
    pvalues = np.array([0.03, np.nan, 0.01, 0.5, 1e-9])
    sidak = [1 - 0.97**2, np.nan, 1 - 0.99**3, 0.5, 4e-9]
    assert_allclose(romano_wolf(pvalues, np.eye(5), 1), sidak, rtol=0.06)
    assert_allclose(romano_wolf(pvalues, np.ones((5, 5)), 1)[:4], pvalues[:4], rtol=0.1)
    correlation, score = np.array([[1, -0.7], [-0.7, 1]]), stats.norm.isf(0.02)
    inside = stats.multivariate_normal(cov=correlation).cdf([score] * 2, lower_limit=[-score] * 2)
    assert_allclose(romano_wolf(np.array([0.04, 0.05]), correlation, 1), 1 - inside, rtol=0.04)


def test_what_cannot_be_matched_is_refused(survey):
    def one(data=survey, **options):
        return fit("y ~ [t ~ z]", data, **options)

    even, odd = (survey[start::2].reset_index(drop=True) for start in (0, 1))
    assigned, paired = np.arange(600) // 300, np.arange(600) % 2
    for fits, message in [
        ([one(even), one(odd)], "differ in 'z'"),
        ([one(), one(odd)], "reset_index"),
        ([one(each.assign(z=even["z"])) for each in (even, odd)], "differ in 't'"),
        ([one(each.assign(z=assigned, t=assigned)) for each in (even, odd)], "differ in 'y'"),
        ([one(each.assign(z=paired, t=paired)) for each in (even, odd)], "differ in 'y'"),
        ([one(), one(survey.set_index("g"))], "repeated labels"),
        ([one(), one(survey.rename(index=str))], "another kind"),
        ([one(), one(clusters="g")], "errors cannot be matched"),
        ([one(clusters="g"), one(clusters="h")], "clusters cannot be matched"),
        ([one(survey[:600], clusters="g"), one(survey[600:], clusters="h")], "clusters cannot"),
        ([one(clusters="g"), one(clusters=survey["g"] // 2)], "clusters cannot be matched"),
        ([one(cov_type="kernel"), one(survey[5:], cov_type="kernel")], "one order"),
        ([one(), one(cov_type="none")], "needs standard errors"),
        ([one(), one().remove_data()], "remove_data"),
        ([one(), IV2SLS.from_formula("y ~ 1 + [d ~ z]", survey).fit()], "mrlate's results"),
        ([one_of_each()["minimum_biased"]], "mrlate.bootstrap"),
    ]:
        with pytest.raises(InputError, match=message):
            joint(fits)


def test_one_stray_fit_is_found_among_many(survey, monkeypatch):
    parts = [survey.drop(survey.index[start::7]) for start in range(7)]
    fits = [fit(f"{y} ~ [t ~ z]", part) for part in parts for y in ("y", "x2", "age")]
    for rows in survey[::-1], survey[::-3]:
        stray = fit("x1 ~ [t ~ z]", rows.reset_index(drop=True))
        with pytest.raises(InputError, match="cannot be matched"):
            joint([*fits[:10], stray, *fits[10:]])
    compared = []
    monkeypatch.setattr("mrlate.base._matching._require_same_rows", compared.append)
    joint(fits)
    assert len(compared) < 2 * len(fits)


def test_files_of_one_length_are_not_linked_by_their_order():
    formula = "{} ~ [hra_c_yr1.fillna(0) ~ C(treat)]"
    outcomes = {"claims": "spend_0816_0717", "admin": "gym_0816_0717"}
    fits = [fit(formula.format(y), datasets.load_illinois(file)) for file, y in outcomes.items()]
    with pytest.raises(InputError, match="cannot be matched"):
        joint(fits)


def test_a_loop_may_reuse_a_name_and_a_transform_may_learn_from_a_subgroup(survey):
    def covariance(formula, *frames):
        return joint([fit(formula, frame) for frame in frames], seed=1).cov

    named = joint([fit("y ~ [t ~ z]", survey), fit("x2 ~ [t ~ z]", survey[survey["k"] > 0])])
    looped = survey, survey.assign(y=survey["x2"])[survey["k"] > 0]
    assert_allclose(covariance("y ~ [t ~ z]", *looped), named.cov)
    assert_allclose(covariance("y ~ [t ~ scale(z)]", *looped), named.cov)


@pytest.mark.parametrize("names", [("(1)", "(2)"), ("2019", "2020"), ("a b", "c")])
def test_a_name_is_never_read_as_a_number(survey, names):
    fits = [fit(f"{y} ~ [t ~ z]", survey) for y in ("y", "x2")]
    both = joint(dict(zip(names, fits, strict=True)))
    with pytest.raises(InputError, match="in backticks"):
        both.wald_test("{} = {}".format(*names))
    assert both.wald_test("`{}` = `{}`".format(*names)).stat == both.wald_test([1, -1]).stat


def test_without_its_rows(survey):
    survey["site"] = survey["g"].map("secret {}".format)
    fits = {y: fit(f"{y} ~ x1 + [t ~ z]", survey, clusters="site") for y in ("y", "x2")}
    full = joint(fits)
    stored = pickle.dumps(full.remove_data())
    small = pickle.loads(stored)
    assert b"secret" not in stored
    assert len(pickle.dumps(joint([fits["y"]] * 30).remove_data())) < 100_000
    assert str(small) == str(full) == str(pickle.loads(pickle.dumps(full)))
    assert small.wald_test() == full.wald_test()
    assert str(compare(small, layout="rows")) == str(compare(full, layout="rows"))
