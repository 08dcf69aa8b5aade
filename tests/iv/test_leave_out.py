"""The leave-out instrument, and what goes with many instruments."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, ImputedIV, InputError, LinearIV, simulate
from tests import designs
from tests.designs import JUDGES, Model
from tests.helpers import assert_same, fit, quiet, textbook
from tests.iv.designs import docket, same_mix
from tests.late.awkward import arms


def hat(columns, weights):
    root = np.sqrt(weights)[:, None]
    return columns @ np.linalg.pinv(columns * root, rcond=1e-10) * root.T


def dummies(data, *names):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in names])


def literal(data, exog, clusters=None):
    """The rows that are kept, with the instrument g, from dense matrices."""
    while True:
        without, weights = exog(data), data["w"].to_numpy()
        h0, h1 = hat(without, weights), hat(np.hstack([without, dummies(data, "judge")]), weights)
        usable = h1.diagonal() < 1 - 1e-8
        if clusters:
            usable &= data.groupby("judge")[clusters].transform("nunique").to_numpy() > 1
        if usable.all():
            break
        data = data[usable]
    t = (data["d"] == 1).to_numpy(float) - (data["d"] == 0).to_numpy(float)
    residual, g = t - h1 @ t, (h1 - h0) @ t
    units = np.arange(len(data)) if clusters is None else data[clusters].to_numpy()
    for unit in np.unique(units):
        rows = np.flatnonzero(units == unit)
        block = np.ix_(rows, rows)
        free = np.linalg.pinv(np.eye(len(rows)) - h1[block], rcond=1e-9)
        g[rows] -= (h1 - h0)[block] @ free @ residual[rows]
    return data.assign(g=g)


@pytest.fixture
def cases():
    data = designs.caseloads(1, spread=1, weights=0.4, courts=4, each=12, n=500)
    random = np.random.default_rng(1)
    crossing = {"year": random.integers(5, size=500), "cell": random.integers(110, size=500)}
    return data.assign(**crossing, person=random.integers(200, size=500))


EFFECTS = {
    "1": lambda rows: np.ones((len(rows), 1)),
    "court": lambda rows: dummies(rows, "court"),
    "court + year": lambda rows: dummies(rows, "court", "year"),
    "court:year": lambda rows: dummies(rows.assign(both=rows["court"] * 5 + rows["year"]), "both"),
    "cell + year": lambda rows: dummies(rows, "cell", "year"),
    "court[x] + year": lambda rows: np.hstack(
        [dummies(rows, "court", "year"), dummies(rows, "court") * rows[["x"]].to_numpy()]
    ),
}


@pytest.mark.parametrize("clusters", [None, "person", "cell", "court"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_it_equals_a_dense_implementation(cases, effects, clusters):
    def exog(rows):
        return np.column_stack([EFFECTS[effects](rows), rows["x"] ** 2])

    kept = literal(cases, exog, None if clusters == "court" else clusters)
    options = {"weights": "w", "clusters": clusters}
    formula = "y ~ I(x**2) + [d ~ {}] | " + effects
    ours = quiet(textbook, formula.format("leave_out(judge)"), cases, adjust=True, **options)
    theirs = quiet(textbook, formula.format("g"), kept, adjust=True, **options)
    assert_same(ours, theirs, 1e-6)
    assert ours.sample[ours.sample].index.equals(kept.index)
    assert ours.dropped.sum() == len(cases) - len(kept)
    assert ours.dropped["cannot be left out: judge"] > 0


def test_an_interaction_beside_another_instrument(cases):
    cases = cases.assign(odd=cases["year"] % 2)
    crossed = cases.assign(both=cases["judge"] * 2 + cases["odd"])
    ours = quiet(fit, "y ~ 1 | court | d ~ x + leave_out(judge:odd)", cases)
    assert_same(ours, quiet(fit, "y ~ [d ~ leave_out(both) + x] | court", crossed))
    assert ours.first_stage.loc["treated"].index.tolist() == ["leave_out(judge:odd)", "x"]


@pytest.mark.parametrize(
    ("design", "model"),
    [
        (designs.judges, JUDGES),
        (lambda seed: designs.caseloads(seed, repeat=3), JUDGES._replace(clusters="defendant")),
    ],
)
def test_it_is_unbiased_where_dummies_are_not(design, model):
    fits = [model.fit(MRLATE, design(seed), {"checks": False}, adjust=True) for seed in range(60)]
    tstats = np.array([(each.params.item() - 1) / each.std_errors.item() for each in fits])
    assert abs(tstats.mean()) < 0.4
    assert 0.75 < tstats.std() < 1.3


def test_every_estimator_and_covariance_takes_it():
    data = simulate.judges(3000, courts=10, seed=1)
    robust = JUDGES.fit(MRLATE, data, adjust=True)
    median = data["judge"].value_counts().median()
    assert f"100 of judge, with {median:.0f} cases each (median;" in str(robust)
    assert 1 in robust.bounds(misreporting=False).confidence_set
    assert robust.plot().has_data()
    for options in ({"cov_type": "wild", "seed": 1}, {"cov_type": "jackknife"}):
        other = JUDGES._replace(clusters="judge").fit(MRLATE, data, options, adjust=True)
        assert_allclose(other.params, robust.params)
        assert_allclose(other.std_errors, robust.std_errors, rtol=0.3)
    complete = data.assign(d=data["truth"])
    validated = quiet(JUDGES.fit, mrlate.ValidatedIV, complete, proxy="x")
    for results in (JUDGES.fit(ImputedIV, complete), validated):
        assert_same(results, JUDGES.fit(MRLATE, complete))
    bands = mrlate.band_sensitivity(JUDGES.formula, complete, cutoff=0.5, bands=0)
    assert_same(bands.results[0], JUDGES.fit(MRLATE, complete))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ [d ~ leave_out(judge)] | judge", "already tell the levels of 'judge' apart"),
        ("y ~ [d ~ leave_out(x)]", "No row can be left out"),
        ("y ~ [d ~ leave_out(judge):x]", "a term of its own"),
        ("y ~ [d ~ leave_out(judge, year)]", "one category"),
        ("y ~ [d ~ leave_out(judge + year)]", "one category"),
        ("y ~ leave_out(judge) + [d ~ x]", "among the instruments"),
        ("y ~ [d ~ leave_out(jugde)]", "judge"),
    ],
)
def test_refusals(cases, formula, message):
    with pytest.raises(InputError, match=message):
        fit(formula, cases)


def test_it_refuses_a_scan_another_model_and_too_many_crossing_levels(cases, tmp_path):
    cases.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(InputError, match="compute the instrument in your query"):
        fit(JUDGES.formula, mrlate.scan(tmp_path))
    with pytest.raises(InputError, match="MisclassifiedIV cannot use leave_out"):
        mrlate.MisclassifiedIV.from_formula("y ~ [d_true ~ leave_out(judge)]", cases)
    large = simulate.judges(80_000, courts=700, seed=1)
    with pytest.raises(InputError, match=r"leave_out\(judge:year\) \| court:year"):
        fit("y ~ [d ~ leave_out(judge)] | day", large.assign(day=large.index % 6500))


def test_a_function_of_that_name_is_refused(cases):
    def leave_out(judge):
        return cases["d_true"].groupby(judge).transform("mean")

    with pytest.raises(InputError, match="also your own function"):
        MRLATE.from_formula("y ~ [d ~ leave_out(judge)]", cases)


def codes(model, data):
    return {warning.code for warning in quiet(model.fit, MRLATE, data, adjust=True).warnings}


def test_the_warnings_about_weights_and_large_clusters():
    weighted, data = JUDGES._replace(weights="w"), designs.caseloads(1, weights=1.2)
    assert "leave-out-weights" in codes(weighted, data)
    assert not codes(weighted, data.assign(w=data.groupby("judge")["w"].transform("mean") ** 0.5))
    data = data.assign(c=data.index % 4)
    for clusters in "c", ["defendant", "c"]:
        assert "clusters-not-left-out" in codes(JUDGES._replace(clusters=clusters), data)
    assert "clusters-not-left-out" not in codes(Model(f"{JUDGES.formula} + c", clusters="c"), data)


def test_many_dummies_are_pointed_to_it_and_not_to_a_call_that_is_refused():
    data = designs.judges(1, courts=1, each=40, cases=20)
    formula, checked = "y ~ x + [d ~ C(judge)]", data.assign(flag=data["d_true"])
    for model in (
        MRLATE.from_formula(formula, data),
        mrlate.ImputedIV.from_formula(formula, data),
        mrlate.ValidatedIV.from_formula(formula, checked, proxy="flag"),
    ):
        with pytest.raises(InputError, match=r"Write 'y ~ x \+ \[d ~ leave_out\(judge\)\]'"):
            model.fit(checks=False)
    literal = quiet(mrlate.LinearIV.from_formula(formula, data).fit)
    beside_another = quiet(fit, "y ~ [d ~ C(judge) + x]", data)
    for results in literal, beside_another:
        assert any("Write leave_out(judge)" in warning for warning in results.warnings)
        assert not any("anderson_rubin" in warning for warning in results.warnings)
    with pytest.raises(InputError, match=r"40 instruments.*leave_out"):
        beside_another.anderson_rubin_set()
    with pytest.raises(InputError, match=r"leave_out\(judge\)"):
        textbook("y ~ [d ~ C(judge)]", designs.judges(1, courts=110, cases=2))
    assert not codes(Model("y ~ [d ~ C(arm)]"), arms(1, 20_000, 12, step=0.3))


@pytest.mark.parametrize("clusters", [None, "g"])
def test_the_effective_f_against_statsmodels(survey, clusters):
    options = {"cov_type": "HC0"}
    if clusters:
        options = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": survey["g"], "use_correction": False},
        }
    exog, z = sm.add_constant(survey[["x1"]]), survey[["z", "z2"]]
    residuals = np.column_stack([sm.WLS(z[name], exog, survey["w"]).fit().resid for name in z])
    gram, expected = residuals.T @ (residuals * survey[["w"]].to_numpy()), []
    for side in ("t_a", "t_b"):
        stage = sm.WLS(survey[side], z.join(exog), survey["w"]).fit(**options)
        slopes, cov = stage.params.to_numpy()[:2], stage.cov_params().to_numpy()[:2, :2]
        expected.append(slopes @ gram @ slopes / np.trace(cov @ gram))
    results = textbook("y ~ x1 + [t_a + t_b ~ z + z2]", survey, weights="w", clusters=clusters)
    assert results.effective_f == pytest.approx(min(expected), rel=1e-9)
    assert f"Effective F {min(expected):.2f}" in " ".join(str(results).split())
    assert f"p-value {results.sargan.pval:.4f}" in " ".join(str(results).split())
    single = textbook("y ~ x1 + [t ~ z]", survey, clusters=clusters)
    assert single.effective_f == pytest.approx(single.first_stage["f_stat"].min())


def test_a_judge_s_number_is_not_taken_for_a_quantity():
    cases = mrlate.simulate.judges(2000, courts=8, seed=1)
    with pytest.warns(mrlate.InputWarning, match=r"leave_out\(judge\)"):
        mrlate.LinearIV.from_formula("y ~ [truth ~ judge]", cases).fit()
    leniency = cases.assign(judge=cases.groupby("judge")["truth"].transform("mean"))
    assert not mrlate.LinearIV.from_formula("y ~ [truth ~ judge]", leniency).fit().warnings


def test_a_fit_that_refuses_leave_out_says_where_to_use_it(tmp_path):
    cases = simulate.judges(300, courts=1, judges_each=15, known=1, seed=1)
    cases.to_parquet(tmp_path / "cases.parquet")
    formula = "y ~ [d ~ C(judge)]"
    model = mrlate.MisclassifiedIV.from_formula(formula, cases, identify="bounds")
    assert any("place, in MRLATE or LinearIV" in warning for warning in quiet(model.fit).warnings)
    with pytest.raises(InputError, match="on rows that fit in memory"):
        MRLATE.from_formula(formula, mrlate.scan(tmp_path)).fit()


def test_a_leave_out_instrument_of_large_arms_is_not_taken_for_a_coded_arm():
    for seed in range(4):
        data = arms(seed, 20_000, 12, step=0.3)
        assert "coded-arm" not in codes(Model("y ~ [d ~ leave_out(arm)]"), data)
    coded = data.assign(d=data["d"].mask(data["arm"] == 0, 0))
    assert "coded-arm" in codes(Model("y ~ [d ~ leave_out(arm)]"), coded)


def effect(data, clusters=None):
    return JUDGES._replace(clusters=clusters).fit(LinearIV, data, {"checks": False}).params["d"]


PIPELINES = {
    "rows": (effect, {}),
    "judges": (effect, {"clusters": "judge"}),
    "courts, told apart": (effect, {"clusters": "court", "copy_id": "copy"}),
    "some rows": (lambda rows: effect(rows[rows["x"] > -1.5]), {}),
    "another order": (lambda rows: effect(rows.sort_values("x")), {}),
    "clusters, told apart": (
        lambda rows: effect(rows, "copy"),
        {"clusters": "defendant", "copy_id": "copy"},
    ),
}


@pytest.mark.parametrize("index", [None, "defendant"])
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_a_bootstrap_leaves_a_row_s_copies_out_with_it(pipeline, index):
    """With the copies left in, draws of rows centre several errors higher."""
    statistic, options = PIPELINES[pipeline]
    data = docket(1, judges=200, cases=12)
    if index:
        data = data.set_index(data[index].rename("person"))
    results = quiet(mrlate.bootstrap, statistic, data, reps=30, seed=1, **options)
    error = JUDGES.fit(LinearIV, data).std_errors["d"]
    assert abs(results.draws.median().item() - results.params.item()) < 0.8 * error
    assert 0.6 < results.std_errors.item() / error < 1.8


def test_the_copies_in_a_draw_of_one_s_own_are_found_by_their_labels():
    data = docket(1)
    own = data.sample(frac=1, replace=True, random_state=1)
    assert_allclose(effect(own), effect(own.reset_index(), "index"))
    assert effect(own.reset_index()) > effect(own) + 0.3
    assert effect(data.set_index(data["defendant"].rename("person"))) == effect(data)
    binary = data.assign(y=data["y"] > 0, x=data["x"] > 0)
    table = binary.value_counts(["y", "d", "x", "judge", "court"]).reset_index()
    assert_allclose(effect(table.loc[table.index.repeat(table["count"])]), effect(binary))


def test_a_bootstrap_that_cannot_find_the_copies_is_refused():
    pl, data = pytest.importorskip("polars"), docket(1)
    frame = pl.DataFrame(data.to_dict("list"))
    ours, theirs = (mrlate.bootstrap(effect, each, reps=5, seed=1) for each in (frame, data))
    assert_allclose(ours.draws, theirs.draws)
    for statistic, rows in [
        (lambda rows: effect(rows.sort_values("x", ignore_index=True)), data),
        (lambda rows: effect(rows.filter(pl.col("x") > -1)), frame),
    ]:
        with pytest.raises(InputError, match="several copies of a row"):
            mrlate.bootstrap(statistic, rows, reps=5, seed=1)
    assert effect(data) == theirs.params.item()


@pytest.mark.parametrize("model", [LinearIV, MRLATE, ImputedIV])
def test_a_negative_first_stage_is_refused(model):
    quota = docket(1).assign(d=lambda rows: rows.groupby("judge")["y"].rank() > 5)
    for data, clusters in (same_mix(1), None), (same_mix(2), "judge"), (quota, None):
        with pytest.raises(mrlate.EstimationError, match="is negative"):
            JUDGES._replace(clusters=clusters).fit(model, data, {"checks": False})
    slightly = quiet(JUDGES.fit, model, same_mix(1, gap=0.5))
    assert any("same mix of cases" in warning for warning in slightly.warnings)
    quiet(Model(f"{JUDGES.formula} + grave").fit, model, same_mix(1))


@pytest.mark.parametrize(("model", "known"), [(LinearIV, 1), (MRLATE, 1), (ImputedIV, 0.9)])
def test_anderson_rubin_holds_its_size_when_judges_are_alike(model, known):
    """Without the covariance between a judge's cases, it rejects 14%."""
    samples = (docket(seed, spread=0, known=known) for seed in range(200))
    fits = (quiet(JUDGES.fit, model, data, {"checks": False}) for data in samples)
    assert np.mean([results.anderson_rubin_test(1).pval < 0.05 for results in fits]) < 0.09


@pytest.mark.parametrize("model", [LinearIV, MRLATE, ImputedIV])
def test_the_default_errors_count_the_covariance_between_a_judge_s_cases(model):
    """Against the sum over pairs, for a leniency that is a plain mean."""
    data = docket(1, judges=1000, cases=4, each=1000)
    fitted = partial(Model("y ~ [d ~ leave_out(judge)]").fit, model, data)
    ours, named = fitted(), fitted({"cov_type": "robust"})
    d, u = (each - each.mean() for each in (data["d"], data["y"] - ours.params["d"] * data["d"]))
    leniency, products = (d.groupby(data["judge"]).transform("sum") - d) / 3, u * d / 3
    pairs = (products.groupby(data["judge"]).sum() ** 2).sum() - (products**2).sum()
    own, scale = ((leniency * u) ** 2).sum(), (leniency @ d) ** 2
    assert pairs > 0.15 * own
    assert_allclose(named.std_errors["d"] ** 2, own / scale, rtol=0.01)
    assert_allclose(ours.std_errors["d"] ** 2, (own + pairs) / scale, rtol=0.01)
    assert_allclose(ours.wald_test("d = 0").stat, ours.tstats["d"] ** 2)


def test_two_sets_of_clusters_are_both_left_out():
    ways = ["defendant", "day"]
    data = docket(1, judges=1500, each=1500, shared=ways).sample(frac=0.9, random_state=1)
    model = LinearIV.from_formula("y ~ [d ~ leave_out(judge)]", data)
    ours, swapped = model.fit(clusters=ways), model.fit(clusters=ways[::-1])
    assert_same(ours, swapped)
    pairs = data.reset_index().merge(data, on="judge", suffixes=("", "_other"))
    apart = pairs.query("defendant != defendant_other and day != day_other")
    data["leniency"] = apart.groupby("index")["d_other"].mean()
    named = {"cov_type": "clustered", "clusters": ways}
    theirs = LinearIV.from_formula("y ~ [d ~ leniency]", data).fit(**named)
    assert ours.nobs == theirs.nobs
    assert_allclose(model.fit(**named).tidy().loc["d"][:2], theirs.tidy().loc["d"][:2], rtol=2e-3)
    assert abs(ours.params["d"] - 1) < 2 * ours.std_errors["d"]


def test_courts_are_separate_problems():
    data = docket(1, judges=6500, each=5)
    data["month"] = np.random.default_rng(1).integers(6, size=len(data))
    results = LinearIV.from_formula(f"{JUDGES.formula}:month", data).fit()
    assert abs(results.params["d"] - 1) < 3 * results.std_errors["d"] < 0.2


@pytest.mark.parametrize("model", [LinearIV, MRLATE, ImputedIV])
def test_joint_takes_fits_whose_instruments_differ(model):
    data = docket(1)
    fits = [
        JUDGES.fit(model, data),
        JUDGES.fit(model, data.assign(y=data["y"].mask(data.index == 100))),
        Model(JUDGES.formula.replace("x + ", "")).fit(model, data),
        JUDGES.fit(model, data[data["x"] > -1]),
    ]
    covariance, errors = (results := mrlate.joint(fits, seed=1)).cov, results.std_errors
    assert ((covariance / np.outer(errors, errors)).iloc[0] > [0.99, 0.99, 0.8, 0.5]).all()
    with pytest.raises(InputError, match="differ in 'd'"):
        mrlate.joint([fits[0], JUDGES.fit(model, data[::-1].reset_index(drop=True))])
