"""The leave-out instrument, and what goes with many instruments."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, ImputedIV, InputError, simulate
from tests import designs
from tests.designs import JUDGES, Model
from tests.helpers import assert_same, fit, quiet, textbook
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
    ours = quiet(fit, formula.format("leave_out(judge)"), cases, adjust=True, **options)
    theirs = quiet(fit, formula.format("g"), kept, adjust=True, **options)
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
    assert "clusters-not-left-out" in codes(
        JUDGES._replace(clusters="c"), data.assign(c=data.index % 4)
    )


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
    assert f"effective F is {min(expected):.2f}" in str(results)
    assert f"p-value {results.sargan.pval:.4f}." in " ".join(str(results).split())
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
