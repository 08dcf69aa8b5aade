"""Sources that another library computes: polars' LazyFrames and DuckDB's relations."""

from collections.abc import Collection, Iterator
from itertools import count
from typing import Any

import pandas as pd
import pyarrow as pa

from mrlate.streaming._arrow import as_chunks, as_frame, in_tables, reading, whole_numbers
from mrlate.streaming._chunks import Chunk, Runner
from mrlate.streaming._scan import Reader


class _Query(Reader):
    """A query that can be run for some of its columns, any number of times."""

    what: str
    is_exact = False

    def __init__(self, query: Any) -> None:
        self._query = query
        with reading(self.what):
            self.names = self._names()

    def __str__(self) -> str:
        return self.what

    def runner(self, columns: list[str], rows: int, text: Collection[str]) -> Runner:
        """Each pass runs the query again."""

        def chunks() -> Iterator[Chunk]:
            tables = in_tables(self._batches(columns, rows), rows)
            return as_chunks(map(self._frame, tables), self.what)

        return Runner(chunks)

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        """The table in pandas. An enum has an order, which Arrow is not always told."""
        frame = as_frame(table)
        for name, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                frame[name] = column.cat.as_ordered()
        return frame

    def _names(self) -> list[str]:
        raise NotImplementedError

    def _batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        raise NotImplementedError


class Polars(_Query):
    """The `Reader` of a polars LazyFrame."""

    what = "the LazyFrame"

    def _names(self) -> list[str]:
        schema = self._query.collect_schema()
        self._too_long = [name for name in schema if str(schema[name]) in ("Int128", "UInt128")]
        return schema.names()

    def _frame(self, table: pa.Table) -> pd.DataFrame:
        frame = super()._frame(table)
        for name in frame.columns.intersection(self._too_long):
            frame[name] = whole_numbers(table[name])
        return frame

    def _batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        import polars as pl

        # A Categorical's order is an accident of what was read first, unlike an Enum's.
        query = self._query.select(columns).cast({pl.Categorical: pl.String})
        if hasattr(query, "collect_batches"):
            frames = query.collect_batches(chunk_size=rows)
        else:
            frames = (query.slice(start, rows).collect() for start in count(0, rows))
        for frame in frames:
            if frame.is_empty() and not hasattr(query, "collect_batches"):
                return
            for name in set(columns).intersection(self._too_long):  # Arrow has no Int128.
                digits = [None if number is None else str(number) for number in frame[name]]
                frame = frame.with_columns(pl.Series(name, digits, pl.String))
            yield from frame.to_arrow().to_batches()


class DuckDB(_Query):
    """The `Reader` of a DuckDB relation."""

    what = "the DuckDB relation"

    def _names(self) -> list[str]:
        return list(self._query.columns)

    def _batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        # By position, since DuckDB would take x for X.
        positions = [f"#{self.names.index(name) + 1}" for name in columns]
        query = self._query.project(", ".join(positions))
        newer = hasattr(type(query), "to_arrow_reader")
        for batch in query.to_arrow_reader(rows) if newer else query.fetch_arrow_reader(rows):
            yield pa.RecordBatch.from_arrays(batch.columns, columns)
