"""Covariances from influence values: row i of ``influence`` is row i's share of the error."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import matmul_toeplitz

from mrlate._typing import Floats
from mrlate.linear._groups import Groups

# For each kernel, Newey and West's (1994) order, constant, and exponent of the pilot lag.
KERNELS = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "qs": (2, 1.3221, 2 / 25),
}


def autocorrelated(influence: Floats, kernel: str, bandwidth: float) -> Floats:
    """The kernel covariance, taking the rows to be in the order of time."""
    weights = _kernel_weights(kernel, bandwidth, len(influence))
    covariance = influence.T @ matmul_toeplitz(weights, influence)
    return (covariance + covariance.T) / 2


def combined(
    scattered: sparse.csr_array,
    dense: Floats,
    loadings: Floats,
    clusters: Sequence[Groups],
    kernel: tuple[str, float] | None,
) -> Floats:
    """The covariance for influence values ``[scattered, dense] @ loadings``, never held whole."""
    first, second = np.split(loadings, [scattered.shape[1]])
    if clusters:
        ones, starts = np.ones(len(dense)), np.arange(len(dense) + 1)
        members = [sparse.csc_array((ones, groups.codes, starts)) for groups in clusters]
        totals = sparse.vstack(members, format="csr")
        scattered, dense = totals @ scattered, totals @ dense
    if kernel is None and scattered.nnz < 16 * len(dense):
        across = (scattered.T @ dense) @ second
        upper = (scattered.T @ scattered) @ first + across
        return first.T @ upper + across.T @ first + second.T @ (dense.T @ dense) @ second
    blocks = []
    for start in range(0, loadings.shape[1], 32):
        influence = scattered @ first[:, start : start + 32] + dense @ second[:, start : start + 32]
        if kernel is not None:
            influence = matmul_toeplitz(_kernel_weights(*kernel, len(dense)), influence)
        blocks.append(first.T @ (scattered.T @ influence) + second.T @ (dense.T @ influence))
    return np.hstack(blocks)


def automatic_bandwidth(influence: Floats, kernel: str) -> int:
    """Newey and West's (1994) bandwidth for one estimate's influence values."""
    order, constant, exponent = KERNELS[kernel]
    nobs = len(influence)
    lags = np.arange(1, min(int(np.ceil(4 * (nobs / 100) ** exponent)), nobs - 1) + 1)
    products = np.array([influence[lag:] @ influence[:-lag] for lag in lags])
    level, slope = influence @ influence + 2 * products.sum(), 2 * products @ lags**order
    if level == 0:
        return 0
    bandwidth = constant * ((slope / level) ** 2 * nobs) ** (1 / (2 * order + 1))
    return int(min(np.ceil(bandwidth), nobs - 1))


def share_lost(kernel: str, bandwidth: float, nobs: int) -> float:
    """The share of independent rows' variance that is missed, as their influence sums to zero."""
    weights = _kernel_weights(kernel, bandwidth, nobs)
    return float(2 * weights @ np.arange(nobs, 0, -1) - nobs) / nobs**2


def _kernel_weights(kernel: str, bandwidth: float, nobs: int) -> Floats:
    lags = np.arange(1, nobs)
    if kernel == "qs" and bandwidth > 0:
        angle = 6 * np.pi * lags / (5 * bandwidth)
        weights = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
        # Near zero those terms cancel, and only the series keeps its digits.
        return np.append(1, np.where(angle < 1e-3, 1 - angle**2 / 10, weights))
    share = np.minimum(lags / (int(bandwidth) + 1), 1)
    if kernel == "parzen":
        near, far = 1 - 6 * share**2 + 6 * share**3, 2 * (1 - share) ** 3
        return np.append(1, np.where(share <= 0.5, near, far))
    return np.append(1, 1 - share)
