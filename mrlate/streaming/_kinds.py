"""Give a column one type in every chunk."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrlate._errors import InputError, plain
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _types
from mrlate.data._coding import MAX_COLUMNS
from mrlate.streaming._checksum import Checksum
from mrlate.streaming._chunks import Chunk
from mrlate.streaming._positions import positions_among

_NUMBERS = {"bool", "integer", "long", "float"}
_OF_DTYPE = {"b": "bool", "i": "integer", "u": "integer", "f": "float", "M": "time", "m": "time"}
_OF_OBJECTS = {"string": "text", "bytes": "text", "integer": "integer"}
_OF_OBJECTS |= {"date": "time", "period": "time"}
_OF_OBJECTS |= dict.fromkeys(("floating", "mixed-integer-float", "decimal", "boolean"), "float")


@dataclass(frozen=True)
class Kind:
    """The ways in which a column is stored.

    Attributes
    ----------
    origins : dict
        Each kind of value, with a chunk that has it. ``"digits"`` is text that reads as numbers.
    dtypes : dict
        Its keys are the types of the chunks with some value, and ``blanks`` of those with none.
    """

    origins: dict[str, str]
    dtypes: dict[Any, None]
    blanks: dict[Any, None]

    @classmethod
    def of(cls, column: pd.Series, origin: str) -> "Kind":
        """In one chunk."""
        if pd.isna(column.iloc[0]) is True and column.isna().all():
            return cls({}, {}, {column.dtype: None})
        values = column
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = column.cat.codes.unique()
            values = column.cat.categories[codes[codes >= 0]].to_series()
        return cls({_kind_of(values): origin}, {column.dtype: None}, {})

    def __add__(self, other: "Kind") -> "Kind":
        origins = other.origins | self.origins
        return Kind(origins, self.dtypes | other.dtypes, self.blanks | other.blanks)

    @property
    def has_two_precisions(self) -> bool:
        """Whether it is float32 in some chunks only."""
        sizes = {dtype.itemsize for dtype in self.dtypes if dtype.kind == "f"}
        is_float = all(dtype.kind == "f" for dtype in self.dtypes)
        return 4 in sizes and (len(sizes) > 1 or not is_float)

    def loses_order(self, common: Any) -> bool:
        """Whether it is an ordered category in some chunk, but not in its ``common`` type."""
        is_ordered = any(getattr(dtype, "ordered", False) for dtype in self.dtypes)
        is_numeric = isinstance(common, str) and common in ("float", "integer", "long")
        return is_ordered and not is_numeric and not getattr(common, "ordered", False)

    def common(self, name: str, is_guessed: bool) -> Any:
        """The type that all chunks are to have; None if they are alike enough as they are.

        If the types ``is_guessed`` from text, one cell that is no number makes it all text.
        """
        kinds, dtypes = set(self.origins), list(self.dtypes)
        categories = [d for d in dtypes if isinstance(d, pd.CategoricalDtype)]
        if "time" in kinds and len(kinds) > 1:
            other = next(kind for kind in self.origins if kind != "time")
            raise InputError(
                f"{name!r} holds dates in {self.origins['time']}, but not in "
                f"{self.origins[other]}. Give it one type, as by scanning a polars or DuckDB query "
                "that converts it."
            )
        are_numbers = {dtype.categories.dtype.kind in "biuf" for dtype in categories}
        if len(categories) == len(dtypes) and len(are_numbers) == 1:
            return _merged(categories) if len(dtypes) > 1 or self.blanks else None
        is_unsigned = {dtype.kind == "u" and dtype.itemsize == 8 for dtype in dtypes}
        if "long" in kinds and kinds <= _NUMBERS and len(is_unsigned) > 1:
            return "long"  # Joined, int64 and uint64 would become floats.
        numeric_blanks = all(dtype.kind in "biuf" for dtype in self.blanks)
        if kinds <= _NUMBERS and numeric_blanks and not categories:
            if kinds <= {"integer", "long"} or len(kinds) == 1:
                return None
        elif not (_mixes(kinds) or self.blanks or categories):
            return None
        if kinds == {"time"} or (kinds == {"other"} and len(dtypes) == 1):
            return next(dtype for dtype in dtypes if dtype not in categories)
        if kinds & {"text", "other"} or kinds == {"digits"} or (is_guessed and "digits" in kinds):
            return "text"
        return "float" if kinds & {"float", "bool"} and "long" not in kinds else "integer"


def _mixes(kinds: set[str]) -> bool:
    return bool(kinds & _NUMBERS and kinds & {"text", "digits"})


def _kind_of(values: pd.Series) -> str:
    kind = _OF_DTYPE.get(values.dtype.kind) or _OF_OBJECTS.get(infer_dtype(values), "other")
    if kind == "integer":
        whole = values.dropna() if values.dtype == object else values
        return "long" if max(-int(whole.min()), whole.max()) > 2**53 else kind
    if kind != "text":
        return kind
    for some in values.iloc[:20], values:
        labels = pd.Series(_types.factorize(some)[1], dtype=object)
        numbers = pd.to_numeric(labels, errors="coerce")
        if numbers.isna().any():
            return "text"
    # As numbers, "042" and "0042" would be one code, and so might two ids of twenty digits.
    is_rounded = numbers.dtype == float and (numbers.abs() > 2**53).any()
    return "text" if is_rounded or not numbers.is_unique else "digits"


def _merged(dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype | str:
    """One category with all the levels. It is ordered if the chunks' orders leave only one."""
    lists = [dtype.categories.tolist() for dtype in dtypes]
    levels = list(dict.fromkeys(chain.from_iterable(lists)))
    order = _only_order(lists) if all(dtype.ordered for dtype in dtypes) else None
    if order is not None:
        return pd.CategoricalDtype(pd.Index(order, tupleize_cols=False), True)
    if len(levels) > MAX_COLUMNS:  # These are ids, and each chunk would carry them all.
        return "labels"
    whole = [each for each in lists if len(each) == len(levels)]
    order = min(whole, key=str) if whole else _types.sorted_labels(levels)
    return pd.CategoricalDtype(pd.Index(order, tupleize_cols=False))


def _only_order(lists: list[list[Any]]) -> list[Any] | None:
    """The one order of all levels that agrees with each list; None if there are several or none."""
    levels = set(chain.from_iterable(lists))
    numbers = [level for level in levels if isinstance(level, int | float)]
    if len(numbers) < len(levels):  # Among labels, they are the codes that have none.
        lists = [*lists, sorted(numbers)]
    sorter: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(levels, ()))
    steps = set(chain.from_iterable(map(pairwise, lists)))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        order = list(sorter.static_order())
    except CycleError:
        return None
    return order if steps.issuperset(pairwise(order)) else None


def about_precision(name: str, labels: pd.Index) -> Iterator[WarningText]:
    """The warning that some of a column's distinct labels are others, rounded to float32."""
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), float)
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32).astype(float)
    is_split = (rounded != numbers) & np.isin(rounded, numbers)
    if is_split.any():
        yield WarningText(
            "two-precisions",
            InputWarning,
            f"{name!r} is stored as float32 in some parts of the source only, so "
            f"{plain(numbers[is_split][0])} and {plain(rounded[is_split][0])} were kept apart. "
            f"If they are one, give it one type, as with {name}.astype('float32') in the formula "
            "or in a query.",
        )


def unified(types: Mapping[str, Any], exact: bool, chunk: Chunk) -> Chunk:
    """The chunk with its columns in their common types, and with its checksum."""
    frame = chunk.value
    if types:
        columns = {name: _cast(frame[name], common) for name, common in types.items()}
        frame = pd.DataFrame({**frame, **columns}, copy=False)
    return chunk._replace(value=frame, checksum=Checksum.of(frame, exact))


def _cast(column: pd.Series, common: Any) -> pd.Series:
    if column.isna().all():
        blank = {
            "text": "string",
            "labels": object,
            "long": object,
            "float": float,
            "integer": "Int64",
        }
        return pd.Series(None, column.index, blank[common] if isinstance(common, str) else common)
    if isinstance(common, pd.CategoricalDtype):
        places = positions_among(common.categories, column.cat.categories)
        codes = np.append(places, -1)[column.cat.codes]
        return pd.Series(pd.Categorical.from_codes(codes, dtype=common), column.index)
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not isinstance(common, str):
        return column.astype(common) if is_category else column
    if common == "labels":
        return column.cat.as_unordered()
    if common == "long":
        return column.astype(object)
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
