"""A term gives new rows what it gave the sample's, or says that it may not."""

import pickle

import pytest
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputWarning, ResourceShares, simulate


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
        "I(x.groupby(pair).cumsum())",
        "I(x.groupby(pair).shift().fillna(0))",
    ],
)
def test_a_term_that_learns_afresh_is_pointed_out_even_for_one_row(data, term):
    results = MRLATE.from_formula(f"wage ~ {term} + [insured ~ offer]", data).fit(checks=False)
    with pytest.warns(InputWarning, match="afresh on the new data"):
        pickle.loads(pickle.dumps(results)).predict(data=data[1:2])


@pytest.mark.parametrize(
    "formula",
    [
        "wage ~ pd.cut(x, [-9, 0, 1, 9]) + x.map(cubed) + [insured ~ offer]",
        "wage ~ x.clip(-1, 1) + gappy.fillna(0) + region.str.len() + [insured ~ offer]",
        "wage ~ bs(x**3, df=4) + scale(age.round(-1)) + [insured ~ offer]",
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


@pytest.mark.parametrize("lag", ["shift()", "diff()"])
def test_a_lag_within_units_means_the_same_on_new_data(data, lag):
    data["year"] = 2000 + data.index % 20
    formula = f"wage ~ I(x.groupby(county).{lag}) + [insured ~ offer] | county"
    results, some = MRLATE.from_formula(formula, data).fit(checks=False), data[:100]
    predicted = results.predict(data=some).dropna()
    assert_allclose(predicted, results.fitted_values.loc[:99].dropna())
    with pytest.warns(InputWarning, match="'year' is out of order within units"):
        results.predict(data=some[::-1])
