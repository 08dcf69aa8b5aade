"""Read a factor's code: the names that it uses, and the missing values that it handles itself."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

from mrlate._errors import FormulaError
from mrlate.formula._formulaic import Factor, explained, without_backticks

TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
FILLS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"}
SHIFTS = {"lag", "shift"}
_COMPARISONS = {"eq", "ne", "gt", "ge", "lt", "le", "between", "isin"}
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
        self.shifts = any(_callee(call) in SHIFTS for call in _calls(self.tree))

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

    def passed_to(self, functions: set[str]) -> set[str]:
        """The variables that any of the given functions or methods reads."""
        calls = (call for call in _calls(self.tree) if _callee(call) in functions)
        return {name for call in calls for name in _variables(call)}

    def entrusted(self, scope: Mapping[str, Any]) -> set[str]:
        """The variables whose missing values a function of the caller's seems to handle.

        We can tell only if it has a single input, and then only by the names in its code.
        """
        names: set[str] = set()
        for call in _calls(self.tree):
            read, function = set(_variables(call)), scope.get(_callee(call))
            used = getattr(getattr(function, "__code__", None), "co_names", ())
            if len(read) == 1 and (TESTS | FILLS).intersection(used) and not _is_ours(function):
                names |= read
        return names

    def compiled(self) -> Any:
        """The code with its operands guarded, and with each function ``f`` renamed ``f()``."""
        guarded = _Guard(self.functions, self.passed_to(TESTS)).visit(_parse(self.factor))
        return compile(ast.fix_missing_locations(ast.Expression(guarded)), "<formula>", "eval")


def _is_ours(function: Any) -> bool:
    return function.__module__.split(".")[0] in ("mrlate", "formulaic")


def _parse(factor: Factor) -> ast.expr:
    if not factor.is_code:
        return ast.Name(factor.text, ast.Load())
    with explained(f"Cannot read the term {factor.text!r} (put Python code inside I())"):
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
    """Route operands through the evaluator's guards, whose names are in angle brackets."""

    def __init__(self, functions: set[str], tested: set[str]) -> None:
        self.functions, self.tested = functions, tested

    @staticmethod
    def _through(guard: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(guard, ast.Load()), list(arguments), [])

    def _compared(self, operand: ast.expr, with_number: bool = False) -> ast.expr:
        watch = ast.Constant(not self.tested.intersection(_variables(operand)))
        return self._through("<compared>", operand, watch, ast.Constant(with_number))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in self.functions:
            node.func = ast.Name(f"{node.func.id}()", ast.Load())
        elif isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            node.func.value = self._compared(node.func.value)
        node.func = self._through("<function>", node.func)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise FormulaError(f"In {ast.unparse(node)!r}, write ** for a power: ^ means xor.")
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
        with_number = any(
            isinstance(operand, ast.Constant) and isinstance(operand.value, int | float)
            for operand in operands
        )
        node.left, *node.comparators = (
            self._compared(self.visit(operand), with_number) for operand in operands
        )
        return node
