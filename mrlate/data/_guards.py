"""Compile a factor so that its operands, functions and names pass through the evaluator."""

import ast
from types import CodeType

from mrlate._errors import FormulaError
from mrlate._formula import TESTS, Code, variables_in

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
