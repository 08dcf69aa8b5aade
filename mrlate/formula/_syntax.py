"""Read a factor's code: the names that it uses, its lags, and the gaps that it fills itself."""

import ast
from collections.abc import Collection

from mrlate.formula._formulaic import Factor, aliased, explained, unaliased

TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
FILLS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"}
SHIFTS = {"lag", "shift"}
WINDOWS = SHIFTS | {"diff", "pct_change", "rolling"}  # These read a fixed number of neighbours.
# All that depend on the order of the rows.
LAGS = WINDOWS | {"expanding", "ewm", "ffill", "bfill", "interpolate", "roll", "gradient"}
LAGS |= {"cumsum", "cumprod", "cummin", "cummax", "cumcount", "accumulate", "convolve"}


class Code:
    """A factor as a syntax tree, in which backticks and ``Q()`` have become plain names."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.tree: ast.expr = ast.Name(factor.text, ast.Load())
        if factor.is_code:
            with explained(f"Cannot read the term {factor.text!r} (put Python code inside I())"):
                parsed = ast.parse(aliased(factor.text, every=True).strip(), mode="eval")
            self.tree = _Unquote().visit(parsed.body)
        nodes = list(ast.walk(self.tree))
        self.nodes = nodes
        self.calls = [node for node in nodes if isinstance(node, ast.Call)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.functions = {callee(c) for c in self.calls if isinstance(c.func, ast.Name)} - local
        self.variables = [name for name in variables_in(self.tree) if name not in local]
        self.constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.called = {callee(call) for call in self.calls}
        if "groupby" in self.called:  # As in transform("shift").
            self.called.update(name for name in self.constants if isinstance(name, str))
        self.shifts = bool(self.called & SHIFTS)

    @property
    def core(self) -> ast.AST:
        """The tree inside any ``I()`` or ``C()``."""
        node = self.tree
        while isinstance(node, ast.Call) and callee(node) in ("I", "C") and node.args:
            node = node.args[0]
        return node

    @property
    def lags_over_all_rows(self) -> bool:
        """Whether any of its lags is not taken within the groups of a ``groupby``."""
        by_group = [node for call in self.calls if is_grouped(call) for node in _own_parts(call)]
        return any(callee(call) in LAGS and call not in by_group for call in self.calls)

    def contains(self, other: "Code") -> bool:
        """Whether the whole of another factor appears within this one."""
        return ast.dump(other.core) in map(ast.dump, self.nodes)

    def passed_to(self, functions: Collection[str]) -> set[str]:
        """The variables that any of the given functions or methods reads."""
        return {name for c in self.calls if callee(c) in functions for name in variables_in(c)}


def column_of(factor: Factor) -> str:
    """The name that a factor is, inside any ``I()`` or ``C()``; empty if it computes something."""
    return getattr(Code(factor).core, "id", "") if factor.is_code else factor.text


def callee(call: ast.Call) -> str:
    """The name of the function or method that is called."""
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def is_grouped(call: ast.Call) -> bool:
    """Whether it calls a method of a ``groupby``."""
    match call.func:
        case ast.Attribute(ast.Call(ast.Attribute(_, "groupby"))):
            return True
    return False


def _own_parts(call: ast.Call) -> list[ast.AST]:
    """A call and all within its arguments, but not what it is a method of."""
    return [call, *(node for part in (*call.args, *call.keywords) for node in ast.walk(part))]


def variables_in(tree: ast.AST) -> list[str]:
    """The names that are read, and not called."""
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in called))


class _Unquote(ast.NodeTransformer):
    """Turns the aliases of names in backticks, and calls of ``Q()``, into plain names."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(unaliased(node.id), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)
