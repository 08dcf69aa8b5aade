"""The wild cluster bootstrap, against a slow loop of regressions on dummies and a known truth."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from scipy.linalg import orth

import mrlate
from mrlate import InputError
from mrlate.inference import _wild_draws
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, quiet, textbook
from tests.late.awkward import villages

WEBB = np.array([-(0.5**0.5), -1, -(1.5**0.5), 0.5**0.5, 1, 1.5**0.5])
PLAIN = "y ~ x + [d ~ z]"


def wild(formula, data, clusters="village", **options):
    options = {"seed": 1, "reps": 999, "checks": False, **options}
    return fit(formula, data, cov_type="wild", clusters=clusters, **options)


@pytest.fixture(scope="module")
def trial():
    data = make_survey(600)
    return data.assign(village=data["g"] // 5, crossing=data["h"] // 2)


def slow_pvalue(data, controls, instruments, weights, null, reps):
    """Each draw regresses each half of u on its own z̃ and on explicit dummies."""
    root, village = np.sqrt(weights), data["village"].to_numpy()
    members = np.eye(12)[village].T
    basis = orth(controls * root[:, None])

    def residualized(columns):
        return columns - basis @ (basis.T @ columns)

    z = residualized(data[instruments].to_numpy(float) * root[:, None])
    marks = residualized(data[["t_a", "t_b"]].to_numpy(float) * root[:, None])
    products = residualized(
        data[["t_a", "t_b"]].to_numpy(float) * (data["y"] * root).to_numpy()[:, None]
    )
    fitted = z @ np.linalg.lstsq(z, marks, rcond=None)[0]
    strengths = (fitted * marks).sum(axis=0)
    means = (fitted * products).sum(axis=0) / strengths
    a, b = (members @ (fitted * (products - means * marks)) / strengths).T
    untreated = means[1] - b @ (a - b) / ((a - b) @ (a - b)) * (means @ [1, -1] - null)
    halves = (products - [null + untreated, untreated] * marks) * [1, -1]

    def statistic(multipliers):
        drawn = halves * multipliers[village, None]
        slopes = (fitted * drawn).sum(axis=0) / strengths
        scores = members @ (fitted * (residualized(drawn) - slopes * fitted) / strengths).sum(
            axis=1
        )
        return abs(slopes.sum()) / np.sqrt(scores @ scores)

    draws = WEBB[np.random.default_rng(1).integers(6, size=(reps, 12))]
    return (1 + sum(statistic(each) >= statistic(np.ones(12)) for each in draws)) / (1 + reps)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
@pytest.mark.parametrize("effects", ["", "g", "k", "crossing", "g + k", "g + k[x2] + crossing"])
def test_it_is_the_slow_loop_with_the_same_weights(trial, weights, instruments, effects):
    columns = [np.ones((600, 1)), trial[["x1"]]]
    columns += [pd.get_dummies(trial[name.removesuffix("[x2]")]) for name in effects.split()[::2]]
    columns += [pd.get_dummies(trial["k"]) * trial[["x2"]].to_numpy()] * ("x2" in effects)
    w = np.ones(600) if weights is None else trial["w"].to_numpy()
    formula = f"y ~ x1 + [t ~ {' + '.join(instruments)}]" + f" | {effects}" * bool(effects)
    results = wild(formula, trial, weights=weights, reps=199, drop_singletons=False, adjust=False)
    for null in results.params["t"] + results.bse["t"] * np.array([-0.7, 1.5]):
        expected = slow_pvalue(trial, np.hstack(columns).astype(float), instruments, w, null, 199)
        assert results.wald_test([[1]], [null]).pval == pytest.approx(expected)


def test_with_nothing_unknown_it_agrees_with_refits_of_a_peer(trial):
    """Under the null, y − ρ₀·d is a regression on the controls. The draws here are others."""
    data, random = trial.assign(y=trial["y"] - 0.8 * trial["d"]), np.random.default_rng(5)
    restricted = IV2SLS.from_formula("y ~ 1 + x1", data).fit()
    exog = data.assign(one=1.0)[["one", "x1", "z"]].to_numpy(float)

    def statistic(multipliers):
        y = restricted.resids.to_numpy() * multipliers[data["village"]]
        model = IV2SLS(y + restricted.fitted_values.to_numpy()[:, 0], exog, None, None)
        return abs(model.fit(cov_type="clustered", clusters=data["village"]).tstats.iloc[-1])

    observed = statistic(np.ones(12))
    theirs = np.mean([statistic(random.choice(WEBB, 12)) >= observed for _ in range(300)])
    ours = wild("y ~ x1 + [d ~ z]", data, reps=None).pvalues["d"]
    assert 0.05 < ours < 0.95
    assert abs(ours - theirs) < 3 * np.sqrt(ours * (1 - ours) / 300)


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_ends_where_the_pvalue_crosses(trial, adjust, level):
    results = wild("y ~ x1 + [t ~ z] | k", trial, adjust=adjust)
    (lower, upper), step = results.conf_int(level).loc["t"], 1e-6
    nulls = lower - step, lower + step, upper - step, upper + step
    accepted = [results.wald_test([[1]], [null]).pval > 1.0001 - level for null in nulls]
    assert accepted == [False, True, True, False]
    assert results.wald_test("-2 * t = -1").pval == results.wald_test("t = 0.5").pval
    assert results.wald_test().pval == results.pvalues["t"]
    assert_same(
        results, quiet(textbook, "y ~ x1 + [t ~ z] | k", trial, adjust=adjust, clusters="village")
    )


def test_it_covers_where_the_clustered_interval_does_not():
    fits = [quiet(wild, PLAIN, villages(seed, 12, 1.0, 1500), reps=199) for seed in range(200)]
    assert 0.9 <= np.mean([results.wald_test("d = 1").pval > 0.05 for results in fits]) <= 0.98
    assert np.mean([abs(each.params["d"] - 1) < 1.96 * each.bse["d"] for each in fits]) < 0.88


def test_with_many_clusters_it_is_the_clustered_interval():
    results = wild(PLAIN, villages(1, 300), reps=None)
    width, wald = (np.ptp(results.conf_int(method=m).to_numpy()) for m in (None, "normal"))
    assert width == pytest.approx(wald, rel=0.05)


def test_an_unbounded_set_is_reported_as_such():
    data = villages(1)
    data["z"] = data["village"] // 2 % 2
    results = wild(PLAIN, data)
    assert "set is unbounded" in str(results)
    assert results.conf_int().loc["d"].tolist() == [-np.inf, np.inf]
    assert not results.confidence_set().is_bounded
    assert "(-inf, inf)" in str(mrlate.compare([results]))
    assert len(mrlate.coefplot([results]).texts) == 2  # Arrows.


def test_the_summary_says_whether_the_set_has_a_gap():
    seen = set()
    for seed in range(4):
        results = quiet(wild, PLAIN, villages(seed, 50, assigned=2))
        pieces = results.confidence_set()
        if not pieces.is_bounded:
            seen.add(gap := len(pieces.intervals) > 1)
            assert ("with a gap" in " ".join(str(results).split())) == gap
    assert seen == {False, True}


def test_every_report_shows_it_and_says_so():
    results = wild(PLAIN, villages(1))
    lower, upper = results.conf_int().loc["d"]
    for shown in (results, pickle.loads(pickle.dumps(results.remove_data()))):
        text = " ".join(str(shown.summary()).split())
        assert f"{results.pvalues['d']:.4f} {lower:.2f} {upper:.2f}" in text
        assert "wild bootstrap, 999 draws, seed 1" in text
        table = mrlate.compare({"A": shown}).as_frame()["A"]
        assert table["Wild 95% interval"] == f"[{lower:.3f}, {upper:.3f}]"
        assert "wild" in mrlate.coefplot([shown]).get_title("left")
    assert results.alternatives().loc["MR-LATE", ["lower", "upper"]].tolist() == [lower, upper]
    with pytest.raises(InputError, match="remove_data"):
        results.remove_data().conf_int(0.85)


def test_the_alternatives_are_wild_too():
    data = villages(1)
    complete = wild(PLAIN, data.dropna()).conf_int().loc["d"]
    row = wild(PLAIN, data).alternatives().loc["IV, complete cases", ["lower", "upper"]]
    assert row.tolist() == pytest.approx(complete.tolist(), rel=1e-6)


def test_a_seed_is_kept_and_the_units_do_not_matter():
    data = villages(1)
    first = wild(PLAIN, data, seed=None)
    again = wild(PLAIN, data.assign(y=5 - 1e9 * data["y"], z=3 * data["z"]), seed=first.seed)
    assert again.pvalues["d"] == first.pvalues["d"]
    assert -again.conf_int().to_numpy()[0, ::-1] / 1e9 == pytest.approx(first.conf_int().loc["d"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": None}, "needs clusters="),
        ({"clusters": ["village", "k"]}, "one set of clusters"),
        ({"interact": "x2"}, "interact= cannot use cov_type='wild'.*Leave it out"),
        ({"n_jobs": 2}, "does not use n_jobs"),
        ({"reps": 5}, "reps"),
    ],
)
def test_where_it_cannot_serve_it_says_why(trial, options, message):
    with pytest.raises(InputError, match=message):
        wild("y ~ x1 + [t ~ z]", trial, **options)


def test_other_refusals(trial, monkeypatch):
    with pytest.raises(InputError, match="for linear IV estimators"):
        mrlate.MisclassifiedIV.from_formula("y ~ [d ~ z]", trial).fit(cov_type="wild", clusters="g")
    monkeypatch.setattr(_wild_draws, "_MOST_CELLS", 10)
    with pytest.raises(InputError, match="table is too large"):
        wild("y ~ [t ~ z] | h", trial)


def test_many_controls_take_little_memory_and_their_tests_wait_to_be_read(monkeypatch):
    data = make_survey(3000).assign(many=np.arange(3000) // 30)
    model = mrlate.LinearIV.from_formula("y ~ x1 + C(many) + [d ~ z]", data)
    started, weights = [], _wild_draws._weights
    monkeypatch.setattr(_wild_draws, "_weights", lambda *a: started.append(1) or weights(*a))
    tracemalloc.start()
    results = model.fit(cov_type="wild", clusters="g", reps=99, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pvalue = results.wald_test("x1 = 0").pval
    assert peak < 40e6
    assert len(started) == 1
    stored = pickle.loads(pickle.dumps(results))
    assert stored.pvalues["x1"] == pvalue
    assert stored.pvalues.equals(results.pvalues)
