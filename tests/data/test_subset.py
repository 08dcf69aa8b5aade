"""``subset=``, and weights and clusters that are given for some rows only."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputError, LinearIV
from tests.helpers import assert_same, quiet
from tests.regressions import linear, panel, trial


def previous(values, units):
    return values.groupby(units).shift()


@pytest.mark.parametrize(
    "term", ["I(x.groupby(unit).shift())", "I(x - x.groupby(unit).diff())", "previous(x, unit)"]
)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_lag_reads_the_rows_that_are_left_out(library, term):
    data = panel()
    rows = (data["year"] != 2004).to_numpy()
    expected = linear("y ~ lag | unit", data.assign(lag=previous(data["x"], data["unit"]))[rows])
    model = LinearIV.from_formula(f"y ~ {term} | unit", library(data), subset=rows)
    assert_same(quiet(model.fit), expected)


@pytest.mark.parametrize("form", [pd.Series, np.asarray, list, lambda values: values[::-1]])
@pytest.mark.parametrize("given_for", ["y == y", "f == 1", "f == 1 and x == x"])
def test_weights_and_clusters_for_all_rows_the_subset_or_those_in_use(given_for, form):
    data = trial()
    data.loc[:19, "x"] = np.nan
    weights, clusters = (form(data.query(given_for)[name]) for name in "wg")
    results = linear("y ~ x", data, subset=data["f"] == 1, weights=weights, clusters=clusters)
    assert_same(results, linear("y ~ x", data.query("f == 1"), weights="w", clusters="g"))


@pytest.mark.parametrize("model", [LinearIV, MRLATE])
def test_clusters_trimmed_by_notnull_as_linearmodels_requires(model):
    data = trial()
    data.loc[:19, "x"] = np.nan
    ours, theirs = (
        built.fit(cov_type="clustered", clusters=data["g"][built.notnull]).std_errors["d"]
        for built in (each.from_formula("y ~ 1 + x + [d ~ z]", data) for each in (model, IV2SLS))
    )
    assert ours == pytest.approx(theirs)


def test_an_array_of_another_length_is_refused():
    with pytest.raises(InputError, match="900 rows, and the subset 457"):
        linear("y ~ x", trial(), subset="f", weights=np.ones(100))


def test_arrays_follow_the_order_of_the_subsets_labels():
    data, rows = trial(), np.random.default_rng(1).permutation(900)[:400]
    model = {"subset": rows, "weights": data["w"].to_numpy()[rows]}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"].to_numpy()[rows]}}
    ours, theirs = linear("y ~ x", data, **model, **options), smf.wls("y ~ x", data, **model)
    assert_allclose(ours.params, theirs.fit().params)
    assert_allclose(ours.bse, theirs.fit(**options).bse)


@pytest.mark.parametrize("subset", [slice(0, 200), lambda rows: rows["x"] > 0])
def test_slices_and_functions_as_in_statsmodels(subset):
    data = trial()
    expected = smf.ols("y ~ x", data, subset=subset).fit().params
    assert_allclose(linear("y ~ x", data, subset=subset).params, expected)


def test_positions_and_expressions():
    data = trial().set_axis(range(900, 0, -1))
    expected = linear("y ~ x", data[data["x"] > 0])
    assert_same(linear("y ~ x", data, subset=np.where(data["x"] > 0)), expected)
    assert_same(linear("y ~ x", pl.from_pandas(data), subset=pl.col("x") > 0), expected)
    if hasattr(pd, "col"):
        assert_same(linear("y ~ x", data, subset=pd.col("x") > 0), expected)
    with pytest.raises(InputError, match="Cannot evaluate subset="):
        linear("y ~ x", data, subset=lambda rows: rows["absent"] > 0)


def test_the_sample_is_on_the_index_of_all_the_data():
    data = trial()
    results = linear("y ~ x", data, subset=data["x"] > 0)
    assert results.sample.equals(data["x"] > 0)
    assert results.resids.index.equals(data.index[results.sample])


def test_a_score_is_cut_with_the_rows():
    data, formula = trial(), "y ~ [threshold(score, 0.5, band=0.2) ~ z]"
    data["score"] = data["d"] + 0.3 * data["v"]
    ours = quiet(MRLATE.from_formula(formula, data, subset="f").fit)
    assert_same(ours, quiet(MRLATE.from_formula(formula, data.query("f == 1")).fit))


def test_covariates_of_compliers_for_the_subset_alone():
    data, formula = trial(), "y ~ [d ~ z]"
    rows = data.query("f == 1")
    ours = linear(formula, data, subset="f").compliers(rows["v"])
    pd.testing.assert_frame_equal(ours, linear(formula, rows).compliers(rows["v"]))


def test_the_columns_that_are_not_used_are_not_copied():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 3000))).add_prefix("x")
    rows = data["x2"] > 0
    tracemalloc.start()
    linear("x0 ~ x1", data, subset=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.size * 8 / 10
