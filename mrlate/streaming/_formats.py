"""What every format of file offers, and the plainest of them: Parquet."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from mrlate.streaming._arrow import as_frame, in_tables


class Format:
    """A file whose header has been read.

    Attributes
    ----------
    first_rows : list of tuple
        Where a header may be, if a title stood above it.
    """

    options: ClassVar[tuple[str, ...]] = ()
    remedy = "It may be damaged or cut short: write it again, or leave it out."
    names: list[str]
    first_rows: Sequence[tuple[Any, ...]] = ()

    def __init__(self, path: Path) -> None:
        self._path = path

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns. Those in ``text`` are not parsed as numbers."""
        raise NotImplementedError

    def labels(self, columns: list[str]) -> Mapping[str, Mapping[int, str]]:
        """The label of each code, for those of the columns that `frames` gives as codes."""
        return {}


class Parquet(Format):
    """A Parquet file."""

    def __init__(self, path: Path) -> None:
        self._path, self.names = path, pa.parquet.read_schema(path).names

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns, without holding a whole row group."""
        settings = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
        with pa.parquet.ParquetFile(self._path, **settings) as file:
            yield from map(as_frame, in_tables(file.iter_batches(rows, columns=columns), rows))
