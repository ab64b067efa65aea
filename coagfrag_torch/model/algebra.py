"""Formulas taken apart and simplified, as text."""

import ast
import copy
from collections.abc import Collection
from functools import reduce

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
        names = _names_in(factor)
        text = f" {'/' if divides else '*'} ({ast.unparse(factor)})"
        if names & formula.size_names:
            sized += text
        else:
            sizeless += text
    return sizeless, sized


def _names_in(node: ast.AST) -> set[str]:
    return {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}


def compared_with(
    formula: Formula, unknown: Collection[str], variables: Collection[str]
) -> set[str]:
    """The `unknown` names that stand in a comparison with one of the `variables`."""
    comparisons = (_names_in(x) for x in ast.walk(formula.tree) if isinstance(x, ast.Compare))
    return {name for names in comparisons if names & {*variables} for name in names & {*unknown}}


def shifts_in_time(formula: Formula, unknown: Collection[str]) -> bool:
    """Whether an `unknown` name moves a switch or a peak in time, as s does in t - s."""
    gaps = (
        _names_in(node)
        for node in ast.walk(formula.tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
    )
    return any("t" in names and names & {*unknown} for names in gaps)


class _Later(ast.NodeTransformer):
    def __init__(self, by: float) -> None:
        self.by = by

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.BinOp(node, ast.Add(), ast.Constant(self.by)) if node.id == "t" else node


class _Softener(ast.NodeTransformer):
    """A condition becomes a share from 0 to 1, and a choice becomes a blend by that share."""

    def __init__(self, unknown: Collection[str], width: float) -> None:
        self.unknown, self.width = set(unknown), width

    def _is_soft(self, node: ast.AST) -> bool:
        comparisons = (_names_in(x) for x in ast.walk(node) if isinstance(x, ast.Compare))
        return any("t" in names and names & self.unknown for names in comparisons)

    def _text(self, node: ast.expr) -> str:
        return f"({ast.unparse(self.visit(copy.deepcopy(node)))})"

    def _ramp(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> str:
        if not self._is_soft(plain := ast.Compare(left, [op], [right])):
            return f"({ast.unparse(plain)})"
        high, low = (left, right) if isinstance(op, ast.Gt | ast.GtE) else (right, left)
        gap = ast.BinOp(high, ast.Sub(), low)
        ends = (_Later(x * self.width / 2).visit(copy.deepcopy(gap)) for x in (1, -1))
        rise = "abs(({}) - ({}))".format(*map(ast.unparse, ends))
        return f"min(1, max(0, 0.5 + ({ast.unparse(gap)}) / max({rise}, 1e-300)))"

    def visit(self, node: ast.AST) -> ast.AST:
        if not self._is_soft(node):
            return node
        match node:
            case ast.Compare(left, ops, rest):
                text = " * ".join(map(self._ramp, [left, *rest], ops, rest))
            case ast.BoolOp(op, values):
                join = "min({}, {})" if isinstance(op, ast.And) else "max({}, {})"
                text = reduce(join.format, map(self._text, values))
            case ast.IfExp(test, yes, no) | ast.Call(ast.Name("where"), [test, yes, no]) if (
                self._is_soft(test)
            ):
                share = self._text(test)
                # A branch may be invalid where it has no share.
                text = (
                    f"where({share} > 0, {share} * {self._text(yes)}, 0)"
                    f" + where({share} < 1, (1 - {share}) * {self._text(no)}, 0)"
                )
            case _:
                return self.generic_visit(node)
        return ast.parse(text, mode="eval").body


def softened(formula: Formula, unknown: Collection[str], width: float) -> str:
    """With a ramp of this `width` for each switch whose time depends on an `unknown` name."""
    return ast.unparse(_Softener(unknown, width).visit(copy.deepcopy(formula.tree)))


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
