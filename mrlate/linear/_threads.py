"""Run a pass over blocks on several threads. Its result does not depend on their number."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import current_thread, main_thread
from typing import TypeVar

from threadpoolctl import ThreadpoolController

B = TypeVar("B")
T = TypeVar("T")

_FEWEST_BLOCKS = 4
_MOST_THREADS = 4  # More would only wait for the interpreter's lock.


def in_order(work: Callable[[B], T], blocks: Sequence[B]) -> Iterator[T]:
    """The results of ``work`` on each block, from as many threads as numpy's BLAS may use.

    BLAS is held to one meanwhile. Work that is on a thread already, such as Dask's, stays there.
    """
    if len(blocks) < _FEWEST_BLOCKS or current_thread() is not main_thread():
        yield from map(work, blocks)
        return
    allowed = max((library.num_threads for library in _blas().lib_controllers), default=1)
    count = min(allowed, _MOST_THREADS)
    if count == 1:
        yield from map(work, blocks)
        return
    pending: deque[Future[T]] = deque()  # Few at a time, since a result may be large.
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        for block in blocks:
            pending.append(pool.submit(copy_context().run, work, block))
            if len(pending) > 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
