"""Read some columns of a Parquet, CSV or Stata file, a number of rows at a time."""

import csv
import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from mrlate._errors import InputError, require_count
from mrlate.streaming._arrow import as_frame, in_tables

# What pandas takes for missing in a CSV file.
_MISSING = (
    *("", "NA", "N/A", "n/a", "<NA>", "#NA", "#N/A", "#N/A N/A", "NULL", "null", "None"),
    *("NaN", "nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
)
_COMPRESSED = (".gz", ".bz2", ".zst")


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


class Stata(Format):
    """A Stata file."""

    options = ("convert_categoricals",)

    def __init__(self, path: Path, **options: Any) -> None:
        self._path, self._options = path, options
        with pd.read_stata(path, iterator=True) as file:
            self.names = [*file.variable_labels()]

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns. Whole rows pass through memory, so a wide file gives fewer at a time."""
        rows = min(rows, max(2**23 // len(self.names), 1))
        with pd.read_stata(self._path, columns=columns, chunksize=rows, **self._options) as file:
            while True:
                with warnings.catch_warnings():  # The chunks' categories are reconciled later.
                    warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
                    frame = next(file, None)
                if frame is None or not len(frame):
                    return
                yield frame.reset_index(drop=True)


class CSV(Format):
    """A text file. Its values are read as pandas would, but a row of another length is an error."""

    options = ("sep", "decimal", "thousands", "encoding", "na_values", "skiprows")
    remedy = f"Check sep=, encoding= and skiprows=. {Format.remedy}"

    def __init__(
        self,
        path: Path,
        sep: str | None = None,
        decimal: str = ".",
        thousands: str = "",
        encoding: str = "utf8",
        na_values: Any = (),
        skiprows: int = 0,
    ) -> None:
        if isinstance(na_values, dict):
            raise InputError("For a scan, na_values= is one list, for all columns.")
        self._path, self._decimal, self._thousands = path, decimal, thousands
        self._sep = sep or ("\t" if ".tsv" in path.name.lower() else ",")
        self._encoding, self._skipped = encoding, require_count("skiprows", skiprows, 0)
        if not pd.api.types.is_list_like(na_values):
            na_values = [na_values]
        self._missing = [str(value) for value in na_values]
        with io.TextIOWrapper(pa.input_stream(path), encoding, "replace", newline="") as file:
            lines = (line.replace("\0", "") for line in islice(file, skiprows, skiprows + 30))
            reader = csv.reader((line.lstrip("\ufeff") for line in lines), delimiter=self._sep)
            rows = [tuple(row) for row in reader if row]
        if not rows:
            raise InputError(f"The file {str(path)!r} is empty. Write it again, or leave it out.")
        self.names = list(rows[0])
        self.first_rows = rows[1:]

    def frames(
        self, columns: list[str], rows: int, text: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """The columns, each with the narrowest type that all its values in a chunk have."""
        convert = pa.csv.ConvertOptions(
            include_columns=columns,
            column_types=dict.fromkeys(columns, pa.string()),
            null_values=[*_MISSING, *self._missing],
            strings_can_be_null=True,
        )
        read = pa.csv.ReadOptions(skip_rows=self._skipped, encoding=self._encoding)
        parse = pa.csv.ParseOptions(delimiter=self._sep, newlines_in_values=True)
        with pa.csv.open_csv(self._path, read, parse, convert) as batches:
            for table in in_tables(batches, rows):
                typed = {n: table[n] if n in text else self._typed(table[n]) for n in columns}
                yield as_frame(pa.table(typed))

    def _typed(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        digits = pc.ascii_trim_whitespace(column)
        if self._thousands:
            digits = pc.replace_substring(digits, self._thousands, "")
        if self._decimal != ".":
            digits = pc.replace_substring(digits, ".", "?")  # So that it is not read as a number.
            digits = pc.replace_substring(digits, self._decimal, ".")
        for kind in pa.int64(), pa.uint64(), pa.float64(), pa.bool_():
            with suppress(pa.ArrowInvalid):
                digits[:64].cast(kind)  # Most types fail here, and quickly.
                return self._checked(digits.cast(kind), digits) or column
        return column

    def _checked(self, values: pa.ChunkedArray, digits: pa.ChunkedArray) -> pa.ChunkedArray | None:
        """Numbers without the codes for missing, however spelt; None if they are long ids."""
        is_long = values.type == pa.float64() and (pc.max(values).as_py() or 0) >= 2**64
        if is_long and pc.all(pc.ascii_is_decimal(digits)).as_py():
            return None
        codes = pd.to_numeric(pd.Series(self._missing, dtype=object), errors="coerce").dropna()
        if len(codes) and values.type != pa.bool_():
            coded = pc.is_in(values.cast(pa.float64(), safe=False), pa.array(codes, pa.float64()))
            return pc.if_else(coded, None, values)
        return values


FORMATS = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), Parquet),
    **dict.fromkeys((".csv", ".tsv"), CSV),
    ".dta": Stata,
}


def format_of(path: Path) -> type[Format] | None:
    """The format that a file's name shows. Text may be compressed."""
    if path.suffix.lower() in _COMPRESSED:
        return CSV if format_of(Path(path.stem)) is CSV else None
    return FORMATS.get(path.suffix.lower())
