"""A draw is the exact estimate on the resampled rows."""

import tracemalloc

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import mrlate
from mrlate import InputError, LinearIV, MRLATEWarning
from mrlate.inference import _resampling
from tests.conftest import make_survey
from tests.helpers import fit, quiet, textbook

FORMULA = "y ~ x1 + [t ~ z]"
BOOTSTRAP = {"cov_type": "bootstrap", "reps": 20, "seed": 5}


def limit(monkeypatch, dummies):
    """Below 1,500 no effect is taken for controls, and at 0 each draw absorbs them afresh."""
    monkeypatch.setattr(_resampling, "DENSE_LIMIT", dummies)
    if dummies < 1500:
        monkeypatch.setattr(_resampling, "_AS_CONTROLS", 0)
        monkeypatch.setattr(_resampling, "MOST_ROWS_LEFT_OUT", 0)


@pytest.mark.parametrize("clusters", [None, "g"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("formula", "interact", "dense_limit"),
    [
        ("y ~ x1 + C(h) + [t ~ z + z2]", None, 1500),
        ("y ~ x1 + I(g == 3) + [t ~ z]", None, 1500),
        ("y ~ x1 + [t ~ z] | g", None, 1500),
        ("y ~ x1 + [t ~ z] | g:k + h[x2]", None, 1500),
        ("y ~ x1 + [t ~ z] | g:k + h[x2]", None, 1499),
        ("y ~ x1 + [t ~ z] | g:k + h[x2]", None, 0),
        ("y ~ x1 + [t ~ z] | g", "x2", 1500),
    ],
)
def test_draws_equal_refits(survey, monkeypatch, clusters, weights, formula, interact, dense_limit):
    limit(monkeypatch, dense_limit)
    model = {"weights": weights, "interact": interact}
    data = survey[textbook(formula, survey, cov_type="none", **model).sample]
    ours = quiet(textbook, formula, data, clusters=clusters, **model, **BOOTSTRAP)
    if clusters is None and "g:k" in formula:  # Such small groups are drawn whole.
        clusters = ours._cov_estimator.clusters[0].codes
    refits = mrlate.bootstrap(
        lambda rows: textbook(formula, rows, cov_type="none", **model),
        data,
        reps=6,
        clusters=clusters,
        seed=5,
    )
    assert_allclose(ours.draws.iloc[:6], refits.draws, rtol=1e-7)


@pytest.mark.parametrize("reps", [5, 40])
def test_draws_do_not_depend_on_the_workspace(survey, monkeypatch, reps):
    options = {**BOOTSTRAP, "reps": reps}
    expected = fit("y ~ C(h) + [t ~ z]", survey, **options).draws
    monkeypatch.setattr(_resampling, "_WORKSPACE", 2**16)
    assert_allclose(fit("y ~ C(h) + [t ~ z]", survey, **options).draws, expected, rtol=1e-9)


@pytest.mark.parametrize("effects", ["", "| g", "| h + k[x2]"])
def test_the_jackknife_leaves_out_each_cluster(survey, effects):
    results = textbook(FORMULA + effects, survey, cov_type="jackknife", clusters="g", weights="w")
    rest = (survey[survey["g"] != g] for g in range(60))
    left_out = np.array([textbook(FORMULA + effects, r, weights="w").params["t"] for r in rest])
    assert_allclose(results.draws["t"], left_out, rtol=1e-8)
    assert_allclose(results.std_errors["t"], np.sqrt(59 * left_out.var()), rtol=1e-6)


@pytest.mark.parametrize("dense_limit", [1500, 1499, 0])
@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (LinearIV, "y ~ x1 + C(k) + age"),
        (LinearIV, "y ~ 0 + x1 + C(k)"),
        (LinearIV, "y ~ x1 + x2 + [d ~ z + z2] | h"),
        (LinearIV, "y ~ x1 + [d + x2 ~ z + z2] | g[age] + k"),
        (mrlate.MRLATE, "y ~ x1 + x2 + [t ~ z] | g + k"),
    ],
)
def test_the_controls_draws_equal_refits(survey, monkeypatch, model, formula, kind, dense_limit):
    limit(monkeypatch, dense_limit)

    def fitted(rows, **options):
        paper = {} if model is LinearIV else {"adjust": False}
        built = model.from_formula(formula, rows, weights="w", **paper)
        return quiet(built.fit, controls=True, checks=False, **options)

    if kind == "jackknife":
        ours = fitted(survey, cov_type=kind, clusters="g")
        refits = [fitted(survey[survey["g"] != g]).params for g in range(3)]
    else:
        ours = fitted(survey, clusters="g", **BOOTSTRAP)
        refits = mrlate.bootstrap(fitted, survey, clusters="g", reps=3, seed=5).draws
    assert_allclose(ours.draws[:3], refits, rtol=1e-6)


@pytest.mark.parametrize("rest", ["", " + [d ~ z]"])
@pytest.mark.parametrize("options", [{"cov_type": "jackknife"}, BOOTSTRAP])
def test_clusters_may_also_be_dummies(survey, rest, options):
    dummies, absorbed = (
        LinearIV.from_formula(formula, survey).fit(clusters="g", **options)
        for formula in (f"y ~ x1 + C(g){rest}", f"y ~ x1{rest} | g")
    )
    assert_allclose(dummies.draws[absorbed.params.index], absorbed.draws, rtol=1e-7)
    assert dummies.std_errors.filter(like="C(g)").isna().mean() > 0.9
    assert "too many draws lack the estimate" in " ".join(str(dummies).split())


def test_a_rare_dummy_costs_no_other_slope_its_draws(survey):
    survey["rare"] = np.where(survey.index < 20, survey.index // 2 + 1, 0)
    options = {**BOOTSTRAP, "reps": 200}
    with pytest.warns(MRLATEWarning, match="only for 10 of the 13 estimates"):
        ours = LinearIV.from_formula("y ~ x1 + C(rare) + [d ~ z]", survey).fit(**options)
    absorbed = LinearIV.from_formula("y ~ x1 + [d ~ z] | rare", survey).fit(**options)
    assert_allclose(ours.draws[["x1", "d"]], absorbed.draws, rtol=1e-7)
    assert 0.1 < ours.draws.filter(like="rare").isna().to_numpy().mean() < 0.17


@pytest.mark.parametrize("clusters", [None, "trio"])
@pytest.mark.parametrize("effects", ["pair", "pair + h", "g[x2] + h + k"])
def test_a_jackknife_of_small_units_beside_effects_equals_refits(survey, effects, clusters):
    """A row or a trio can hold all that is left of a pair."""
    data = survey.assign(pair=survey.index // 2, trio=survey.index // 3)

    def fitted(rows, **options):
        model = LinearIV.from_formula(f"y ~ x1 + [d ~ z] | {effects}", rows, weights="w")
        return quiet(model.fit, **options)

    units = data[clusters] if clusters else data.index
    refits = [fitted(data[units != unit]).params for unit in range(4)]
    assert_allclose(fitted(data, cov_type="jackknife", clusters=clusters).draws[:4], refits, 1e-8)


def test_errors_and_intervals_come_from_the_draws(survey):
    results = fit(FORMULA, survey, cov_type="bootstrap", seed=1)
    draws = results.draws["t"]
    assert len(draws) == 999
    assert results.std_errors["t"] == pytest.approx(draws.std())
    assert results.std_errors["t"] == pytest.approx(fit(FORMULA, survey).bse["t"], rel=0.1)
    assert_allclose(results.conf_int().loc["t"], draws.quantile([0.025, 0.975]))
    assert results.conf_int(method="normal").loc["t"].mean() == pytest.approx(results.params["t"])
    shift = 2 * norm.ppf((draws < results.params["t"]).mean())
    expected = draws.quantile(norm.cdf(shift + norm.ppf([0.025, 0.975])))
    assert_allclose(results.conf_int(method="bc").loc["t"], expected)


def test_a_seed_is_kept_and_gives_the_same_draws_for_any_n_jobs(survey):
    first = fit(FORMULA, survey, cov_type="bootstrap", reps=600)
    again = fit(FORMULA, survey, cov_type="bootstrap", reps=600, seed=first.seed, n_jobs=2)
    assert_allclose(first.draws, again.draws, rtol=1e-12)
    assert f"seed {first.seed}" in str(first)


def test_draws_run_on_a_dask_cluster(survey):
    from dask.distributed import Client

    options = {**BOOTSTRAP, "reps": 60}
    expected = fit(f"{FORMULA} | h", survey, **options).draws
    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with Client(**local, host="127.0.0.1") as client, joblib.parallel_config(backend="dask"):
        draws = fit(f"{FORMULA} | h", survey, n_jobs=-1, **options).draws
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert_allclose(draws, expected, rtol=1e-12)
    assert sum(tasks.values()) > 0


def test_degenerate_draws_are_counted(survey):
    survey["rare"] = (survey["g"] == 0) * survey["z"]
    with pytest.warns(MRLATEWarning) as caught:
        results = fit("y ~ [t ~ rare]", survey, clusters="g", **BOOTSTRAP)
    failed = results.draws["t"].isna().sum()
    assert 0 < failed < 20
    assert any(f"{failed} of 20 bootstrap draws were degenerate" in str(w.message) for w in caught)
    assert np.isfinite(results.std_errors["t"])


def test_memory_does_not_grow_with_rows_times_draws():
    data, peaks = make_survey(30_000), []
    for reps in (300, 1500):
        tracemalloc.start()
        fit(FORMULA, data, cov_type="bootstrap", reps=reps, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_progress_is_shown_on_request_and_a_run_can_be_interrupted(survey, capsys):
    fit(FORMULA, survey, **BOOTSTRAP)
    assert not capsys.readouterr().err
    fit(FORMULA, survey, progress=True, **BOOTSTRAP)
    assert "Bootstrap" in capsys.readouterr().err

    def interrupted(rows):
        if not rows.equals(survey):
            raise KeyboardInterrupt
        return 0.0

    with pytest.raises(KeyboardInterrupt):
        mrlate.bootstrap(interrupted, survey)


def test_the_bootstrap_of_a_mean_has_the_textbook_error(survey):
    results = mrlate.bootstrap(lambda rows: {"mean": rows["y"].mean()}, survey, seed=1)
    assert results.std_errors["mean"] == pytest.approx(survey["y"].sem(), rel=0.07)
    polars = mrlate.bootstrap(lambda rows: rows["y"].mean(), pl.from_pandas(survey), seed=1)
    assert_allclose(polars.draws, results.draws)


def test_the_copies_of_a_cluster_can_be_told_apart(survey):
    results = mrlate.bootstrap(
        lambda rows: rows[["g", "copy"]].nunique(), survey, clusters="g", copy_id="copy", reps=5
    )
    assert_array_equal(results.draws["copy"], 60)
    assert (results.draws["g"] < 60).all()


def test_several_frames_are_resampled_independently(survey):
    results = mrlate.bootstrap(lambda a, b: a["y"].mean() - b["y"].mean(), [survey] * 2, seed=1)
    assert results.std_errors.iloc[0] == pytest.approx(np.sqrt(2) * survey["y"].sem(), rel=0.07)


@pytest.mark.parametrize("statistic", [lambda rows: None, lambda rows: "a", lambda rows: rows, 3])
def test_a_statistic_must_return_numbers(statistic):
    with pytest.raises(InputError):
        mrlate.bootstrap(statistic, pd.DataFrame({"y": [1.0, 2.0]}), reps=3)


def test_a_statistic_that_ignores_its_frame_is_refused(survey):
    with pytest.raises(mrlate.InputError, match="same in every draw"):
        mrlate.bootstrap(lambda rows: survey["y"].mean(), survey, reps=5)
