"""What travels to Dask's workers and back, and passes over the chunks that they keep."""

import io
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from mrlate._stored._state import with_attributes
from mrlate.linear._sums import total_of
from mrlate.streaming._allocator import memory_reused
from mrlate.streaming._arrow import reading
from mrlate.streaming._chunks import Runner, Work

_ADDED_AT_ONCE = 8
_GONE = "Its client was closed or restarted. Make the frame again, and scan that."


class OnWorkers(Runner):
    """Runs passes on partitions that a cluster keeps, each on the worker that has it.

    Left to itself, Dask would even out each short pass by moving rows between the workers.
    """

    def __init__(self, client: Any, parts: list[Any]) -> None:
        self._client, self._parts = client, parts

    @property
    def is_lost(self) -> bool:  # type: ignore[override]
        """Whether the client has since been closed, or restarted, which cancels all it kept."""
        return self._client.status != "running" or any(part.cancelled() for part in self._parts)

    def total(self, work: Work, bar: Any) -> Any:
        """The sum over the chunks. A lost worker's are made again, and the pass starts anew."""
        with on_dask():
            parcel = self._client.submit(bytes, pickled(work), pure=False)
            while True:
                totals = self._attempt(parcel, bar)
                if totals is not None:
                    return totals[0].sums
                bar.reset()

    def _attempt(self, parcel: Any, bar: Any) -> "list[Counted] | None":
        """One try at a pass: its sums, or None if a worker was lost."""
        client = self._client
        homes, totals = set(), []
        sizes: list[Any] = []
        for home, parts in self._by_home():
            sums = client.map(sum_of, parts, parcel=parcel, workers=home, pure=False)
            if not bar.disable:
                sizes += client.map(rows_in, sums, workers=home, priority=2)
            totals.append(self._joined(sums, home))
            del sums  # So that each is released as soon as it is added.
            homes.add(home)
            sizes = _yet_to_show(sizes, bar)

        def lost_workers() -> set[str | None]:
            return homes - {None, *client.nthreads()}

        return awaited(self._joined(totals, None), sizes, bar, lost_workers)

    def _by_home(self) -> Iterator[tuple[str | None, list[Any]]]:
        """Workers with their partitions. One that is still being read comes when it has a home."""
        from distributed import wait

        waiting = self._parts
        while waiting:
            with self._client.as_current():  # It need not be the default one.
                read = wait(waiting, return_when="FIRST_COMPLETED").done
            holders, homes = self._client.who_has([*read]), defaultdict(list)
            for part in waiting:
                if part not in read:
                    continue
                if part.status == "error":
                    part.result()
                homes[min(holders.get(part.key, ()), default=None)].append(part)
            yield from homes.items()
            waiting = [part for part in waiting if part not in read]

    def _joined(self, sums: list[Any], home: str | None) -> Any:
        while len(sums) > 1:
            some = [sums[at : at + _ADDED_AT_ONCE] for at in range(0, len(sums), _ADDED_AT_ONCE)]
            sums = self._client.map(_listed, some, workers=home, priority=1)
        return sums[0]


def awaited(future: Any, sizes: list[Any], bar: Any, is_void: Callable[[], Any] = bool) -> Any:
    """A future's result, with progress from the futures ``sizes``; None once it ``is_void``."""
    from distributed import TimeoutError, wait

    while not future.done():
        with suppress(TimeoutError), future.client.as_current():
            wait(future, timeout=0.5)
        sizes = _yet_to_show(sizes, bar)
        if not future.done() and is_void():
            return None
    return future.result()


def _yet_to_show(sizes: list[Any], bar: Any) -> list[Any]:
    """Move the bar by the sizes that are known, and return the others."""
    done = [size for size in sizes if size.status == "finished"]
    if done:
        bar.update(sum(done[0].client.gather(done, errors="skip")))
    known = set(done)
    return [size for size in sizes if size not in known]


@contextmanager
def on_dask() -> Iterator[None]:
    """Name the source in a reader's error. A large graph is only the groups' coefficients."""
    from dask import config

    with (
        config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}),
        reading("the Dask frame", exceptions=(OSError, ValueError)),
        reading("the Dask frame", _GONE, CancelledError),
    ):
        yield


class Counted(NamedTuple):
    """Sums, with the number of rows that are yet to be shown as progress."""

    rows: int
    sums: Any


class Parcel:
    """Holds a function that Dask is neither to call nor to look into."""

    def __init__(self, work: Work) -> None:
        self.work = work


def pickled(work: Work) -> bytes:
    """A function, less the attributes that its objects list in ``not_sent_to_workers``."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            left_out = getattr(type(value), "not_sent_to_workers", None)
            if left_out:
                held = {name: item for name, item in vars(value).items() if name not in left_out}
                return with_attributes, (type(value), {}), held
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file, protocol=5).dump(work)
    return file.getvalue()


def received(parcel: Parcel | bytes) -> Work:
    """The function again."""
    return parcel.work if isinstance(parcel, Parcel) else pickle.loads(parcel)


def sum_of(chunks: Any, parcel: Parcel | bytes) -> list[Counted]:
    """A partition's sums, as a partition of a bag."""
    chunks = list(chunks)
    with memory_reused():
        return [Counted(sum(c.rows for c in chunks), total_of(map(received(parcel), chunks)))]


def added(parts: Any) -> Counted:
    """The sum of several."""
    return Counted(0, total_of(part.sums for part in parts))


def rows_in(partition: list[Counted]) -> int:
    """How many rows a partition's sums are of."""
    return partition[0].rows


def _listed(partitions: list[list[Counted]]) -> list[Counted]:
    return [added(counted for (counted,) in partitions)]
