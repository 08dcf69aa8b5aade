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
from dataclasses import replace
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mrlate._errors import MRLATEError
from mrlate._stored._absent import Absent
from mrlate._stored._classes import is_ours
from mrlate._stored._state import attributes, with_attributes
from mrlate._warnings import WarningText, quietly, without_quotes
from mrlate.base._condensed import LEVELS, Condensed, CondensedWild
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate

F = TypeVar("F", bound=Callable[..., Any])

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


def _remembered_methods(cls: type) -> dict[str, Any]:
    """A class's `remembered` methods and properties, by name."""
    members = (getattr(member, "fget", member) for _, member in inspect.getmembers(cls))
    return {member.__name__: member for member in members if hasattr(member, "remembered")}


def _answers(results: Any, only: Collection[str]) -> dict[tuple[Any, ...], Any]:
    marked = _remembered_methods(type(results))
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
