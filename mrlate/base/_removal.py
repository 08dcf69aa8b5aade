"""Take the rows out of results.

First every `remembered` method is called, and its answer is kept. Then whatever could hold a value
of a row is replaced by a stand-in that raises an error when it is used. That is everything but
scalars, text, estimates, and what the results' class declares to be free of rows. So an array that
is added to a fit is removed without being mentioned here.
"""

import copy
import inspect
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError
from mrlate._stored._classes import is_ours
from mrlate._stored._state import Absent, attributes, with_attributes
from mrlate._typing import Floats
from mrlate._warnings import WarningText, quietly, without_quotes
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate, Pieces, Wild, placed

F = TypeVar("F", bound=Callable[..., Any])

# The confidence levels that are worked out beforehand, where others would need what is removed.
LEVELS = (0.8, 0.9, 0.95, 0.99)
ROOM_FOR_DRAWS = 64_000  # In bytes. It leaves a third of 100 KB for everything else.
_LONGEST_SETTING = 20  # A longer list of the caller's is taken for data.
_NO_ROWS = Absent(
    "This needs the rows of the data, which remove_data() took out. "
    "Use the results from before remove_data(). Storing a scan's results calls it too."
)


def remembered(method: F) -> F:
    """Mark a method of results whose answer outlives the rows. It goes below any ``@property``.

    The method takes no argument, or a confidence level, and is then remembered at `LEVELS`.
    """

    @wraps(method)
    def recall(results: Any, *level: float) -> Any:
        answers = results._answers or {}
        key = (method.__name__, *(round(value, 12) for value in level))
        return copy.deepcopy(answers[key]) if key in answers else method(results, *level)

    vars(recall)["remembered"] = True
    return cast(F, recall)


def without_rows(results: Any, room: int = ROOM_FOR_DRAWS, only: Collection[str] = ()) -> Any:
    """A copy of results that holds no rows, and at most ``room`` bytes of bootstrap draws.

    If ``only`` names some methods, no others are remembered.
    """
    if results._answers is not None:
        return results
    answers = _answers(results, only)
    stripped = _Stripper(results._row_free, room).strip(results)
    vars(stripped)["_answers"] = answers
    return stripped


def _answers(results: Any, only: Collection[str]) -> dict[tuple[Any, ...], Any]:
    members = (getattr(each, "fget", each) for _, each in inspect.getmembers(type(results)))
    marked = {member.__name__: member for member in members if hasattr(member, "remembered")}
    answers = {}
    for name, method in marked.items():
        if only and name not in only:
            continue
        takes_level = len(inspect.signature(method).parameters) > 1
        calls = [(level,) for level in LEVELS] if takes_level else [()]
        for arguments in calls:
            # What is refused now is refused later too. But a summary fails only if the source of
            # a scan has gone, and results without one are not worth storing.
            refusals = () if name == "_summary_parts" else (MRLATEError,)
            with quietly(), suppress(*refusals):
                answers[(name, *arguments)] = _unquoted(method(results, *arguments))
    return answers


def _unquoted(answer: Any) -> Any:
    """An answer whose warnings, such as a summary's, quote no value of the data."""
    if type(answer) in (tuple, list):
        return type(answer)(map(_unquoted, answer))
    return without_quotes(answer) if isinstance(answer, WarningText) else answer


class _Stripper:
    """One walk through all that results hold. The main estimate's draws get room first."""

    def __init__(self, row_free: Collection[str], room: int) -> None:
        self.row_free, self.room = row_free, room
        self.estimates: dict[int, Estimate] = {}

    def strip(self, value: Any) -> Any:
        if pd.api.types.is_scalar(value):
            return _unquoted(value)
        if isinstance(value, Estimate):
            if id(value) not in self.estimates:
                self.estimates[id(value)] = self._estimate(value)
            return self.estimates[id(value)]
        if type(value) in (tuple, list):
            return type(value)(map(self.strip, value))
        if type(value) is dict:
            return {key: self.strip(item) for key, item in value.items()}
        if is_ours(type(value)) and not isinstance(value, Design):
            held = {name: self._attribute(name, item) for name, item in attributes(value).items()}
            return with_attributes(type(value), held)
        return _NO_ROWS

    def _attribute(self, name: str, value: Any) -> Any:
        if name == "scope":  # The caller's variables that a formula names, for coding new data.
            return {key: item if _is_setting(item) else _NO_ROWS for key, item in value.items()}
        return value if name in self.row_free else self.strip(value)

    def _estimate(self, estimate: Estimate) -> Estimate:
        if estimate.wild:
            tests = tuple(CondensedWild.of(test) if test else None for test in estimate.wild)
            return replace(estimate, wild=tests)
        if estimate.draws is None:
            return estimate
        if estimate.jackknife or estimate.draws.nbytes > self.room:
            return Condensed.of(estimate)
        self.room -= estimate.draws.nbytes
        return estimate


def _is_setting(value: Any) -> bool:
    """Whether a caller's variable is a module, a function, a scalar or a few scalars."""
    if isinstance(value, dict):
        return _is_setting(list(value.values()))
    if isinstance(value, list | tuple | set | range | np.ndarray):
        items = np.ravel(value) if isinstance(value, np.ndarray) else value
        return len(items) <= _LONGEST_SETTING and all(map(pd.api.types.is_scalar, items))
    is_code = isinstance(value, ModuleType | np.ufunc | type) or inspect.isroutine(value)
    return pd.api.types.is_scalar(value) or (is_code and not inspect.ismethod(value))


# What is left of an estimate whose draws are not kept.

_NO_DRAWS = (
    "This needs the draws, which remove_data() left out: a jackknife's describe single rows or "
    "clusters, and a bootstrap's may be too many. Intervals remain at the levels 0.8, 0.9, 0.95 "
    "and 0.99. For the rest, use the results from before remove_data()."
)


@dataclass(frozen=True)
class Condensed(Estimate):
    """An estimate with the covariance that its draws gave, and their intervals at `LEVELS`.

    Attributes
    ----------
    ends : dict
        The intervals (k, 2), by level and method.
    ragged : bool
        Whether some estimates failed in draws where others did not. The covariance of their
        combinations then does not follow from theirs.
    """

    ends: dict[tuple[float, str], Floats] = field(default_factory=dict)
    ragged: bool = False

    @classmethod
    def of(cls, estimate: Estimate) -> "Condensed":
        assert estimate.draws is not None
        methods = () if estimate.jackknife else ("percentile", "bc")
        ends = {(level, way): estimate.interval(level, way) for level in LEVELS for way in methods}
        failed = np.isnan(estimate.draws[:, ~np.isnan(estimate.values)])
        held = attributes(estimate)
        held.update(sandwich=estimate.cov, draws=Absent(_NO_DRAWS))
        return cls(**held, ends=ends, ragged=bool((failed != failed[:, :1]).any()))

    def combined(self, matrix: Floats) -> Estimate:
        """Linear combinations, by a matrix (q, k). Only picking out estimates keeps intervals."""
        alone = np.count_nonzero(matrix, axis=1) == 1
        if self.ragged and not alone.all():
            raise InputError(_NO_DRAWS)
        picks = alone.all() and (matrix.sum(axis=1) == 1).all()
        ends = {}
        if picks:
            ends = {key: kept[matrix.argmax(axis=1)] for key, kept in self.ends.items()}
        combined = Estimate.combined(replace(self, draws=None, ends=ends), matrix)
        return replace(combined, draws=self.draws)

    def interval(self, level: float, method: str = "normal") -> Floats:
        """Confidence intervals (k, 2), if they were kept or need no draws."""
        if method == "normal":
            return super().interval(level, method)
        key = round(level, 12), method
        if key not in self.ends:
            raise InputError(_NO_DRAWS)
        return self.ends[key]


@dataclass(frozen=True)
class CondensedWild(Wild):
    """A wild test with its p-value against zero, and its sets at `LEVELS`, in units of spreads."""

    zero: tuple[float, float] = (np.nan, np.nan)  # Its distance, and its p-value.
    sets: dict[float, Pieces] = field(default_factory=dict)

    @classmethod
    def of(cls, wild: Wild) -> "CondensedWild":
        sets = {level: Wild(0, 1, wild.terms).confidence_set(level) for level in LEVELS}
        zero = -wild.estimate / wild.spread, wild.pvalue(0)
        return cls(wild.estimate, wild.spread, np.empty(0), zero, sets)

    def pvalue(self, null: float) -> float:
        distance, pvalue = self.zero
        if not np.isclose((null - self.estimate) / self.spread, distance, rtol=1e-12, atol=0):
            raise InputError(_NO_DRAWS)
        return pvalue

    def confidence_set(self, level: float) -> Pieces:
        pieces = self.sets.get(round(level, 12))
        if pieces is None:
            raise InputError(_NO_DRAWS)
        return placed([end for piece in pieces for end in piece], self.estimate, self.spread)
