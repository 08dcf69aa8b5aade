"""Evaluate a factor on every row of the data, keeping track of where it is missing."""

import builtins
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import FormulaError, InputError, listing, suggestion
from mrlate._typing import Mask
from mrlate.data import _types
from mrlate.data._formulaic import TRANSFORMS, is_stateful, unwrap
from mrlate.data._frame import Frame, split_columns
from mrlate.data._guards import guarded
from mrlate.data._treatment import agreement, recode, threshold
from mrlate.formula._formulaic import Factor, explained
from mrlate.formula._syntax import FILLS, SHIFTS, TESTS, Code, callee, variables_in


class Category(NamedTuple):
    """What ``C()`` returns in a formula: values that are to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Variable:
    """A factor's values on all rows: a tidy Series, or a frame if it has several columns."""

    values: Any  # Not to be trusted where missing: a comparison there yields False.
    missing: Mask  # Where the value, or anything that it was computed from, is missing.
    undefined: Mask | None = None  # Where its inputs are not, as for the log of a negative number.
    category: Category | None = None
    learned: dict[int, dict[str, Any]] = field(default_factory=dict)  # Such as a spline's knots.
    filled: int = 0  # How many missing inputs a function of the caller's gave a value.
    extent: tuple[float, float] | None = None  # Known only for plain, finite floats.


_NOWHERE = np.zeros(1, dtype=bool)  # A mask for any number of rows.
_OURS = {"C": Category, "agreement": agreement, "threshold": threshold, "recode": recode, "pd": pd}
_BUILT_IN: Mapping[str, Any] = {**TRANSFORMS, **_OURS}


def caller_scope() -> Mapping[str, Any]:
    """The variables that the caller of the calling function can see."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def evaluate(
    factor: Factor,
    frame: Frame,
    scope: Mapping[str, Any],
    learn_from: Mask | None = None,
    learned: Mapping[int, dict[str, Any]] | None = None,
) -> Variable:
    """Evaluate one factor. Its transforms learn on the rows ``learn_from``, or have ``learned``."""
    if factor.is_code:
        return _Evaluation(Code(factor), frame, scope, learn_from, learned or {}).run()
    column = _column(factor.text, frame, scope)
    if (extent := _types.plain_extent(column.values)) is not None:
        return Variable(column, _NOWHERE, extent=extent)
    column = _types.tidy(column)
    return Variable(column, column.isna().to_numpy())


def _column(name: str, frame: Frame, scope: Mapping[str, Any]) -> pd.Series:
    outside = name not in frame and _is_column(scope.get(name), frame)
    return frame.aligned(scope[name], name).rename(name) if outside else frame.column(name)


def _is_column(value: Any, frame: Frame) -> bool:
    return isinstance(value, pd.Series) or getattr(value, "shape", None) == (len(frame),)


@dataclass
class _Evaluation:
    """A factor's code, run on floats; and again on Python's integers if their digits matter."""

    code: Code
    frame: Frame
    scope: Mapping[str, Any]
    learn_from: Mask | None
    known: Mapping[int, dict[str, Any]]
    exact: bool = False
    largest: float = 0.0

    def run(self) -> Variable:
        self.text = self.code.factor.text
        self.columns = {
            name: _types.tidy(_column(name, self.frame, self.scope))
            for name in self.code.variables
            if name in self.frame or _is_column(self.scope.get(name), self.frame)
        }
        try:
            variable = self._attempt()
        except FormulaError:
            for name, column in self.columns.items():
                _types.refuse_numbers_in_text(column, name)
            raise
        if 2**53 <= self.largest < 1e40:
            self.exact = True
            with suppress(FormulaError):
                return self._attempt()
        return variable

    def _attempt(self) -> Variable:
        code = self.code
        names = {f"[{name}]": self._variable(name) for name in code.variables}
        names |= {f"{name}()": self._function(name) for name in code.functions}
        names |= {"<number>": self._number, "<truth>": _truth, "<compared>": self._compared}
        names["<function>"] = self._on_sample
        self.learned, self.calls = dict(self.known), count()
        self.missing = np.zeros(len(self.frame), dtype=bool)
        entrusted = self._entrusted()
        for name in self.columns.keys() - entrusted - code.passed_to(TESTS | FILLS | SHIFTS):
            self.missing |= self.columns[name].isna().to_numpy()
        inputs_missing = self.missing.copy()
        with explained(f"Cannot evaluate the term {self.text!r}"), np.errstate(all="ignore"):
            result = eval(guarded(code), names)
            category = result._replace(values=None) if isinstance(result, Category) else None
            values = self._on_rows(result.values if category else result)
        missing = self.missing | values.isna().to_numpy().reshape(len(values), -1).any(axis=1)
        undefined = None if code.shifts else missing & ~inputs_missing
        filled = sum(int((self.columns[name].isna() & ~missing).sum()) for name in entrusted)
        return Variable(values, missing, undefined, category, self.learned, filled)

    def _entrusted(self) -> set[str]:
        """The columns whose missing values a function of the caller's seems to handle.

        We can tell only if it has a single input, and then only by the names in its code.
        """
        names: set[str] = set()
        for call in self.code.calls:
            read, function = variables_in(call), self.scope.get(callee(call))
            used = getattr(getattr(function, "__code__", None), "co_names", ())
            theirs = _package(function) not in ("mrlate", "formulaic")
            if len(read) == 1 and theirs and (TESTS | FILLS).intersection(used):
                names.update(read)
        return names & self.columns.keys()

    def _variable(self, name: str) -> Any:
        if name in self.columns:
            column = self.columns[name].copy()  # The caller's own function may write to it.
            return self._number(column) if _types.is_whole(column) else column
        for names in (self.scope, _BUILT_IN, vars(builtins)):
            if name in names:
                return names[name]
        raise FormulaError(
            f"The term {self.text!r} uses {name!r}, which is not a column of the data. "
            f"{suggestion(name, self.frame.names)}"
        )

    def _function(self, name: str) -> Callable[..., Any]:
        function = self.scope.get(name)
        # A formula library's own C or bs, imported by the caller, yields to ours.
        imported = name in TRANSFORMS and _package(function) in ("patsy", "formulaic")
        if imported or not callable(function):
            function = _BUILT_IN.get(name, vars(builtins).get(name))
        if not callable(function):
            raise FormulaError(f"The term {self.text!r} calls {name!r}, which is not a function.")
        return function

    def _on_sample(self, function: Callable[..., Any]) -> Callable[..., Any]:
        learns = function is threshold or is_stateful(function)
        return partial(self._learn, function) if learns else function

    def _learn(self, function: Callable[..., Any], data: Any, *args: Any, **options: Any) -> Any:
        """Call a transform on the usable rows alone, so that dropped rows cannot shape it."""
        state = self.learned.setdefault(next(self.calls), {})
        if function is not threshold:
            options["_state"] = state
        column = _types.widen(self._on_rows(data))
        infinite = column.isin([np.inf, -np.inf]).to_numpy()
        rows = column.notna().to_numpy() & ~infinite
        rows &= True if self.learn_from is None else self.learn_from
        args = tuple(arg[rows] if _is_column(arg, self.frame) else arg for arg in args)
        result = unwrap(function(column[rows], *args, **options))
        values = np.full((len(rows), *np.shape(result)[1:]), np.nan)
        values[rows], values[infinite] = result, np.inf
        if values.ndim == 1:
            return pd.Series(values, self.frame.index)
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))

    def _number(self, operand: Any) -> Any:
        """Integers that cannot overflow, and bools as 1 and 0: to numpy, True + True is True."""
        if not isinstance(operand, pd.Series | np.ndarray) or operand.ndim != 1:
            return operand
        column = pd.Series(operand, copy=False)
        column = column.astype(int) if column.dtype == np.bool_ else column
        if not _types.is_whole(column):
            return operand
        if self.exact:
            column = column.astype(object).where(column.notna(), np.nan)
        else:
            column = _types.widen(column)
            self.largest = max(self.largest, column.abs().max())
        return column if isinstance(operand, pd.Series) else column.to_numpy()

    def _compared(self, operand: Any, watch: bool, with_number: bool) -> Any:
        """Note what a comparison would hide: NaN, and text that can never equal a number."""
        if getattr(operand, "shape", None) != (len(self.frame),):
            return operand
        column = self._on_rows(operand)
        if watch:
            self.missing |= column.isna().to_numpy()
        if with_number and not _types.is_numeric(column):
            if text := [label for label in _types.factorize(column)[1] if isinstance(label, str)]:
                raise InputError(
                    f"The term {self.text!r} compares a number with text, such as "
                    f"{listing(text, 5)}. Convert the column with pd.to_numeric, or use recode()."
                )
            return column.astype(float)
        if _types.is_single_precision(column.to_numpy()):
            return column.astype(np.float32)
        return self._number(column) if _types.is_whole(column) else column

    def _on_rows(self, result: Any) -> Any:
        """A result as a tidy Series, or as a frame if it has several columns."""
        result, what = unwrap(result), f"The term {self.text!r}"
        columns = split_columns(result, what)
        if not isinstance(result, pd.Series | pd.DataFrame):
            columns = [column.array for column in columns]
        aligned = [_types.tidy(self.frame.aligned(column, what)) for column in columns]
        if len(aligned) == 1:
            return aligned[0]
        values = np.column_stack([_types.widen(column).to_numpy(float) for column in aligned])
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))


def _package(function: Any) -> str:
    return str(getattr(function, "__module__", "")).split(".")[0]


def _truth(operand: Any) -> Any:
    """``&``, ``|`` and ``~`` also work on an indicator that is stored as numbers."""
    dtype = getattr(operand, "dtype", None)
    stored = isinstance(dtype, np.dtype) and np.ndim(operand) and dtype.kind in "fO"
    if stored and np.all((operand == 0) | (operand == 1) | pd.isna(operand)):
        return operand == 1
    return operand
