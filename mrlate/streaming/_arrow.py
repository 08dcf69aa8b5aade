"""From batches of Arrow columns to chunks of pandas ones."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd
import pyarrow as pa

from mrlate._errors import InputError, MRLATEError
from mrlate.streaming._chunks import Chunk

# pandas teaches Arrow its periods and intervals only when it first converts one. Until then, a
# Parquet file's periods would be read as plain integers.
pa.array(pd.PeriodIndex([], freq="D").array)


@contextmanager
def reading(what: str, remedy: str = "", exceptions: Any = Exception) -> Iterator[None]:
    """Turn a reader's exceptions into an error that names the source."""
    try:
        yield
    except MRLATEError:
        raise
    except exceptions as error:
        cause = " ".join(str(error).split())[:400].rstrip(".") or type(error).__name__
        if isinstance(error, PermissionError):
            remedy = "Get permission to read it, or list the other files."
        raise InputError(f"Cannot read {what}: {cause}. {remedy}".rstrip()) from error


def in_tables(batches: Iterable[Any], rows: int) -> Iterator[pa.Table]:
    """The same rows, so many at a time."""
    waiting, count = [], 0
    for batch in batches:
        waiting.append(batch)
        count += len(batch)
        while count >= rows:
            table = pa.Table.from_batches(waiting)
            yield table.slice(0, rows)
            waiting, count = table.slice(rows).to_batches(), count - rows
    if count:
        yield pa.Table.from_batches(waiting)


def as_frame(table: pa.Table) -> pd.DataFrame:
    """The columns in pandas, where no integer has become a float."""
    columns = {name: _as_series(table[name]) for name in table.column_names}
    return pd.DataFrame(columns, pd.RangeIndex(len(table)), copy=False)


def as_chunks(frames: Iterable[pd.DataFrame], what: str, remedy: str = "") -> Iterator[Chunk]:
    """The frames of one file or query, each with the rows that it came from."""
    end = 0
    with reading(what, remedy=remedy):
        for frame in frames:
            start, end = end + 1, end + len(frame)
            yield Chunk(frame, f"rows {start:,} to {end:,} of {what}", len(frame))


def whole_numbers(column: pa.ChunkedArray) -> pd.Series:
    """Exact integers, from decimals or digits of any length."""
    with suppress(pa.ArrowInvalid):
        return _as_series(column.cast(pa.int64()))
    numbers = [None if value is None else int(value) for value in column.to_pylist()]
    return pd.Series(numbers, dtype=object)


def _as_series(column: pa.ChunkedArray) -> pd.Series:
    kind = column.type
    if pa.types.is_decimal(kind) and kind.scale <= 0:
        return whole_numbers(column)
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string()).cast(pa.float64())  # Directly, 0.7 would be inexact.
    if pa.types.is_dictionary(kind):  # Older Arrows convert no unsigned codes, which enums have.
        column = column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    if pa.types.is_integer(column.type) and column.null_count:
        exact = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: exact)
    return column.to_pandas(date_as_object=False)
