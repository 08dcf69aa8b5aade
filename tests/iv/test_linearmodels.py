"""Programs for linearmodels' IV2SLS, on its own data sets, with only the class's name changed."""

import inspect
import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM
from linearmodels.datasets import birthweight, card, jobtraining, meps, mroz, wage
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputError, LinearIV
from tests.regressions import linear, trial

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.InferenceWarning")

OF_ANY = ["params", "std_errors", "tstats", "pvalues", "conf_int", "resids", "fitted_values"]
OF_ANY += ["rsquared", "rsquared_adj", "nobs", "f_statistic.stat", "f_statistic.pval"]
TESTS = ["durbin", "wooldridge_score", "wooldridge_regression", "wooldridge_overid", "basmann"]
TESTS += ["basmann_f", "anderson_rubin", "first_stage.cragg_donald", "first_stage.kleibergen_paap"]
OF_IV = [f"{test}.stat" for test in TESTS] + ["first_stage.kleibergen_paap_f"]
HEALTH = ["const", "totchr", "female", "age", "linc", "blhisp"]
REGIONS = [f"reg66{number}" for number in range(2, 10)]


def member(results, path):
    def step(owner, name):
        value = getattr(owner, name)
        return value() if inspect.ismethod(value) else value

    return reduce(step, path.split("."), results)


def load(dataset, *columns):
    data = dataset.load()
    return (data[[*columns]] if columns else data).dropna().assign(const=1.0)


def womens_wages(model):
    data = load(mroz)
    outcome, exog = np.log(data["wage"]), data[["const", "exper", "expersq"]]
    yield model(outcome, data[["const", "educ"]], None, None)
    yield model(outcome, data[["const"]], data["educ"], data["fatheduc"])
    parents = data[["fatheduc", "motheduc"]]
    yield model(outcome, exog, data[["educ"]], parents)
    yield model(outcome, exog, data[["educ"]], parents.join(data["huseduc"]))
    first = model(data[["educ"]], exog.join(parents), None, None).fit()
    yield model(outcome, exog.join(data["educ"]).join(first.resids), None, None)


def mens_wages(model):
    data = load(wage, "educ", "wage", "sibs", "exper")
    parts = np.log(data["wage"]), data["const"], data["educ"], data["sibs"]
    yield model(*parts)
    logs = np.log(model(*parts).fit().resids ** 2)
    noise = model(logs, data[["const", "sibs", "exper"]], None, None).fit().resids
    yield model(*parts, weights=np.exp(noise - logs))


def birth_weights(model):
    data = load(birthweight, "bwght", "packs", "cigprice")
    yield model(data["packs"], data[["const", "cigprice"]], None, None)
    yield model(np.log(data["bwght"]), data["const"], data["packs"], data["cigprice"])


def near_a_college(model):
    controls = ["exper", "expersq", "black", "smsa", "south", "smsa66"]
    data = load(card, "wage", "educ", "nearc4", *controls, *REGIONS)
    terms = " + ".join(controls + REGIONS)
    yield model.from_formula(f"np.log(wage) ~ 1 + {terms} + [educ ~ nearc4]", data)
    data["region"] = (661 + data[REGIONS] @ np.arange(1, 9)).astype(str).astype("category")
    exog = data[["const", *controls, "region"]]
    yield model(np.log(data["wage"]), exog, data["educ"], data["nearc4"])


def job_training(model):
    data = jobtraining.load().set_index(["year", "fcode"])[["hrsemp", "grant", "lscrap"]]
    changes = (data.loc[1988] - data.loc[1987]).dropna()
    yield model.from_formula("lscrap ~ 1 + [hrsemp ~ grant]", changes)
    yield model.from_formula("lscrap ~ 1 + hrsemp", changes)


def drug_spending(model):
    data = load(meps)
    yield model(data["ldrugexp"], data[["hi_empunion", *HEALTH]], None, None)
    for names in (["ssiratio"], ["firmsz"], ["ssiratio", "lowincome", "multlc", "firmsz"]):
        yield model(data["ldrugexp"], data[HEALTH], data["hi_empunion"], data[names])
    formula = "np.log(drugexp) ~ 1 + totchr + age + linc + blhisp + [hi_empunion ~ ssiratio]"
    yield model.from_formula(formula, data)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
@pytest.mark.parametrize(
    "program",
    [womens_wages, mens_wages, birth_weights, near_a_college, job_training, drug_spending],
)
def test_the_documented_examples(program, cov_type):
    for models in zip(program(LinearIV), program(IV2SLS), strict=True):
        ours, theirs = (model.fit(cov_type=cov_type) for model in models)
        is_iv = bool(theirs.model.endog.cols)
        for path in OF_ANY + OF_IV * is_iv:
            assert_allclose(member(ours, path), member(theirs, path), 1e-6, 1e-9, err_msg=path)
        assert "R-squared" in str(ours.summary)
        if is_iv:
            pd.testing.assert_frame_equal(
                ours.first_stage.diagnostics, theirs.first_stage.diagnostics
            )
            same = theirs.wooldridge_regression if cov_type == "robust" else theirs.wu_hausman()
            assert_allclose(
                [ours.wu_hausman().stat, ours.wu_hausman().pval], [same.stat, same.pval]
            )


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("kind", ["robust", "clustered", "kernel"])
def test_two_regressors_with_weights_under_each_covariance(kind, debiased):
    data, formula = trial(), "y ~ 1 + k + f + [d:f + d ~ z + z:f + z:x]"
    options = {"clustered": {"clusters": data["g"]}, "kernel": {"bandwidth": 4}}.get(kind, {})
    ours, theirs, gmm = (
        model.from_formula(formula, data, weights=data["w"], **more).fit(
            cov_type=kind, debiased=debiased, **options
        )
        for model, more in [(LinearIV, {}), (IV2SLS, {}), (IVGMM, {"weight_type": kind, **options})]
    )
    assert list(ours.params.index) == list(theirs.params.index)
    for path in OF_IV:
        assert member(ours, path) == pytest.approx(member(theirs, path)), path
    assert ours.wu_hausman().stat == pytest.approx(theirs.wooldridge_regression.stat)
    assert ours.durbin("d").stat == pytest.approx(theirs.durbin("d").stat)
    assert ours.c_stat("d").stat == pytest.approx(gmm.c_stat("d").stat)
    assert_allclose(*(fit.first_stage.individual["d"].std_errors for fit in (ours, theirs)))


def test_a_category_beside_a_constant_omits_its_first_level():
    data = trial().assign(const=1.0).astype({"k": "category"})
    parts = data["y"], data[["x", "k", "const"]], data["d"], data["z"]
    assert_allclose(LinearIV(*parts).fit().params, IV2SLS(*parts).fit().params)


def test_the_regression_test_with_effects_is_that_of_their_dummies():
    ours = linear("y ~ x + [d ~ z] | g", trial(), cov_type="robust")
    theirs = IV2SLS.from_formula("y ~ 1 + x + C(g) + [d ~ z]", trial()).fit(debiased=True)
    assert ours.wu_hausman().stat == pytest.approx(theirs.wooldridge_regression.stat)


def test_mrlate_has_the_members_if_nothing_is_unknown():
    data, formula = trial(), "y ~ 1 + x + [d ~ z + v]"
    ours = pickle.loads(pickle.dumps(MRLATE.from_formula(formula, data).fit(cov_type="robust")))
    theirs = IV2SLS.from_formula(formula, data).fit()
    for path in OF_IV:
        assert member(ours, path) == pytest.approx(member(theirs, path)), path


def test_where_linearmodels_cannot_be_right_it_says_so():
    data = trial()
    with pytest.raises(InputError, match="absorbed effects"):
        linear("y ~ [d ~ z] | g", data).durbin()
    data.loc[::10, "d"] = np.nan
    with pytest.raises(InputError, match="some are unknown"):
        member(MRLATE.from_formula("y ~ [d ~ z]", data).fit(), "first_stage.diagnostics")
