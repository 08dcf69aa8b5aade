"""Give the cells of a text file the values that `pandas.read_csv` gives them."""

import io
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pandas.api import types

from mrlate._errors import InputError, require_flag

# What pandas takes for missing.
_MISSING = (
    *("", "NA", "N/A", "n/a", "<NA>", "#NA", "#N/A", "#N/A N/A", "NULL", "null", "None"),
    *("NaN", "nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
)
_GLIMPSE = 64  # So many cells show most columns of text for what they are, and quickly.


@dataclass(frozen=True)
class Cells:
    """The options that say what a cell means, under pandas' names.

    Arrow converts the plainest numbers, which is faster, and pandas all the rest. Unlike in
    pandas, a gap turns no integer into a float.
    """

    decimal: str = "."
    thousands: str | None = None
    na_values: Any = None
    keep_default_na: bool = True
    dtype: Any = None

    def __post_init__(self) -> None:
        require_flag("keep_default_na", self.keep_default_na)
        for option, mark in ("decimal", self.decimal), ("thousands", self.thousands or ","):
            if not isinstance(mark, str) or len(mark) != 1:
                raise InputError(f"{option}= must be one character, such as ',', not {mark!r}.")
        for option, given in ("dtype", self.dtype), ("na_values", self.na_values):
            if isinstance(given, Mapping) and not all(isinstance(name, str) for name in given):
                raise InputError(f"The keys of {option}= must be the names of columns.")
        for dtype in self.dtype.values() if isinstance(self.dtype, Mapping) else [self.dtype]:
            try:
                types.pandas_dtype(dtype)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"dtype= holds {dtype!r}, which is not a type. Write it as in "
                    "dtype={'code': str}."
                ) from error

    @property
    def always_missing(self) -> list[str]:
        """The cells that are missing in every column."""
        own = [] if isinstance(self.na_values, Mapping) else self._missing_in("")[0]
        return [*_MISSING, *own] if self.keep_default_na else own

    def values(self, cells: pa.ChunkedArray, name: str, is_text: bool) -> pa.ChunkedArray:
        """A column's values, from its text, in which those `always_missing` are null already."""
        spellings, numbers = self._missing_in(name)
        if spellings and isinstance(self.na_values, Mapping):
            cells = _without(cells, spellings)
        dtype = self._dtype_of(name)
        if dtype is not None:
            values = self._as_asked(cells, name, dtype)
        elif is_text:
            values = cells
        else:
            values = self._plain_numbers(cells) or self._inferred(cells)
        return (
            _without(values, numbers) if numbers and pa.types.is_floating(values.type) else values
        )

    def _dtype_of(self, name: str) -> Any:
        if isinstance(self.dtype, defaultdict):
            return self.dtype[name]
        return self.dtype.get(name) if isinstance(self.dtype, Mapping) else self.dtype

    def _missing_in(self, name: str) -> tuple[list[str], list[float]]:
        """The column's own codes for missing, as text; and those of them that are numbers."""
        given = self.na_values
        if isinstance(given, Mapping):
            given = given.get(name)
        if not types.is_list_like(given):
            given = [] if given is None else [given]
        spellings, numbers = [str(code) for code in given], []
        for code in given:
            with suppress(TypeError, ValueError):
                numbers.append(float(code))
        for number in filter(float.is_integer, numbers):
            spellings += [f"{number:.0f}", f"{number:.1f}"]
        return spellings, numbers

    def _plain_numbers(self, cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
        """Arrow also takes 0x1F and NAN for numbers, and rounds long ids. Those give None."""
        glimpse = cells[:_GLIMPSE]
        if not glimpse.equals(pc.ascii_trim(glimpse, " ")):
            cells = pc.ascii_trim(cells, " ")
        with suppress(pa.ArrowInvalid):
            cells[:_GLIMPSE].cast(pa.int64())
            if pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")), min_count=0).as_py():
                return cells.cast(pa.int64())
        if self.decimal != "." or self.thousands == ".":
            cells = pc.replace_substring(cells, ".", "?")  # So that it is not read as a number.
            cells = pc.replace_substring(cells, self.decimal, ".")
        with suppress(pa.ArrowInvalid):
            cells[:_GLIMPSE].cast(pa.float64())
            numbers = cells.cast(pa.float64())
            if pc.all(pc.less(pc.abs(numbers), 2.0**53)).as_py():
                return numbers
        return None

    def _inferred(self, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        """Numbers or bools, if pandas finds nothing else among them; or else the text itself."""
        present = cells.drop_null()
        for some in present[:_GLIMPSE], present:
            values = self._read(some, None)
            if values.dtype.kind not in "biuf":
                return cells
        return _in_place_of(cells, values)

    def _as_asked(self, cells: pa.ChunkedArray, name: str, dtype: Any) -> pa.ChunkedArray:
        if types.is_string_dtype(dtype) or cells.null_count == len(cells):
            return cells
        try:
            return _in_place_of(cells, self._read(cells.drop_null(), dtype))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{name!r} does not fit its dtype={dtype!r} ({error})") from error

    def _read(self, cells: pa.ChunkedArray, dtype: Any) -> pd.Series:
        """What pandas makes of cells of which none is missing."""
        file = io.BytesIO()
        pa.csv.write_csv(pa.table({"cells": cells}), file)
        file.seek(0)
        marks = {"decimal": self.decimal, "thousands": self.thousands or None}
        settings = {"sep": "\t", "na_filter": False, "skip_blank_lines": False, "low_memory": False}
        return pd.read_csv(file, dtype=dtype, **marks, **settings)["cells"]


def _without(values: pa.ChunkedArray, codes: list[Any]) -> pa.ChunkedArray:
    """The values, with gaps for the codes. On a slice of text, Arrow 15's if_else goes wrong."""
    is_code = pc.is_in(values, pa.array(codes, values.type)).to_numpy()
    return values.take(pa.array(np.arange(len(values)), mask=is_code)) if is_code.any() else values


def _in_place_of(cells: pa.ChunkedArray, values: pd.Series) -> pa.ChunkedArray:
    """The values of the cells that are not missing, with gaps for the others."""
    is_missing = cells.is_null().to_numpy()
    positions = pa.array(np.cumsum(~is_missing) - 1, mask=is_missing)
    return pa.chunked_array([pa.array(values)]).take(positions)
