"""The caller's data: columns of any kind of frame, and values that are given as arguments."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing, suggestion
from mrlate._formula import Factor, Formula, Term

# Frames.

# Before pandas 3, a view shows later edits. Frames of up to so many cells are copied instead.
_COPIED_CELLS = 10**7 if int(pd.__version__.split(".")[0]) < 3 else 0
# What a column of lists or the like may raise. One that the model does not use is passed over.
UNREADABLE = TypeError, ValueError, NotImplementedError


class NotInMemory:
    """The base of a scan, by which `Frame` knows to refuse data that are read in chunks."""


class Frame:
    """A read-only view of a pandas, polars or pyarrow frame, which yields pandas columns."""

    data: Any
    index: pd.Index

    def __init__(self, data: Any, subset: Any = None) -> None:
        """``subset`` chooses rows as ``data.loc`` would, or names a column of flags."""
        self._view(data)
        if subset is not None:
            rows = self._positions(subset)
            self.data = self.data.iloc[rows] if self._labelled else self.data[rows]
            self.index = self.index[rows]

    def _positions(self, subset: Any) -> np.ndarray:
        if isinstance(subset, str) or pd.api.types.infer_dtype(np.ravel(subset)) == "boolean":
            flags = self.aligned(subset, "subset")
            if not flags.dropna().isin([0, 1]).all():
                raise InputError(f"subset={subset!r} must be a column of True and False.")
            return np.flatnonzero(flags.isin([1]))
        labels = pd.Index(subset if np.ndim(subset) else [subset])
        if not labels.is_unique or not labels.isin(self.index).all():
            raise InputError(
                "subset= takes True or False for each row, or distinct labels of the data's index. "
                "For a column of 0 and 1, write subset=column == 1."
            )
        return np.flatnonzero(self.index.isin(labels))

    def _view(self, data: Any) -> None:
        if isinstance(data, NotInMemory):
            raise InputError(
                "This needs all rows at once, and only MRLATE.from_formula can fit a scan. Read "
                "the columns that you need, or a sample of the rows or clusters, into a frame."
            )
        if isinstance(data, str | PathLike):
            raise InputError(
                "The data must be a frame, not a path. Read the file, as with pandas.read_csv; "
                "or, if it is too large for that, give MRLATE mrlate.scan(path)."
            )
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"Cannot make a frame of the data: {error}") from error
        self._labelled = isinstance(data, pd.DataFrame)
        if self._labelled:
            self.data = data.copy(deep=data.size < _COPIED_CELLS)
            self.index = data.index
            self.names = [*data.columns, *(n for n in data.index.names if n is not None)]
            return
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise InputError(
                f"The data must be a pandas, polars or pyarrow frame, not {type(data).__name__}."
            )
        self.data = frame.clone()
        self.index = pd.RangeIndex(len(frame))
        self.names = frame.columns

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.data, pd.DataFrame):
            return vars(self)
        columns = {name: self.column(name) for name in self.names}
        return {**vars(self), "data": pd.DataFrame(columns, self.index, copy=False)}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.names or name in map(str, self.names)  # A pivot names a column 1.

    @property
    def date_columns(self) -> list[str]:
        """The columns whose type is that of dates, periods or durations."""
        if not isinstance(self.data, pd.DataFrame):
            return [name for name, dtype in self.data.schema.items() if dtype.is_temporal()]
        return [
            str(name)
            for name, dtype in self.data.dtypes.items()
            if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)
        ]

    def column(self, name: str) -> pd.Series:
        """A column, or a level of the index, as it is stored."""
        if name not in self:
            raise InputError(f"The data have no column {name!r}. {self.why_absent(name)}")
        if not isinstance(self.data, pd.DataFrame):
            return _to_pandas(self.data[name]).set_axis(self.index)
        label = name if name in self.names else next(n for n in self.names if str(n) == name)
        if label not in self.data.columns:
            return pd.Series(self.index.get_level_values(label), index=self.index, name=name)
        column = self.data[label]
        if column.ndim > 1:
            raise InputError(f"The data have several columns named {name!r}. Keep one of them.")
        return _without_dictionary(column)

    def takes(self, value: Any) -> bool:
        """Whether a variable of the caller's can stand for a column."""
        return isinstance(value, pd.Series) or getattr(value, "shape", None) == (len(self),)

    def why_absent(self, name: str) -> str:
        """A sentence on why the data may lack a column."""
        head = self.data.head(30)
        rows = head.itertuples(name=None) if isinstance(head, pd.DataFrame) else head.rows()
        return why_absent(name, self.names, rows)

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
        remedy = "Make it a column of the data, or pass an array in the data's row order."
        ours, theirs = list(self.index.names), list(column.index.names)
        if any(n is not None and n in theirs and theirs.index(n) != ours.index(n) for n in ours):
            if set(ours) != set(theirs) or not len(set(ours)) == len(ours) == len(theirs):
                raise InputError(f"{what} has the index levels {theirs}, not {ours}. {remedy}")
            column = column.reorder_levels([theirs.index(name) for name in ours])
        if column.index.equals(self.index):
            return column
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
    if isinstance(values, pd.MultiIndex):
        values = values.to_frame(allow_duplicates=True)
    if isinstance(values, pd.DataFrame):
        return [_without_dictionary(column) for _, column in values.items()]
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return [_without_dictionary(pd.Series(values, dtype=values.dtype, copy=False))]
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
    name, dtype = series.name or None, series.dtype
    if dtype in (nw.Enum, nw.Categorical):
        if series.implementation.is_pyarrow():
            return _as_category(series.to_native()).rename(name)
        ordered = nw.is_ordered_categorical(series)
        order = series.cat.get_categories().to_list() if ordered else None
        return pd.Series(series.to_list(), name=name, dtype=pd.CategoricalDtype(order, ordered))
    if dtype == nw.Int128 or (dtype.is_integer() and series.null_count()):
        exact = object if dtype in (nw.Int128, nw.UInt64) else "Int64"  # Floats would merge ids.
        return pd.Series(series.to_list(), name=name, dtype=exact)
    column = pd.Series(series.to_numpy(), name=name, copy=False)
    zone = getattr(dtype, "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def _without_dictionary(column: pd.Series) -> pd.Series:
    """An Arrow dictionary as the category that it stands for."""
    if not hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column
    return _as_category(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


def _as_category(dictionary: Any) -> pd.Series:
    """Older releases of pyarrow cannot convert the unsigned codes that polars and DuckDB write."""
    import pyarrow as pa

    signed = pa.dictionary(pa.int64(), dictionary.type.value_type, dictionary.type.ordered)
    return dictionary.cast(signed).to_pandas()


def why_absent(name: str, names: list[Any], first_rows: Iterable[tuple[Any, ...]]) -> str:
    """The likely cause and its remedy, or else the nearest names."""
    headers = [str(header) for header in names]
    encoding = _true_encoding(name, headers)
    if encoding:
        return f"Their names are garbled. Read the file with encoding={encoding!r}."
    cell = re.compile(rf"""(['";,|]|\\t){re.escape(name)}(['";,|]|\\t)""")
    for number, row in enumerate(first_rows, start=1):
        if cell.search(repr(row)):
            return (
                f"That name is in row {number}, as if a title stood above the header. If so, read "
                f"the file with skiprows={number}, and one more for each blank line above it."
            )
    for header in headers:
        for separator in ";\t,| ":
            cells = [cell.strip("\"' ") for cell in header.split(separator)]
            if name in cells and len(cells) > len(headers):
                return (
                    f"The file was read with the wrong separator: {header[:60]!r} is one name. "
                    f"Read it with sep={separator!r}, and decimal=',' if it has decimal commas."
                )
    return suggestion(name, names)


def _true_encoding(name: str, headers: list[str]) -> str | None:
    """The encoding that a file should have been read with, if its headers show another."""
    if any(header.startswith(("ÿþ", "þÿ", "\ufffd\ufffd")) or "\0" in header for header in headers):
        return "utf-16"
    if f"ï»¿{name}" in headers or name.encode().decode("cp1252", "replace") in headers:
        return "utf-8-sig"
    if name.encode("cp1252", "ignore").decode(errors="replace") in headers:
        return "cp1252"
    return None


# Columns that are given as arguments.


def from_arrays(dependent: Any, exog: Any, endog: Any, instruments: Any) -> tuple[Formula, Frame]:
    """Line the arguments up, by label where they have labels, and name their columns."""
    given = {"dependent": dependent, "exog": exog, "endog": endog, "instruments": instruments}
    if dependent is None:
        raise InputError("dependent is None. Pass the outcome, or use from_formula.")
    labelled = [value for value in given.values() if isinstance(value, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else split_columns(dependent, "dependent")[0].index
    rows = Frame(pd.DataFrame(index=index))
    data: dict[str, pd.Series] = {}
    terms: dict[str, list[Term]] = {argument: [] for argument in given}
    for argument, values in given.items():
        columns = [] if values is None else split_columns(values, argument)
        for number, column in enumerate(columns):
            default = argument if len(columns) == 1 else f"{argument}.{number}"
            name = column.name if isinstance(column.name, str) else default
            has_labels = isinstance(values, pd.Series | pd.DataFrame)
            column = rows.aligned(column if has_labels else column.array, argument)
            # Columns that share a name but differ, as `d` and `1 - d` do, are kept apart.
            while name in data and not column.equals(data[name]):
                name = f"{name}.{number}"
            data[name] = column
            terms[argument].append((Factor(name),))
    outcome = tuple(dict.fromkeys(terms["dependent"]))
    controls = tuple(dict.fromkeys(terms["exog"]))
    treatment = tuple(dict.fromkeys(terms["endog"]))
    excluded = tuple(dict.fromkeys(terms["instruments"]))
    block = f" + [{_sum(treatment)} ~ {_sum(excluded)}]" if treatment or excluded else ""
    text = f"{_sum(outcome)} ~ {_sum(controls)}{block}"
    formula = Formula(text, outcome, controls, treatment, excluded, intercept=False)
    frame = pd.DataFrame({name: column.array for name, column in data.items()}, index, copy=False)
    return formula, Frame(frame)


def _sum(terms: tuple[Term, ...]) -> str:
    """Single columns as a part of a formula."""
    return " + ".join(term[0].text for term in terms) or "1"


def named_columns(given: Any, frame: Frame, argument: str) -> dict[str, Any]:
    """One or several columns, each as a name in the frame or as values, under distinct names."""
    if isinstance(given, str | pd.Series):
        columns = [given]
    elif isinstance(given, list | tuple) and all(isinstance(c, str) or np.ndim(c) for c in given):
        columns = list(given)
    elif isinstance(given, pd.DataFrame):
        columns = split_columns(given, argument)
    else:
        columns = [pd.Index(column) for column in split_columns(given, argument)]  # By position.
    names = []
    for number, column in enumerate(columns, 1):
        name = frame.aligned(column, argument).name
        default = argument if len(columns) == 1 else f"{argument}_{number}"
        names.append(default if name is None else str(name))
    if len(set(names)) < len(names):
        raise InputError(f"In {argument}=, {listing(names)} need different names. List each once.")
    return dict(zip(names, columns, strict=True))
