"""The stacked moments give the reported errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import InputError
from tests.helpers import fit


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("instruments", ["z", "z + z2"])
def test_the_sandwich(survey, instruments, adjust):
    formula = f"y ~ x1 + [t ~ {instruments}] | k"
    results = fit(formula, survey, weights="w", adjust=adjust, clusters="g", debiased=False)
    gmm = results.gmm
    jacobian, weight = gmm.jacobian.to_numpy(), gmm.weight_matrix.to_numpy()
    bread = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
    influence = gmm.moments.groupby(survey["g"]).sum().to_numpy() @ bread.T / results.nobs
    assert_allclose(np.linalg.norm(influence @ [1, -1]), results.std_errors)
    assert_allclose(influence.sum(axis=0), 0, atol=1e-10)
    assert_allclose(gmm.params @ [1, -1], results.params)
    if not adjust:
        assert_allclose(np.linalg.norm(influence, axis=0), results.equations["std_error"])


def test_it_is_refused_with_interact(survey):
    with pytest.raises(InputError, match="interact="):
        fit("y ~ [t ~ z]", survey, interact="x1").gmm  # noqa: B018
