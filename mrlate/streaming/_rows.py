"""A sample that is not in memory: its passes run on one chunk of the rows at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mrlate._typing import Floats, Integers
from mrlate.linear._blocks import B, Caches, Rows, T
from mrlate.linear._fixed_effects import FixedEffect

_CUTS = 2**13  # About how many of a column's values are sampled, to cut its range by.
_MOST_FETCHED = 2**20


class Streamed(Rows[B]):
    """The `Rows` of a scan.

    Parameters
    ----------
    by_chunk : callable
        Adds up a function of each chunk's `Rows`.
    absent : object
        Stands for all rows at once, and says why they cannot be had.
    """

    in_memory = False
    not_sent_to_workers = (
        "learned",
        "_by_chunk",
    )  # A pass that names these rows does not take them along.

    def __init__(
        self,
        nobs: int,
        weighted: bool,
        fixed_effects: tuple[FixedEffect, ...],
        by_chunk: Callable[[Callable[[Rows[B]], Any]], Any],
        absent: Any,
    ) -> None:
        self.nobs, self.weighted, self.fixed_effects = nobs, weighted, fixed_effects
        self.learned, self._caches = {}, Caches()
        self._by_chunk, self.whole, self._blocks = by_chunk, absent, absent

    def stop_caching(self, but_lasting: bool = False) -> None:
        """Do nothing: the blocks, and what is cached for them, last only for a pass."""

    def total(self, sums: Callable[[B], T]) -> T:
        """Run a pass whose results add."""
        return self._by_chunk(lambda rows: rows.total(sums))

    def by_chunk(self, sums: Callable[[Rows[B]], T]) -> T:
        """The same, for a function of a whole chunk."""
        return self._by_chunk(sums)

    def quantiles(self, columns: Sequence[Callable[[B], Floats]], levels: Floats) -> list[Floats]:
        """The same quantiles as in memory, exactly. It takes three passes, or seldom five."""
        searches = [_Search(levels, self.nobs) for _ in columns]
        while steps := {n: search.step() for n, search in enumerate(searches) if search.is_open}:
            for number, found in self.by_chunk(partial(_look, columns, steps)).items():
                searches[number].learn(found)
        return [search.low for search in searches]


def _look(
    columns: Sequence[Callable[[B], Floats]], steps: dict[int, Callable[..., Any]], rows: Rows[B]
) -> dict[int, Any]:
    return {number: step(rows.ordered(columns[number])) for number, step in steps.items()}


class _Search:
    """Closes in on a column's quantiles, by turns sampling the values near them and counting.

    Each lies between ``low`` and ``high``, and is found when those are equal. Of the column's
    values, ``before`` are at most ``low``, and ``inside`` more are less than ``high``.
    """

    def __init__(self, levels: Floats, most: int) -> None:
        self.levels, self.fetched = levels, min(max(_CUTS, most // 128), _MOST_FETCHED)
        self.low, self.high = np.full(len(levels), -np.inf), np.full(len(levels), np.inf)
        self.before, self.inside = np.zeros(len(levels), int), np.full(len(levels), most)
        self.cuts: Floats | None = None

    @property
    def is_open(self) -> bool:
        return bool((self.low < self.high).any())

    def step(self) -> Callable[[Floats], Any]:
        """What the next pass is to make of each chunk's ordered values."""
        if self.cuts is not None:
            return partial(_counted, self.cuts)
        self.open = np.flatnonzero(self.low < self.high)
        first = self.open[np.unique(self.low[self.open], return_index=True)[1]]
        left = self.inside[first].sum()
        self.stride = 1 if left <= self.fetched else left // _CUTS + 1
        return partial(_sampled, self.low[first], self.high[first], self.stride)

    def learn(self, found: tuple[int, Any]) -> None:
        """Narrow the ranges by what that pass found."""
        ranks = (self.levels * (found[0] - 1)).astype(int)[self.open]
        if self.cuts is not None:
            self._narrow(self.cuts, found[1][0], found[1][1], ranks)
            self.cuts = None
        elif self.stride > 1:
            ends = self.low[self.open], self.high[self.open]
            self.cuts = np.unique(np.concatenate([*found[1], *ends]))
        else:
            values = np.sort(np.concatenate(found[1]))
            first = values.searchsorted(self.low[self.open], "right")
            found_at = first + ranks - self.before[self.open]
            self.low[self.open] = self.high[self.open] = values[found_at]

    def _narrow(self, cuts: Floats, below: Integers, up_to: Integers, ranks: Integers) -> None:
        at = up_to.searchsorted(ranks, "right")  # The first cut that is not below the quantile.
        self.low[self.open] = np.where(below[at] <= ranks, cuts[at], cuts[at - 1])
        self.high[self.open] = cuts[at]
        self.before[self.open], self.inside[self.open] = up_to[at - 1], below[at] - up_to[at - 1]


def _sampled(low: Floats, high: Floats, stride: int, ordered: Floats) -> tuple[int, list[Floats]]:
    starts, stops = ordered.searchsorted(low, "right"), ordered.searchsorted(high)
    near = np.concatenate([ordered[start:stop] for start, stop in zip(starts, stops, strict=True)])
    # Chunks that are alike would yield nearly the same values, if all began at the same place.
    offset = hash(float(near[len(near) // 2])) % min(stride, len(near)) if len(near) else 0
    return len(ordered), [near[offset::stride].astype(float)]


def _counted(cuts: Floats, ordered: Floats) -> tuple[int, Integers]:
    return len(ordered), np.array([ordered.searchsorted(cuts, side) for side in ("left", "right")])
