"""A sample as blocks of rows, and the passes over them.

A linear estimator is a few passes, each a function of one block whose results add. Such functions
never see a second block, so only `Rows` knows where the data are and who runs the passes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np

from mrlate._typing import Floats
from mrlate.linear._effects import Effect

BLOCK_ROWS = 2**14  # Few enough that a block's columns stay in the processor's cache.


@dataclass(frozen=True)
class Block:
    """Some consecutive rows. The effects number their groups as the whole sample does."""

    rows: slice
    weights: Floats | None
    effects: tuple[Effect, ...]

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def w(self) -> Floats | float:
        """The weights, or 1 if there are none."""
        return 1.0 if self.weights is None else self.weights


B = TypeVar("B", bound=Block)
T = TypeVar("T")


class Rows(Generic[B]):
    """A sample in memory.

    Parameters
    ----------
    width : int
        About how many columns a pass reads.
    groups : int
        The most groups, apart from the effects', for which a pass takes sums.
    fill : callable
        Adds the estimator's own columns to a block.

    Attributes
    ----------
    whole : Block
        All rows at once, for what cannot be done in passes.
    """

    def __init__(
        self,
        nobs: int,
        weights: Floats | None = None,
        effects: Sequence[Effect] = (),
        *,
        width: int = 1,
        groups: int = 0,
        fill: Callable[[Block], Any] = lambda block: block,
    ) -> None:
        self.nobs = nobs
        self.whole = Block(slice(0, nobs), weights, tuple(e.standardised() for e in effects))
        # A block yields a sum for every group, so it should not have fewer rows than groups.
        groups = max([groups, *(effect.groups.count for effect in effects)])
        size = max(BLOCK_ROWS // min(1 + width // 48, 8), 2 * groups, 1)
        cuts = (slice(start, min(start + size, nobs)) for start in range(0, nobs, size))
        self._blocks: list[B] = [fill(self._cut(rows)) for rows in cuts]

    @property
    def first(self) -> B:
        """The first block, which shows the shape of what a pass yields."""
        return self._blocks[0]

    def total(self, sums: Callable[[B], T]) -> T:
        """Run a pass whose results add: arrays, lists, and tuples or dicts of those."""
        return reduce(_add, map(sums, self._blocks))

    def stacked(self, values: Callable[[B], Floats]) -> Floats:
        """Run a pass that yields a value, or a row of them, for each row of the sample."""
        first = values(self.first)
        stack = np.empty((self.nobs, *first.shape[1:]), first.dtype, order="F")
        for number, block in enumerate(self._blocks):
            stack[block.rows] = values(block) if number else first
        return stack

    def quantiles(self, values: Callable[[B], Floats], levels: Floats) -> Floats:
        """The values below which the given shares of the rows lie, weights aside."""
        ordered = np.concatenate([values(block) for block in self._blocks])
        ordered.sort()
        return ordered[(levels * (len(ordered) - 1)).astype(int)]

    def kept(self, values: Callable[[B], T]) -> Callable[[B], T]:
        """The same function, remembered for each block, since several passes will need it."""
        memory: dict[int, T] = {}

        def remembered(block: B) -> T:
            if block.rows.start not in memory:
                memory[block.rows.start] = values(block)
            return memory[block.rows.start]

        return remembered

    def _cut(self, rows: slice) -> Block:
        weights = None if self.whole.weights is None else self.whole.weights[rows]
        return Block(rows, weights, tuple(effect.cut(rows) for effect in self.whole.effects))


def _add(first: Any, second: Any) -> Any:
    if isinstance(first, tuple):
        return tuple(map(_add, first, second))
    if isinstance(first, dict):
        return {name: _add(first[name], second[name]) for name in first}
    return first + second
