"""Ordinary regressions in a table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from linearmodels.iv import compare as their_compare

from mrlate import LinearIV, compare
from tests.helpers import quiet
from tests.regressions import linear, trial

IV = "y ~ 1 + x + [d ~ z]"


@pytest.mark.parametrize("model", [LinearIV, IV2SLS])
def test_two_regressors_that_move_alike_get_no_strong_f(model):
    rng = np.random.default_rng(0)
    z, h = rng.normal(size=(1000, 3)), rng.normal(size=(1000, 2))
    data = pd.DataFrame(z, columns=["z1", "z2", "z3"])
    data = data.assign(a=z.sum(1) + h[:, 0], b=z.sum(1) - h[:, 1], y=h.sum(1) + np.sin(data.index))
    results = quiet(model.from_formula("y ~ 1 + [a + b ~ z1 + z2 + z3]", data).fit)
    assert float(compare([results]).as_frame().loc["First-stage F"].squeeze()) < 2


def test_one_interaction_in_two_orders_has_one_row():
    fits = [linear("y ~ x + d:f", trial()), linear("y ~ x + f:d | g", trial())]
    for keep in ("d:f", "f:d"):
        (row,) = compare(fits, keep=keep).params.to_numpy()
        assert [*row] == [fits[0].params["d:f"], fits[1].params["f:d"]]


def test_r_squared_on_request():
    data = trial()
    fits = [linear("y ~ x", data), smf.ols("y ~ x", data).fit()]
    shown = compare(fits, statistics=["Observations", "R-squared"]).as_frame().loc["R-squared"]
    assert set(shown.to_numpy().flat) == {f"{data['y'].corr(data['x']) ** 2:.3f}"}


def test_linearmodels_aliases_are_named_as_ours():
    fits = [model.from_formula(IV, trial()).fit(cov_type="hccm") for model in (IV2SLS, LinearIV)]
    assert set(compare(fits).as_frame().loc["Standard errors"]) == {"robust"}


def test_a_comparison_has_the_members_of_linearmodels():
    def fits(model):
        formulas = {"OLS": "y ~ 1 + x + v + d", "IV": IV}
        return {
            k: model.from_formula(f, trial()).fit(cov_type="robust") for k, f in formulas.items()
        }

    ours, theirs = compare(fits(LinearIV)), their_compare(fits(IV2SLS))
    for name in ("params", "std_errors", "tstats", "pvalues"):
        pd.testing.assert_frame_equal(getattr(ours, name), getattr(theirs, name), check_like=True)
    assert ours.summary.as_latex() == ours.as_latex()
