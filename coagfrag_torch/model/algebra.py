"""Formulas taken apart and simplified, as text."""

import ast
from collections.abc import Collection

from coagfrag_torch.model.formula import Formula


def summands(formula: Formula) -> list[str]:
    """Its terms, as far as plus signs part them."""

    def terms(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return terms(node.left) + terms(node.right)
        return [node]

    return [ast.unparse(term) for term in terms(formula.tree)]


def _factors(node: ast.expr, divides: bool = False) -> list[tuple[ast.expr, bool]]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
        right_divides = divides != isinstance(node.op, ast.Div)
        return _factors(node.left, divides) + _factors(node.right, right_divides)
    return [(node, divides)]


def separated(formula: Formula) -> tuple[str, str]:
    """Two formulas whose product it is: the factors that hold no size, and all the others."""
    sizeless, sized = "1", "1"
    for factor, divides in _factors(formula.tree):
        names = {node.id for node in ast.walk(factor) if isinstance(node, ast.Name)}
        text = f" {'/' if divides else '*'} ({ast.unparse(factor)})"
        if names & formula.size_names:
            sized += text
        else:
            sizeless += text
    return sizeless, sized


def _equals(node: ast.expr, number: float) -> bool:
    return isinstance(node, ast.Constant) and node.value == number


class _Simplifier(ast.NodeTransformer):
    def __init__(self, zeros: Collection[str]) -> None:
        self.zeros = zeros

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(0) if node.id in self.zeros else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name, operands = ast.unparse(node.func), [self.visit(operand) for operand in node.args]
        if name in self.zeros:
            return ast.Constant(0)
        if name == "exp" and _equals(operands[0], 0):
            return ast.Constant(1)
        return ast.Call(ast.Name(name), operands, [])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        return operand if _equals(operand, 0) else ast.UnaryOp(node.op, operand)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        match node.op:
            case ast.Add() | ast.Sub() if _equals(right, 0):
                return left
            case ast.Mult() | ast.Div() if _equals(right, 1) or _equals(left, 0):
                return left
            case ast.Add() if _equals(left, 0):
                return right
            case ast.Mult() if _equals(left, 1) or _equals(right, 0):
                return right
            case ast.Pow() if _equals(right, 0):
                return ast.Constant(1)
        return ast.BinOp(left, node.op, right)


def simplified(text: str, zeros: Collection[str]) -> str:
    """Without all that drops out if the parameters and functions named in `zeros` are zero."""
    tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    return ast.unparse(_Simplifier(zeros).visit(tree))
