"""Absorbed effects equal explicit dummies."""

import numpy as np
import pytest

from mrlate import MRLATE, EstimationError, MRLATEWarning
from mrlate.linear import _schur
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, quiet, textbook


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("g", "C(g)"),
        ("g + h + k", "C(g) + C(h) + C(k)"),
        ("g + nested", "C(g)"),
        ("h:half + k:half", "C(h):C(half) + C(k):C(half)"),
        ("h[x2]", "C(h) + C(h):x2"),
        ("g + k[x2, age] + h[x2]", "C(g) + C(k) + C(k):x2 + C(k):age + C(h) + C(h):x2"),
        ("age + k[year, I(year**2), I(year**3), I(year**4)]", "C(age) + C(k) + C(k):poly(age, 4)"),
    ],
)
def test_absorbed_equals_dummies(survey, weights, effects, dummies):
    data = survey.assign(nested=survey["g"] // 5, half=survey["x2"] > 0, year=survey["age"] + 1950)
    absorbed = textbook(f"y ~ x1 + [t ~ z] | {effects}", data, weights=weights)
    explicit = quiet(
        textbook, f"y ~ x1 + {dummies} + [t ~ z]", data, weights=weights, debiased=True
    )
    assert_same(absorbed, explicit, 1e-7)
    assert absorbed.df_resid == explicit.df_resid


@pytest.mark.parametrize("pieces", [1, 5])
def test_a_thinly_linked_chain(pieces):
    data = make_survey(2400)
    data["worker"], data["firm"] = data.index // 6, (data.index + 1) // 6
    data["firm"] += data.index // (2400 // pieces)
    data["x1"] += data["worker"]
    data["y"] += np.sqrt(data["firm"])
    data["w"] **= 3
    absorbed = textbook("y ~ x1 + [t ~ z] | worker + firm", data, weights="w")
    formula = "y ~ C(worker) + C(firm) + x1 + [t ~ z]"
    explicit = quiet(textbook, formula, data[absorbed.sample], weights="w", debiased=True)
    assert_same(absorbed, explicit, 1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_slope_that_is_constant_in_some_groups_is_not_counted_there(survey, unit):
    data = survey.assign(s=survey["x2"].where(survey["h"] % 2 == 0, survey["h"] / 7 + 0.1))
    explicit = quiet(textbook, "y ~ x1 + C(h) + C(h):s + [t ~ z]", data, debiased=True)
    absorbed = textbook("y ~ x1 + [t ~ z] | h[s]", data.assign(s=unit * data["s"]), checks=False)
    assert_same(absorbed, explicit, 1e-7)


def test_singletons_are_dropped_until_none_remain(survey):
    survey.loc[:2, "g"], survey.loc[:1, "h"] = [100, 101, 101], 100
    formula = "y ~ x1 + [t ~ z] | g + h"
    results = textbook(formula, survey)
    assert results.dropped.to_dict() == {"singleton": 3}
    assert_same(results, textbook(formula, survey.iloc[3:]))
    kept = MRLATE.from_formula(formula, survey, drop_singletons=False, adjust=False).fit()
    assert kept.nobs == len(survey)
    assert kept.params["t"] == pytest.approx(results.params["t"])


def test_effects_nested_in_the_clusters_are_not_counted(survey):
    assert fit("y ~ x1 + [t ~ z] | g", survey, clusters="g").df_resid == 1200 - 3
    assert fit("y ~ x1 + [t ~ z] | g", survey, clusters="h").df_resid == 1200 - 62


def test_a_control_that_the_effects_span_is_named(survey):
    survey["level"] = 1e6 * np.sqrt(survey["g"]) + survey["h"]
    with pytest.warns(MRLATEWarning, match="'level'"):
        results = fit("y ~ level + x1 + [t ~ z] | g + h", survey)
    assert_same(results, fit("y ~ x1 + [t ~ z] | g + h", survey))


def test_non_convergence_is_an_error(survey, monkeypatch):
    monkeypatch.setattr(_schur, "MAX_ITERATIONS", 1)
    with pytest.raises(EstimationError, match="did not converge"):
        fit("y ~ x1 + [t ~ z] | g + h + age", survey)
