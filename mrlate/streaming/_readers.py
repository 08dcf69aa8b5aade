"""Each kind of source as chunks of pandas frames, through the library that reads it."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from pandas.errors import CategoricalConversionWarning
from pandas.io.common import get_handle

from mrlate._errors import InputError, counted, require_count, require_flag, suggestion
from mrlate.data._frame import why_absent
from mrlate.streaming._chunks import Chunk, Chunks, Passes, as_chunks, reading
from mrlate.streaming._files import find, partition_keys
from mrlate.streaming._scan import Reader

_MOST_CELLS = 2**23  # Whole rows of text and of Stata files pass through memory.

# pandas teaches Arrow its periods and intervals only when it first converts one. Until then, a
# Parquet file's periods would be read as plain integers.
pa.array(pd.PeriodIndex([], freq="D").array)


class _Parquet:
    """A file of one format. A header may be among its ``first_rows``, if a title stood above it."""

    options: tuple[str, ...] = ()
    remedy = "It may be damaged or cut short: write it again, or leave it out."
    first_rows: Sequence[tuple[Any, ...]] = ()

    def __init__(self, path: Path) -> None:
        self.path, self.names = path, pa.parquet.read_schema(path).names

    def frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        settings = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
        with pa.parquet.ParquetFile(self.path, **settings) as file:
            yield from map(_as_frame, file.iter_batches(rows, columns=columns))


class _Stata:
    options = ("convert_categoricals",)
    remedy = f"If its labels are at fault, give convert_categoricals=False. {_Parquet.remedy}"
    first_rows = ()

    def __init__(self, path: Path, convert_categoricals: bool = True) -> None:
        self.path, self._labelled = path, require_flag("convert_categoricals", convert_categoricals)
        with pd.read_stata(path, iterator=True) as reader:
            self.names = [*reader.variable_labels()]

    def frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        settings = {"columns": columns, "convert_categoricals": self._labelled}
        rows = min(rows, _MOST_CELLS // len(self.names))
        with pd.read_stata(self.path, chunksize=rows, **settings) as reader:
            while True:
                with warnings.catch_warnings():  # The chunks' labels are compared later.
                    warnings.simplefilter("ignore", CategoricalConversionWarning)
                    frame = next(reader, ())
                if not len(frame):
                    return
                yield frame


class _CSV:
    options = (
        *("sep", "decimal", "thousands", "encoding"),
        *("na_values", "keep_default_na", "dtype", "skiprows"),
    )
    remedy = f"Check sep=, encoding=, skiprows= and dtype=. {_Parquet.remedy}"

    def __init__(
        self, path: Path, sep: str | None = None, skiprows: int | None = None, **options: Any
    ) -> None:
        require_flag("keep_default_na", options.get("keep_default_na", True))
        self.path, self._options = path, options
        self._skipped = require_count("skiprows", skiprows or 0, 0)
        self._sep = sep or ("\t" if ".tsv" in path.name.lower() else ",")
        self._sep = self._sep.replace(r"\t", "\t")
        if len(self._sep.encode()) != 1 and sep != r"\s+":
            raise InputError(
                rf"With a scan, sep= is one ASCII character or r'\s+', not {sep!r}. For another, "
                "scan duckdb.read_csv(path, sep=...)."
            )
        self._delimiter = " " if sep == r"\s+" else self._sep
        rows = csv.reader((line for _, line in self._lines()), delimiter=self._delimiter)
        header, *self.first_rows = [*map(tuple, islice(filter(None, rows), 30))] or [()]
        if not header:
            raise InputError(f"The file {str(path)!r} is empty. Write it again, or leave it out.")
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(header)]

    def frames(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        self._require_whole_rows()
        settings = {"sep": self._sep, "skiprows": self._skipped, "low_memory": False}
        rows = min(rows, _MOST_CELLS // len(self.names))
        with pd.read_csv(
            self.path, usecols=columns, chunksize=rows, **settings, **self._options
        ) as reader:
            yield from reader

    def _require_whole_rows(self) -> None:
        """Refuse what pandas would hide: a short or long row, and rows between two stray quotes."""
        lines, gaps = self._lines(), len(self.names) - 1
        for number, line in lines:
            if ('"' not in line and line.count(self._delimiter) == gaps) or not line.strip():
                continue
            text = chain([line], (later for _, later in lines))
            row = next(csv.reader(text, delimiter=self._delimiter))
            spanning = [cell for cell in row if "\n" in cell or "\r" in cell]
            if any(cell.count(self._delimiter) >= gaps for cell in spanning):
                raise InputError(
                    f"A quote in line {number:,} of {str(self.path)!r} seems to swallow the lines "
                    "after it. Close it or remove it; if the cell is meant, scan a DuckDB relation."
                )
            if len(row) != len(self.names):
                raise InputError(
                    f"Line {number:,} of {str(self.path)!r} has {counted(len(row), 'cell')}, but "
                    f"the header has {len(self.names):,}. Check sep= and skiprows=. If the line is "
                    "cut short or has an open quote, mend or remove it."
                )

    def _lines(self) -> Iterator[tuple[int, str]]:
        """The lines from the header on, each with its number."""
        encoding = self._options.get("encoding")
        with get_handle(
            self.path, "r", encoding=encoding, errors="replace", compression="infer"
        ) as file:
            lines: Any = chain([file.handle.readline().lstrip("\ufeff")], file.handle)
            if self._sep != self._delimiter:
                lines = (" ".join(line.split()) + "\n" for line in lines)
            title = csv.reader(lines, delimiter=self._delimiter)
            list(islice(title, self._skipped))
            yield from zip(count(title.line_num + 1), lines)


class Files(Reader):
    """Files of one format. Their columns are matched by name."""

    def __init__(self, source: Any, options: dict[str, Any]) -> None:
        paths, format_name, self.warnings = find(source)
        kind: Any = {"Parquet": _Parquet, "CSV": _CSV, "Stata": _Stata}[format_name]
        for name in options.keys() - kind.options:
            choices = ["block_rows", "cache", "progress", *kind.options]
            raise InputError(f"These files have no option {name!r}. {suggestion(name, choices)}")
        self._files = []
        for path, keys in zip(paths, partition_keys(paths, options.get("dtype")), strict=True):
            with reading(repr(str(path)), kind.remedy):
                file = kind(path, **options)
            self._files.append((file, {key: keys[key] for key in keys if key not in file.names}))
        self.names = [*dict.fromkeys(n for file, keys in self._files for n in (*file.names, *keys))]
        self.n_files, self.first_rows = len(paths), self._files[0][0].first_rows
        self.is_slow = kind is not _Parquet
        more = f" and {counted(len(paths) - 1, 'more file')}" if paths[1:] else ""
        self.what = repr(str(paths[0])) + more

    def chunks(self, columns: list[str], rows: int, passes: Passes) -> Chunks:
        """Those of each file in turn."""
        for file, keys in self._files:
            names, quoted = [*file.names, *keys], repr(str(file.path))
            for name in columns:
                if names.count(name) > 1:
                    raise InputError(f"{quoted} has several columns named {name!r}. Keep one.")
                if name not in names:
                    raise InputError(
                        f"{quoted} has no column {name!r}, as other files do. "
                        f"{why_absent(name, names, file.first_rows)}"
                    )
        return Chunks(self._files, (partial(_of_file, columns, rows),), passes)


def _of_file(columns: list[str], rows: int, part: tuple[Any, dict[str, Any]]) -> Iterator[Chunk]:
    file, keys = part
    frames = file.frames([name for name in columns if name not in keys], rows)
    whole = (pd.DataFrame({**frame, **keys}, columns=columns, copy=False) for frame in frames)
    return as_chunks(whole, repr(str(file.path)), file.remedy)


class Query(Reader):
    """A polars LazyFrame or a DuckDB relation."""

    def __init__(self, query: Any, library: str) -> None:
        is_polars = library == "polars"
        self._query, self._frames = query, _of_polars if is_polars else _of_duckdb
        self.what = "the LazyFrame" if is_polars else "the DuckDB relation"
        with reading(self.what):
            self.names = query.collect_schema().names() if is_polars else [*query.columns]

    def chunks(self, columns: list[str], rows: int, passes: Passes) -> Chunks:
        """Those of one run of the query."""
        remedy = "If an id has over 18 digits, cast it to text."
        steps = (
            partial(self._frames, columns, rows),
            partial(as_chunks, source=self.what, remedy=remedy),
        )
        return Chunks([self._query], steps, passes)


def _of_polars(columns: list[str], rows: int, query: Any) -> Iterator[pd.DataFrame]:
    import polars as pl

    if [*map(int, re.findall(r"\d+", pl.__version__))] < [1, 37, 1]:
        raise InputError(
            "A scan needs polars 1.37.1 or later, since earlier ones may stop at an error without "
            "a word. Run pip install --upgrade polars."
        )
    # A Categorical's order is an accident of what was read first, and Arrow has no Int128.
    query = query.select(columns).cast({pl.Categorical: pl.String, pl.Int128: pl.Int64})
    for frame in query.collect_batches(chunk_size=rows):
        yield _as_frame(frame.to_arrow(), has_enums=True)


def _of_duckdb(columns: list[str], rows: int, query: Any) -> Iterator[pd.DataFrame]:
    # By position, since DuckDB would take x for X.
    query = query.project(", ".join(f"#{query.columns.index(name) + 1}" for name in columns))
    newer = hasattr(type(query), "to_arrow_reader")
    with query.to_arrow_reader(rows) if newer else query.fetch_arrow_reader(rows) as batches:
        for batch in batches:
            yield _as_frame(pa.Table.from_arrays(batch.columns, columns), has_enums=True)


class DaskFrame(Reader):
    """A Dask DataFrame, whose passes run on the scheduler that would compute it."""

    what, is_slow = "the Dask frame", False

    def __init__(self, frame: Any) -> None:
        index = frame.index.name
        self._frame = frame.copy() if index in (None, *frame.columns) else frame.reset_index()
        self.names = [*map(str, self._frame.columns)]

    def chunks(self, columns: list[str], rows: int, passes: Passes) -> Chunks:
        """Those of each partition."""
        from dask.base import get_scheduler

        def of_partition(part: tuple[int, pd.DataFrame]) -> Iterator[Chunk]:
            number, frame = part
            frame = frame.rename(columns=str).reset_index(drop=True)
            return as_chunks([frame], f"partition {number} of the Dask frame")

        used = self._frame[[name for name in self._frame.columns if str(name) in columns]]
        with reading(self.what):
            parts = [*enumerate(used.to_delayed())]
        return Chunks(parts, (of_partition,), passes, get_scheduler(collections=[used])).cut(rows)


def _as_frame(table: Any, has_enums: bool = False) -> pd.DataFrame:
    """Arrow's columns in pandas, where no integer has become a float, and enums have an order."""
    columns = {}
    for name, column in zip(table.schema.names, table.columns, strict=True):
        kind, exact = column.type, None
        if pa.types.is_decimal(kind):  # Without the text between, 0.7 would be inexact.
            column = column.cast(pa.string()).cast(pa.float64() if kind.scale else pa.int64())
        if pa.types.is_integer(column.type) and column.null_count:
            exact = {column.type: pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()}.get
        if pa.types.is_dictionary(kind):  # Older Arrows convert no unsigned codes.
            column = column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
        columns[name] = column.to_pandas(date_as_object=False, types_mapper=exact)
        if has_enums and pa.types.is_dictionary(kind):
            columns[name] = columns[name].cat.as_ordered()
    return pd.DataFrame(columns, pd.RangeIndex(len(table)), copy=False)
