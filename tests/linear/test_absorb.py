"""Each way of solving for the effects, and each size of block, gives the residuals of dummies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlate.linear import _blocks, _schur
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._residualize import Residualizer
from tests.conftest import make_survey
from tests.helpers import assert_same, fit, quiet

ROWS = 1500
SOLVERS = {
    "dense": {},
    "sparse": {"DENSE_LEVELS": 0},
    "iterative": {"DENSE_LEVELS": 0, "LU_WORK": 0, "_SLOW": 1},
    "within": {"DENSE_LEVELS": 0, "LU_WORK": 0, "_SLOW": 0},
}


def partitions(shape, random):
    row = np.arange(ROWS)
    return {
        "mixed": [random.integers(200, size=ROWS), random.integers(90, size=ROWS)],
        "chain": [row // 6, (row + 1) // 6],
        "islands": [row // 5, 3 * (row // 50) + random.integers(3, size=ROWS)],
        "nested": [row // 3, row // 30],
        "three": [row // 10, row % 10, (row // 10 + random.integers(2, size=ROWS)) // 3],
    }[shape]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", ["mixed", "chain", "islands", "nested", "three"])
def test_residuals(shape, solver, monkeypatch):
    for name, value in SOLVERS[solver].items():
        monkeypatch.setattr(_schur, name, value)
    random = np.random.default_rng(1)
    groups = [Groups.from_codes("g", codes) for codes in partitions(shape, random)]
    controls, columns = random.normal(size=(2, ROWS, 2))
    weights = random.lognormal(0, 1, ROWS)
    explicit = np.hstack([controls, *(np.eye(each.count)[each.codes] for each in groups)])
    root = np.sqrt(weights)[:, None]
    expected = columns - explicit @ np.linalg.lstsq(explicit * root, columns * root, rcond=None)[0]
    effects = [FixedEffect(each, np.empty((ROWS, 0))) for each in groups]
    assert_allclose(
        Residualizer.of_arrays(controls, weights, effects).residuals(columns), expected, atol=1e-8
    )


@pytest.mark.parametrize("column", ["y", "x1", "z2"])
@pytest.mark.parametrize("size", [1e3, 1e6])
def test_effects_that_explain_nearly_all_of_a_column(survey, column, size):
    """Adding effects to a column changes no coefficient, and must lose no more than its digits."""
    random, formula = np.random.default_rng(1), "y ~ x1 + x2 + [d ~ z + z2] | g + h"
    added = random.normal(size=60)[survey["g"]] + random.normal(size=35)[survey["h"]]
    swamped = survey.assign(**{column: survey[column] + size * added})
    assert_same(fit(formula, swamped, weights="w"), fit(formula, survey, weights="w"), 1e-8)


@given(
    rows=st.integers(70, 700),
    effects=st.sampled_from(["", "| g", "| g + h[x2]"]),
    options=st.sampled_from([{}, {"adjust": True}, {"interact": "age"}, {"clusters": "h"}]),
)
def test_the_size_of_a_block_changes_nothing(rows, effects, options):
    data = make_survey(800).sort_values("g")
    formula = f"y ~ x1 + C(k) + [t ~ z] {effects}"
    whole = quiet(fit, formula, data, weights="w", **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_blocks, "BLOCK_ROWS", rows)
        cut = quiet(fit, formula, data, weights="w", **options)
        assert_same(cut, whole, 1e-8)
        assert str(cut.summary()) == str(whole.summary())
