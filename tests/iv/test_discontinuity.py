"""A fuzzy discontinuity, written as a weighted IV regression, against rdrobust."""

import numpy as np
import pandas as pd
import pytest
from causaldata import mortgages
from numpy.testing import assert_allclose
from rdrobust import rdrobust

from mrlate import MRLATE, ImputedIV, LinearIV


@pytest.fixture(scope="module")
def veterans():
    names = {"qob_minus_kw": "r", "home_ownership": "owns", "vet_wwko": "veteran"}
    return mortgages.load_pandas().data.rename(columns=names)


@pytest.mark.parametrize(("order", "controls"), [(1, ""), (2, "+ I(r**2) + I(r**2):above")])
def test_every_estimator_gives_the_conventional_estimate_of_rdrobust(veterans, order, controls):
    options = {"fuzzy": veterans["veteran"], "vce": "hc0", "masspoints": "off"}
    theirs = rdrobust(veterans["owns"], veterans["r"], p=order, h=11.5, **options)
    near = veterans[veterans["r"].abs() < 11.5]
    near = near.assign(above=near["r"] >= 0, kernel=1 - near["r"].abs() / 11.5)
    formula = f"owns ~ r + r:above {controls} + [veteran ~ above]"
    for model in (
        MRLATE.from_formula(formula, near, weights="kernel"),
        MRLATE.from_formula(formula, near, weights="kernel", adjust=True),
        ImputedIV.from_formula(formula, near, weights="kernel"),
        LinearIV.from_formula(formula, near, weights="kernel"),
    ):
        ours = model.fit(cov_type="robust")
        assert_allclose(ours.params["veteran"], theirs.coef.loc["Conventional"], rtol=1e-7)
        assert_allclose(ours.std_errors["veteran"], theirs.se.loc["Conventional"], rtol=1e-7)
        assert ours.nobs == sum(theirs.N_h)


def test_the_imputed_treatment_gives_rdrobust_its_robust_interval():
    random, n = np.random.default_rng(1), 40_000
    r, u = random.uniform(-1, 1, n), random.normal(size=n)
    d = (1.6 * (r >= 0) + u > 0.8).astype(float)
    y = d - 3 * r * np.abs(r) + 0.25 * u + 0.5 * random.normal(size=n)
    data = pd.DataFrame({"y": y, "r": r, "above": r >= 0, "d": d})
    known = random.random(n) < 1 / (1 + np.exp(0.2 - data["above"] - 0.7 * y))

    def interval(treatment):
        wide = data.assign(d=treatment)[np.abs(r) < 0.5]
        model = ImputedIV.from_formula("y ~ r + r:above + [d ~ above]", wide)
        filled = model.fit().imputed_treatment
        return rdrobust(wide["y"], wide["r"], fuzzy=filled, h=0.3, b=0.5).ci.loc["Robust"]

    complete = rdrobust(y, r, fuzzy=d, h=0.3, b=0.5).ci.loc["Robust"]
    assert_allclose(interval(d), complete)
    assert_allclose(interval(np.where(known, d, np.nan)), complete, atol=0.05)
