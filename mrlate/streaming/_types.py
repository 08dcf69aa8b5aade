"""Give a column one type in every chunk, or say why it has none."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mrlate._errors import InputError
from mrlate.streaming._chunks import Chunk, First

# For each column, the kinds of value and the dtypes that it has, each with a chunk where it does.
Types = dict[str, dict[tuple[str, Any], First]]

_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal", "boolean"
_KINDS = dict.fromkeys(_NUMBERS, "numbers") | dict.fromkeys(("datetime64", "date"), "dates")
_KINDS |= dict.fromkeys(("string", "bytes", "mixed", "mixed-integer"), "text")


def types_of(chunk: Chunk) -> Types:
    """Those of one chunk. A column without any value there has no kind."""
    types = {}
    for name, column in chunk.value.items():
        values = column.cat.categories if _is_category(column.dtype) else column
        kind = "" if _is_blank(column) else infer_dtype(values)
        if getattr(column.dtype, "ordered", False) and kind:
            kind = "ordered labels"  # Where Stata has no label for a code, the number is one.
        types[name] = {(_KINDS.get(kind, kind), column.dtype): First(chunk.origin)}
    return types


def common_types(types: Types) -> dict[str, Any]:
    """The dtype for each column that has several. Categories may keep their own levels."""
    return {name: _common(name, found) for name, found in types.items() if len(found) > 1}


def _common(name: str, found: Mapping[tuple[str, Any], First]) -> Any:
    origins = {kind: origin.value for (kind, _), origin in found.items() if kind}
    if len(origins) > 1:
        (first, here), (second, there), *_ = origins.items()
        raise InputError(
            f"{name!r} holds {first} in {here}, but {second} in {there}. Give it one type: for CSV "
            f"files with dtype={{{name!r}: str}}, or with na_values= if that text means missing; "
            "for Stata's labels with convert_categoricals=False; or else in a query that you scan."
        )
    dtypes = [dtype for kind, dtype in found if kind] or [np.dtype(float)]
    if "ordered labels" in origins:
        return _widest(name, {dtype: found[kind, dtype].value for kind, dtype in found if kind})
    if all(map(_is_category, dtypes)):
        return "category"
    dtypes = [dtype.categories.dtype if _is_category(dtype) else dtype for dtype in dtypes]
    if "numbers" not in origins:
        return dtypes[0] if len(set(dtypes)) == 1 or "dates" in origins else np.dtype(object)
    common = np.result_type(*(getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes))
    if common.kind == "f" and all(dtype.kind in "iu" for dtype in dtypes):
        return np.dtype(object)  # As floats, int64 and uint64 would lose digits.
    has_gaps = any(not (kind and isinstance(dtype, np.dtype)) for kind, dtype in found)
    return pd.array(np.empty(0, common)).dtype if has_gaps and common.kind in "biu" else common


def _widest(name: str, origins: Mapping[pd.CategoricalDtype, str]) -> pd.CategoricalDtype:
    """The ordered category that has the levels of all the others, in their order."""
    widest = max(origins, key=lambda dtype: len(dtype.categories))
    for dtype, origin in origins.items():
        places = widest.categories.get_indexer(dtype.categories)
        if (np.diff(places, prepend=-1) <= 0).any():
            raise InputError(
                f"{name!r} has other labels, or another order of them, in {origin} than in "
                f"{origins[widest]}. If these are Stata's, and a code means the same everywhere, "
                "give convert_categoricals=False. If not, store the column as text."
            )
    return widest


def with_types(dtypes: Mapping[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    """A chunk with its columns in their `common_types`."""
    columns = dict(frame.items())
    for name, dtype in dtypes.items():
        if _is_blank(frame[name]):  # As objects, they would be taken for numbers.
            columns[name] = pd.Series(None, frame.index, "string" if dtype == "object" else dtype)
        else:
            columns[name] = frame[name].astype(dtype)
    return pd.DataFrame(columns, copy=False)


def partly_float32(types: Types) -> list[str]:
    """The columns that are float32 in some chunks only."""
    singles = {name: {dtype == np.float32 for kind, dtype in types[name] if kind} for name in types}
    return [name for name, found in singles.items() if len(found) > 1]


def _is_category(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype)


def _is_blank(column: pd.Series) -> bool:
    return pd.isna(column.iloc[0]) is True and bool(column.isna().all())
