"""The shared IV layer, against linearmodels and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import mrlate
from mrlate._formula import parse_formula
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import Options
from mrlate.iv._structural import StructuralEquation
from mrlate.iv._two_stage import TwoStageLeastSquares
from tests.helpers import quiet


@pytest.mark.parametrize("kind", ["robust", "unadjusted", "clustered"])
def test_two_endogenous_regressors(survey, kind):
    survey["dose"] = survey["x2"] + survey["d"] + survey["h"] / 30
    formula = "y ~ 1 + x1 + [d + dose ~ z + z2 + x2]"
    clusters = survey["g"] if kind == "clustered" else None
    source = Source(parse_formula(formula), Frame(survey), weights="w", treatment="score")
    estimator = TwoStageLeastSquares.on(design := source.build(clusters))
    fit = estimator.fit(CovarianceEstimator.on(design, Options(kind, debiased=True)))
    ours, names = StructuralEquation(estimator).coefficients(fit.effect, fit.cov_estimator)
    options = {} if clusters is None else {"clusters": clusters}
    model = IV2SLS.from_formula(formula, survey, weights=survey["w"])
    theirs, names = model.fit(cov_type=kind, debiased=True, **options), ["d", "dose", *names]
    assert_allclose(ours.values, theirs.params[names])
    assert_allclose(ours.cov, theirs.cov.loc[names, names])
    assert_allclose(fit.effect.cov, ours.cov[:2, :2])
    for name, stage in zip(names, fit.first_stages, strict=False):
        peer = theirs.first_stage.individual[name]
        assert_allclose(stage.values, peer.params[[*fit.instruments]])


@pytest.mark.parametrize("estimator", ["MRLATE", "ValidatedIV"])
def test_a_first_stage_has_its_own_degrees_of_freedom(estimator):
    random = np.random.default_rng(2)
    rows = pd.DataFrame(random.normal(size=(30, 8))).add_prefix("z")
    instruments = " + ".join(rows)
    rows["d"] = (rows.sum(axis=1) + random.normal(size=30) > 0) * 1.0
    rows["y"] = rows["d"] + random.normal(size=30)
    arguments = {"proxy": "z0"} if estimator == "ValidatedIV" else {}
    model = getattr(mrlate, estimator).from_formula(f"y ~ [d ~ {instruments}]", rows, **arguments)
    results = quiet(model.fit, debiased=True)
    for table, outcome in (results.first_stage[:8], "d"), (results.reduced_form, "y"):
        peer = smf.ols(f"{outcome} ~ {instruments}", rows).fit(cov_type="HC1", use_t=True)
        assert_allclose(table["pvalue"], peer.pvalues[1:])
