"""Each warning fires in its design, and clean designs stay quiet."""

import numpy as np
import pytest

from mrlate.datasets import load_nsw
from mrlate.minimum_biased import _klein_vella
from tests.helpers import quiet
from tests.minimum_biased.designs import CLEAN, FAULTY, WARNINGS, fit, for_kv, selected


def warnings_of(data, formula=None, **model):
    return " ".join(quiet(fit, formula or data.attrs["formula"], data, **model).warnings)


@pytest.mark.parametrize("name", FAULTY)
def test_a_warning_fires_in_its_design_unless_checks_are_off(name):
    design, model = FAULTY[name]
    assert WARNINGS[name] in warnings_of(design(1), **model)
    data = design(1)
    unchecked = fit(data.attrs["formula"], data, checks=False, **model)
    assert unchecked.params.equals(quiet(fit, data.attrs["formula"], data, **model).params)


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_design_is_quiet(name):
    design, model = CLEAN[name]
    assert sum(bool(warnings_of(design(seed), **model)) for seed in range(8)) <= 1


def test_the_warning_about_interactions_ends_with_them():
    data = FAULTY["Interactions"][0](1)
    assert "interactions" not in warnings_of(data, interact=True)


def test_input_notes_outlast_the_checks():
    notes = warnings_of(selected(1), "y ~ x1 + I(2 * x1) + x2 + [t ~ 1]", checks=False)
    assert "collinear" in notes


@pytest.mark.parametrize("term", ["I(x1**2)", "x1:x2", "square", "product"])
def test_a_function_of_the_controls_is_not_an_excluded_variable(term):
    data = selected(1, push=1.5).eval("x1 = x1 + z")
    data = data.assign(square=(data["x1"] ** 2).astype("f4"), product=data["x1"] * data["x2"] / 100)
    results = quiet(fit, f"y ~ x1 + x2 + [t ~ {term}]", data)
    assert "normality alone" in " ".join(str(results).split())
    assert "magnifies" not in " ".join(results.warnings)


def test_the_ipw_without_the_excluded_variable_keeps_the_squares():
    data = selected(1, push=1.5)
    plain = quiet(fit, "y ~ x1 + x2 + [t ~ I(x1**2)]", data).params["IPW"]
    assert f"{plain:.3f} without" in warnings_of(data, "y ~ x1 + x2 + [t ~ z + I(x1**2)]")


def test_an_impossible_estimate_on_real_data():
    formula = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75 + [treat ~ 1]"
    assert "which is impossible" in warnings_of(load_nsw(), formula, interact=True)


def test_cf_needs_only_the_tail_that_its_estimand_uses():
    data = selected(1, error=np.zeros_like)
    assert "below 0.05" in warnings_of(data, extra="CF", estimand="att")
    assert "CF rests" not in warnings_of(data, extra="CF", estimand="atu")


def test_a_heteroskedastic_probit_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(_klein_vella, "MAX_ITERATIONS", 2)
    data = for_kv(1, 1000)
    results = quiet(fit, data.attrs["formula"], data, extra="KV")
    assert "did not converge" in " ".join(results.warnings)
    assert results.params.isna().tolist() == [False] * 10 + [True]


def test_extras_that_a_coarse_propensity_cannot_identify():
    results = quiet(fit, "y ~ I(x1 > 0) + [t ~ 1]", selected(1), extra=("KV", "CF", "EE"))
    assert results.params[["KV", "CF", "BVN-EE", "MB-EE(0.25)"]].isna().all()
    for expected in ("KV's instrument is weak", "CF does not exist", "BVN-EE does not exist"):
        assert expected in " ".join(results.warnings)
