"""Each warning fires in its design, and clean designs stay quiet."""

import pytest

from mrlate.datasets import load_nsw
from mrlate.minimum_biased import _regressions
from tests.helpers import quiet
from tests.minimum_biased.designs import CLEAN, FAULTY, fit, for_kv, selected


def warnings_of(data, formula=None, **model):
    results = quiet(fit, formula or data.attrs["formula"], data, **model)
    return [warning.code for warning in results.warnings]


@pytest.mark.parametrize("code", FAULTY)
def test_a_warning_fires_in_its_design_unless_checks_are_off(code):
    design, model = FAULTY[code]
    data = design(1)
    assert code in warnings_of(data, **model)
    unchecked = fit(data.attrs["formula"], data, checks=False, **model)
    assert unchecked.params.equals(quiet(fit, data.attrs["formula"], data, **model).params)


@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_design_is_quiet(name):
    design, model = CLEAN[name]
    assert sum(bool(warnings_of(design(seed), **model)) for seed in range(8)) <= 1


def test_input_notes_outlast_the_checks():
    notes = warnings_of(selected(1), "y ~ x1 + I(2 * x1) + x2 + [t ~ 1]", checks=False)
    assert "collinear" in notes


@pytest.mark.parametrize("term", ["I(x1**2)", "x1:x2", "square", "product"])
def test_a_function_of_the_controls_is_not_an_excluded_variable(term):
    data = selected(1, push=1.5).eval("x1 = x1 + z")
    data = data.assign(square=(data["x1"] ** 2).astype("f4"), product=data["x1"] * data["x2"] / 100)
    results = quiet(fit, f"y ~ x1 + x2 + [t ~ {term}]", data)
    assert "normality alone" in " ".join(str(results).split())


def test_an_impossible_estimate_on_real_data():
    formula = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75 + [treat ~ 1]"
    assert warnings_of(load_nsw(), formula) == ["impossible-effect"]


def test_the_summary_says_how_far_cf_extrapolates():
    data = selected(1, reach=0.2, push=0.3)
    results = fit(data.attrs["formula"], data, extra="CF", checks=False)
    low, high = results.propensity.quantile([0.01, 0.99])
    assert f"lie in [{low:.2f}, {high:.2f}]" in " ".join(str(results).split())


def test_a_heteroskedastic_probit_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(_regressions, "MAX_ITERATIONS", 2)
    data = for_kv(1, 1000)
    results = quiet(fit, data.attrs["formula"], data, extra="KV")
    assert "no KV: its probit did not converge" in " ".join(str(results).split())
    assert results.params.isna().tolist() == [False] * 10 + [True]


def test_extras_that_a_coarse_propensity_cannot_identify():
    results = quiet(fit, "y ~ I(x1 > 0) + [t ~ 1]", selected(1), extra=("KV", "CF", "EE"))
    assert results.params[["KV", "CF", "BVN-EE", "MB-EE(0.25)"]].isna().all()
    for expected in ("There is no KV", "controls for BVN, CF, BVN-EE"):
        assert expected in " ".join(str(results).split())
