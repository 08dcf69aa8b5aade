"""The rule for whether a term works row by row, which scans and predictions need.

The mean of a chunk, or of new data, is not the sample's, so ``x - x.mean()`` would be silently
wrong. No trial on some rows can prove a term safe. So only what is known to be safe passes.
"""

import ast
import builtins
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from mrlate._errors import FormulaError, InputError
from mrlate._formula import FILLS, TESTS, WINDOWS, Code, Factor, callee, is_grouped, variables_in
from mrlate.data._terms import BUILT_IN, is_stateful
from mrlate.data._treatment import agreement, recode, threshold

# Any argument of these may be a column.
_OF_ROWS = [agreement, builtins.abs, builtins.pow, pd.isna, pd.notna, np.where, np.select, np.clip]
_OF_ROWS += [np.round, np.isclose, np.nan_to_num, np.float64, BUILT_IN["I"], BUILT_IN["exp10"]]
_METHODS = {"fillna", "where", "mask", "clip", "between", "combine_first", "abs", "round"}
_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "truediv", "floordiv"}
_METHODS |= {"mod", "pow", "isna", "isnull", "notna", "notnull", "to_numpy"}
# Only the first argument of these may be, or the column whose method it is.
_OF_FIRST = [recode, threshold, BUILT_IN["C"], builtins.round, np.isin, np.digitize, np.interp]
_OF_FIRST += [pd.cut, pd.to_numeric, pd.to_datetime]
_METHODS_OF_FIRST = {"astype", "isin", "map", "apply", "replace"}
_OF_FITTED = [threshold, BUILT_IN["lag"], BUILT_IN["hashed"]]
_NOT_OF_ROWS = {"cat", "get_dummies", "extractall", "freq", "categories", "codes"}
_FILLS_A_WINDOW = {"fill_value", "min_periods"}
_WHOLE_COLUMN_OPTIONS = {"method", "limit", "by_row", "downcast"}


def culprit(
    code: Code, columns: Collection[str], scope: Mapping[str, Any], fitted: bool = False
) -> ast.AST | None:
    """The first part of a term that is not known to work row by row, if there is one.

    On the new data of a ``fitted`` model, two more kinds mean what they did: transforms that
    remember the sample, and lags, which are missing where a row lacks its neighbours.
    """
    if not columns:
        return code.tree
    options = {keyword.arg for call in code.calls for keyword in call.keywords}
    if code.called & WINDOWS and (code.called & (FILLS | TESTS) or options & _FILLS_A_WINDOW):
        return code.tree  # It gives a value to a row that lacks its neighbours.
    return _Judge(set(columns), {**BUILT_IN, **scope}, fitted).culprit(code.tree)


def columns_read(factor: Factor, reader: Any, scope: Mapping[str, Any]) -> list[str]:
    """The columns that a scan must read for a factor, once it is known to be safe.

    The ``reader`` has the ``names`` and ``why_absent`` of a `Frame`, and prints as its source.
    """
    if not factor.is_code:
        return [factor.text]
    code, names = Code(factor), {**BUILT_IN, **scope}
    columns = [name for name in code.variables if name in reader.names]
    for name in code.variables:
        if name in columns:
            continue
        if name not in names:
            raise FormulaError(
                f"The term {factor.text!r} uses {name!r}, which is not a column of {reader}. "
                f"{reader.why_absent(name)}"
            )
        if isinstance(names[name], pd.Series | pd.DataFrame):
            raise InputError(
                f"The term {factor.text!r} uses your variable {name!r}, which cannot be matched to "
                "the rows of a scan. Make it a column of the source or, for a lookup, a dict."
            )
    for name in code.functions - names.keys():
        raise FormulaError(f"The term {factor.text!r} calls {name!r}, which is not a function.")
    part = culprit(code, columns, scope)
    if part is not None:
        raise InputError(_refusal(factor, part, names))
    return columns


def _refusal(factor: Factor, culprit: ast.AST, names: Mapping[str, Any]) -> str:
    called = callee(culprit) if isinstance(culprit, ast.Call) else ""
    remedy = (
        "Write the numbers that it needs into the term, as in I(x - 41.5), or compute it as a "
        "column first, in the polars, DuckDB or Dask query that you scan."
    )
    if called == "threshold":
        remedy = "A band's ends depend on all scores: give them, as lower= and upper=."
    elif called in names.keys() - BUILT_IN.keys():
        remedy += f" If {called} takes one value at a time, write x.map({called})."
    part = f", in {called}()" if called and not factor.text.startswith(called) else ""
    return (
        f"The term {factor.text!r} may need a whole column{part}, and a scan sees only some rows "
        f"at a time. {remedy}"
    )


class _Judge:
    """Finds the part of a term that is not known to work row by row."""

    def __init__(self, columns: set[str], names: Mapping[str, Any], fitted: bool) -> None:
        self.columns, self.names, self.fitted = columns, names, fitted

    def culprit(self, node: ast.expr) -> ast.AST | None:
        if not self._varies(node):
            return node if _is_random(node) or _lines_up_with_rows(self._value(node)) else None
        match node:
            case ast.Name():
                return None
            case ast.BinOp(op=ast.MatMult()):
                return node
            case ast.Compare() if any(isinstance(op, ast.In | ast.NotIn) for op in node.ops):
                return node
            case ast.BinOp() | ast.UnaryOp() | ast.Compare():
                parts = ast.iter_child_nodes(node)
                return self._among(*(part for part in parts if isinstance(part, ast.expr)))
            case ast.Attribute(ast.Attribute(column, "dt"), name) if name not in _NOT_OF_ROWS:
                return self.culprit(column)
            case ast.Attribute(column, "values"):
                return self.culprit(column)
            case ast.Subscript(ast.Attribute(column, "str"), part) if not self._varies(part):
                return self.culprit(column)
            case ast.Call():
                return self._in_call(node)
        return node

    def _in_call(self, call: ast.Call) -> ast.AST | None:
        options = {keyword.arg: keyword.value for keyword in call.keywords}
        arguments = [*call.args, *options.values()]
        if options.keys() & {None, *_WHOLE_COLUMN_OPTIONS}:
            return call
        operands = self._operands_on_new_data(call) if self.fitted else None
        if operands is not None:
            return self._among(*operands)
        match call.func:
            case ast.Attribute(ast.Attribute(column, "str" | "dt"), name) if self._varies(column):
                any_argument = False
                first_only = name not in _NOT_OF_ROWS
                arguments = [column, *arguments]
            case ast.Attribute(column, name) if self._varies(column):
                any_argument = name in _METHODS
                first_only = name in _METHODS_OF_FIRST and self._takes_values(name, arguments)
                arguments = [column, *arguments]
            case _:
                function = self._value(call.func)
                any_argument = _is_among(function, _OF_ROWS) or _is_elementwise(function)
                first_only = _is_among(function, _OF_FIRST) and self._is_settled(
                    function, call, options
                )
                if function is np.select:
                    arguments = [
                        item for listed in arguments for item in getattr(listed, "elts", [listed])
                    ]
        if any_argument:
            return self._among(*arguments)
        columns = [argument for argument in arguments if self._varies(argument)]
        if first_only and len(columns) == 1 and columns[0] is arguments[0]:
            return next(filter(_is_random, arguments[1:]), None) or self.culprit(arguments[0])
        return call

    def _operands_on_new_data(self, call: ast.Call) -> list[ast.expr] | None:
        """What a remembering transform or a lag is taken of; None for any other call."""
        function = self._value(call.func)
        if is_stateful(function) or _is_among(function, _OF_FITTED):
            return call.args[:1]  # Its other arguments served only to learn.
        match call.func:
            case ast.Attribute(ast.Call(ast.Attribute(_, "rolling")) as window):
                return self._operands_on_new_data(window)
            case ast.Attribute(ast.Call(ast.Attribute(column)), name) if is_grouped(call):
                return [column] if name in WINDOWS else None
            case ast.Attribute(column, name) if name in WINDOWS and self._varies(column):
                return [column]
        return None

    def _takes_values(self, method: str, arguments: list[ast.expr]) -> bool:
        """Whether the arguments make a method work on one value at a time."""
        if method == "apply":  # Given a name, such as "rank", it calls the column's own method.
            return bool(arguments) and callable(self._value(arguments[0]))
        if method == "replace" and len(arguments) == 1:  # Once a fill from the row above.
            return isinstance(self._value(arguments[0]), dict)
        return True

    def _is_settled(self, function: Any, call: ast.Call, options: Mapping[Any, ast.expr]) -> bool:
        """Whether the arguments leave a function nothing to learn from the column."""
        if function is threshold:
            band = self._value(call.args[2] if len(call.args) > 2 else options.get("band"))
            return "lower" in options or (np.isscalar(band) and band == 0)
        if function is pd.cut:
            bins = self._value(call.args[1] if len(call.args) > 1 else options.get("bins"))
            return np.ndim(bins) == 1
        return function is not pd.to_datetime or bool(options.keys() & {"format", "unit"})

    def _among(self, *nodes: ast.expr) -> ast.AST | None:
        return next(filter(None, map(self.culprit, nodes)), None)

    def _varies(self, node: ast.AST) -> bool:
        return not self.columns.isdisjoint(variables_in(node))

    def _value(self, node: ast.expr | None) -> Any:
        """The value of a part that reads no column; None if it has none."""
        if node is None or self._varies(node):
            return None
        try:
            tree = ast.fix_missing_locations(ast.Expression(node))
            return eval(compile(tree, "<formula>", "eval"), dict(self.names))
        except Exception:  # A formula can run any code.
            return None


def _is_random(node: ast.AST) -> bool:
    return any(word in ast.unparse(node) for word in ("random.", "rng.", "default_rng"))


def _lines_up_with_rows(operand: Any) -> bool:
    """Whether pandas would match it to a chunk by position or label, or call it on the chunk."""
    return is_list_like(operand) or (callable(operand) and not isinstance(operand, type))


def _is_among(function: Any, functions: list[Any]) -> bool:
    return any(function is known for known in functions)


def _is_elementwise(function: Any) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None
