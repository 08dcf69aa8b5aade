"""A fuzzy discontinuity, written as a weighted IV regression, against rdrobust."""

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
