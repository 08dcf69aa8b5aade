"""Sources that another library computes: polars' LazyFrames and DuckDB's relations."""

from collections.abc import Collection, Iterator
from itertools import count
from typing import Any

from mrlate._errors import suggestion
from mrlate.streaming._arrow import as_chunks, as_frame, in_tables, reading
from mrlate.streaming._chunks import Chunk, Runner


class _Query:
    """A query that can be run for some of its columns, any number of times."""

    what: str

    def __init__(self, query: Any) -> None:
        self._query = query
        with reading(self.what):
            self.names = self._names()

    def __str__(self) -> str:
        return self.what

    def why_absent(self, name: str) -> str:
        """The nearest names."""
        return suggestion(name, self.names)

    def runner(self, columns: list[str], rows: int, text: Collection[str]) -> Runner:
        """Each pass runs the query again."""

        def chunks() -> Iterator[Chunk]:
            tables = in_tables(self._batches(columns, rows), rows)
            return as_chunks(map(as_frame, tables), self.what)

        return Runner(chunks)

    def _names(self) -> list[str]:
        raise NotImplementedError

    def _batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        raise NotImplementedError


class Polars(_Query):
    """The `Reader` of a polars LazyFrame."""

    what = "the LazyFrame"

    def _names(self) -> list[str]:
        return self._query.collect_schema().names()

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
            yield from frame.to_arrow().to_batches()


class DuckDB(_Query):
    """The `Reader` of a DuckDB relation."""

    what = "the DuckDB relation"

    def _names(self) -> list[str]:
        return list(self._query.columns)

    def _batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        quoted = ['"' + name.replace('"', '""') + '"' for name in columns]
        query = self._query.project(", ".join(quoted))
        newer = hasattr(type(query), "to_arrow_reader")
        yield from query.to_arrow_reader(rows) if newer else query.fetch_arrow_reader(rows)
