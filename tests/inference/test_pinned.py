"""Degrees of freedom, tails and constants, each pinned to an answer from elsewhere.

A simulation of coverage is too coarse to notice a slip in any of them.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from linearmodels.iv.covariance import kernel_optimal_bandwidth
from scipy import signal, stats

from mrlate.inference._estimate import critical_value, tail_probability
from mrlate.inference._sandwich import automatic_bandwidth
from tests.helpers import fit, quiet, textbook
from tests.late.designs import misreported


@pytest.mark.parametrize("clusters", ["k", None])
def test_the_jackknife_has_one_degree_of_freedom_less_than_it_has_draws(survey, clusters):
    data = survey if clusters else survey.head(25)
    units = data[clusters] if clusters else data.index
    draws = [
        IV2SLS.from_formula("y ~ 1 + [d ~ z]", data[units != unit]).fit().params["d"]
        for unit in np.unique(units)
    ]
    error, t = np.std(draws) * np.sqrt(len(draws) - 1), stats.t(len(draws) - 1)
    results = quiet(fit, "y ~ [d ~ z]", data, cov_type="jackknife", clusters=clusters)
    effect = results.params["d"]
    assert results.conf_int(0.9).loc["d"].tolist() == pytest.approx(
        effect + error * np.array(t.interval(0.9))
    )
    assert results.pvalues["d"] == pytest.approx(2 * t.sf(abs(effect) / error))


@pytest.mark.parametrize("restrictions", [1, 2, 7])
@pytest.mark.parametrize("df", [3, 11.5, np.inf])
def test_critical_values_and_tails_are_scipys(restrictions, df):
    law = (
        stats.chi2(restrictions) if np.isinf(df) else stats.f(restrictions, df, scale=restrictions)
    )
    assert critical_value(0.9, restrictions, df) == pytest.approx(law.ppf(0.9))
    assert tail_probability(4.2, restrictions, df) == pytest.approx(law.sf(4.2))


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("debiased", [False, True])
def test_the_anderson_rubin_degrees_of_freedom(survey, conservative, debiased):
    results, count = fit("y ~ x1 + [t ~ z]", survey.head(150), debiased=debiased), 1 + conservative
    law = stats.f(count, 147, scale=count) if debiased else stats.chi2(count)
    test = results.anderson_rubin_test(0, conservative=conservative)
    assert (test.df, test.pval) == (count, pytest.approx(law.sf(test.stat)))
    end = results.anderson_rubin_set(0.9, conservative=conservative).upper
    assert results.anderson_rubin_test(end).stat == pytest.approx(law.ppf(0.9))


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
@pytest.mark.parametrize(("nobs", "memory"), [(300, 0.5), (20_000, 0.9), (200_000, 0.97)])
def test_the_bandwidth_is_that_of_linearmodels(kernel, nobs, memory):
    series = signal.lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=nobs))
    assert automatic_bandwidth(series, kernel) == kernel_optimal_bandwidth(series, kernel)


def test_the_bandwidth_is_chosen_for_the_effect(survey):
    data = survey.assign(z=survey["z"].sort_values().to_numpy(), y=survey["y"].cumsum() / 20)
    data["d"] = data["z"].mask(survey["x1"] > 1, survey["d"])
    errors = IV2SLS.from_formula("y ~ 1 + [d ~ z]", data).fit().resids
    width = kernel_optimal_bandwidth(((data["z"] - data["z"].mean()) * errors).to_numpy())
    assert f"bandwidth {width}," in str(quiet(fit, "y ~ [d ~ z]", data, cov_type="kernel"))


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
def test_the_conditional_f_is_sanderson_and_windmeijers(survey, instruments):
    w = (survey[["x1", "x2"]] - survey[["x1", "x2"]].mean()).to_numpy()
    exog = sm.add_constant(w)
    z = sm.OLS(survey[instruments].to_numpy(float), exog).fit().resid.reshape(len(w), -1)
    z = np.hstack([z, *(z * each[:, None] for each in w.T)])
    found = []
    for mark in survey[["t_a", "t_b"]].to_numpy(float).T:
        apart = IV2SLS(mark, exog, mark[:, None] * w, z).fit().resids
        stage = sm.OLS(apart, np.hstack([exog, z])).fit(cov_type="HC0")
        wald = stage.wald_test(np.eye(3 + z.shape[1])[3:], scalar=True).statistic
        found.append(wald / (z.shape[1] - 2))  # The instruments, less the other regressors.
    formula = f"y ~ [t ~ {' + '.join(instruments)}]"
    results = textbook(formula, survey, interact="x1 + x2", checks=False)
    system = results._estimator.system
    assert system.conditional_f(results._cov_estimator) == pytest.approx(min(found))


@pytest.mark.parametrize(
    ("options", "nondifferential", "quantile"),
    [
        ({}, False, stats.norm.ppf(0.95)),
        ({}, True, stats.norm.ppf(0.975)),
        ({"clusters": "g", "debiased": True}, False, stats.t(4).ppf(0.95)),
    ],
)
def test_the_bounds_interval_begins_where_the_reduced_forms_does(
    options, nondifferential, quantile
):
    data = misreported(1, 4000).assign(g=np.arange(4000) % 5)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}} if options else {}
    reduced = sm.OLS(data["y"], sm.add_constant(data["z"])).fit(**{"cov_type": "HC0", **errors})
    results = quiet(fit, "y ~ [t ~ z]", data, **options)
    lower = results.bounds(0.9, nondifferential=nondifferential).confidence_set.lower
    assert (reduced.params["z"] - lower) / reduced.bse["z"] == pytest.approx(quantile, rel=0.03)


def test_the_bounds_interval_takes_the_noise_out_of_the_total_variation():
    """Nine of the cells are those of unknown rows, which the instrument hardly moves."""
    data = misreported(1, 3000)
    cells = pd.get_dummies(pd.qcut(data["y"], 9, labels=False) * 3 + data["t"].fillna(2))
    columns = np.column_stack([data["y"], cells]).astype(float)
    on, off = columns[data["z"] == 1], columns[data["z"] == 0]
    effects = on.mean(axis=0) - off.mean(axis=0)
    cov = np.cov(on.T) / len(on) + np.cov(off.T) / len(off)
    errors = np.random.default_rng(3).multivariate_normal(0 * effects, cov, 100_000)
    clear = effects**2 > np.log(3000) * cov.diagonal()
    sizes = np.abs(effects) - np.where(clear, np.sign(effects) * errors, np.abs(errors))
    expected = np.quantile((effects[0] - errors[:, 0]) / (sizes[:, 1:].sum(axis=1) / 2), 0.975)
    upper = fit("y ~ [t ~ z]", data, checks=False).bounds(bins=9).confidence_set.upper
    assert upper == pytest.approx(expected, rel=0.005)
