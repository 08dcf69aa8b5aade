"""Bounds for a missing treatment."""

import itertools

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, ImputedIV
from tests import designs
from tests.designs import PLAIN, TRIAL
from tests.helpers import fit, quiet
from tests.imputed.designs import at_an_end, at_random


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_case_is_the_range_of_2sls_over_every_filling(sign):
    data = at_random(3, 150, weights=True, group_size=30)
    data["z"] = sign * (data["z"] + 0.3 * data["x"] ** 2)
    data["d"] = data["d_true"].mask(data.index < 9)
    exog = np.column_stack([np.eye(5)[data["g"]], data["x"]])
    weighted = np.column_stack([data["z"], exog]).T * data["w"].to_numpy()
    estimates = []
    for filling in itertools.product([0, 1], repeat=9):
        regressors = np.column_stack([[*filling, *data["d"][9:]], exog])
        estimates.append(np.linalg.solve(weighted @ regressors, weighted @ data["y"])[0])
    expected, model = [min(estimates), max(estimates)], designs.Model(f"{PLAIN} | g", "w")
    bounds = quiet(model.fit, ImputedIV, data).bounds()
    assert_allclose([*bounds], expected, rtol=1e-9)
    assert ("raises" if sign > 0 else "lowers") in " ".join(bounds.assumptions)
    late = quiet(model.fit, MRLATE, data)
    assert_allclose(late.bounds(misreporting=False).table.iloc[1], expected, rtol=1e-9)
    assert "Worst-case bounds [{:.2f}, {:.2f}],".format(*expected) in " ".join(str(late).split())


def test_each_end_by_exclusion_has_the_interval_of_2sls():
    data = designs.trial(1, n=3000).assign(g=np.arange(3000) % 40)
    bounds = fit("y ~ [d ~ z]", data, clusters="g", debiased=True).bounds(0.9, misreporting=False)
    fits = [
        IV2SLS.from_formula("y ~ 1 + [d ~ z]", data.assign(d=data["d"].fillna(filling))).fit(
            cov_type="clustered", clusters=data["g"], debiased=True
        )
        for filling in (data["z"], 1)
    ]
    estimates, errors = np.array([[f.params["d"], f.std_errors["d"]] for f in fits]).T
    assert_allclose([*bounds], estimates)
    critical = 1.684875122  # Of t(39), at 10%.
    assert_allclose(bounds.confidence_set.intervals[0], estimates + [-1, 1] * errors * critical)


def test_with_nothing_unknown_the_bounds_are_the_estimate():
    results = fit("y ~ x + [d_true ~ C(z)]", at_random(1, 900, arms=3))
    bounds = results.bounds(misreporting=False)
    assert_allclose([*bounds], results.params.item())
    assert_allclose(bounds.confidence_set.intervals, results.conf_int())
    assert "complete data" not in str(results)


def test_a_first_stage_that_may_be_nothing_leaves_an_end_open():
    data = designs.trial(1)
    data["d"] = data["d_true"].mask(data.index % 2 == 0)
    bounds = TRIAL.fit(ImputedIV, data).bounds()
    assert bounds.upper == bounds.confidence_set.upper == np.inf
    assert 0 < bounds.confidence_set.lower < bounds.lower
    mirrored = TRIAL.fit(ImputedIV, data.assign(y=-data["y"])).bounds()
    assert_allclose([*mirrored], [-np.inf, -bounds.lower])
    noise = TRIAL.fit(ImputedIV, data.assign(y=data["x"] ** 2)).bounds()
    assert noise.confidence_set.intervals == ((-np.inf, np.inf),)
    assert "if 'z' raises the chance" in " ".join(str(fit(PLAIN, data)).split())


@pytest.mark.parametrize(
    "settings", [{}, {"effect": 0}, {"first_stage": 0.2}, {"first_stage": 0.1, "effect": -1}]
)
def test_the_interval_covers_a_truth_at_an_end(settings):
    covers = []
    for seed in range(120):
        results = quiet(fit, PLAIN, at_an_end(seed, "exclusion", n=1000, **settings), checks=False)
        interval = results.bounds(misreporting=False).confidence_set
        covers.append(settings.get("effect", 1) in interval)
    assert np.mean(covers) >= 0.91


@pytest.mark.parametrize(
    "design", [designs.one_sided, lambda seed: designs.answers_by_arm(seed, 0.24)]
)
def test_response_by_arm_gets_the_worst_case_and_says_so(design):
    data = design(1)
    bounds = fit(PLAIN, data, checks=False).bounds(misreporting=False)
    assert bounds.kind == "Worst-case bounds"
    assert "exclusion bounds may be false" in bounds.assumptions[-1]
    assert_allclose([*bounds], [*TRIAL.fit(ImputedIV, data).bounds()])


@pytest.mark.parametrize("options", [{}, {"cov_type": "wild", "seed": 1, "reps": 199}])
def test_a_scan_gives_the_same_bounds(tmp_path, options):
    data = designs.dose(1, districts=40, n=2000).assign(w=lambda rows: 1 + rows["x"] ** 2)
    for part in range(3):
        data[part::3].to_parquet(tmp_path / f"{part}.parquet")
    model = designs.Model("y ~ x + [d ~ z + z:x] | district + cohort", "w", "district")
    fits = [quiet(model.fit, MRLATE, rows, options) for rows in (data, mrlate.scan(tmp_path))]
    in_memory, scanned = (each.bounds(misreporting=False) for each in fits)
    assert_allclose([*scanned], [*in_memory])
    assert_allclose(scanned.confidence_set.intervals, in_memory.confidence_set.intervals, 1e-6)


def test_arguments_for_misreporting_are_refused_without_it():
    with pytest.raises(mrlate.InputError, match="need misreporting=True"):
        fit(PLAIN, designs.trial(1)).bounds(misreporting=False, nondifferential=True)


def test_missingness_by_dose_and_by_cohort():
    data = designs.dose(1)
    results = quiet(designs.DOSE.fit, MRLATE, data, adjust=True)
    by_dose, by_cohort = results.missingness(), results.missingness("cohort")
    assert str(by_dose.index[0]) == "[0.0, 0.0]"
    assert by_dose["rows"].iloc[0] == (data["z"] == 0).sum()
    assert by_dose["rows"].min() > 1000
    assert_allclose(by_cohort["share_unknown"], data["d"].isna().groupby(data["cohort"]).mean())
    with pytest.raises(mrlate.InputError, match="absorbs 'district', 'cohort'"):
        results.missingness("x")
