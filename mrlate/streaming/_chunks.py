"""Passes over the chunks of a scan, in this process or on Dask, and the cache between them."""

import io
import os
import pickle
import shutil
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate import _progress
from mrlate._errors import InputError, MRLATEError
from mrlate._stored._state import Absent, with_attributes
from mrlate._warnings import quietly
from mrlate.linear._groups import total_of

_ADDED_AT_ONCE = 4
_NO_CLIENT = (
    "If a client keeps its rows, that must be the default one, and not closed or restarted since: "
    "results.remove_data() keeps the summary for later."
)


class Stamp(NamedTuple):
    """Some rows of a file or a query: their number, and the sum of pandas' hashes of them."""

    source: str
    rows: int
    hashes: int


def contents(stamps: Sequence[Stamp]) -> tuple[int, int]:
    """What is the same for the same rows, in whatever order and chunks."""
    return sum(stamp.rows for stamp in stamps), sum(stamp.hashes for stamp in stamps) % 2**64


class Chunk(NamedTuple):
    """Some rows of the source, or what has been made of them; None if nothing was left."""

    value: Any
    origin: str
    stamp: Stamp


@dataclass(frozen=True)
class First:
    """A value that a pass takes from the first chunk that has it."""

    value: Any

    def __add__(self, other: "First") -> "First":
        return self


def as_chunks(frames: Iterable[pd.DataFrame], source: str, remedy: str = "") -> Iterator[Chunk]:
    """The frames that a library reads from one file, query or partition."""
    end = 0
    with reading(source, remedy):
        for frame in filter(len, frames):
            start, end = end + 1, end + len(frame)
            origin = f"rows {start:,} to {end:,} of {source}"
            yield Chunk(frame, origin, Stamp(source, len(frame), _hashed(frame)))


def _hashed(frame: pd.DataFrame) -> int:
    """A row's floats are hashed as one weighted sum of their bits, which saves most of the time."""
    floats = [name for name, dtype in frame.dtypes.items() if dtype == np.float64]
    weights = pd.util.hash_array(np.arange(1, len(floats) + 1)) | np.uint64(1)
    columns = (frame[name].to_numpy().view(np.uint64) for name in floats)
    others = frame.drop(columns=floats).assign(**{"": sum(map(np.multiply, columns, weights))})
    return int(pd.util.hash_pandas_object(others, index=False).to_numpy().sum())


@contextmanager
def reading(source: str, remedy: str = "") -> Iterator[None]:
    """Turn a library's exceptions into an error that names the source."""
    try:
        yield
    except MRLATEError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:400].rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {source}: {cause}. {remedy}".rstrip()) from error


def changed() -> InputError:
    """The error for a source that did not give the same rows twice."""
    return InputError(
        "The source changed between two passes, so they would describe different data. It may be "
        "being written to, draw random numbers, or add up floats in a varying order. Write it to "
        "Parquet files first, and scan those."
    )


@dataclass
class Passes:
    """The passes over one source so far, with the stamps that the first one saw."""

    progress: bool | None
    count: int = 0
    seconds: float = 0
    stamps: Sequence[Stamp] = ()

    @contextmanager
    def bar(self) -> Iterator[Any]:
        """The next pass's progress bar. Short passes count together as long work."""
        self.count += 1
        began, rows = time.monotonic(), contents(self.stamps)[0] or None
        style = {"desc": f"Pass {self.count}", "unit": " rows", "unit_scale": True}
        with _progress.bar(self.progress, self.seconds, total=rows, **style) as bar:
            yield bar
        self.seconds += time.monotonic() - began

    def require_same(self, stamps: Sequence[Stamp]) -> None:
        """Require the rows that the first pass saw."""
        self.stamps = self.stamps or stamps
        if contents(stamps) != contents(self.stamps):
            raise changed()


@dataclass(frozen=True)
class Chunks:
    """A source's parts, and what each pass makes of them before it takes sums.

    Attributes
    ----------
    parts : sequence
        Files, a query, Dask's partitions, or what `stored` has kept.
    steps : tuple of callable
        Together they turn a part into chunks. Each takes what the one before it yields.
    scheduler : callable or None
        Dask's, if it is to run the passes.
    """

    parts: Sequence[Any]
    steps: tuple[Callable[[Any], Iterable[Any]], ...]
    passes: Passes
    scheduler: Any = None

    def total(self, sums: Callable[[Any], Any]) -> Any:
        """Run a pass whose results add, in the order of the parts."""
        work = partial(_summed, self.map(sums).steps)
        with self.passes.bar() as bar:
            if self.scheduler is None:
                found = total_of(work(part, bar.update) for part in self.parts)
            else:
                found = _on_dask(work, self.parts, self.scheduler)
                bar.update(bar.total or 0)
        stamps, total = found or ([], None)
        self.passes.require_same(stamps)
        return total

    def map(self, step: Callable[[Any], Any]) -> "Chunks":
        """The chunks after a step on each one's value, which runs anew in each pass."""
        return self._then(partial(map, partial(_applied, lambda chunk: step(chunk.value))))

    def cut(self, rows: int) -> "Chunks":
        """Chunks of frames, with at most so many rows in each."""
        return self._then(partial(_cut, rows))

    def stored(
        self, step: Callable[[Chunk], tuple[Any, Any]], cache: bool | Path
    ) -> tuple["Chunks", Any]:
        """Run a step that yields a value and some sums. Keep the values, and add the sums."""
        client: Any = getattr(self.scheduler, "__self__", None)
        if cache and not hasattr(client, "persist"):
            return self._on_disk(step, _default_folder() if cache is True else cache)
        pairs = self._then(partial(map, partial(_applied, step)))
        if cache:
            kept = client.persist(_tasks(partial(_Kept, pairs.steps), self.parts))
            pairs = replace(self, parts=kept, steps=(iter,))
        return pairs.map(itemgetter(0)), pairs.total(itemgetter(1))

    def _on_disk(self, step: Callable[[Chunk], Any], parent: Path) -> tuple["Chunks", Any]:
        files = _Files()
        with _caching(parent):
            folder = tempfile.mkdtemp(prefix="mrlate-", dir=parent)
        weakref.finalize(files, shutil.rmtree, folder, ignore_errors=True)

        def write(chunk: Chunk) -> Chunk:
            value, sums = _applied(step, chunk).value or (None, None)
            path = os.path.join(folder, uuid.uuid4().hex)
            with _caching(parent):
                _save(chunk._replace(value=value), path)
            return chunk._replace(value=([path], sums))

        paths, sums = self._then(partial(map, write)).total(tuple) or ([], None)
        files.extend(paths)
        return replace(self, parts=files, steps=(_loaded,)), sums

    def _then(self, step: Callable[[Iterable[Chunk]], Iterable[Chunk]]) -> "Chunks":
        return replace(self, steps=(*self.steps, step))

    def __reduce__(self) -> tuple[Any, ...]:
        return Absent, ("A worker cannot start a pass of its own.",)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chunks":
        return self


def _chunks_of(steps: Sequence[Callable[[Any], Any]], part: Any) -> Iterable[Chunk]:
    return reduce(lambda chunks, step: step(chunks), steps, part)


def _summed(steps: Sequence[Any], part: Any, advance: Callable[[int], Any] = int) -> Any:
    """A part's stamps, and the sum of its chunks' values. ``advance`` moves a progress bar."""

    def counted(chunk: Chunk) -> tuple[list[Stamp], Any]:
        advance(chunk.stamp.rows)
        return [chunk.stamp], chunk.value

    return total_of(map(counted, _chunks_of(steps, part)))


def _applied(step: Callable[[Chunk], Any], chunk: Chunk) -> Chunk:
    try:
        with quietly():  # What a chunk seems to say is judged once, on all of them.
            return chunk if chunk.value is None else chunk._replace(value=step(chunk))
    except InputError as error:
        raise type(error)(f"{error} (Found in {chunk.origin}.)") from error.__cause__


def _cut(rows: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for frame, origin, stamp in chunks:
        for start in range(0, len(frame), rows):
            piece = frame.iloc[start : start + rows]
            yield Chunk(
                piece, origin, Stamp(stamp.source, len(piece), 0 if start else stamp.hashes)
            )


class _Files(list[str]):
    """The paths of stored chunks, whose folder is removed when this list is."""


def _in_pieces(value: Any) -> list[np.ndarray]:
    """The bytes of a value's pickle, and then those of each of its arrays, without a copy."""
    arrays: list[Any] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return [np.frombuffer(piece, np.uint8) for piece in (head, *(each.raw() for each in arrays))]


def _save(chunk: Chunk, path: str) -> None:
    """In Arrow's format, so that a pass reads only the arrays that it uses, where they lie."""
    import pyarrow as pa

    with pa.ipc.new_stream(path, pa.schema({"bytes": pa.uint8()})) as file:
        for piece in _in_pieces(chunk):
            file.write(pa.record_batch([piece], ["bytes"]))


def _loaded(path: str) -> list[Chunk]:
    import pyarrow as pa

    with reading("the scan's cache", "Fit the model again."), pa.memory_map(path) as file:
        head, *arrays = (batch[0].to_numpy() for batch in pa.ipc.open_stream(file))
    return [pickle.loads(head, buffers=arrays)]


def _default_folder() -> Path:
    """On many systems /tmp is itself in memory, and /var/tmp is not."""
    usual = tempfile.gettempdir()
    on_disk = usual == "/tmp" and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
    return Path("/var/tmp" if on_disk else usual)


@contextmanager
def _caching(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"The cache cannot be written in {str(folder)!r}: {error.strerror or error}. Name "
            "another folder, with scan(source, cache=folder), or do without: cache=False is slower."
        ) from error


class _Kept:
    """A part's chunks on a worker. By their size, Dask leaves them there or moves them to disk."""

    def __init__(self, steps: Sequence[Any], part: Any) -> None:
        self._chunks = list(_chunks_of(steps, part))
        self._size = sum(map(len, _in_pieces(self._chunks)))

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self._chunks)

    def __sizeof__(self) -> int:
        return self._size


def _on_dask(work: Callable[[Any], Any], parts: Sequence[Any], scheduler: Any) -> Any:
    """The sum of the work on each part, added in a tree that no number of workers changes.

    Every sum is pickled, not only those that travel, since that may add up its loose entries.
    """
    import dask

    totals = _tasks(lambda part: _pickled(work(part)), parts)
    while len(totals) > 1:
        starts = range(0, len(totals), _ADDED_AT_ONCE)
        totals = [dask.delayed(_added)(totals[at : at + _ADDED_AT_ONCE]) for at in starts]
    with (
        reading("the Dask frame", _NO_CLIENT),
        # A large graph is only the groups' coefficients.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}),
    ):
        return pickle.loads(totals[0].compute(scheduler=scheduler))


def _added(totals: list[bytes]) -> bytes:
    return _pickled(total_of(map(pickle.loads, totals)))


def _tasks(work: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """A task for each part. The work travels once to each worker, and no two threads share it."""
    from dask import delayed

    sent = delayed(_pickled(work), pure=False)
    return [delayed(_run)(sent, part) for part in parts]


def _run(work: bytes, part: Any) -> Any:
    return pickle.loads(work)(part)


def _pickled(value: Any) -> bytes:
    """A value, less the attributes that its objects list in ``not_sent_to_workers``."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            left_out = getattr(type(value), "not_sent_to_workers", None)
            if left_out:
                held = {name: item for name, item in vars(value).items() if name not in left_out}
                return with_attributes, (type(value), {}), held
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file, protocol=5).dump(value)
    return file.getvalue()
