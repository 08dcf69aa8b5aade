"""Evaluate a factor on every row of the data, keeping track of where it is missing."""

import builtins
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import FormulaError, InputError, listing, suggestion
from mrlate._typing import Mask
from mrlate.data._frame import Frame, split_columns
from mrlate.data._treatment import agreement, recode, threshold
from mrlate.data._types import (
    exact_labels,
    factorize,
    is_numeric,
    is_single_precision,
    refuse_numbers_in_text,
    widen,
)
from mrlate.formula import _formulaic
from mrlate.formula._formulaic import Factor, explained
from mrlate.formula._syntax import FILLS, SHIFTS, TESTS, Code


@dataclass(frozen=True)
class Category:
    """What ``C()`` returns in a formula: values that are to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Variable:
    """A factor's values on all rows.

    Attributes
    ----------
    values : Series or DataFrame
        Widened. Not to be trusted where ``missing``: a comparison there yields False.
    missing : array of bool
        Where the value, or anything that it was computed from, is missing.
    undefined : array of bool or None
        Where it is missing although its inputs are not, as is the log of a negative number.
    category : Category or None
        The arguments of ``C()``, if the factor is one.
    learned : dict
        The state of each transform that learns from the data, such as a spline's knots.
    filled : int
        How many missing inputs a function of the caller's gave a value.
    """

    values: Any
    missing: Mask
    undefined: Mask | None = None
    category: Category | None = None
    learned: dict[int, dict[str, Any]] = field(default_factory=dict)
    filled: int = 0


_BUILT_IN: Mapping[str, Any] = ChainMap(
    {"C": Category, "agreement": agreement, "threshold": threshold, "recode": recode, "pd": pd},
    dict(_formulaic.BUILT_IN),
    vars(builtins),
)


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
    """Evaluate one factor.

    Transforms that learn from the data do so on the rows ``learn_from``, or reuse ``learned``.
    """
    if not factor.is_code:
        outside = factor.text not in frame and _is_column(scope.get(factor.text), frame)
        column = widen(frame.aligned(scope[factor.text] if outside else factor.text, factor.text))
        return Variable(column, column.isna().to_numpy())
    return _Evaluation(Code(factor), frame, scope, learn_from, learned or {}).run()


def _is_column(value: Any, frame: Frame) -> bool:
    return isinstance(value, pd.Series) or getattr(value, "shape", None) == (len(frame),)


class _Evaluation:
    """One run of a factor's code."""

    def __init__(
        self,
        code: Code,
        frame: Frame,
        scope: Mapping[str, Any],
        learn_from: Mask | None,
        learned: Mapping[int, dict[str, Any]],
    ) -> None:
        self.code, self.frame, self.scope = code, frame, scope
        self.text = code.factor.text
        self.learn_from = np.ones(len(frame), dtype=bool) if learn_from is None else learn_from
        self.learned, self.calls = dict(learned), count()
        self.missing = np.zeros(len(frame), dtype=bool)
        self.columns: dict[str, pd.Series] = {}

    def run(self) -> Variable:
        names = {name: self._variable(name) for name in self.code.variables}
        names |= {f"{name}()": self._function(name) for name in self.code.functions}
        names |= {"<number>": _number, "<truth>": _truth, "<compared>": self._compared}
        names["<function>"] = self._on_sample
        entrusted = self.code.entrusted(self.scope) & self.columns.keys()
        for name in self.columns.keys() - entrusted - self.code.passed_to(TESTS | FILLS | SHIFTS):
            self.missing |= self.columns[name].isna().to_numpy()
        inputs_missing = self.missing.copy()
        try:
            with explained(f"Cannot evaluate the term {self.text!r}"), np.errstate(all="ignore"):
                result = eval(self.code.compiled(), names)
                category = result if isinstance(result, Category) else None
                values = self._on_rows(category.values if category else result)
        except FormulaError:
            for name, column in self.columns.items():
                refuse_numbers_in_text(column, name)
            raise
        missing = self.missing | values.isna().to_numpy().reshape(len(values), -1).any(axis=1)
        undefined = None if self.code.shifts else missing & ~inputs_missing
        coding = category and Category(None, category.contrasts, category.levels)
        filled = sum(int((self.columns[name].isna() & ~missing).sum()) for name in entrusted)
        return Variable(values, missing, undefined, coding, self.learned, filled)

    def _variable(self, name: str) -> Any:
        if name in self.frame or _is_column(self.scope.get(name), self.frame):
            self.columns[name] = evaluate(Factor(name), self.frame, self.scope).values.rename(name)
            if self.text.startswith("C(") and name in self.frame:
                self.columns[name] = exact_labels(self.frame.column(name), self.columns[name])
            return self.columns[name].copy()  # The caller's own function may write to it.
        for names in (self.scope, _BUILT_IN):
            if name in names:
                return names[name]
        raise FormulaError(
            f"The term {self.text!r} uses {name!r}, which is not a column of the data. "
            f"{suggestion(name, self.frame.names)}"
        )

    def _function(self, name: str) -> Callable[..., Any]:
        function = self.scope.get(name)
        if not callable(function) or (name in _formulaic.BUILT_IN and _is_patsy_like(function)):
            function = _BUILT_IN.get(name)
        if not callable(function):
            raise FormulaError(f"The term {self.text!r} calls {name!r}, which is not a function.")
        return function

    def _on_sample(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if function is threshold or _formulaic.is_stateful(function):
            return partial(self._learn, function)
        return function

    def _learn(self, function: Callable[..., Any], data: Any, *args: Any, **options: Any) -> Any:
        """Call a transform on the usable rows alone, so that dropped rows cannot shape it."""
        state = self.learned.setdefault(next(self.calls), {})
        if function is not threshold:
            options["_state"] = state
        column = self._on_rows(data)
        infinite = column.isin([np.inf, -np.inf]).to_numpy()
        rows = self.learn_from & column.notna().to_numpy() & ~infinite
        args = tuple(arg[rows] if _is_column(arg, self.frame) else arg for arg in args)
        result = _formulaic.unwrap(function(column[rows], *args, **options))
        values = np.full((len(rows), *np.shape(result)[1:]), np.nan)
        values[rows], values[infinite] = result, np.inf
        if values.ndim == 1:
            return pd.Series(values, self.frame.index)
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))

    def _compared(self, operand: Any, watch: bool, with_number: bool) -> Any:
        """Note what a comparison would hide: NaN, and text that can never equal a number."""
        if getattr(operand, "shape", None) != (len(self.frame),):
            return operand
        column = self._on_rows(operand)
        if watch:
            self.missing |= column.isna().to_numpy()
        if with_number and not is_numeric(column):
            labels = factorize(column)[1]
            if text := [label for label in labels if isinstance(label, str)]:
                raise InputError(
                    f"The term {self.text!r} compares a number with text, such as "
                    f"{listing(text, 5)}. Convert the column with pd.to_numeric, or use recode()."
                )
            return column.astype(float)
        return column.astype(np.float32) if is_single_precision(column.to_numpy()) else column

    def _on_rows(self, result: Any) -> Any:
        """A result as a widened Series, or as a frame if it has several columns."""
        result, what = _formulaic.unwrap(result), f"The term {self.text!r}"
        columns = split_columns(result, what)
        if not isinstance(result, pd.Series | pd.DataFrame):
            columns = [column.array for column in columns]
        aligned = [widen(self.frame.aligned(column, what)) for column in columns]
        if len(aligned) == 1:
            return aligned[0]
        values = np.column_stack([column.to_numpy(dtype=float) for column in aligned])
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))


def _is_patsy_like(function: Any) -> bool:
    """A formula library's own ``C`` or ``bs``, imported by the caller, yields to ours."""
    return str(getattr(function, "__module__", "")).split(".")[0] in ("patsy", "formulaic")


def _number(operand: Any) -> Any:
    """In arithmetic a bool is 1 or 0: numpy would take ``True + True`` for ``True``."""
    return operand.astype(float) if _dtype_kind(operand) in ("b", "i", "u") else operand


def _truth(operand: Any) -> Any:
    """``&``, ``|`` and ``~`` also work on an indicator that is stored as numbers."""
    if _dtype_kind(operand) == "f" and np.all((operand == 0) | (operand == 1) | np.isnan(operand)):
        return operand == 1
    return operand


def _dtype_kind(operand: Any) -> str:
    is_array = isinstance(operand, pd.Series | np.ndarray) and isinstance(operand.dtype, np.dtype)
    return operand.dtype.kind if is_array else ""
