"""Each fast path gives what the plain one does."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrlate.linear._groups import SparseTable
from mrlate.linear._matrices import RankFinder
from tests.conftest import make_survey
from tests.helpers import fit

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "normal": RANDOM.normal(size=5000),
    "heavy tails": RANDOM.standard_cauchy(5000) ** 3,
    "ties": RANDOM.integers(7, size=5000) * 1.0,
    "mostly zero": (RANDOM.random(5000) < 0.005) * 1.0,
    "far from zero": 1e15 + RANDOM.integers(300, size=5000),
    "tiny": 1e-310 * RANDOM.integers(300, size=5000),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_ranks_are_those_of_a_binary_search(name):
    values = COLUMNS[name]
    grid = np.unique(np.quantile(values, np.arange(1, 100) / 100, method="lower"))
    assert_array_equal(RankFinder(grid)(values), grid.searchsorted(values))


def test_a_layout_serves_other_weights():
    rows, columns = RANDOM.integers(30, size=(2, 500)).astype(np.int32)
    first, second = (SparseTable((40, 30), [(rows, columns, w)]) for w in RANDOM.random((2, 500)))
    assert_allclose(second.laid_out(first.layout(500)).toarray(), second.dense())
    assert first.layout(499) is None


def test_results_do_not_keep_the_columns_of_their_passes():
    data = make_survey(100_000)
    formula = "y ~ x1 + x2 + [t ~ z] | g"
    str(fit(formula, data[:2000], adjust=True, checks=False))  # Whatever it imports.
    tracemalloc.start()
    results = fit(formula, data, adjust=True, checks=False)
    of_design = tracemalloc.get_traced_memory()[0]
    results = fit(formula, data, adjust=True)
    str(results), results.alternatives()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held - of_design < 2 * 8 * len(data)
