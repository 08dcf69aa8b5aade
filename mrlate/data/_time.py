"""What a frame shows of its rows' order in time, on which lags and kernel errors rely."""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrlate._typing import Integers, Mask
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.data import _types
from mrlate.data._frame import UNREADABLE, Frame

_TIME_NAME = re.compile(r"(.*[_ .])?(f?year|yr|date|period|wave)|t|time|round")
# From the coarsest to the finest, with the last value before each starts again.
_CYCLES = {"quarter": 4, "qtr": 4, "month": 12, "week": 53, "day": 31, "hour": 24}
_SORTABLE_DATE = re.compile(r"\d{4}(-\d\d(-\d\d.*)?|-?[Qq][1-4])")
_KEY_COLUMNS = 50  # Identifiers come first, so only so many columns are searched for them.
_FEWEST_ROWS = 30  # In fewer, two columns may tell the rows apart by chance.
_FEWEST_UNITS = 10


class Clock(NamedTuple):
    """A column of times, and each row's rank (n,) by it. Ties share one; -1 is for missing."""

    name: str
    ranks: Integers


def clocks_of(frame: Frame) -> list[Clock]:
    """The columns and index levels that hold dates, or are named as times are.

    Any month, or other part of a year, breaks their ties.
    """
    times, cycles = {}, {}
    for name, column in _columns(frame):
        lowered = name.lower()
        is_named = lowered in _CYCLES or _TIME_NAME.fullmatch(lowered)
        is_count = column.dtype.kind in "iuf" and is_named and _highest(column) > 1
        if is_count and _highest(column) <= _CYCLES.get(lowered, 0):
            cycles[lowered] = _ranks(column)
        elif is_count or _holds_dates(column) or (is_named and _is_ordered(column)):
            times[name] = _ranks(column)
    clocks = []
    for name, ranks in times.items():
        missing = ranks < 0
        for part in (cycles[cycle] for cycle in _CYCLES if cycle in cycles):
            ranks = _ranks(pd.Series(ranks * (part.max() + 2) + part))
        if ranks.max() > 0 and not missing.all():
            clocks.append(Clock(name, np.where(missing, -1, ranks)))
    return clocks


def disorder_without_clock(frame: Frame) -> str:
    """Why rows that have no clock do not seem to be one series in order; empty if they do."""
    index = frame.index
    if index.nlevels > 1 or not index.is_unique:
        return "the index has several levels or repeated labels, as a panel's has"
    for (first, first_codes), (second, second_codes) in combinations(_keys(frame), 2):
        width = second_codes.max() + 1
        is_grid = len(frame) <= (first_codes.max() + 1) * width <= 4 * len(frame)
        if is_grid and pd.Index(first_codes * width + second_codes).is_unique:
            return f"{first!r} and {second!r} identify the rows, as a panel's units and periods do"
    if index.dtype.kind in "iuf" and not index.is_monotonic_increasing:
        return "the index is out of order"
    return ""


def stacked_units(frame: Frame) -> str:
    """The same for many groups that follow one another, as the units of a sorted panel do."""
    for name, codes in _keys(frame):
        if codes.max() + 1 >= _FEWEST_UNITS and (np.diff(codes) >= 0).all():
            return f"the rows come in groups of {name!r}, as a panel's do"
    return ""


def about_kernel(frame: Frame, rows: Mask) -> Iterator[WarningText]:
    """The warning that the rows in use are not the one series that kernel errors need."""
    fault = _disorder(frame, rows)
    if not fault:
        return
    yield WarningText(
        "kernel-order",
        InferenceWarning,
        f"Kernel errors take the rows for one series in order of time, but {fault}, so they may "
        "be much too small. For a panel, use clusters= on its units instead. For one series, index "
        "the data by their dates, and sort them: data.set_index(date).sort_index().",
    )


def _disorder(frame: Frame, rows: Mask) -> str:
    """A kernel looks both ways, so time may run backwards. A few rows may share a time."""
    faults = []
    for name, ranks in clocks_of(frame):
        ranks = ranks[rows & (ranks >= 0)]
        steps = np.diff(ranks)
        if 3 * len(np.unique(ranks)) < 2 * len(ranks):
            faults.append(f"several rows share each value of {name!r}, as in a panel")
        elif (steps < 0).any() and (steps > 0).any():
            faults.append(f"{name!r} is out of order")
        else:
            return ""
    return faults[0] if faults else disorder_without_clock(frame)


def _columns(frame: Frame) -> Iterator[tuple[str, pd.Series]]:
    """The index's levels, and then the columns that can be read."""
    for level, name in enumerate(frame.index.names):
        yield "index" if name is None else str(name), pd.Series(frame.index.get_level_values(level))
    for name in frame.data.columns:
        with suppress(*UNREADABLE):
            yield str(name), frame.column(str(name))


def _keys(frame: Frame) -> list[tuple[str, Integers]]:
    """The columns that could be units or periods, numbered (n,) in order of first appearance."""
    keys: list[tuple[str, Integers]] = []
    for name in frame.data.columns[:_KEY_COLUMNS] if len(frame) >= _FEWEST_ROWS else ():
        with suppress(*UNREADABLE):
            codes = _types.factorize(frame.column(str(name)))[0].astype(np.int64)
            if codes.min() == 0 and 2 <= codes.max() + 1 <= len(frame) / 2:
                keys.append((str(name), codes))
    return keys


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "mM"
    first = column.iloc[:100].dropna().tolist()
    are_text = all(isinstance(each, str) and _SORTABLE_DATE.fullmatch(each) for each in first)
    are_dates = all(isinstance(each, datetime.date | pd.Period) for each in first)
    return bool(first) and (are_text or are_dates)


def _is_ordered(column: pd.Series) -> bool:
    """Whether it is a category whose levels have an order, or are numbers."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(column.cat.ordered) or column.cat.categories.dtype.kind in "iuf"


def _highest(column: pd.Series) -> float:
    return float(column.max()) if column.notna().any() else 0.0


def _ranks(column: pd.Series) -> Integers:
    try:
        return pd.factorize(column, sort=True)[0].astype(np.int64)
    except UNREADABLE:  # Such as dates of several types, which have no order.
        return np.full(len(column), -1)
