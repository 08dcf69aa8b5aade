"""Passes on Dask's workers. The function goes to the rows, and only sums come back."""

import sys
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mrlate.streaming._allocator import memory_reused
from mrlate.streaming._arrow import reading
from mrlate.streaming._chunks import Chunk, Runner, Work
from mrlate.streaming._scan import Reader
from mrlate.streaming._spill import joined, unpacked
from mrlate.streaming._workers import (
    Counted,
    OnWorkers,
    Parcel,
    added,
    awaited,
    on_dask,
    pickled,
    received,
    rows_in,
    sum_of,
)


class DaskFrame(Reader):
    """The `Reader` of a Dask DataFrame."""

    def __init__(self, frame: Any) -> None:
        index = frame.index.name
        self._frame = frame.copy() if index in (None, *frame.columns) else frame.reset_index()
        self.names = [*map(str, self._frame.columns)]

    def __str__(self) -> str:
        return "the Dask frame"

    def runner(self, columns: list[str], rows: int, text: Collection[str]) -> Runner:
        """Its partitions, cut into chunks."""
        from dask import bag, delayed

        used = self._frame[[name for name in self._frame.columns if str(name) in columns]]
        with reading(str(self)):
            parts = enumerate(used.to_delayed())
        cuts = [delayed(_cut)(part, number, columns, rows) for number, part in parts]
        return OnDask(bag.from_delayed(cuts), self._frame)


def _cut(frame: pd.DataFrame, number: int, columns: list[str], rows: int) -> list[Chunk]:
    frame = frame.rename(columns=str)[columns]
    origin = f"partition {number} of the Dask frame"
    parts = (frame.iloc[at : at + rows].reset_index(drop=True) for at in range(0, len(frame), rows))
    return [Chunk(part, origin, len(part)) for part in parts]


class OnDask(Runner):
    """Runs passes on a bag of chunks, with the scheduler that ``like`` would be computed with."""

    def __init__(self, chunks: Any, like: Any) -> None:
        self._bag, self._like, self._keeper = chunks, like, _keeper_of(chunks)

    def total(self, work: Work, bar: Any) -> Any:
        """The sum of what the work makes of each chunk. The workers add it up."""
        parts = self._bag.map_partitions(sum_of, self._sent(work))
        whole, client = parts.reduction(added, added), self._client
        with on_dask():
            if client is None:
                with _counting(bar):
                    return whole.compute(scheduler=self._scheduler, optimize_graph=bar.disable).sums
            if bar.disable:
                return client.compute(whole).result().sums
            from dask import delayed

            counts = [delayed(rows_in)(part) for part in parts.to_delayed(False)]
            future, *sizes = client.compute([whole, *counts])
            return awaited(future, sizes, bar).sums

    def store(self, work: Work, folder: Path | None, size: int, bar: Any) -> tuple[Any, ...] | None:
        """Keep the chunks on the workers, which move them to their disks when memory is short."""
        if self._shares_memory:
            return super().store(work, folder, size, bar)
        client = self._client
        if client is None:
            return None
        with on_dask():
            chunks = client.persist(self._bag.map_partitions(_kept, self._sent(work)))
        kept = OnWorkers(client, client.futures_of(chunks))
        return kept, _opened, kept.total(_sums_beside, bar)

    def over(self, chunks: list[Chunk]) -> Runner:
        """A runner on the same scheduler, for other chunks."""
        from dask import bag

        return _InThreads(bag.from_sequence(chunks, partition_size=1), self._like)

    @property
    def _scheduler(self) -> Any:
        from dask.base import get_scheduler

        return self._keeper.get if self._keeper else get_scheduler(collections=[self._like])

    @property
    def _client(self) -> Any:
        owner = getattr(self._scheduler, "__self__", None)
        return owner if hasattr(owner, "persist") else None

    @property
    def _shares_memory(self) -> bool:
        from dask import local, threaded

        return self._scheduler in (threaded.get, local.get_sync)

    def _sent(self, work: Work) -> Any:
        """The work as one node of the graph, so that it travels once to each worker."""
        from dask import delayed

        parcel = Parcel(work) if self._shares_memory else pickled(work)
        return delayed(parcel, pure=False, traverse=False)


class _InThreads(OnDask):
    """For chunks in a file of this process's, whatever cluster is started later."""

    @property
    def _scheduler(self) -> Any:
        from dask import local, threaded

        return local.get_sync if super()._scheduler is local.get_sync else threaded.get


def _keeper_of(collection: Any) -> Any:
    """The open client that keeps some of its rows, which need not be the default one; or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import futures_of

    clients = (future.client for future in futures_of(collection))
    return next((client for client in clients if client and client.status == "running"), None)


def _kept(chunks: Any, parcel: bytes) -> list[Chunk]:
    results = map(received(parcel), chunks)
    with memory_reused():
        return [chunk._replace(value=(joined(chunk.value), sums)) for chunk, sums in results]


def _opened(value: Any) -> Any:
    stored, _ = value
    return unpacked(stored)


def _sums_beside(chunk: Chunk) -> Any:
    _, sums = chunk.value
    return sums


def _counting(bar: Any) -> Any:
    """A callback that moves the bar as a local scheduler finishes each partition."""
    from dask.callbacks import Callback

    return Callback(posttask=partial(_count, bar))


def _count(bar: Any, key: Any, result: Any, *_: Any) -> None:
    if isinstance(result, list) and result and isinstance(result[0], Counted):
        bar.update(result[0].rows)
