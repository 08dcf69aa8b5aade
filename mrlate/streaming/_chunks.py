"""Chunks of rows, the steps that are still to be applied to them, and passes over the outcome."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mrlate import _progress
from mrlate._errors import InputError
from mrlate._stored._absent import Absent
from mrlate._warnings import OmissionWarning, WarningText, quietly, warn
from mrlate.linear._sums import total_of
from mrlate.streaming._checksum import Checksum
from mrlate.streaming._spill import NoRoom, Spill


class Chunk(NamedTuple):
    """Some rows of the source, or what has been made of them; None if nothing was left.

    Attributes
    ----------
    origin : str
        Where the rows came from, for an error.
    file : int
        The number of their file, if they are from files.
    """

    value: Any
    origin: str
    rows: int
    file: int = 0
    checksum: Checksum | None = None


Work = Callable[[Chunk], Any]


def changed() -> InputError:
    """The error for a source that did not give the same rows twice."""
    return InputError(
        "The source changed between two passes, so they would describe different data. It may be "
        "being written to, or draw random numbers, or have a limit without an order. Write it to "
        "Parquet files first, and scan those."
    )


class Runner:
    """Runs passes in this process."""

    is_lost = False

    def __init__(self, chunks: Callable[[], Iterable[Chunk]]) -> None:
        self._chunks = chunks

    def total(self, work: Work, bar: Any) -> Any:
        """The sum of what the work makes of each chunk."""

        def counted(chunk: Chunk) -> Any:
            sums = work(chunk)
            bar.update(chunk.rows)
            return sums

        return total_of(map(counted, self._chunks()))

    def store(self, work: Work, folder: Path | None, size: int, bar: Any) -> tuple[Any, ...] | None:
        """Keep the chunks that the work yields beside its sums, and which take ``size`` bytes.

        Returns their runner, the step that opens one, and the sums; or None if none can be kept.
        """
        spill = Spill(folder, size)

        def written(chunk: Chunk) -> tuple[list[Chunk], Any]:
            chunk, sums = work(chunk)
            return [chunk._replace(value=spill.write(chunk.value))], sums

        places, sums = self.total(written, bar)
        return self.over(places), spill.read, sums

    def over(self, chunks: list[Chunk]) -> "Runner":
        """A runner of the same kind, for other chunks."""
        return Runner(lambda: chunks)


class Watch:
    """Follows the passes over one source: shows their progress, and sees that they agree."""

    def __init__(self, progress: bool | None) -> None:
        self._progress, self._passes = progress, 0
        self._began = self._ended = -float("inf")
        self._checksum: Checksum | None = None

    @contextmanager
    def one_pass(self) -> Iterator[Any]:
        """Its bar. Short passes that follow one another count as one long piece of work."""
        if time.monotonic() - self._ended > 5 * _progress.PATIENCE:
            self._began = time.monotonic()
        self._passes += 1
        style = {"desc": f"Pass {self._passes}", "unit": " rows", "unit_scale": True}
        waited = time.monotonic() - self._began
        rows = self._checksum.rows if self._checksum else None
        with _progress.bar(self._progress, waited, total=rows, **style) as bar:
            yield bar
        self._ended = time.monotonic()

    def check(self, checksum: Checksum) -> None:
        """Require the rows that the first pass saw."""
        self._checksum = self._checksum or checksum
        if not self._checksum.matches(checksum):
            raise changed()


@dataclass(frozen=True)
class Chunks:
    """A source, and what each pass makes of its chunks before it takes sums.

    Attributes
    ----------
    unstored : Chunks or None
        The same, from the source itself, in case the cluster that kept these is closed.
    """

    runner: Runner
    watch: Watch
    steps: tuple[Callable[[Chunk], Chunk], ...] = ()
    unstored: "Chunks | None" = None

    def map(self, step: Callable[[Any], Any]) -> "Chunks":
        """The chunks after one more step, which runs anew in each pass."""
        steps: tuple[Any, ...] = (*self.steps, partial(_step, step))
        return replace(self, steps=steps, unstored=self.unstored and self.unstored.map(step))

    def total(self, sums: Callable[[Any], Any]) -> Any:
        """Run a pass whose results add. It is None if no chunk has anything left."""
        if self.unstored and self.runner.is_lost:
            return self.unstored.total(sums)
        with self.watch.one_pass() as bar:
            work = partial(_summed, self.map(sums).steps)
            checksum, total = self.runner.total(work, bar) or (Checksum(0, 0), None)
        self.watch.check(checksum)
        return total

    def stored(
        self, step: Callable[[Any], tuple[Any, Any]], cache: bool | Path, size: int
    ) -> tuple["Chunks", Any]:
        """Run a step that yields a value and some sums. Keep the values, and add the sums."""

        def value_only(value: Any) -> Any:
            return step(value)[0]

        def sums_only(value: Any) -> Any:
            return step(value)[1]

        unstored = self.map(value_only)
        kept = None
        if cache:
            work = partial(_split, self.map(step).steps)
            folder = None if cache is True else cache
            try:
                with self.watch.one_pass() as bar:
                    kept = self.runner.store(work, folder, size, bar)
            except NoRoom as error:
                warn(
                    WarningText(
                        "no-cache",
                        OmissionWarning,
                        f"{error} Every pass reads the source again, which is slow. Name another "
                        "folder, with scan(source, cache=folder).",
                    )
                )
        if kept is None:
            return unstored, self.total(sums_only)
        runner, opened, totals = kept
        checksum, sums = totals or (Checksum(0, 0), None)
        self.watch.check(checksum)
        return Chunks(runner, self.watch, (partial(_step, opened),), unstored), sums

    def __reduce__(self) -> tuple[Any, ...]:
        return Absent, ("A worker cannot start a pass of its own.",)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chunks":
        return self


def _step(step: Callable[[Any], Any], chunk: Chunk) -> Chunk:
    return chunk if chunk.value is None else chunk._replace(value=step(chunk.value))


def _after(steps: tuple[Callable[[Chunk], Chunk], ...], chunk: Chunk) -> Chunk:
    try:
        with quietly():  # What a chunk seems to say is judged once, on all of them.
            for step in steps:
                chunk = step(chunk)
    except InputError as error:
        raise type(error)(f"{error} (Found in {chunk.origin}.)") from error.__cause__
    return chunk


def _summed(steps: tuple[Callable[[Chunk], Chunk], ...], chunk: Chunk) -> tuple[Any, Any]:
    chunk = _after(steps, chunk)
    return chunk.checksum, chunk.value


def _split(steps: tuple[Callable[[Chunk], Chunk], ...], chunk: Chunk) -> tuple[Chunk, Any]:
    chunk = _after(steps, chunk)
    value, sums = chunk.value or (None, None)
    return chunk._replace(value=value), (chunk.checksum, sums)
