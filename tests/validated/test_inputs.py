"""Checks that were filled in, and proxies on another scale."""

import numpy as np
import pytest

from mrlate import InputWarning
from mrlate.simulate import validated_treatment
from tests.helpers import assert_same
from tests.validated.designs import fit


@pytest.fixture
def data():
    data = validated_treatment(3000, probability=0.3, seed=1)
    return data.assign(percent=100 * data["score"], sign=2 * data["flag"] - 1)


@pytest.mark.parametrize("proxy", ["flag", "score", "percent"])
@pytest.mark.parametrize("filling", ["0", "1", "flag"])
def test_unchecked_rows_that_were_filled_in(data, proxy, filling):
    filled = data.assign(d=data["d"].fillna(data.eval(filling)))
    with pytest.warns(InputWarning, match="'d' is 1 or 0 in every row.*make them missing"):
        fit(filled, proxy=proxy, probability=None, checks=False)
    assert not fit(filled, proxy=proxy, probability=1).warnings


@pytest.mark.parametrize(("other", "usual"), [("percent", "score"), ("sign", "flag")])
def test_iv_on_a_proxy_of_another_scale_is_not_shown(data, other, usual):
    results, expected = fit(data, proxy=other), fit(data, proxy=usual)
    assert_same(results, expected, 1e-7)
    assert np.isnan(results.alternatives().loc[f"IV on {other}", "estimate"])
    assert np.isfinite(expected.alternatives().loc[f"IV on {usual}", "estimate"])
    assert f"IV on {other} n/a" in " ".join(str(results).split())
