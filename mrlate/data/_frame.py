"""The caller's data: look up columns in any kind of frame, and line other values up with it."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing, suggestion


class Frame:
    """A read-only view of a pandas, polars or pyarrow frame, which yields pandas columns."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"Cannot make a frame of the data: {error}") from error
        self._labelled = isinstance(data, pd.DataFrame)
        if self._labelled:
            self.data, self.index = data.copy(deep=False), data.index
            self.names = [*data.columns, *(n for n in data.index.names if n is not None)]
            return
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise InputError(
                f"The data must be a pandas, polars or pyarrow frame, not {type(data).__name__}."
            )
        self.data, self.index, self.names = frame, pd.RangeIndex(len(frame)), frame.columns

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.data, pd.DataFrame):
            return vars(self)
        columns = {name: self.column(name) for name in self.names}
        return {**vars(self), "data": pd.DataFrame(columns, self.index, copy=False)}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def column(self, name: str) -> pd.Series:
        """A column, or a level of the index, as it is stored."""
        if name not in self:
            raise InputError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if not isinstance(self.data, pd.DataFrame):
            return _to_pandas(self.data[name])
        if name not in self.data.columns:
            return pd.Series(self.index.get_level_values(name), index=self.index, name=name)
        column = self.data[name]
        if column.ndim > 1:
            raise InputError(f"The data have several columns named {name!r}. Keep one of them.")
        return column

    def aligned(self, values: Any, what: str) -> pd.Series:
        """One value per row, in the frame's order: by name, by label or by position."""
        if isinstance(values, str):
            return self.column(values)
        columns = split_columns(values, what)
        if len(columns) != 1:
            raise InputError(f"{what} must be one column, not {len(columns)}.")
        column = columns[0]
        if isinstance(values, pd.Series | pd.DataFrame):
            return self._by_label(column, what)
        if len(column) != len(self):
            raise InputError(
                f"{what} has {counted(len(column), 'value')}, but the data have "
                f"{counted(len(self), 'row')}. Give one value for each row, dropped or not."
            )
        return column.set_axis(self.index)

    def _by_label(self, column: pd.Series, what: str) -> pd.Series:
        if column.index.equals(self.index):
            return column
        remedy = "Make it a column of the data, or pass an array in the data's row order."
        if not (self._labelled and column.index.is_unique and self.index.is_unique):
            raise InputError(
                f"{what} has another index than the data, whose labels are repeated or absent, "
                f"so its rows cannot be matched. {remedy}"
            )
        same_shape = column.index.nlevels == self.index.nlevels
        positions = column.index.get_indexer(self.index) if same_shape else np.full(len(self), -1)
        if (positions < 0).any():
            absent = listing(self.index[positions < 0], 3)
            raise InputError(f"{what} has no value for the rows labelled {absent}. {remedy}")
        return column.iloc[positions].set_axis(self.index)


def split_columns(values: Any, what: str) -> list[pd.Series]:
    """The columns of a Series, frame, array or list from any library."""
    if isinstance(values, pd.Series):
        return [values]
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return [pd.Series(values)]
    native = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(native, nw.Series):
        return [_to_pandas(native)]
    if isinstance(native, nw.DataFrame):
        return [_to_pandas(native[name]) for name in native.columns]
    array = np.asanyarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim not in (1, 2):
        raise InputError(f"{what} must have one value for each row of the data.")
    return [pd.Series(column, copy=False) for column in np.atleast_2d(array.T)]


def _to_pandas(series: nw.Series) -> pd.Series:
    name = series.name or None
    if isinstance(series.dtype, nw.Enum):
        ordered = pd.CategoricalDtype(list(series.dtype.categories), ordered=True)
        return pd.Series(series.to_list(), name=name, dtype=ordered)
    if series.dtype == nw.Categorical:
        return pd.Series(series.to_list(), name=name, dtype="category")
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), name=name, dtype="Int64")  # Floats would merge long ids.
    return pd.Series(series.to_numpy(), name=name, copy=False)
