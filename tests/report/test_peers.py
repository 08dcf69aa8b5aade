"""What a table says of other libraries' fits is true of them."""

import linearmodels
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from mrlate import InputError, coefplot, compare


def column(results):
    return compare([results]).as_frame().iloc[:, 0]


def test_what_pyfixest_does_not_say_is_left_out(survey):
    theirs = pyfixest.feols("y ~ x1 | d ~ z", survey, vcov="iid").vcov({"CRV1": "g"})
    assert not {"First-stage F", "Fixed effects"} & {*column(theirs).index}
    with pytest.raises(InputError, match="no reduced form"):
        coefplot(theirs, reduced_form=True)


@pytest.mark.parametrize(("vcov", "shown"), [("robust", "robust"), ("iid", "unadjusted")])
def test_the_errors_of_a_quantile_regression(survey, vcov, shown):
    assert column(smf.quantreg("y ~ x1", survey).fit(q=0.9, vcov=vcov))["Standard errors"] == shown


def test_models_that_name_or_count_in_their_own_way(survey):
    cox = smf.phreg("age ~ x1", survey[:200]).fit()
    assert column(cox)[["x1", "Observations"]].tolist() == [f"{cox.params[0]:.3f}", "200"]
    assert "sigma2" in column(sm.tsa.ARIMA(survey["y"].to_numpy()[:200]).fit())
    system = linearmodels.SUR.from_formula({"a": "y ~ x1", "b": "d ~ x1"}, survey).fit()
    with pytest.raises(InputError, match="not the results of one equation"):
        compare([system])
