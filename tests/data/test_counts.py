"""Counts of identical rows are not sampling weights."""

import numpy as np
import pytest

from mrlate import InputWarning
from tests.helpers import assert_same, fit

PLAIN = "high ~ [insured ~ offer]"


@pytest.fixture
def data(data):
    whole = np.ceil(10 * data["pweight"]).astype(int)
    return data.assign(high=data["wage"] > 10.5, visits=data["wage"].round(), whole=whole)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        (PLAIN, ["high", "insured", "offer"]),
        (PLAIN, ["high", "insured", "offer", "region"]),
        ("visits ~ [insured ~ offer] | region", ["region", "offer", "insured", "visits"]),
    ],
)
def test_a_table_of_counts(data, formula, columns):
    table = data.groupby(columns, dropna=False).size().rename("n").reset_index()
    with pytest.warns(InputWarning, match="'n' look like counts.*not of 800") as caught:
        fit(formula, table, weights="n", checks=False)
    (text,) = [str(each.message) for each in caught if each.message.code == "count-weights"]
    repeated = eval(text.split("no weights: ")[1].split(". If")[0], {"data": table, "np": np})
    assert_same(fit(formula, repeated, checks=False), fit(formula, data, checks=False))


def test_whole_numbers_with_the_name_of_a_count(data):
    with pytest.warns(InputWarning, match="'_freq' look like counts"):
        fit("wage ~ [insured ~ offer]", data.assign(_freq=data["whole"]), weights="_freq")
    scaled = data.assign(_freq=data["whole"] / data["whole"].mean())
    assert not fit("wage ~ [insured ~ offer]", scaled, weights="_freq").warnings


@pytest.mark.parametrize("formula", [PLAIN, "visits ~ age + [insured ~ offer] | county"])
def test_sampling_weights_may_be_whole_numbers(data, formula):
    few = data[["high", "visits", "insured", "offer", "age", "county", "whole"]]
    for rows in data, few, few.assign(person=data.index % 20):
        assert not fit(formula, rows, weights="whole", checks=False).warnings
