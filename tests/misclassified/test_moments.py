"""The fast moments against a direct computation, row by row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrlate.misclassified._moments import _features, _unweighted_covariance
from mrlate.misclassified._selection import Grid
from mrlate.simulate import misclassified_treatment
from tests.helpers import quiet
from tests.misclassified.designs import fit


@pytest.fixture(scope="module")
def data():
    data = misclassified_treatment(600, effect=2, seed=3).sample(frac=1, random_state=0)
    random = np.random.default_rng(0)
    data = data.assign(x=random.standard_normal(600) + data["z"], w=random.uniform(0.5, 2, 600))
    data = data.assign(g=random.integers(40, size=600), k=random.integers(4, size=600))
    return data.assign(y=data["y"] + data["x"] + data["k"] + 3).reset_index(drop=True)


def direct(data, weights, controls, identify, point, knots, scale):
    """The paper's conditions as weighted means, with every nuisance parameter estimated."""
    (a0, a1), (y, t, z) = point, data[["y", "t", "z"]].to_numpy(float).T
    w, s = weights / weights.sum(), 1 - a0 - a1
    x = np.column_stack([np.ones(len(y)), controls - w @ controls])
    left, right = np.column_stack([z, x]), np.column_stack([t, x])
    theta, kappa, *phi = np.linalg.solve((left.T * w) @ right, (left.T * w) @ y)
    residualized = z - x @ np.linalg.solve((x.T * w) @ x, (x.T * w) @ z)
    y = y - x[:, 1:] @ phi
    if identify == "exogenous":
        v = (y - kappa) * t + theta * a0 * (1 - a1) - theta * (1 + a0 - a1) * t
        rows = [v * residualized, v]
    else:
        theta2, theta3 = theta**2 * (1 + a0 - a1), theta**3 * (s**2 + 6 * a0 * (1 - a1))
        second = y**2 - 2 * theta * y * t + theta2 * t
        third = y**3 - 3 * theta * y**2 * t + 3 * theta2 * y * t - theta3 * t
        rows = [second * residualized, third * residualized]
    rows += [(z == k) * term for k in (0, 1) for term in (t - a0, 1 - t - a1)]
    for (k, report), (low, high) in zip(np.ndindex(2, 2), knots * scale[1] + scale[0], strict=True):
        ratio = s / (1 - a1 if report else a1) * (t == report)
        # A knot is one row's own outcome. That row stays below it when the weights are nudged.
        rows.append((z == k) * (y - low) * (t - a0 - ratio * (y <= low + 1e-5)))
        rows.append((z == k) * (y - high) * (a0 - t + ratio * (y > high + 1e-5)))
    return np.array(rows) @ w, y


@pytest.mark.parametrize("identify", ["moments", "exogenous"])
@pytest.mark.parametrize("controls", ["1", "x + C(k)", "x | k"])
@pytest.mark.parametrize("clusters", [None, "g"])
def test_means_and_covariances(data, identify, controls, clusters):
    formula, point = f"y ~ {controls} | t ~ z", np.array([[0.08, 0.13]])
    options = {"identify": identify, "weights": "w", "clusters": clusters, "statistic": "paper"}
    test = quiet(fit, formula, data, debiased=False, **options)._fit.test
    conditions, moments = test.conditions(point), test.moments
    knots = moments.knots.ravel()[conditions.hinge[0, 6:] - moments.n_fixed].reshape(4, 2)
    x = pd.get_dummies(data[["x", "k"]], columns=["k"], drop_first=True).to_numpy(float)
    x, weights = x[:, : 0 if controls == "1" else None], data["w"].to_numpy()
    y = direct(data, weights, x, identify, point[0], knots, (0, 1))[1]
    centre = np.average(y, weights=weights)
    scale = centre, np.sqrt(np.average((y - centre) ** 2, weights=weights))

    def means(weights):
        # The controls stay centred where they are in the sample.
        shift = (weights / weights.sum() - data["w"] / data["w"].sum()).to_numpy() @ x
        slopes = np.linalg.lstsq(np.column_stack([x, np.ones(600)]), data["y"] - y, rcond=None)[0]
        moved = data.assign(y=data["y"] - shift @ slopes[:-1])
        return direct(moved, weights, x, identify, point[0], knots, scale)[0]

    units = data.index if clusters is None else data[clusters]
    steps = (1e-7 * (units == unit) for unit in np.unique(units))
    influence = np.array([means(weights * (1 + np.asarray(step))) for step in steps])
    influence = (influence - means(weights)) / 1e-7
    covariance = influence.T @ influence
    errors, ours = np.sqrt(np.diag(covariance)), moments.covariances(conditions)[0]
    assert_allclose(test.t_ratios(point)[0], means(weights) / errors, rtol=1e-4)
    spreads = np.sqrt(np.diag(ours))
    assert_allclose(
        ours / np.outer(spreads, spreads), covariance / np.outer(errors, errors), atol=1e-4
    )


def test_the_floor_under_weights_is_the_features_own_covariance():
    y, knots = np.random.default_rng(1).normal(size=200), np.array([[-0.5, 0.8]])
    rows = np.column_stack([np.ones(200), y, np.minimum(y[:, None] - knots, 0)])
    found = _unweighted_covariance(y, np.searchsorted(knots[0], y), _features(knots))
    assert_allclose(found[5:, 5:], np.cov(rows.T, bias=True), atol=1e-12)
    assert not found[:5].any()


def test_the_knots_lie_near_the_papers_quantiles(data):
    test = quiet(fit, "y ~ [t ~ z]", data)._fit.test
    hinges = test.conditions(np.array([[0.08, 0.13]])).hinge[0, 6:] - test.moments.n_fixed
    knots = test.moments.knots.ravel()[hinges] * data["y"].std(ddof=0) + data["y"].mean()
    for ((z, t), cell), ends in zip(data.groupby(["z", "t"]), knots.reshape(4, 2), strict=True):
        p = data.loc[data["z"] == z, "t"].mean()
        r = (0.87 / p if t else 0.13 / (1 - p)) * (p - 0.08) / 0.79
        assert_allclose([(cell["y"] < end).mean() for end in ends], [r, 1 - r], atol=0.035)


@pytest.mark.parametrize("identify", ["moments", "exogenous"])
@pytest.mark.parametrize("controls", ["x + C(k)", "x | k"])
def test_gmm_errors_are_derivatives_in_the_weights(data, identify, controls):
    def estimates(step=0.0, **options):
        weights = data["w"] * (1 + step)
        return quiet(
            fit, f"y ~ {controls} | t ~ z", data, identify=identify, weights=weights, **options
        )

    def nudged(step):
        results = estimates(step, cov_type="none")
        return np.append(results.params, results.second_moments["estimate"])

    steps = (1e-5 * (data["g"] == g) for g in range(40))
    influence = np.array([nudged(step) - nudged(-step) for step in steps]) / 2e-5
    results = estimates(clusters="g", debiased=False)
    ours = np.append(results.std_errors, results.second_moments["std_error"])
    assert_allclose(ours, np.sqrt((influence**2).sum(axis=0)), rtol=1e-5)


@pytest.mark.parametrize("identify", ["moments", "bounds"])
def test_the_search_finds_what_testing_every_point_finds(data, identify):
    test = quiet(fit, "y ~ x + [t ~ z]", data, identify=identify, reps=2000)._fit.test
    points = np.mgrid[:35, :35].reshape(2, -1).T * 0.01
    accepted = points[test.pvalues(points) >= 0.025]
    for weights in [(1, 1), (1, 0), (0, 1)]:
        values = accepted @ weights
        assert_allclose(Grid(test, 0.025, 0.01).extent(weights), [values.min(), values.max()])
    assert_allclose(Grid(test, 0.025, 0.01).accepted(), accepted)


def test_a_kernel_without_lags_is_robust(data):
    robust, kernel = (
        quiet(fit, "y ~ x + [t ~ z]", data, **options).test_rates(0.1, 0.1).stat
        for options in ({}, {"cov_type": "kernel", "bandwidth": 0})
    )
    assert kernel == pytest.approx(robust)
