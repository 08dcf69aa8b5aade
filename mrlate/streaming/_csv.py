"""Cut a text file into rows and cells, as pandas does, but refuse rows that are broken.

pandas pads a short row, overlooks a long one when it reads only some columns, and lets two stray
quotes swallow the rows between them. Arrow notices the first two, so it reads what it can. Whatever
it cannot is checked line by line, and left to pandas.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mrlate._errors import InputError, counted, require_count
from mrlate.data._types import NUMBER
from mrlate.streaming._arrow import as_frame, in_tables
from mrlate.streaming._cells import Cells
from mrlate.streaming._compression import opened, suffixes
from mrlate.streaming._formats import Format

_ARROW_CODECS = {"": None, ".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}
_WHITE_SPACE = r"\s+"
_LONGEST_CELL = 2**26
_CELLS_AT_ONCE = 2**18


class CSV(Format):
    """A text file."""

    options = ("sep", "encoding", "skiprows", *Cells.__dataclass_fields__)
    remedy = f"Check sep=, encoding=, skiprows= and dtype=. {Format.remedy}"

    def __init__(
        self,
        path: Path,
        sep: str | None = None,
        encoding: str | None = None,
        skiprows: int | None = None,
        **options: Any,
    ) -> None:
        self._path, self._cells = path, Cells(**options)
        suffix, self._compression = suffixes(path)
        self._sep = "\t" if sep == r"\t" else sep or ("\t" if suffix == ".tsv" else ",")
        self._encoding = encoding or "utf8"
        self._is_checked = False
        with self._lines() as lines, _long_cells():
            # A title is one row, however many lines its cell has. Each reader skips the lines.
            list(islice(self._rows(lines, False), require_count("skiprows", skiprows or 0, 0)))
            self._skipped = lines.count
            top = [line.replace("\0", "") for line in islice(filter(None, lines), 30)]
            rows = [tuple(row) for row in self._rows(iter(top), False) if row]
        if not rows:
            raise InputError(f"The file {str(path)!r} is empty. Write it again, or leave it out.")
        self._header, self.first_rows = rows[0], rows[1:]
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(self._header)]

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns, each with the narrowest type that all its values in a chunk have."""
        for table in in_tables(self._batches(columns), rows):
            values = {name: self._cells.values(table[name], name, name in text) for name in columns}
            yield as_frame(pa.table(values))

    def _batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """The columns as text. pandas takes over at the row where Arrow fails."""
        done = 0
        if self._compression in _ARROW_CODECS and len(self._sep.encode()) == 1:
            with suppress(pa.ArrowInvalid, pa.ArrowKeyError):
                # A quote may hide rows in any column of text. Counting the lines afterwards is
                # cheaper than watching those, unless it means decompressing them again.
                watched = self._text_columns() if self._compression else self._header[-1:]
                for batch in self._by_arrow(columns, watched):
                    done += len(batch)
                    yield batch
                if not (self._is_checked or self._compression or self._has_lines(done + 1)):
                    deque(self._by_arrow([], self._text_columns()), maxlen=0)
                self._is_checked = True
                return
        self._check()
        for batch in self._by_pandas(columns):
            yield batch.slice(min(done, len(batch)))
            done = max(done - len(batch), 0)

    def _by_arrow(self, columns: list[str], watched: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """The columns. Until the file is checked, these and the ``watched`` may call for that."""
        used = [self._header[self.names.index(name)] for name in columns]
        types = {} if self._is_checked else dict.fromkeys(watched, pa.binary())
        types |= dict.fromkeys(used, pa.string())
        convert = pa.csv.ConvertOptions(
            include_columns=list(types),
            column_types=types,
            null_values=self._cells.always_missing,
            strings_can_be_null=True,
        )
        read = pa.csv.ReadOptions(skip_rows=self._skipped, encoding=self._encoding)
        parse = pa.csv.ParseOptions(delimiter=self._sep, newlines_in_values=True)
        file = pa.input_stream(self._path, _ARROW_CODECS[self._compression])
        with pa.csv.open_csv(file, read, parse, convert) as batches:
            for batch in batches:
                if not self._is_checked and any(map(self._may_hold_rows, batch.columns)):
                    self._check()
                yield pa.RecordBatch.from_arrays([batch[name] for name in used], columns)

    def _by_pandas(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        places = [self.names.index(name) for name in columns]
        is_simple = len(self._sep.encode()) == 1 or self._sep == _WHITE_SPACE
        settings = {
            "sep": self._sep,
            "engine": "c" if is_simple else "python",
            "header": 0,
            "names": range(len(self.names)),
            "usecols": places,
            "dtype": object,
            "na_values": self._cells.always_missing,
            "keep_default_na": False,
            "chunksize": _CELLS_AT_ONCE // len(self.names) + 1,
        }
        with opened(self._path) as file:
            text = io.TextIOWrapper(file, self._encoding, newline="")
            for _ in range(self._skipped):
                text.readline()
            for frame in pd.read_csv(text, **settings):
                arrays = [pa.array(frame[place], pa.string()) for place in places]
                yield pa.RecordBatch.from_arrays(arrays, columns)

    def _text_columns(self) -> list[str]:
        """The columns that do not begin with numbers; and the last, where a quote may stay open."""
        whole = [row for row in self.first_rows if len(row) == len(self._header)]
        return [
            name
            for place, name in enumerate(self._header)
            if name == self._header[-1] or not any(NUMBER.fullmatch(row[place]) for row in whole)
        ]

    def _has_lines(self, count: int) -> bool:
        """Whether there are so many after the skipped ones, apart from blank ones at the end."""
        breaks, last = 0, b""
        with self._path.open("rb") as file:
            for last in iter(partial(file.read, 2**18), b""):
                breaks += int(np.count_nonzero(np.frombuffer(last, np.uint8) == ord("\n")))
        at_end = last.count(b"\n", len(last.rstrip()))
        return breaks - at_end + 1 == self._skipped + count

    def _may_hold_rows(self, cells: pa.Array) -> bool:
        """Whether a cell runs to the end of a line, or over a row's worth of separators."""
        _, _, buffer = cells.buffers()
        text = buffer.to_pybytes() if buffer else b""
        if b"\n" not in text and b"\r" not in text:
            return False
        broken = cells.filter(pc.match_substring_regex(cells, r"[\r\n]"))
        is_wide = pc.max(pc.count_substring(broken, self._sep)).as_py() >= len(self.names) - 1
        return is_wide or pc.any(pc.match_substring_regex(broken, r"[\r\n]$")).as_py()

    def _check(self) -> None:
        """Refuse a row of another length than the header, and a quote that swallows lines."""
        if self._is_checked:
            return
        with self._lines() as lines, _long_cells():
            list(islice(lines, self._skipped))
            rows = self._rows(lines, True)
            while not lines.has_ended:
                start = lines.count + 1
                try:
                    row = next(rows, [])
                except csv.Error as error:
                    if lines.count == start and not lines.has_ended:
                        continue  # As in "Big" Joe, which costs no row.
                    raise self._open_quote(start) from error
                if lines.count > start and any(map(self._holds_a_row, row)):
                    raise self._open_quote(start)
                if row and len(row) != len(self.names):
                    raise self._ragged(len(row), start, lines.count)
        self._is_checked = True

    def _holds_a_row(self, cell: str) -> bool:
        """Whether a later line of it has a row's cells, with numbers where the first row has."""
        first = self.first_rows[0] if self.first_rows else ()
        places = [place for place, value in enumerate(first) if NUMBER.fullmatch(value)]
        for line in cell.splitlines()[1:] if len(places) > 1 else ():
            cells = line.split(self._sep)
            if len(cells) == len(first) and all(NUMBER.fullmatch(cells[at]) for at in places):
                return True
        return False

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"A quote in line {line:,} of {str(self._path)!r} is not closed where its cell ends, "
            "so it would swallow the lines after it. Close it or remove it."
        )

    def _ragged(self, cells: int, start: int, end: int) -> InputError:
        remedy = "Check sep= and skiprows=. If the line is damaged or cut short, mend or remove it."
        if end > start:
            remedy = f"A quote in it runs on to line {end:,}. Close it or remove it."
        return InputError(
            f"Line {start:,} of {str(self._path)!r} has {counted(cells, 'cell')}, but the header "
            f"has {len(self.names):,}. {remedy}"
        )

    @contextmanager
    def _lines(self) -> Iterator["_Numbered"]:
        """The file's lines. A blank one is empty, and none has a byte-order mark."""
        blanks = " \t\r\n" if self._sep == _WHITE_SPACE else " \t\r\n".replace(self._sep, "")
        with opened(self._path) as file:
            lines = io.TextIOWrapper(file, self._encoding, "replace", newline="")
            unmarked = (line.lstrip("\ufeff") for line in lines)
            yield _Numbered(line if line.strip(blanks) else "" for line in unmarked)

    def _rows(self, lines: Iterator[str], strict: bool) -> Iterator[list[str]]:
        """The cells of each row, of which a blank line has none."""
        if self._sep == _WHITE_SPACE:
            spaced = (line.replace("\t", " ").strip(" \r\n") for line in lines)
            return csv.reader(spaced, delimiter=" ", skipinitialspace=True, strict=strict)
        if len(self._sep) == 1:
            return csv.reader(lines, delimiter=self._sep, strict=strict)
        return (re.split(self._sep, line.strip()) if line else [] for line in lines)


class _Numbered:
    """Lines, with a count of those that have been taken."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines, self.count, self.has_ended = lines, 0, False

    def __iter__(self) -> "_Numbered":
        return self

    def __next__(self) -> str:
        line = next(self._lines, None)
        if line is None:
            self.has_ended = True
            raise StopIteration
        self.count += 1
        return line


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the limit of Python's reader, which is one setting for the whole process."""
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)
