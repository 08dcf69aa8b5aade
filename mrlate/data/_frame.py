"""The caller's data: columns of any kind of frame, and values that are given as arguments."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing, suggestion
from mrlate._formula import Factor, Formula, Term, without_repeated_controls
from mrlate._stored._state import with_attributes
from mrlate._typing import Integers, Mask

# Frames.

# Before pandas 3, a view shows later edits. Frames of up to so many cells are copied instead.
_COPIED_CELLS = 10**7 if int(pd.__version__.split(".")[0]) < 3 else 0
# What a column of lists or the like may raise. One that the model does not use is passed over.
UNREADABLE = TypeError, ValueError, NotImplementedError
_SUBSETS = (
    "subset= takes True or False for each row, or distinct labels of the data's index. "
    "For a column of 0 and 1, write subset=column == 1."
)


class NotInMemory:
    """The base of a scan, by which `Frame` knows to refuse data that are read in chunks."""


class Frame:
    """A read-only view of a pandas, polars or pyarrow frame, which yields pandas columns.

    With a ``subset``, it yields those rows alone, in the data's order.
    """

    data: Any
    index: pd.Index
    _data_index: pd.Index
    _chosen: Integers | None = None  # A subset's positions in the data, in the caller's order.

    def __init__(self, data: Any, subset: Any = None) -> None:
        """``subset`` chooses rows as ``data.loc`` would, or names a column of flags."""
        self._view(data)
        if subset is not None:
            self._data_index, self._chosen = self.index, self._positions(subset)
            self.index = self.index[self._in_subset]

    def _positions(self, subset: Any) -> Integers:
        subset, positions = self._evaluated(subset), np.arange(len(self))
        if isinstance(subset, tuple) and len(subset) == 1 and np.ndim(subset[0]) == 1:
            chosen = np.asarray(subset[0])  # From np.where, which gives positions.
            if np.isin(chosen, positions).all() and chosen.dtype.kind in "iu":
                return np.unique(chosen)
            raise InputError(_SUBSETS)
        if isinstance(subset, str) or _are_flags(subset):
            flags = self.aligned(subset, "subset")
            if not flags.dropna().isin([0, 1]).all():
                raise InputError(f"subset={subset!r} must be a column of True and False.")
            return np.flatnonzero(flags.isin([1]))
        try:
            if isinstance(subset, slice) and not self._labelled:
                return positions[subset]
            if not isinstance(subset, slice):
                subset = pd.Index(subset if pd.api.types.is_list_like(subset) else [subset])
            chosen = pd.Series(positions, self.index).loc[subset]
        except (KeyError, *UNREADABLE) as error:
            raise InputError(_SUBSETS) from error
        if not chosen.is_unique:
            raise InputError(_SUBSETS)
        return chosen.to_numpy()

    def _evaluated(self, subset: Any) -> Any:
        """What a function of the data gives, or an expression such as ``pl.col("x") > 0``."""
        is_expression = type(subset).__name__ in ("Expr", "Expression")
        if not (is_expression or callable(subset)):
            return subset
        data = self.data if self._labelled else self.data.to_native()
        try:
            if not is_expression:
                return subset(data)
            if self._labelled:
                return data.assign(_subset=subset)["_subset"]
            return data.select(subset).to_series()
        except Exception as error:  # It is the caller's code.
            cause = str(error).partition("\n")[0]
            raise InputError(f"Cannot evaluate subset= on the data: {cause}") from error

    @property
    def whole(self) -> "Frame":
        """The frame without its subset."""
        if self._chosen is None:
            return self
        return with_attributes(Frame, vars(self) | {"index": self._data_index, "_chosen": None})

    @property
    def _in_subset(self) -> Mask:
        rows = np.zeros(len(self._data_index), dtype=bool)
        rows[self._chosen] = True
        return rows

    def cut(self, values: Any) -> Any:
        """Of an array or Series on all rows of the data, the part on this frame's."""
        return values if self._chosen is None else values[self._in_subset]

    def spread(self, rows: Mask) -> Mask:
        """A mask of this frame's rows, as one of all rows of the data."""
        if self._chosen is None:
            return rows
        spread = self._in_subset
        spread[spread.copy()] = rows
        return spread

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
        whole = self.whole
        columns = {name: whole.column(name) for name in self.names}
        return {**vars(self), "data": pd.DataFrame(columns, whole.index, copy=False)}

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
        if self._chosen is not None:
            return self.cut(self.whole.column(name))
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
        shapes = (len(self),), (len(self.whole),)
        return isinstance(value, pd.Series) or getattr(value, "shape", None) in shapes

    def why_absent(self, name: str) -> str:
        head = self.data.head(30)
        rows = head.itertuples(name=None) if isinstance(head, pd.DataFrame) else head.rows()
        return why_absent(name, self.names, rows)

    def aligned(
        self, values: Any, what: str, in_use: Callable[[], Mask] | None = None
    ) -> pd.Series:
        """One value per row, in the frame's order: by name, by label or by position.

        They may be given for all rows of the data, for the subset, or for the rows that ``in_use``
        finds. Each other row then gets a neighbour's value, which is never read.
        """
        if isinstance(values, str):
            return self.column(values)
        if isinstance(values, pd.Series | pd.DataFrame):
            return self._by_label(one_column(values, what), what, in_use)
        return self._by_position(one_column(values, what), what, in_use)

    def _by_position(
        self, column: pd.Series, what: str, in_use: Callable[[], Mask] | None
    ) -> pd.Series:
        chosen = self._chosen
        is_reordered = chosen is not None and bool((np.diff(chosen) < 0).any())
        if len(column) == len(self):  # As in statsmodels, they follow the subset's own order.
            in_order = column if chosen is None else column.iloc[np.argsort(chosen)]
            return in_order.set_axis(self.index)
        if len(column) == len(self.whole):
            return self.cut(column).set_axis(self.index)
        rows = in_use() if in_use and not is_reordered else None
        if rows is not None and len(column) == rows.sum():
            return self._filled_out(column, rows)
        counts = f"the data have {counted(len(self.whole), 'row')}"
        counts += "" if chosen is None else f", and the subset {len(self):,}"
        counts += "" if rows is None or rows.all() else f", of which {rows.sum():,} are in use"
        raise InputError(
            f"{what} has {counted(len(column), 'value')}, but {counts}. Give one value for each "
            "row, dropped or not."
        )

    def _filled_out(self, column: pd.Series, rows: Mask) -> pd.Series:
        return column.iloc[np.maximum(np.cumsum(rows) - 1, 0)].set_axis(self.index)

    def _by_label(
        self, column: pd.Series, what: str, in_use: Callable[[], Mask] | None
    ) -> pd.Series:
        remedy = "Make it a column of the data, or pass an array in the data's row order."
        ours, theirs = list(self.index.names), list(column.index.names)
        if any(n is not None and n in theirs and theirs.index(n) != ours.index(n) for n in ours):
            if set(ours) != set(theirs) or not len(set(ours)) == len(ours) == len(theirs):
                raise InputError(f"{what} has the index levels {theirs}, not {ours}. {remedy}")
            column = column.reorder_levels([theirs.index(name) for name in ours])
        if column.index.equals(self.index):
            return column
        if column.index.equals(self.whole.index):
            return self.cut(column)
        if not (self._labelled and column.index.is_unique and self.index.is_unique):
            if in_use and column.index.equals(self.index[rows := in_use()]):
                return self._filled_out(column, rows)
            raise InputError(
                f"{what} has another index than the data, whose labels are repeated or absent, "
                f"so its rows cannot be matched. {remedy}"
            )
        same_shape = column.index.nlevels == self.index.nlevels
        positions = column.index.get_indexer(self.index) if same_shape else np.full(len(self), -1)
        absent = positions < 0
        if absent.any() and in_use:
            rows = in_use()
            absent &= rows
            if not absent.any():
                return self._filled_out(column.iloc[positions[rows]], rows)
        if absent.any():
            labels = listing(self.index[absent], 3)
            raise InputError(f"{what} has no value for the rows labelled {labels}. {remedy}")
        return column.iloc[positions].set_axis(self.index)


def _are_flags(subset: Any) -> bool:
    if not pd.api.types.is_list_like(subset) and not hasattr(subset, "__array__"):
        return False
    return pd.api.types.infer_dtype(np.ravel(subset)) == "boolean"


def one_column(values: Any, what: str) -> pd.Series:
    columns = split_columns(values, what)
    if len(columns) != 1:
        raise InputError(f"{what} must be one column, not {len(columns)}.")
    return columns[0]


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
        convert = _as_category if series.implementation.is_pyarrow() else _polars_category
        return convert(series.to_native()).rename(name)
    if dtype == nw.String and "pyarrow" in sys.modules:  # It makes no Python object for each row.
        return pd.Series(
            pd.array(series.to_arrow().cast("large_string"), "string[pyarrow]"), name=name
        )
    if dtype == nw.Int128 or (dtype.is_integer() and series.null_count()):
        exact = object if dtype in (nw.Int128, nw.UInt64) else "Int64"  # Floats would merge ids.
        return pd.Series(series.to_list(), name=name, dtype=exact)
    column = pd.Series(series.to_numpy(), name=name, copy=False)
    zone = getattr(dtype, "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def _polars_category(series: Any) -> pd.Series:
    """From its codes, which may be shared with other columns. Only an Enum has an order."""
    codes = series.to_physical().cast(int).fill_null(-1).to_numpy()
    if type(series.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical.from_codes(codes, series.dtype.categories.to_list(), True))
    present = series.unique().drop_nulls()
    present = present.gather(present.cast(str).arg_sort())
    places = np.full(codes.max(initial=0) + 2, -1)
    places[present.to_physical().to_numpy()] = np.arange(len(present))
    return pd.Series(pd.Categorical.from_codes(places[codes], present.to_list()))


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
    outcome, controls, treatment, excluded = (tuple(dict.fromkeys(each)) for each in terms.values())
    block = f" + [{_sum(treatment)} ~ {_sum(excluded)}]" if treatment or excluded else ""
    text = f"{_sum(outcome)} ~ {_sum(controls)}{block}"
    formula = Formula(text, outcome, controls, treatment, excluded, intercept=False)
    frame = pd.DataFrame({name: column.array for name, column in data.items()}, index, copy=False)
    return without_repeated_controls(formula), Frame(frame)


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
