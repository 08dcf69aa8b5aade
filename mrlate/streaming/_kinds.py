"""Give a column one type in every chunk, and each chunk a checksum by which a change is seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrlate._errors import InputError
from mrlate.data import _types
from mrlate.streaming._chunks import Chunk

_NUMBERS = {"bool", "integer", "long", "float"}
_OF_DTYPE = {"b": "bool", "i": "integer", "u": "integer", "f": "float", "M": "time", "m": "time"}
_OF_OBJECTS = {"string": "text", "bytes": "text", "integer": "integer", "date": "time"}
_OF_OBJECTS |= dict.fromkeys(("floating", "mixed-integer-float", "decimal", "boolean"), "float")
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Kind:
    """The ways in which a column is stored.

    Attributes
    ----------
    origins : dict
        Each kind of value, with a chunk that has it. ``"digits"`` is text that reads as numbers.
    dtypes : tuple
        Of the chunks with some value, and ``blanks`` of those with none.
    """

    origins: dict[str, str]
    dtypes: tuple[Any, ...]
    blanks: tuple[Any, ...] = ()

    @classmethod
    def of(cls, column: pd.Series, origin: str) -> "Kind":
        """In one chunk."""
        if pd.isna(column.iloc[0]) is True and column.isna().all():
            return cls({}, (), (column.dtype,))
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.categories.to_series() if is_category else column
        return cls({_kind_of(values): origin}, (column.dtype,))

    def __add__(self, other: "Kind") -> "Kind":
        dtypes = _distinct(self.dtypes + other.dtypes)
        blanks = _distinct(self.blanks + other.blanks)
        return Kind(other.origins | self.origins, dtypes, blanks)

    def common(self, name: str) -> Any:
        """The type that all chunks are to have; None if they are alike enough as they are."""
        kinds, dtypes = set(self.origins), self.dtypes
        categories = [d for d in dtypes if isinstance(d, pd.CategoricalDtype)]
        if "time" in kinds and len(kinds) > 1:
            other = next(kind for kind in self.origins if kind != "time")
            raise InputError(
                f"{name!r} holds dates in {self.origins['time']}, but not in "
                f"{self.origins[other]}. Give it one type, as by scanning a polars or DuckDB query "
                "that converts it."
            )
        if categories and len(categories) == len(dtypes) and not _mixes(kinds):
            return _merged(categories) if len(dtypes) > 1 or self.blanks else None
        numeric_blanks = all(dtype.kind in "biuf" for dtype in self.blanks)
        if kinds <= _NUMBERS and numeric_blanks and not categories:
            if kinds <= {"integer", "long"} or len(kinds) == 1:
                return None
        elif not (_mixes(kinds) or self.blanks or categories):
            return None
        if kinds & {"text", "other"} or kinds == {"digits"}:
            return "text"
        if kinds == {"time"}:
            return dtypes[0]
        return "float" if kinds & {"float", "bool"} and "long" not in kinds else "integer"


def _mixes(kinds: set[str]) -> bool:
    return bool(kinds & _NUMBERS and kinds & {"text", "digits"})


def _distinct(dtypes: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(dtype for n, dtype in enumerate(dtypes) if dtype not in dtypes[:n])


def _kind_of(values: pd.Series) -> str:
    kind = _OF_DTYPE.get(values.dtype.kind) or _OF_OBJECTS.get(infer_dtype(values), "other")
    if kind == "integer":
        return "long" if max(-int(values.min()), values.max()) > 2**53 else kind
    if kind != "text":
        return kind
    for some in values.iloc[:20], values:
        labels = pd.Series(_types.factorize(some)[1], dtype=object)
        if pd.to_numeric(labels, errors="coerce").isna().any():
            return "text"
    return "digits"


def _merged(dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """One category with all the levels, in an order that each has if there is one."""
    lists = [list(dtype.categories) for dtype in dtypes]
    lists.sort(key=lambda levels: (-len(levels), str(levels)))
    levels = list(dict.fromkeys(chain.from_iterable(lists)))
    ordered = all(dtype.ordered for dtype in dtypes)
    keeps_order = ordered or len(levels) == len(lists[0])
    order = levels if keeps_order else _types.sorted_labels(levels)
    return pd.CategoricalDtype(pd.Index(order, tupleize_cols=False), ordered)


def unified(types: Mapping[str, Any], chunk: Chunk) -> Chunk:
    """The chunk with its columns in their common types, and with its checksum."""
    frame = chunk.value
    if types:
        frame = frame.assign(**{name: _cast(frame[name], common) for name, common in types.items()})
    return chunk._replace(value=frame, checksum=_checksum(frame))


def _cast(column: pd.Series, common: Any) -> pd.Series:
    if column.isna().all():
        dtype = {"text": "string", "float": float, "integer": "Int64"}.get(str(common), common)
        return pd.Series(None, column.index, dtype)
    if isinstance(common, pd.CategoricalDtype):
        return column.cat.set_categories(common.categories, ordered=common.ordered)
    if not isinstance(common, str):
        return column
    if column.dtype.kind in {"float": "f", "integer": "iu", "text": ""}[common]:
        return column
    codes, labels = _types.factorize(column)
    if common == "text":
        values = pd.array([n if isinstance(n, str) else _spelt(n) for n in labels], "string")
    else:
        numbers = [pd.to_numeric(n) if isinstance(n, str | bytes) else n for n in labels]
        whole = common == "integer" and all(float(number).is_integer() for number in numbers)
        values = pd.array([*map(int if whole else float, numbers)])
    return pd.Series(values.take(codes, allow_fill=True), column.index)


def _spelt(label: Any) -> str:
    return _types.text_of(_types.readable(label))


def _checksum(frame: pd.DataFrame) -> int:
    hashes = np.zeros(len(frame), np.uint64)
    for _, column in frame.items():
        if column.dtype.kind in "biuf":
            plain = isinstance(column.dtype, np.dtype)
            numbers = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
            hashes += numbers.view(np.uint64)
        else:
            codes, labels = _types.factorize(column)
            of_labels = pd.util.hash_array(np.array([*map(str, labels)], object), categorize=False)
            hashes += np.append(of_labels, np.array(np.nan).view(np.uint64))[codes]
        hashes *= _ODD
        hashes ^= hashes >> np.uint64(29)
    return int(hashes.sum())
