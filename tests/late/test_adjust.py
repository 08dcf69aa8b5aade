"""The adjusted estimator: against IV2SLS, against its formulas on dense matrices, and a truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, InputError
from mrlate.datasets import load_401k
from mrlate.simulate import sites
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, numbers, quiet
from tests.late import awkward
from tests.late.test_peers import COVARIANCES

DRAWS = [
    {"cov_type": "bootstrap", "reps": 8, "seed": 1},
    {"cov_type": "jackknife", "clusters": "k"},
]


def adjusted(formula, data, **options):
    return quiet(fit, formula, data, adjust=True, checks=False, **options)


@pytest.mark.parametrize("options", COVARIANCES, ids=str)
@pytest.mark.parametrize(("weights", "instruments"), [(None, "z"), ("w", "z + z2")])
def test_with_nothing_unknown_it_is_iv2sls(survey, options, weights, instruments):
    formula = f"y ~ 1 + x1 + C(k) + [d ~ {instruments}]"
    ours = adjusted(formula, survey, weights=weights, **options)
    if "clusters" in options:
        options = {**options, "clusters": survey[options["clusters"]]}
    theirs = IV2SLS.from_formula(formula, survey, weights=weights and survey[weights]).fit(
        **options
    )
    assert_allclose(numbers(ours), [theirs.params["d"], theirs.std_errors["d"]], rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"clusters": "g"}, *DRAWS], ids=str)
@pytest.mark.parametrize("effects", ["g", "g + h", "g[x2] + k"])
def test_with_nothing_unknown_and_effects_it_is_the_papers(survey, effects, options):
    formula = f"y ~ x1 + [d ~ z + z2] | {effects}"
    papers = quiet(fit, formula, survey, weights="w", **options)
    ours = adjusted(formula, survey, weights="w", **options)
    assert_same(ours, papers, 1e-8)
    assert_allclose(ours.complier_means, papers.complier_means, rtol=1e-8)


@given(
    seed=st.integers(0, 99),
    effects=st.sampled_from(["g", "g + h", "g + h[x2]"]),
    weights=st.sampled_from([None, "w"]),
    treatment=st.sampled_from(["t ~ z", "t_a + t_b ~ z + z2"]),
    options=st.sampled_from([{}, {"clusters": "h"}, {"interact": "age"}, DRAWS[0]]),
)
def test_controls_and_effects_in_the_outcome_change_nothing(
    seed, effects, weights, treatment, options
):
    data, random = make_survey(900, seed), np.random.default_rng(seed)
    added = 50 + 7 * data["x1"] + 9 * random.normal(size=60)[data["g"]]
    added += ("h" in effects) * random.normal(size=35)[data["h"]] * data["x2"] ** ("[" in effects)
    formula = f"y ~ x1 + [{treatment}] | {effects}"
    first, second = (
        adjusted(formula, data.assign(y=data["y"] + more), weights=weights, **options)
        for more in (0, added)
    )
    assert_same(first, second, 1e-6)


def dense(data, controls, instruments, w, leverage_of=None):
    """The effect and its robust error, with every regression on explicit dummies."""

    def regress(columns, target, weights):
        root = np.sqrt(weights)
        return np.linalg.lstsq(columns * root[:, None], (target.T * root).T, rcond=None)[0]

    def residualized(columns):
        return columns - controls @ regress(controls, columns, w)

    y, marks, z = (data[names].to_numpy(float) for names in ("y", ["t_a", "t_b"], instruments))
    first = w * np.where(marks.sum(axis=1) == 1, 1, 1e-3)
    everything = np.hstack([controls, marks, z])
    slopes = regress(everything, y, first)
    error = y - everything @ slopes
    remainder = y - controls @ slopes[: controls.shape[1]]
    remainder -= np.average(remainder, weights=first)
    leverage = first * (controls @ np.linalg.pinv(controls.T * first @ controls) * controls).sum(1)
    leverage = leverage_of(first) if leverage_of else leverage
    effect, influence = 0, 0
    for sign, mark in zip((1, -1), marks.T, strict=True):
        fitted = residualized(z) @ regress(residualized(z), mark, w)
        centre = np.average(mark, weights=w * fitted**2)
        product = remainder * mark + (mark - centre) * error * leverage / (1 - leverage)
        mean = (w * fitted) @ product / (strength := (w * fitted) @ mark)
        effect += sign * mean
        influence += sign * w * fitted * residualized(product - mean * mark) / strength
    return effect, np.sqrt(influence @ influence)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
@pytest.mark.parametrize("form", ["x1 + [{}] | g", "x1 + C(g) + [{}]", "x1 + [{}] | g[x2]"])
def test_it_is_its_formulas_on_dense_matrices(survey, weights, instruments, form):
    dummies = pd.get_dummies(survey["g"]).to_numpy(float)
    slopes = [dummies * survey[["x2"]].to_numpy()] * ("x2" in form)
    controls = np.hstack([survey[["x1"]], dummies, *slopes])
    w = np.ones(len(survey)) if weights is None else survey[weights].to_numpy()
    formula = "y ~ " + form.format(f"t ~ {' + '.join(instruments)}")
    ours = adjusted(formula, survey, weights=weights, debiased=False)
    assert_allclose(numbers(ours), dense(survey, controls, instruments, w), rtol=1e-7)


@pytest.mark.parametrize("second", ["h", "nested"])
def test_the_leverage_under_two_effects(survey, second):
    data = survey.assign(g=survey.index // 3, nested=survey.index // 6)
    ours = adjusted(f"y ~ [t ~ z] | g + {second}", data, weights="w", debiased=False)

    def leverage(w):
        free = [1 - w / pd.Series(w).groupby(data[name]).transform("sum") for name in ("g", second)]
        return 1 - np.maximum(np.prod(free, 0) / (1 - w / w.sum()), np.min(free, 0) / 2)

    dummies = pd.get_dummies(data[["g", second]].astype(str)).to_numpy(float)
    assert_allclose(numbers(ours), dense(data, dummies, ["z"], data["w"].values, leverage), 1e-6)


@pytest.mark.parametrize("size", [2, 100])
def test_it_is_unbiased_and_covers_where_the_papers_is_not(size):
    formula = "y ~ x + [t ~ z] | site"
    samples = [sites(3000, size=size, tilt=0.8, seed=seed) for seed in range(150)]
    table = pd.concat(adjusted(formula, data).tidy() for data in samples)
    assert abs(table["estimate"].mean() - 1) < 0.05
    assert 0.91 <= ((table["lower"] < 1) & (table["upper"] > 1)).mean() <= 0.99
    assert (
        np.mean(
            [fit(formula, data, adjust=False, checks=False).params["t"] for data in samples[:20]]
        )
        > 2
    )


@pytest.mark.parametrize("kind", ["panel", "nested", "workers"])
def test_it_is_unbiased_with_two_effects_of_small_groups(kind):
    fits = (adjusted("y ~ x + [d ~ z] | a + b", awkward.grouped(s, kind)) for s in range(25))
    assert abs(np.mean([results.params["d"] for results in fits]) - 1) < 0.06


def test_the_compliers_means_lie_around_the_papers(survey):
    formula = "y ~ x1 + [t ~ z] | g"
    ours, papers = adjusted(formula, survey), fit(formula, survey, checks=False)
    assert ours.complier_means.mean() == pytest.approx(papers.complier_means.mean())
    assert ours.complier_means @ [1, -1] == pytest.approx(ours.params["t"])


def test_the_summary_has_one_estimate_and_the_alternatives_both(survey):
    formula = "y ~ x1 + [t ~ z] | g"
    papers, ours = fit(formula, survey, adjust=False, checks=False), adjusted(formula, survey)
    for results, other, name in [(papers, ours, "adjusted"), (ours, papers, "not adjusted")]:
        last = results.alternatives().iloc[-1]
        assert last.name == f"MR-LATE, {name}"
        assert_allclose(last[["estimate", "std_error"]], numbers(other))
        assert str(results).count("adjusted") == 1
    for plain in ("y ~ [t ~ z]", "y ~ x1 + [d ~ z]"):
        assert len(fit(plain, survey).alternatives()) == 4


def test_the_other_tools_stand_on_the_adjusted_estimate():
    data = sites(6000, tilt=0.8, seed=1)
    results = adjusted("y ~ x + [t ~ z] | site", data)
    found, wald = results.anderson_rubin_set(), results.conf_int().loc["t"]
    assert [found.lower, found.upper] == pytest.approx(wald.tolist(), abs=0.2 * results.bse["t"])
    exact = results.sensitivity(p0a=0, p1b=0)["estimate"].item()
    assert exact == pytest.approx(results.params["t"])
    data["score"] = data["t"] + data["x"] / 100
    bands = mrlate.band_sensitivity(
        "y ~ x + [score ~ z] | site", data, cutoff=0.5, bands=0, adjust=True, checks=False
    )
    assert_same(bands.results[0], results)


def test_the_array_constructor_adjusts_too(survey):
    model = MRLATE(survey["y"], survey[["x1"]], survey["t"], survey["z"], adjust=True)
    assert_same(model.fit(), adjusted("y ~ x1 + [t ~ z]", survey))
    with pytest.raises(InputError, match="adjust"):
        fit("y ~ x1 + [t ~ z]", survey, adjust="yes")


def test_it_repairs_the_401k_data_when_the_rich_are_hidden():
    data, formula = load_401k(), "nettfa ~ inc + age + marr + fsize + [p401k ~ e401k]"
    chance = 0.1 + 0.5 * data["p401k"] * data["inc"].rank(pct=True)
    found = []
    for seed in range(25):
        hidden = np.random.default_rng(seed).random(len(data)) < chance
        rows = data.assign(p401k=data["p401k"].mask(hidden))
        found.append(
            [fit(formula, rows, adjust=a, checks=False).params.item() for a in (False, True)]
        )
    assert np.mean(found, axis=0) == pytest.approx([4.6, 8.1], abs=0.6)


@pytest.mark.parametrize("size", [4, 100])
def test_draws_that_hold_the_adjustment_fixed_are_close_to_refits(size):
    data, formula = sites(3000, size=size, seed=1), "y ~ x + [t ~ z] | site"
    draws = {"clusters": "site", "reps": 40, "seed": 1}
    held = fit(formula, data, cov_type="bootstrap", checks=False, **draws)
    refits = mrlate.bootstrap(lambda rows: adjusted(formula, rows, cov_type="none"), data, **draws)
    assert_allclose(held.std_errors, refits.std_errors, rtol=0.1)
    assert held.draws["t"].corr(refits.draws["t"]) > 0.95


def test_it_is_the_default_wherever_it_can_matter():
    data = sites(6000, seed=1).assign(score=lambda rows: rows["t"] - 0.5)
    by_default = fit("y ~ x | site | t ~ z", data)
    assert by_default.params.equals(fit("y ~ x | site | t ~ z", data, adjust=True).params)
    bands = mrlate.band_sensitivity("y ~ x | site | score ~ z", data, cutoff=0, bands=0)
    assert_allclose(bands.params, by_default.params)
    arrays = mrlate.MRLATE(data["y"], data[["x"]], data["t"], data["z"]).fit(checks=False)
    assert "adjusted for" in str(arrays)
    assert "not adjusted" in str(fit("y ~ [t ~ z]", data, checks=False))


def test_the_errors_count_the_adjustments_own_with_two_effects_of_small_groups():
    data = awkward.grouped(0, "crossed", 400)
    y, z, ta, tb = data["y"], data["z"], 1.0 * (data["d"] == 1), 1.0 * (data["d"] == 0)
    dummies = np.hstack([np.eye(100)[data["a"]], np.eye(100)[data["b"]]])
    w, x = (1e-3 + (1 - 1e-3) * (ta + tb)).to_numpy(), np.column_stack([ta, tb, z])

    def net(columns, w):
        root = np.sqrt(w)[:, None]
        return columns - dummies @ np.linalg.lstsq(root * dummies, root * columns, rcond=1e-10)[0]

    own = [1 - w / np.bincount(data[name], w)[data[name]] for name in "ab"]
    free = np.maximum(own[0] * own[1] / (1 - w / w.sum()), np.minimum(*own) / 2)
    z_net, x_net, y_net = (
        net(x[:, 2:], np.ones(400))[:, 0],
        net(x, w),
        net(y.to_numpy()[:, None], w),
    )

    def effect(slopes):
        e = y_net[:, 0] - x_net @ slopes
        products = (
            (e + x @ slopes) * t + (t - z_net**2 @ t / (z_net @ z_net)) * e * (1 / free - 1)
            for t in (ta, tb)
        )
        return np.subtract(
            *(z_net @ p / (z_net @ t) for p, t in zip(products, (ta, tb), strict=True))
        )

    to_slopes = np.linalg.solve(x_net.T @ (w[:, None] * x_net), (w[:, None] * x_net).T)
    slopes = to_slopes @ y_net[:, 0]
    gradient = np.array([effect(slopes + step) - effect(slopes) for step in np.eye(3)])
    default, textbook = (
        fit("y ~ [d ~ z] | a + b", data, checks=False, cov_type=kind) for kind in (None, "robust")
    )
    assert default.params["d"] == pytest.approx(effect(slopes))
    added = default._estimator.influence().stacked() - textbook._estimator.influence().stacked()
    assert_allclose(added[:, 0], gradient @ to_slopes * (y_net[:, 0] - x_net @ slopes), atol=1e-8)


def test_a_scan_and_a_stored_fit_count_it_too(tmp_path):
    formula, data = "y ~ x + [d ~ z] | a + b", awkward.grouped(0, "crossed", 8000)
    data.to_parquet(tmp_path / "rows.parquet")
    results = fit(formula, data, checks=False)
    scanned = fit(formula, mrlate.scan(tmp_path, block_rows=3000), checks=False)
    assert scanned.std_errors["d"] == pytest.approx(results.std_errors["d"], rel=1e-7)
    stored = pickle.loads(pickle.dumps(results))
    assert_allclose(stored.controls, quiet(fit, formula, data).controls)
    # The Anderson-Rubin test has the same errors, so it is near the Wald test at an end.
    end = results.conf_int().iloc[0, 0]
    assert results.anderson_rubin_test(end).pval == pytest.approx(0.05, abs=0.015)
