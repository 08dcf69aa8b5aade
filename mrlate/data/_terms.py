"""Evaluate a factor on every row of the data, keeping track of where it is missing.

Its names are columns, built-in terms or the caller's variables. Its code is compiled with guards,
so that a comparison cannot hide a missing value and integers cannot overflow.
"""

import ast
import builtins
import inspect
import numbers
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from types import CodeType
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser import types
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from pandas.api.typing import SeriesGroupBy

from mrlate._errors import FormulaError, InputError, listing, require_count
from mrlate._formula import (
    FILLS,
    LAGS,
    SHIFTS,
    TESTS,
    WINDOWS,
    Code,
    Factor,
    callee,
    explained,
    variables_in,
)
from mrlate._limits import MOST_COLUMNS
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _values
from mrlate.data._frame import Frame, split_columns
from mrlate.data._treatment import agreement, recode, remembering_threshold, threshold
from mrlate.data._values import Suspect, rounded_ids

_NOWHERE = np.zeros(1, dtype=bool)  # A mask for any number of rows.
# What the functions that a term calls show about it.
_SPELLS_NUMBERS = {"str", "repr", "format", "hashed"}
_RECODES = {"recode", "map", "clip"}
_CLEANS_TEXT = {"recode", "map", "replace", "lower", "upper", "casefold", "title", "capitalize"}
_CLEANS_TEXT |= {"normalize", "strip", "lstrip", "rstrip", "zfill", "to_numeric", "to_datetime"}


class Category(NamedTuple):
    """What ``C()`` returns in a formula: values that are to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Variable:
    """A factor's values on all rows of a frame, with what is known of their gaps.

    Each mask is (n,), or (1,) if it is false everywhere.

    Attributes
    ----------
    values : Series or DataFrame
        Normalised; a frame if it has several columns. It is not to be trusted where missing,
        since a comparison there yields False.
    missing : array of bool
        Where the value, or anything that it was computed from, is missing.
    inputs : dict
        The columns whose values it takes as they come.
    plain : Plain or None
        Its numbers, if they need no further check.
    undefined : array of bool
        Where it is missing though its inputs are not.
    category : Category or None
        What ``C()`` said of it.
    learned : dict
        What each of its transforms learned, such as a spline's knots.
    units : tuple of (n,) arrays
        Each row's group, in each ``groupby`` of a term that has a lag; for all rows of the data.
    rounded : tuple of str
        The long integers that it could use only as floats.
    """

    values: Any
    missing: Mask
    inputs: dict[str, pd.Series]
    plain: _values.Plain | None = None
    undefined: Mask = field(default_factory=_NOWHERE.copy)
    category: Category | None = None
    learned: dict[int, dict[str, Any]] = field(default_factory=dict)
    units: tuple[Integers, ...] = ()
    rounded: tuple[str, ...] = ()

    def cut(self, frame: Frame) -> "Variable":
        """A term that was evaluated on all rows of the data, on those of a subset."""
        return replace(
            self,
            values=frame.cut(self.values),
            missing=frame.cut(self.missing),
            inputs={name: frame.cut(column) for name, column in self.inputs.items()},
            undefined=frame.cut(self.undefined),
        )

    def column(self, name: str) -> pd.Series:
        """Its only column, with NaN wherever it is missing."""
        if self.values.ndim != 1:
            raise InputError(f"{name!r} yields several columns where one is needed.")
        if self.inputs.get(name) is self.values or not self.missing.any():
            return self.values
        holds_nan = self.values.astype("Int64") if self.values.dtype.kind in "bi" else self.values
        return holds_nan.mask(self.missing)

    def numbers(self, name: str, rows: Mask) -> Any:
        """Its numbers on the given rows: an array (nobs,), or a frame if it has several columns."""
        if self.plain:
            return on_rows(self.plain.values, rows)
        if self.values.ndim == 1:
            column = self.column(name)
            if column.dtype.kind == "f":  # Without the labels of its rows, which are slow to take.
                return _values.require_finite(on_rows(column.to_numpy(float), rows), name)
            return _values.require_finite(_values.as_numbers(on_rows(column, rows), name), name)
        _values.require_finite(self.values.to_numpy()[rows], name)
        return self.values[rows].reset_index(drop=True)

    def binary(self, name: str, rows: Mask) -> Floats:
        """As a treatment on the given rows: 1, 0 or NaN, (nobs,)."""
        return _values.as_binary(on_rows(self.column(name), rows), name)

    def suspects(self, name: str, rows: Mask) -> Iterator[Suspect]:
        """Its inputs, with the given rows on which they are used."""
        if self.plain:
            yield Suspect(name, "numbers", self.plain.values, rows, self.plain.extent)
        used = rows & ~self.missing if self.inputs else rows
        for source, column in self.inputs.items():
            if not _values.is_numeric(column):
                if self.category:
                    kind = "labels"
                elif source != name and "agreement(" not in name:
                    kind = "raw"
                else:
                    kind = "column"
                yield Suspect(source, kind, column, used)
            elif not self.category:
                yield Suspect(source, "numbers", _values.as_numbers(column, source), used)

    def rounding(self, name: str) -> Iterator[WarningText]:
        """The warning that digits were lost, if they were."""
        if self.rounded:
            yield rounded_ids(
                f"{name!r} fails on exact integers, so {listing(self.rounded)} was rounded to "
                "15 digits in it. If the last digits matter, compute the term as a column first."
            )


def on_rows(values: Any, rows: Mask) -> Any:
    """The values on the given rows, without a copy if those are all."""
    return values if rows.all() else values[rows]


def evaluate(
    factor: Factor,
    frame: Frame,
    scope: Mapping[str, Any],
    learn_from: Mask | None = None,
    learned: Mapping[int, dict[str, Any]] | None = None,
) -> Variable:
    """Evaluate one factor. Its transforms learn on the rows ``learn_from``, or have ``learned``.

    A lag reads its neighbours among all rows of the data, whether or not a subset has them.
    """
    if factor.is_code:
        code = Code(factor)
        is_cut = len(frame) < len(frame.whole)
        if not (is_cut and code.called & LAGS):
            variable = _Evaluation(code, frame, scope, learn_from, learned or {}).run()
            # A lag inside the caller's own function shows by the first rows that it leaves empty.
            if not (is_cut and variable.undefined.any() and own_functions(code, scope)):
                return variable
        rows = np.ones(len(frame), dtype=bool) if learn_from is None else learn_from
        return _Evaluation(code, frame.whole, scope, frame.spread(rows), {}).run().cut(frame)
    column = _column(factor.text, frame, scope)
    plain = _values.as_plain(column)
    if plain:
        return Variable(column, _NOWHERE, {}, plain, _NOWHERE)
    column = _values.normalise(column)
    return Variable(column, column.isna().to_numpy(), {factor.text: column})


def columns_in(code: Code, frame: Frame, scope: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The columns that a factor's code reads, as they are stored."""
    names = (name for name in code.variables if name in frame or frame.takes(scope.get(name)))
    return {name: _column(name, frame, scope) for name in names}


def _column(name: str, frame: Frame, scope: Mapping[str, Any]) -> pd.Series:
    outside = name in scope and name not in frame and frame.takes(scope[name])
    return frame.aligned(scope[name], name).rename(name) if outside else frame.column(name)


@dataclass
class _Evaluation:
    """A factor's code, run on floats; and again on Python's integers if their digits matter."""

    code: Code
    frame: Frame
    scope: Mapping[str, Any]
    learn_from: Mask | None
    known: Mapping[int, dict[str, Any]]
    largest: float = -1  # Of the numbers met so far, once there has been an integer among them.

    def run(self) -> Variable:
        code = self.code
        self.text = code.factor.text
        self.has_windows = bool(code.called & {*WINDOWS, "expanding", "ewm"})
        stored = columns_in(code, self.frame, self.scope)
        self.normalise = partial(_values.normalise, decode=not self._expects_bytes(stored))
        self.columns = {name: self.normalise(column) for name, column in stored.items()}
        try:
            variable = self._attempt("floats")
        except InputError as error:
            with suppress(InputError):
                return self._attempt("exact")
            if isinstance(error, FormulaError):
                for name, column in self.columns.items():
                    _values.refuse_numbers_in_text(column, name)
            raise
        if not self._needs_digits(variable):
            return variable
        with suppress(InputError):
            return self._attempt("exact")
        long_integers = tuple(
            name
            for name, column in self.columns.items()
            if _values.is_whole(column) and column.max() > 2**53
        )
        return replace(variable, rounded=long_integers)

    def _expects_bytes(self, stored: Mapping[str, pd.Series]) -> bool:
        """Whether the term names bytes or decodes them. Any other is given text."""
        code = self.code
        named = [*code.constants, *(self.scope.get(name) for name in code.variables)]
        for each in named[:]:
            named += each if isinstance(each, list | tuple | set | dict) else ()
        if "decode" in code.called or any(isinstance(each, bytes) for each in named):
            return True
        for function in own_functions(code, self.scope):
            for name in (name for name in stored if _values.holds_bytes(stored[name])):
                raise InputError(
                    f"{name!r} holds bytes, and your function {function!r} may expect those or "
                    f"text. Make it text first: data[{name!r}].str.decode('latin-1')."
                )
        return False

    def _needs_digits(self, on_floats: Variable) -> bool:
        """Whether floats have lost digits of its integers, or have spelt 1001 as "1001.0"."""
        if self.largest < 0:
            return False
        values = on_floats.values
        is_text = values.ndim == 1 and not _values.is_numeric(values)
        if is_text or _spells_numbers(self.code) or 2**53 <= self.largest < 1e40:
            return True
        if own_functions(self.code, self.scope):
            with suppress(InputError):
                on_integers = self._attempt("stored").values
                if on_integers.ndim == 2 or _values.is_numeric(on_integers):
                    return not values.astype(float).equals(on_integers.astype(float))
            return True
        return False

    def _attempt(self, integers: Literal["floats", "stored", "exact"]) -> Variable:
        code = self.code
        self.integers, self.exact = integers, integers == "exact"
        names = {f"[{name}]": self._variable(name) for name in code.variables}
        names |= {f"{name}()": self._function(name) for name in code.functions}
        names |= {"<number>": self._number, "<truth>": _truth, "<compared>": self._compared}
        names["<function>"] = lambda function: partial(self._call, function)
        self.learned = {call: dict(state) for call, state in self.known.items()}
        self.calls = count()
        self.missing = np.zeros(len(self.frame), dtype=bool)
        self.invalid = self.missing.copy()
        self.units: list[Integers] = []
        for name in self.columns.keys() - code.passed_to(TESTS | FILLS | SHIFTS):
            self.missing |= self.columns[name].isna().to_numpy()
        inputs_missing = self.missing.copy()
        with explained(f"Cannot evaluate the term {self.text!r}"), np.errstate(all="ignore"):
            result = eval(guarded(code), names)
            result = Category(result) if is_category(result) else result
            category = result._replace(values=None) if isinstance(result, Category) else None
            values = self._on_rows(result.values if category else result)
        self._measure(values)
        missing = self.missing | values.isna().to_numpy().reshape(len(values), -1).any(axis=1)
        inputs = {}
        for name, column in self.columns.items():
            if not _cleans(code, column):
                inputs[name] = column
        if len(inputs) < len(self.columns) and values.ndim == 1:  # It is judged by its result.
            inputs[self.text] = values
        undefined = missing & ~inputs_missing
        if self.has_windows:  # Its first rows are missing by design.
            undefined &= self.invalid
        units = tuple(self.units)
        return Variable(values, missing, inputs, None, undefined, category, self.learned, units)

    def _variable(self, name: str) -> Any:
        if name in self.columns:
            column = self.columns[name].copy()  # The caller's own function may write to it.
            return self._number(column) if _values.is_whole(column) else column
        if name not in self.scope and name not in BUILT_IN:
            why = f"uses {name!r}, which is not a column of the data. {self.frame.why_absent(name)}"
            raise unknown_name(self.text, name, why)
        return self.scope.get(name, BUILT_IN.get(name))

    def _function(self, name: str) -> Callable[..., Any]:
        for function in self.scope.get(name), BUILT_IN.get(name):
            if callable(function):
                return function
        hint = " For fixest's i(x, ref=a), write C(x, Treatment(a))." if name == "i" else ""
        raise unknown_name(self.text, name, f"calls {name!r}, which is not a function.{hint}")

    def _call(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        if function is threshold:
            function = remembering_threshold
        if function is remembering_threshold or is_stateful(function):
            return self._learn(function, *args, **options)
        if self.exact and isinstance(function, np.ufunc):
            with suppress(TypeError):  # np.mod takes Python's integers, and np.log does not.
                return function(*args, **options)
            args = tuple(arg.astype(float) if hasattr(arg, "astype") else arg for arg in args)
        result = function(*args, **options)
        if isinstance(function, np.ufunc) and self.has_windows:
            self._note_invalid(args[0], result)
        if self.code.called & LAGS and isinstance(result, SeriesGroupBy):
            self.units.append(self._on_rows(result.ngroup()).to_numpy())
        return result

    def _note_invalid(self, operand: Any, result: Any) -> None:
        """Record the rows in which a function has no value for a number that it was given."""
        if np.shape(operand) == np.shape(result) == self.invalid.shape:
            self.invalid |= np.asarray(pd.isna(result)) & np.asarray(pd.notna(operand))

    def _learn(self, function: Callable[..., Any], data: Any, *args: Any, **options: Any) -> Any:
        """Call a transform on the usable rows alone, so that dropped rows cannot shape it."""
        require_narrow(function, args, options)
        options["_state"] = self.learned.setdefault(next(self.calls), {})
        column = self._on_rows(data)
        column = _values.widen(column) if column.ndim == 1 else column
        infinite = column.isin([np.inf, -np.inf]).to_numpy().reshape(len(column), -1).any(axis=1)
        rows = column.notna().to_numpy().reshape(len(column), -1).all(axis=1) & ~infinite
        if self.learn_from is not None:
            rows &= self.learn_from
        args = tuple(arg[rows] if self.frame.takes(arg) else arg for arg in args)
        result = unwrap(function(column[rows], *args, **options))
        values = np.full((len(rows), *np.shape(result)[1:]), np.nan)
        values[rows] = result
        values[infinite] = np.inf
        if values.ndim == 1:
            return pd.Series(values, self.frame.index)
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))

    def _number(self, operand: Any) -> Any:
        """Integers that cannot overflow, and bools as 1 and 0: to numpy, True + True is True."""
        if not isinstance(operand, pd.Series | np.ndarray):
            return operand
        kind = operand.dtype.kind
        if kind == "b" and isinstance(operand.dtype, np.dtype):
            return operand.astype(int).astype(object if self.exact else float)
        if kind in "iu" or (isinstance(operand, pd.Series) and _values.is_whole(operand)):
            self.largest = max(self.largest, 0)
            if self.integers == "stored":
                return operand
            if isinstance(operand, np.ndarray):
                operand = operand.astype(object if self.exact else float)
            elif self.exact:
                operand = operand.astype(object).where(operand.notna(), np.nan)
            else:
                operand = _values.widen(operand)
        self._measure(operand)
        return operand

    def _measure(self, values: Any) -> None:
        if self.largest >= 0 and getattr(values, "dtype", None) == np.float64:
            self.largest = np.fmax.reduce(np.abs(np.asarray(values)), None, initial=self.largest)

    def _compared(self, operand: Any, watch: bool, with_number: bool) -> Any:
        """Record what a comparison would hide: NaN, and text that can never equal a number."""
        if getattr(operand, "shape", None) != (len(self.frame),):
            return operand
        column = self._on_rows(operand)
        if watch:
            self.missing |= column.isna().to_numpy()
        if with_number and not _values.is_numeric(column):
            text = [label for label in _values.factorize(column)[1] if isinstance(label, str)]
            if text:
                raise InputError(
                    f"The term {self.text!r} compares a number with text, such as "
                    f"{listing(text, 5)}. Convert the column with pd.to_numeric, or use recode()."
                )
            return column.astype(float)
        if _values.is_single_precision(column.to_numpy()):
            return column.astype(np.float32)
        return self._number(column) if _values.is_whole(column) else column

    def _on_rows(self, result: Any) -> Any:
        """A result as a normalised Series, or as a frame if it has several columns."""
        result, what = unwrap(result), f"The term {self.text!r}"
        columns = split_columns(result, what)
        if not isinstance(result, pd.Series | pd.DataFrame):
            # An array that was computed from the frame's columns has its rows' order.
            index = self.frame.index
            columns = [c.set_axis(index) if len(c) == len(index) else c.array for c in columns]
        aligned = [self.normalise(self.frame.aligned(column, what)) for column in columns]
        if len(aligned) == 1:
            return aligned[0]
        values = np.column_stack([_values.widen(column).to_numpy(float) for column in aligned])
        return pd.DataFrame(values, self.frame.index, getattr(result, "columns", None))


def _spells_numbers(code: Code) -> bool:
    """Whether it turns numbers into text on its way, as ``x.astype(str).str.len()`` does."""
    is_formatted = any(isinstance(node, ast.JoinedStr) for node in code.nodes)
    names = {getattr(node, "id", None) or getattr(node, "attr", None) for node in code.nodes}
    return is_formatted or bool(names & _SPELLS_NUMBERS) or _casts_to(code, "str", "U")


def _cleans(code: Code, column: pd.Series) -> bool:
    """Whether it may deal with a column's odd values, so that they are no cause for a warning."""
    if _values.is_numeric(column):
        return bool(code.called & _RECODES)
    return bool(code.called & _CLEANS_TEXT) or _casts_to(code, "int", "float")


def _casts_to(code: Code, *types: str) -> bool:
    casts = (call.args[0] for call in code.calls if callee(call) == "astype" and call.args)
    return any(str(getattr(to, "id", getattr(to, "value", ""))).startswith(types) for to in casts)


# Guards.

_COMPARISONS = {"eq", "ne", "gt", "ge", "lt", "le", "between", "isin"}
_LOGICAL = ast.BitAnd | ast.BitOr | ast.BitXor


def guarded(code: Code) -> CodeType:
    """The code, in which guards are named ``<guard>``, functions ``f()`` and variables ``[x]``."""
    tree = _Guard(code).visit(Code(code.factor).tree)
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


def _through(guard: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(f"<{guard}>", ast.Load()), list(arguments), [])


class _Guard(ast.NodeTransformer):
    """Rewrites a factor's tree for `guarded`."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self.tested = {f"[{name}]" for name in code.passed_to(TESTS)}

    def _compared(self, operand: ast.expr, with_number: bool = False) -> ast.expr:
        watch = not self.tested.intersection(variables_in(operand))
        return _through("compared", operand, ast.Constant(watch), ast.Constant(with_number))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(f"[{node.id}]", node.ctx) if node.id in self.code.variables else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id in self.code.functions:
            node.func.id += "()"
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            node.func.value = self._compared(node.func.value)
        node.func = _through("function", node.func)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise FormulaError(f"In {ast.unparse(node)!r}, write ** for a power: ^ means xor.")
        guard = "truth" if isinstance(node.op, _LOGICAL) else "number"
        node.left = _through(guard, self.visit(node.left))
        node.right = _through(guard, self.visit(node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        guard = "truth" if isinstance(node.op, ast.Invert) else "number"
        return ast.UnaryOp(node.op, _through(guard, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        constants = [getattr(operand, "value", None) for operand in (node.left, *node.comparators)]
        with_number = any(isinstance(constant, int | float) for constant in constants)
        node.left = self._compared(self.visit(node.left), with_number)
        node.comparators = [
            self._compared(self.visit(operand), with_number) for operand in node.comparators
        ]
        return node


def _truth(operand: Any) -> Any:
    """``&``, ``|`` and ``~`` also work on an indicator that is stored as numbers."""
    dtype = getattr(operand, "dtype", None)
    stored = isinstance(dtype, np.dtype) and np.ndim(operand) and dtype.kind in "fO"
    if stored and np.all((operand == 0) | (operand == 1) | pd.isna(operand)):
        return operand == 1
    return operand


# Names that are not columns.


class ScopeError(FormulaError):
    """A formula's name stands for nothing, or for two things. No other draw would mend that."""


def _category(
    data: Any, contrasts: Any = None, levels: Any = None, spans_intercept: bool = True, **patsy: Any
) -> Category:
    """``C()``, with formulaic's and patsy's arguments. Every model has an intercept to span."""
    if patsy.keys() - {"contrast"}:
        raise FormulaError(f"C() takes a column, contrasts and levels=, not {listing(patsy)}.")
    contrasts = patsy.get("contrast", contrasts)
    if _is_from(contrasts, "patsy") and hasattr(contrasts, "matrix"):
        contrasts = contrasts.matrix
    elif _is_from(contrasts, "patsy"):
        raise FormulaError(
            "C() cannot use patsy's contrast objects. Write the contrast in the formula, as in "
            "C(g, Treatment('base')) or C(g, Sum), or give its matrix."
        )
    return Category(data, contrasts, levels)


def _tensor_product(*arguments: Any, **options: Any) -> None:
    raise FormulaError("There is no te(). Multiply the splines: cr(a, df=4) * cr(b, df=4).")


def _leave_out(*arguments: Any, **options: Any) -> None:
    """The grammar takes a rightly placed ``leave_out()`` out before any term is evaluated."""
    raise FormulaError(
        "leave_out() must be a term of its own among the instruments, with one category in it, as "
        "in [d ~ leave_out(judge)] or [d ~ leave_out(judge:year) + z]."
    )


# formulaic's own exp10 raises its argument to the tenth power.
_TERMS = {**TRANSFORMS, "C": _category, "exp10": partial(np.power, 10.0), "pd": pd}
_TERMS |= {
    "agreement": agreement,
    "threshold": threshold,
    "recode": recode,
    "leave_out": _leave_out,
}
_TERMS |= {name: getattr(builtins, name) for name in ("abs", "round", "pow", "min", "max", "sum")}
BUILT_IN: Mapping[str, Any] = {**vars(builtins), **_TERMS, "te": _tensor_product}


def caller_scope() -> Mapping[str, Any]:
    """The variables that the caller of the calling function can see."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def named_in(factors: Iterable[Factor], frame: Frame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables and functions that the factors use."""
    codes = [Code(factor) for factor in factors if factor.is_code or factor.text not in frame]
    names = [name for code in codes for name in code.variables if name not in frame]
    names += [name for code in codes for name in code.functions if callable(scope.get(name))]
    return {name: scope[name] for name in names if name in scope and not _yields(name, scope[name])}


def refuse_clash(scope: Mapping[str, Any]) -> None:
    """Refuse a function of the caller's that has the name of a built-in term."""
    for name, value in scope.items():
        is_numpys = name in vars(builtins) and value is vars(np).get(name)  # It does the same.
        if callable(value) and value is not _TERMS.get(name, value) and not is_numpys:
            raise ScopeError(
                f"{name} in the formula is a built-in term, and also your own function of that "
                "name. Rename or delete yours, whichever of the two you mean."
            )


def unknown_name(term: str, name: str, why: str) -> ScopeError:
    """The error for a name that is neither a column nor the caller's."""
    return ScopeError(
        f"The term {term!r} {why} With n_jobs=, the workers see only what your function defines or "
        f"uses itself: if {name!r} is your script's, define it inside that function."
    )


def own_functions(code: Code, scope: Mapping[str, Any]) -> list[str]:
    """The caller's functions that a factor uses. Nothing is assumed about what they do."""
    names = (name for name in (*code.functions, *code.variables) if callable(scope.get(name)))
    return [name for name in names if not _is_from(scope[name], "mrlate", "numpy", "pandas")]


def about_scope(scope: Mapping[str, Any], frame: Frame) -> Iterator[WarningText]:
    """Warnings about the caller's variables that a formula uses as columns."""
    for name, value in scope.items():
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        by_row = isinstance(shape, tuple) and shape[:1] in [(len(frame),), (len(frame.whole),)]
        if isinstance(value, pd.Series) or (by_row and not hasattr(value, "columns")):
            yield WarningText(
                "outside-variable",
                InputWarning,
                f"{name!r} is not a column of the data, so your variable of that name was "
                f"used, whose rows may be those of another frame. Add it: data.assign({name}=...).",
            )


def _is_from(function: Any, *packages: str) -> bool:
    return str(getattr(function, "__module__", "")).split(".")[0] in packages


def _yields(name: str, value: Any) -> bool:
    """A library's own ``C``, ``bs`` or ``exp10``, imported by the caller, yields to ours."""
    same = isinstance(value, np.ufunc) and value.__name__ == name
    return name in TRANSFORMS and (same or _is_from(value, "patsy", "formulaic"))


# formulaic's transforms.


def is_stateful(function: Any) -> bool:
    """Whether a transform learns from the data, as ``center`` and ``bs`` do."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def require_narrow(function: Any, args: Sequence[Any], options: Mapping[str, Any]) -> None:
    """Refuse a spline or a polynomial of too many columns. ``args`` are those after its data."""
    for name in "bs", "cc", "cr", "cs", "poly":
        if function is TRANSFORMS[name]:
            parameters = [*inspect.signature(function).parameters][1:] if args else []
            given = dict(zip(parameters, args, strict=False)) | dict(options)
            for size in "df", "degree":
                if isinstance(given.get(size), numbers.Integral):
                    require_count(f"In {name}(), {size}", given[size], 0, MOST_COLUMNS)


def is_category(value: Any) -> bool:
    """Whether a transform marked its result as a category, as ``hashed`` does."""
    kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
    return kind is types.Factor.Kind.CATEGORICAL


def unwrap(value: Any) -> Any:
    """A transform's result as a plain column, or as a frame if it has several."""
    if hasattr(value, "__formulaic_metadata__"):
        value = as_columns(value).__wrapped__
    return pd.DataFrame(value) if isinstance(value, dict) else value
