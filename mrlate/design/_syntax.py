"""Read a factor's code: the names that it uses, and the missing values that it handles itself."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from mrlate.design._formulaic import Factor, explained, without_backticks

_FILLS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"),
}
_SHIFTS = {"lag", "shift"}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor)


class Code:
    """A factor as a syntax tree, in which backticks and ``Q()`` have become plain names."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.tree = _parse(factor)
        nodes = list(ast.walk(self.tree))
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.functions = {_callee(n) for n in _calls(self.tree) if isinstance(n.func, ast.Name)}
        self.functions -= local
        self.variables = [name for name in _variables(self.tree) if name not in local]
        self.shifts = any(_callee(call) in _SHIFTS for call in _calls(self.tree))

    @property
    def core(self) -> ast.AST:
        """The tree inside any ``I()`` or ``C()``."""
        node = self.tree
        while isinstance(node, ast.Call) and _callee(node) in ("I", "C") and node.args:
            node = node.args[0]
        return node

    def contains(self, other: "Code") -> bool:
        """Whether the whole of another factor appears within this one."""
        wanted = ast.dump(other.core)
        return any(ast.dump(node) == wanted for node in ast.walk(self.tree))

    def filled(self, scope: Mapping[str, Any]) -> set[str]:
        """The variables that pass through ``fillna``, ``isna`` or the like."""
        names: set[str] = set()
        for call in _calls(self.tree):
            read = set(_variables(call))
            body = getattr(scope.get(_callee(call)), "__code__", None)
            if _callee(call) in _FILLS:
                names |= read
            elif body is not None and len(read) == 1 and _FILLS.intersection(body.co_names):
                # Of the caller's own function we can tell only if it has a single input.
                names |= set() if _is_ours(scope[_callee(call)]) else read
        return names

    def shifted(self) -> set[str]:
        """The variables that are read from other rows."""
        calls = (call for call in _calls(self.tree) if _callee(call) in _SHIFTS)
        return {name for call in calls for name in _variables(call)}

    def compiled(self, filled: set[str]) -> Any:
        """The code with its operands guarded, and with each function ``f`` renamed ``f()``."""
        guarded = _Guard(self.functions, filled).visit(_parse(self.factor))
        return compile(ast.fix_missing_locations(ast.Expression(guarded)), "<formula>", "eval")


def _is_ours(function: Callable[..., Any]) -> bool:
    return function.__module__.split(".")[0] in ("mrlate", "formulaic")


def _parse(factor: Factor) -> ast.expr:
    if not factor.is_code:
        return ast.Name(factor.text, ast.Load())
    with explained(f"Cannot read the term {factor.text!r}"):
        code, aliases = without_backticks(factor.text)
        return _Unquote(aliases).visit(ast.parse(code, mode="eval").body)


def _calls(tree: ast.AST) -> Iterator[ast.Call]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call))


def _callee(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _variables(tree: ast.AST) -> list[str]:
    called = {id(call.func) for call in _calls(tree)}
    names = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called)
    return list(dict.fromkeys(names))


class _Unquote(ast.NodeTransformer):
    def __init__(self, aliases: Mapping[str, str]) -> None:
        self.aliases = aliases

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(self.aliases.get(node.id, node.id), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)


class _Guard(ast.NodeTransformer):
    """Route operands through the evaluator's ``<number>``, ``<truth>`` and ``<compared>``."""

    def __init__(self, functions: set[str], filled: set[str]) -> None:
        self.functions, self.filled = functions, filled

    @staticmethod
    def _through(guard: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(guard, ast.Load()), list(arguments), [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in self.functions:
            node.func = ast.Name(f"{node.func.id}()", ast.Load())
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        guard = "<truth>" if isinstance(node.op, _LOGICAL) else "<number>"
        node.left, node.right = self._through(guard, node.left), self._through(guard, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        guard = "<truth>" if isinstance(node.op, ast.Invert) else "<number>"
        node.operand = self._through(guard, node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands = [node.left, *node.comparators]
        watched = [not self.filled.intersection(_variables(operand)) for operand in operands]
        with_number = any(
            isinstance(operand, ast.Constant) and isinstance(operand.value, int | float)
            for operand in operands
        )
        node.left, *node.comparators = (
            self._through(
                "<compared>", self.visit(operand), ast.Constant(watch), ast.Constant(with_number)
            )
            for operand, watch in zip(operands, watched, strict=True)
        )
        return node
