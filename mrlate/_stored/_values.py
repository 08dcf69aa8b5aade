"""The values of numpy and pandas, taken apart and put together through their public interfaces.

Their own pickles name internals, which differ between versions.
"""

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

Parts = tuple[Any, ...]


def take_apart(value: Any) -> Parts | None:
    """A value's kind, then the arguments of that kind's builder; None if it has no such form."""
    if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
        return _array_parts(value)
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if isinstance(value, pd.DataFrame):
        return "frame", [_values(column) for _, column in value.items()], value.index, value.columns
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _extension_parts(value)
    return _label_parts(value)


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _array_parts(array: np.ndarray) -> Parts | None:
    if array.dtype.kind == "O":
        return "objects", array.ravel().tolist(), array.shape
    if array.dtype.kind not in "biufcmMSU":
        return None
    order: Any = "F" if array.flags.f_contiguous else "C"
    return "array", array.tobytes(order), array.dtype.str, array.shape, order


def _index_parts(index: pd.Index) -> Parts:
    if isinstance(index, pd.RangeIndex):
        return "range index", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi-index", list(index.levels), list(index.codes), list(index.names)
    timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return "index", _values(index), index.name, index.freq if timed else None


def _extension_parts(array: Any) -> Parts:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories", array.codes, array.categories, array.ordered
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "times", array.tz_convert(None).to_numpy(), _zone(dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", array.asi8, array.freq
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", array.left, array.right, array.closed
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", array.to_dense(), dtype.fill_value
    if dtype.name.startswith("dictionary"):  # Older pyarrow gives numpy no unsigned codes.
        return "nullable", array.__arrow_array__().to_pylist(), dtype.name
    items = array.to_numpy(dtype=object, na_value=None).tolist()
    return ("text", items) if dtype.name == "str" else ("nullable", items, dtype.name)


def _label_parts(value: Any) -> Parts | None:
    """One cell of a column, or one label of an index."""
    if value is pd.NA or value is pd.NaT:
        return ("NA",) if value is pd.NA else ("NaT",)
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return "item", _values(pd.Index([value]))
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.offsets.BaseOffset):
        # By class, since pandas has renamed the frequencies. A calendar is made from the rest.
        options = {name: option for name, option in value.kwds.items() if name != "calendar"}
        return "offset", type(value).__name__, value.n, options
    if type(value) is datetime.date:
        return "date", value.toordinal()
    if type(value) is datetime.timedelta:
        return "duration", value.days, value.seconds, value.microseconds
    if type(value) is datetime.timezone:
        return "time zone", value.utcoffset(None)
    return None


def _zone(zone: datetime.tzinfo) -> Any:
    """A time zone's name, which serves both pytz and zoneinfo; else the zone itself."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def _array(data: bytes, dtype: str, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, data, order=order).copy(order)


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name, copy=False)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, names
    return frame


def _index(values: Any, name: Any, freq: Any) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        with suppress(ValueError):  # Versions of pandas differ on a day that changes the clocks.
            index.freq = freq
    return index


def _text(items: list[str | None]) -> Any:
    """Text in the type that this pandas gives it: ``str`` from version 3, and object before."""
    return _values(pd.Series(["", *(np.nan if item is None else item for item in items)]))[1:]


def _nullable(items: list[Any], dtype: str) -> Any:
    try:
        return pd.array(items, dtype)
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        # As without pyarrow, or with a type whose name this pandas cannot read.
        nearest = "UInt64" if dtype.startswith("uint") else None
        return _values(_series(pd.array(_objects(items, (len(items),)), nearest)))


def _item(values: Any) -> Any:
    return pd.Index(values)[0]


# A kind keeps its name and its arguments for ever.
BUILDERS: dict[str, Callable[..., Any]] = {
    "array": _array,
    "objects": _objects,
    "scalar": lambda array: array[()],
    "frame": _frame,
    "series": _series,
    "index": _index,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categories": pd.Categorical.from_codes,
    "times": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array,
    "periods": lambda ordinals, freq: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(freq)),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "sparse": lambda dense, fill: pd.arrays.SparseArray(dense, fill_value=fill),
    "text": _text,
    "nullable": _nullable,
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "item": _item,
    "interval": pd.Interval,
    "offset": lambda name, count, options: getattr(pd.offsets, name)(count, **options),
    "date": datetime.date.fromordinal,
    "duration": datetime.timedelta,
    "time zone": datetime.timezone,
}
