"""Confidence sets whose pieces are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate.inference._estimate import accepted


@pytest.mark.parametrize("at", [-5.3, 0.04, 17.0])
def test_a_piece_or_a_gap_narrower_than_the_grid_is_found(at):
    def excess(distance):
        return (distance - at) ** 2 - 1e-4

    low, high = 10 + 2 * (at - 0.01), 10 + 2 * (at + 0.01)
    assert_allclose(accepted(excess, 10, 2), [(low, high)])
    assert_allclose(accepted(lambda d: -excess(d), 10, 2), [(-np.inf, low), (high, np.inf)])
