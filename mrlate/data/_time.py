"""Lags and kernel errors take the rows to be in order of time. Hold that against the frame.

Time is any level of the index, or column, that has a date's type or a time's name. What the
index contradicts is an error. A column may be some other time, and gives a warning.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Integers, Mask
from mrlate._warnings import InputWarning, WarningText
from mrlate.data._frame import UNREADABLE, Frame

_TIME_NAME = re.compile(r"(.*[_ .])?(f?year|yr|date|period|wave)|t|time|round", re.IGNORECASE)
# From the coarsest to the finest, with the number of values before each starts again.
_CYCLES = {"quarter": 4, "qtr": 4, "month": 12, "week": 53, "day": 31, "hour": 24}
_FOR_LAGS = (
    "Sort the data by time and, in a panel, work within units: I(x.groupby(unit).shift()). If the "
    "term is right as it is, compute it as a column."
)
_FOR_KERNELS = (
    "For a panel, use clusters= on its units instead. For one series, index the data by their "
    "dates, and sort them: data.set_index(date).sort_index()."
)


class _Clock(NamedTuple):
    """A column of times, and each row's rank (n,) by it. Ties share one; -1 is for missing."""

    name: str
    ranks: Integers


def about_kernel(frame: Frame, rows: Mask) -> Iterator[WarningText]:
    """Check the rows in use. A kernel looks both ways, and a few rows may share a time."""
    clocks = _clocks(frame)
    for clock in clocks:
        ranks = clock.ranks[rows & (clock.ranks >= 0)]
        steps = np.diff(ranks)
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        if is_sorted and 3 * np.count_nonzero(steps) >= 2 * len(steps):
            return
    claim = "Kernel errors take the rows for one series in order of time"
    _refuse_index(frame.index, claim, _FOR_KERNELS)
    fault = _fault(clocks, frame.index)
    if fault:
        yield _out_of_order(claim, fault, _FOR_KERNELS)


def about_lag(term: str, frame: Frame, has_groups: bool) -> Iterator[WarningText]:
    """Check a lag that runs over all rows, in a model with effects or clusters, or without."""
    clocks = _clocks(frame)
    if any((np.diff(clock.ranks[clock.ranks >= 0]) > 0).all() for clock in clocks):
        return
    claim = f"{term!r} takes values from neighbouring rows, whichever unit they belong to"
    _refuse_index(frame.index, claim, _FOR_LAGS)
    fault = _fault(clocks, frame.index)
    if fault or has_groups:
        yield _out_of_order(claim, fault or "the model has groups, as a panel's has", _FOR_LAGS)


def about_lag_within(term: str, units: Sequence[Integers], frame: Frame) -> Iterator[WarningText]:
    """Check a lag within units, given each row's unit (n,) under each of the term's groupings."""
    clocks = _clocks(frame) if units else []
    if clocks and not any(all(_rises_within(c.ranks, each) for each in units) for c in clocks):
        claim = f"{term!r} takes values from neighbouring rows"
        yield _out_of_order(claim, f"{clocks[0].name!r} is out of order within units", _FOR_LAGS)


def _rises_within(ranks: Integers, units: Integers) -> bool:
    known = ranks >= 0
    return not (pd.Series(ranks[known]).groupby(units[known]).diff() < 0).any()


def _refuse_index(index: pd.Index, claim: str, remedy: str) -> None:
    """Refuse the index of a panel, or one of dates. No clock has shown the rows to be in order."""
    levels = [level for level in _levels(index) if level.nunique() > 1]
    if len(levels) > 1:
        raise InputError(f"{claim}, but the index has several levels, as a panel's has. {remedy}")
    if any(map(_holds_dates, levels)):
        raise InputError(f"{claim}, but the index's dates repeat or are out of order. {remedy}")


def _fault(clocks: list[_Clock], index: pd.Index) -> str:
    """What speaks against one series, given that no clock speaks for it; empty if nothing does."""
    if clocks:
        return f"{clocks[0].name!r} repeats, as in a panel, or is out of order"
    if not index.is_unique:
        return "the index repeats, as a panel's does"
    if index.dtype.kind in "iuf" and not index.is_monotonic_increasing:
        return "the index is out of order"
    return ""


def _out_of_order(claim: str, fault: str, remedy: str) -> WarningText:
    return WarningText("shift-order", InputWarning, f"{claim}, but {fault}. {remedy}")


def _clocks(frame: Frame) -> list[_Clock]:
    """The frame's times, with their ties broken by any month or other part of a year."""
    times, cycles = {}, {}
    dated = frame.date_columns
    for name in map(str, frame.names):
        if name in dated or name.lower() in _CYCLES or _TIME_NAME.fullmatch(name):
            ranks = _ranks(frame.column(name))
            if name not in dated and ranks.max() < _CYCLES.get(name.lower(), 0):
                cycles[name.lower()] = ranks
            elif ranks.max() > 0:
                times[name] = ranks
    for level in filter(_holds_dates, _levels(frame.index)):
        times[str(level.name or "index")] = pd.factorize(level, sort=True)[0]
    clocks = []
    for name, ranks in times.items():
        finer = ranks
        for part in (cycles[cycle] for cycle in _CYCLES if cycle in cycles):
            finer = pd.factorize(finer * (part.max() + 2) + part, sort=True)[0]
        clocks.append(_Clock(name, np.where(ranks < 0, -1, finer)))
    return clocks


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _holds_dates(level: pd.Index) -> bool:
    return level.inferred_type in ("datetime64", "date", "period", "timedelta64")


def _ranks(column: pd.Series) -> Integers:
    """All are -1 for an indicator, such as `full_year`, and for what does not sort as time does."""
    with suppress(*UNREADABLE):
        ranks, values = pd.factorize(column, sort=True)
        is_text = values.inferred_type == "string"
        if values.str.match(r"\d{4}").all() if is_text else not values.isin([0, 1]).all():
            return ranks.astype(np.int64)
    return np.full(len(column), -1)
