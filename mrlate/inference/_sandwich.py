"""Covariances from influence values: row i of ``influence`` is row i's share of the error."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations, zip_longest
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._groups import Groups, total_of
from mrlate.linear._matrices import dots, take_rows

# For each kernel, Newey and West's (1994) order, constant, and exponent of the pilot lag.
KERNELS = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "qs": (2, 1.3221, 2 / 25),
}


def autocorrelated(influence: Floats, kernel: str, bandwidth: float) -> Floats:
    """The kernel covariance, taking the rows to be in the order of time."""
    covariance = influence.T @ _smoothed(influence, kernel, bandwidth)
    return (covariance + covariance.T) / 2


def _smoothed(columns: Floats, kernel: str, bandwidth: float) -> Floats:
    """Each row's neighbours, added with the kernel's weights, by FFTs of short windows."""
    nobs, fft = len(columns), scipy.fft
    weights = _kernel_weights(kernel, bandwidth, nobs)
    reach = len(weights) - 1
    size = fft.next_fast_len(min(max(16 * reach, 1024), nobs + 2 * reach), real=True)
    gain, smoothed = fft.rfft(np.append(weights[:0:-1], weights), size), np.empty_like(columns)
    for column, target in zip(columns.T, smoothed.T, strict=True):
        padded = np.pad(column, (reach, size - reach - 1))
        windows = sliding_window_view(padded, size)[:: size - 2 * reach]
        target[:] = fft.irfft(fft.rfft(windows) * gain, size)[:, 2 * reach :].ravel()[:nobs]
    return smoothed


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
            influence = _smoothed(influence, *kernel)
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
    return float(2 * weights @ (nobs - np.arange(len(weights))) - nobs) / nobs**2


def _kernel_weights(kernel: str, bandwidth: float, nobs: int) -> Floats:
    """The weight of each lag from 0 to the last that has any."""
    if kernel == "qs" and bandwidth > 0:
        angle = 6 * np.pi * np.arange(1, nobs) / (5 * bandwidth)
        weights = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
        # Near zero those terms cancel, and only the series keeps its digits.
        return np.append(1, np.where(angle < 1e-3, 1 - angle**2 / 10, weights))
    share = np.arange(1, min(int(bandwidth) + 1, nobs)) / (int(bandwidth) + 1)
    if kernel == "parzen":
        near, far = 1 - 6 * share**2 + 6 * share**3, 2 * (1 - share) ** 3
        return np.append(1, np.where(share <= 0.5, near, far))
    return np.append(1, 1 - share)


# Clustered covariances, in one way or several, from sums of influence values.

_CELLS_AT_ONCE = 2**23  # About how many crossings of clusters one pass may list.
_SUMS_AT_ONCE = 2**21  # And for how many of them it may take sums.


class _Sums(NamedTuple):
    """Each cluster's sum; and the cross-product and number of the rows that are clusters alone."""

    sums: Floats
    alone: Floats | float = 0.0
    lone: int = 0

    def folded(self) -> tuple[Floats, int]:
        """The cross-product of all the clusters' sums, and their number."""
        return self.sums.T @ self.sums + self.alone, len(self.sums) + self.lone


Summer = Callable[[Floats, Block], _Sums]


def covariance(
    rows: Rows[Any],
    influence: Callable[[Any], Floats],
    clusters: Sequence[Groups],
    debiased: bool,
    smallest_count: bool,
) -> tuple[Floats, Floats]:
    """The multi-way covariance of Cameron, Gelbach and Miller (2011), and its one-way terms' sum.

    Both are (k, k), for an ``influence`` that gives a block's (n, k).
    ``debiased`` scales each term by G/(G − 1), with its own G or else the ``smallest_count``.
    An estimate whose influence cancels within every cluster has NaN.
    """
    terms = [ways for n in range(len(clusters)) for ways in combinations(clusters, n + 1)]
    squares, found = cross_products(rows, influence, terms)
    fewest = min(groups.count for groups in clusters)
    by_order = np.zeros((len(clusters), len(squares), len(squares)))
    for ways, (products, number) in zip(terms, found, strict=True):
        measured = np.where(products.diagonal() < 1e-16 * squares, np.nan, 1)
        count = fewest if smallest_count else number
        factor = (-1) ** (len(ways) - 1) * count / (count - debiased)
        by_order[len(ways) - 1] += factor * products * np.outer(measured, measured)
    return by_order.sum(axis=0), by_order[0]


def cross_products(
    rows: Rows[Any], influence: Callable[[Any], Floats], terms: Sequence[Sequence[Groups]]
) -> tuple[Floats, Sequence[tuple[Floats, int]]]:
    """The influence values' sums of squares (k,), and the cross-product of their sums by cluster.

    There is one (k, k), with the number of clusters, for the crossings of each of the ``terms``.
    """
    turns = [_summers(rows, ways) for ways in terms]

    def one_pass(summers: Sequence[Summer | None]) -> tuple[Floats, tuple[Any, ...]]:
        def sums(values: Floats, block: Block) -> tuple[Floats, tuple[_Sums | None, ...]]:
            by_term = tuple(summer and summer(values, block) for summer in summers)
            return dots(values, values), by_term

        if max(map(len, terms)) == 1:
            squares, by_term = rows.total(lambda block: sums(influence(block), block))
        else:  # The crossings can be nearly as many as the rows, so a block is too small to sum by.
            squares, by_term = rows.by_chunk(lambda c: sums(c.stacked(influence), c.whole))
        return squares, tuple(term and term.folded() for term in by_term)

    passes = [*map(one_pass, zip_longest(*turns))]
    return passes[0][0], total_of(by_term for _, by_term in passes)


def _summers(rows: Rows[Any], ways: Sequence[Groups]) -> list[Summer]:
    """What sums a block's values by the crossings of some sets of clusters: one for each pass."""
    if len(ways) == 1 or rows.in_memory:
        return [lambda values, b: _Sums(reduce(Groups.crossed, map(b.part_of, ways)).sums(values))]
    key = tuple(groups.name for groups in ways)
    if key not in rows.learned:
        rows.learned[key] = _repeated(rows, ways)
    repeated = rows.learned[key]
    return [
        partial(
            _sums_between, ways, repeated[at] if at else 0, repeated[at : at + _SUMS_AT_ONCE + 1]
        )
        for at in range(0, max(len(repeated) - 1, 1), _SUMS_AT_ONCE)
    ]


def _sums_between(
    ways: Sequence[Groups], start: int, repeated: Integers, values: Floats, block: Block
) -> _Sums:
    """For the crossings from ``start`` to just before the last of ``repeated``."""
    cells = _cells(block, ways)
    inside = np.flatnonzero((cells >= start) & (cells < repeated[-1]))
    inside = inside[cells[inside].argsort()]  # In order, they are looked up several times as fast.
    codes, values = repeated.searchsorted(cells[inside]), values.T[:, inside].T
    alone = repeated[codes] != cells[inside]
    lone = take_rows(values, alone)
    codes[alone] = len(repeated) - 1
    return _Sums(Groups("", codes, len(repeated)).sums(values)[:-1], lone.T @ lone, len(lone))


def _cells(block: Block, ways: Sequence[Groups]) -> Integers:
    codes = [block.part_of(groups).codes for groups in ways]
    return np.ravel_multi_index(codes, [groups.count for groups in ways])


def _repeated(rows: Rows[Any], ways: Sequence[Groups]) -> Integers:
    """The crossings that hold several rows, in order, and then a number beyond them all.

    Only those need a sum. With persons and years, say, every row is a crossing of its own.
    """
    possible = math.prod(groups.count for groups in ways)
    if possible >= 2**63:
        raise InputError("The sets of clusters have too many crossings for a scan. Use fewer.")
    passes = math.ceil(min(possible, rows.nobs) / _CELLS_AT_ONCE)

    def listed(turn: int, chunk: Rows[Any]) -> _Seen:
        cells = _cells(chunk.whole, ways)
        return _Seen([cells[cells % 8191 % passes == turn]])

    found = (rows.by_chunk(partial(listed, turn)).twice() for turn in range(passes))
    return np.sort(np.concatenate([*found, [possible]]))


class _Seen:
    """Numbers, of which two copies at most need to be kept."""

    def __init__(self, parts: list[Integers]) -> None:
        self.parts = parts

    def __add__(self, other: "_Seen") -> "_Seen":
        both = _Seen(self.parts + other.parts)
        waiting = sum(map(len, both.parts[1:]))
        return both if waiting < _CELLS_AT_ONCE // 2 else _Seen([both._thinned()])

    def __reduce__(self) -> tuple[Any, ...]:
        return _Seen, ([self._thinned()],)

    def twice(self) -> Integers:
        """Those that came more than once."""
        numbers = self._thinned()
        return numbers[1:][numbers[1:] == numbers[:-1]]

    def _thinned(self) -> Integers:
        numbers = np.concatenate(self.parts)
        numbers.sort()
        return np.append(numbers[:2], numbers[2:][numbers[2:] != numbers[:-2]])
