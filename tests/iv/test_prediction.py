"""Predictions for new rows."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.helpers import quiet
from tests.regressions import linear, trial


@pytest.mark.parametrize(
    "terms", ["x | g", "x + k | g", "x | g[v] + f", "x | g:f", "[k ~ C(f):v] | g"]
)
def test_the_fitted_frame_with_the_rows_that_were_dropped(terms):
    data = trial()
    data.loc[0, ["g", "k"]] = 99, "alone"
    data.loc[data["g"] == 7, "y"] = np.nan
    results = quiet(linear, f"y ~ {terms}", data)
    predicted = results.predict(data=data, missing=True)["predictions"]
    assert predicted.notna().equals(results.sample)
    assert_allclose(predicted.dropna(), results.fittedvalues)


def test_new_combinations_of_levels_equal_those_of_dummies():
    data, new = trial(), trial(50, seed=1)
    ours = linear("y ~ x + I(x**2) | g[v] + k + f", data, weights="w")
    theirs = smf.wls("y ~ x + I(x**2) + C(g) * v + k + f", data, weights=data["w"]).fit()
    assert_allclose(ours.predict(new)["predictions"], theirs.predict(new))
    assert_allclose(ours.predict(pl.from_pandas(new))["predictions"], theirs.predict(new))


def test_levels_that_no_row_links_have_no_prediction():
    data = trial().assign(h=lambda rows: 10 * (rows["g"] > 20) + rows["f"])
    new = pd.DataFrame({"x": 0, "g": [3, 3, 30], "h": [1, 11, 11]})
    predicted = linear("y ~ x | g + h", data).predict(new)["predictions"]
    assert predicted.isna().tolist() == [False, True, False]


def test_a_new_row_costs_no_pass_over_the_sample():
    data = trial(200_000).assign(g=np.arange(200_000) % 5000)
    results = linear("y ~ x + [d ~ z] | g + k", data, cov_type="none")
    results.predict(data[:1])
    tracemalloc.start()
    results.predict(data[1:2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data)


@pytest.mark.parametrize("effects", ["g[t, t2, t3]", "g[t] + r[t, t2, t3]", "g[t] + k[x]"])
def test_trends_in_raw_powers_of_a_year(effects):
    data = trial().assign(t=lambda rows: 2000.0 + rows.index % 12, r=lambda rows: rows["g"] // 9)
    data = data.assign(t2=data["t"] ** 2, t3=data["t"] ** 3)
    data.loc[data["g"] == 0, ["t", "t2", "t3"]] = 2003.0, 2003.0**2, 2003.0**3
    results = linear(f"y ~ v | {effects}", data)
    assert_allclose(results.predict(data), results.fitted_values, atol=1e-5)
    assert results.predict(data[data["t"] == 2004].assign(g=0, r=0)).isna().all(axis=None)
