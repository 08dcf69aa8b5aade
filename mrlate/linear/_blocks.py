"""A sample as blocks of rows, and the passes over them.

A linear estimator is a few passes, each a function of one block whose results add. Such functions
never see a second block, so only `Rows` knows where the data are and who runs the passes.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from threading import current_thread, main_thread
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from threadpoolctl import ThreadpoolController

from mrlate._typing import Floats
from mrlate.linear._fixed_effects import FixedEffect, standardised
from mrlate.linear._groups import Crossings, Groups, total_of

# Run a pass over blocks on several threads. Its result does not depend on their number.

T = TypeVar("T")

_FEWEST_BLOCKS = 4
_MOST_THREADS = 4  # More would only wait for the interpreter's lock.
_pools: list[ThreadPoolExecutor | None] = []  # That of the `on_threads` in force, if there is one.


@contextmanager
def on_threads() -> Iterator[ThreadPoolExecutor | None]:
    """Give BLAS's threads to the passes, as a pool. Its own would spin between their calls.

    Work that is on a thread already, such as Dask's, stays there.
    """
    is_main = current_thread() is main_thread()
    if _pools or not is_main:
        yield _pools[0] if is_main else None
        return
    count = max((library.num_threads for library in _blas().lib_controllers), default=1)
    with ExitStack() as stack:
        pool = None
        if count > 1:
            stack.enter_context(_blas().limit(limits=1))
            pool = stack.enter_context(ThreadPoolExecutor(min(count, _MOST_THREADS)))
        _pools.append(pool)
        stack.callback(_pools.clear)
        yield pool


def in_order(work: Callable[[Any], T], blocks: Sequence[Any]) -> Iterator[T]:
    """The results of ``work`` on each block, from as many threads as numpy's BLAS may use."""
    with on_threads() if len(blocks) >= _FEWEST_BLOCKS else nullcontext() as pool:
        if pool is None:
            yield from map(work, blocks)
            return
        pending: deque[Future[T]] = deque()  # Few at a time, since a result may be large.
        for block in blocks:
            pending.append(pool.submit(copy_context().run, work, block))
            if len(pending) > _MOST_THREADS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


# Blocks.

BLOCK_ROWS = 2**15  # Few enough for the processor's cache, and enough to keep threads busy.


@dataclass(frozen=True, eq=False)
class Block:
    """Some consecutive rows. Effects and clusters number their groups as the whole sample does."""

    rows: slice
    weights: Floats | None
    fixed_effects: tuple[FixedEffect, ...]
    clusters: tuple[Groups, ...]

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def w(self) -> Floats | float:
        """The weights, or 1 if there are none."""
        return 1.0 if self.weights is None else self.weights

    def part_of(self, clusters: Groups) -> Groups:
        """These rows' part of some clusters, which either came with the rows or are in memory."""
        if isinstance(clusters, Crossings) and clusters.ways:
            first, second = map(self.part_of, clusters.ways)
            return Groups("", first.codes * np.intp(second.count) + second.codes, clusters.count)
        if isinstance(clusters.codes, np.ndarray):
            return clusters.cut(self.rows)
        return next(groups for groups in self.clusters if groups.name == clusters.name)


B = TypeVar("B", bound=Block)


class Rows(Generic[B]):
    """A sample in memory, or one chunk of a sample that is not.

    Parameters
    ----------
    width : int
        About how many columns a pass reads.
    groups : int
        The most groups, apart from the effects', for which a pass takes sums.
    fill : callable
        Adds the estimator's own columns to a block.
    intercept : bool
        Whether regressions on these rows have one.

    Attributes
    ----------
    whole : Block
        All rows at once, for what cannot be done in passes.
    learned : dict
        What some passes found, for later ones to use.
    """

    in_memory = intercept = True

    def __init__(
        self,
        nobs: int,
        weights: Floats | None = None,
        fixed_effects: Sequence[FixedEffect] = (),
        *,
        clusters: Sequence[Groups] = (),
        width: int = 1,
        groups: int = 0,
        fill: Callable[[Block], Any] = lambda block: block,
        intercept: bool = True,
    ) -> None:
        self.intercept = intercept
        self.nobs, self.weighted = nobs, weights is not None
        self.learned: dict[Any, Any] = {}
        self._caches = Caches()
        self.fixed_effects = standardised(fixed_effects)
        self.whole = Block(slice(0, nobs), weights, self.fixed_effects, tuple(clusters))
        # A block yields a sum for every group, so it should have more rows than groups.
        groups = max([groups, *(effect.groups.count for effect in fixed_effects)])
        size = BLOCK_ROWS // min(1 + width // 16, 16)
        size = max(size, min(6 * groups, 2 * size), 2 * groups, 1)
        cuts = (slice(start, min(start + size, nobs)) for start in range(0, nobs, size))
        self._blocks: list[B] = [fill(self._cut(rows)) for rows in cuts]

    def total(self, sums: Callable[[B], T]) -> T:
        """Run a pass whose results add."""
        return total_of(in_order(sums, self._blocks))

    def by_chunk(self, sums: Callable[["Rows[B]"], T]) -> T:
        """The same, for a function of as many rows as are in memory at once."""
        return sums(self)

    def stacked(self, values: Callable[[B], Floats]) -> Floats:
        """Run a pass that yields a value, or a row of them, for each row of the sample."""
        stack = None
        for block, part in zip(self._blocks, in_order(values, self._blocks), strict=True):
            if stack is None:
                stack = np.empty((self.nobs, *part.shape[1:]), part.dtype, order="F")
            stack[block.rows] = part
        assert stack is not None
        return stack

    def ordered(self, values: Callable[[B], Floats]) -> Floats:
        """The values that the blocks yield, however many, from the least to the greatest."""
        ordered = np.concatenate([*in_order(values, self._blocks)])
        ordered.sort()
        return ordered

    def quantiles(self, columns: Sequence[Callable[[B], Floats]], levels: Floats) -> list[Floats]:
        """For each column, the values below which these shares of it lie, weights aside."""
        ordered = map(self.ordered, columns)
        return [each[(levels * (len(each) - 1)).astype(int)] for each in ordered]

    def cached(self, values: Callable[[B], T], lasts: bool = False) -> Callable[[B], T]:
        """The same function, remembered for each block, since several passes will need it.

        If it ``lasts``, it outlives the fit until the summary is made. That is for a column or two.
        """
        return _Cached(values, self._caches, lasts)

    def stop_caching(self, but_lasting: bool = False) -> None:
        """Forget what is `cached`, and remember no more. Results hold their rows in this state."""
        self._caches.is_on = False
        for member in self._caches.members:
            if not (but_lasting and member.lasts):
                member.answers.clear()

    @contextmanager
    def caching(self) -> Iterator[None]:
        """Remember again for the length of some work."""
        self._caches.is_on = True
        try:
            yield
        finally:
            self.stop_caching()

    def _cut(self, rows: slice) -> Block:
        whole = self.whole
        weights = None if whole.weights is None else whole.weights[rows]
        fixed_effects = tuple(effect.cut(rows) for effect in whole.fixed_effects)
        return Block(
            rows, weights, fixed_effects, tuple(groups.cut(rows) for groups in whole.clusters)
        )


class Caches:
    """The functions that one `Rows` has cached, and whether they are to remember."""

    def __init__(self) -> None:
        self.members: WeakSet[_Cached] = WeakSet()
        self.is_on = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Caches, ()  # A worker starts afresh.


class _Cached:
    """A function whose answer for a block lasts no longer than the block does."""

    def __init__(self, values: Callable[[Any], Any], caches: Caches, lasts: bool = False) -> None:
        self._values, self._caches, self.lasts = values, caches, lasts
        self.answers: WeakKeyDictionary[Block, Any] = WeakKeyDictionary()
        caches.members.add(self)

    def __call__(self, block: Block) -> Any:
        answer = self.answers.get(block)
        if answer is None:
            answer = self._values(block)
            if self._caches.is_on:
                self.answers[block] = answer
        return answer

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cached, (self._values, self._caches)
