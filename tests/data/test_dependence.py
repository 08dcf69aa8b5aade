"""A term gives new rows what it gave the sample's, or says that it may not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputWarning, ResourceShares, simulate
from mrlate.data._frame import Frame


def demeaned(x):
    return x - sum(x) / len(x)


def cubed(x):
    return x**3


@pytest.fixture
def data(data):
    return data.assign(gappy=data["x"].mask(data.index % 50 == 0), pair=data.index // 2)


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, 4, labels=False)",
        "demeaned(x)",
        "I(age > age.median())",
        "I(age / max(age))",
        "x.clip(upper=x.quantile(0.998))",
        "gappy.fillna(gappy.mean())",
        "I(region.astype('category').cat.codes)",
        "age.map(age.value_counts())",
        "I(x.groupby(pair).transform('mean'))",
        "center(x.rank())",
    ],
)
def test_a_term_that_learns_afresh_is_pointed_out_even_for_one_row(data, term):
    results = MRLATE.from_formula(f"wage ~ {term} + [insured ~ offer]", data).fit(checks=False)
    with pytest.warns(InputWarning, match="afresh on the new data"):
        pickle.loads(pickle.dumps(results)).predict(data=data[1:2])


@pytest.mark.parametrize(
    "formula",
    [
        "wage ~ pd.cut(x, [-9, 0, 1, 9]) + cubed(x) + [insured ~ offer]",
        "wage ~ x.clip(-1, 1) + gappy.fillna(0) + region.str.len() + [insured ~ offer]",
        "wage ~ I(np.column_stack([x, age / 50]).max(axis=1)) + [insured ~ offer]",
        "wage ~ bs(cubed(x), df=4) + scale(age.round(-1)) + [insured ~ offer]",
        "wage ~ age.map(lambda years: min(years, 65)) + [insured ~ offer]",
        "wage ~ [threshold(offer + x, 0.5, band=0.2) ~ offer]",
        "wage ~ [insured ~ offer] | I(center(x) > 0)",
    ],
)
def test_any_other_gives_the_fitted_values(data, formula):
    results, some = MRLATE.from_formula(formula, data).fit(checks=False), data[data["x"] > 0.5]
    assert_allclose(results.predict(data=some), results.fitted_values.loc[some.index])


def test_the_finding_outlives_the_rows():
    spending, _ = simulate.linked_surveys(3000, 10, seed=1)
    formula = "w_women + w_men ~ I(age / age.max())"
    results = ResourceShares.from_formula(formula, spending, expenditure="total").fit(checks=False)
    with pytest.warns(InputWarning, match="afresh"):
        results.remove_data().predict(spending[:50])


def test_a_coding_that_was_stored_untried_is_tried_on_the_new_rows(data):
    model = MRLATE.from_formula("wage ~ I(x - x.mean()) + [insured ~ offer]", data)
    untried = replace(model._design.recipe.codings[0], afresh=None)
    with pytest.warns(InputWarning, match="afresh"):
        assert np.all(untried.apply(Frame(data[:40]), {})[1])
