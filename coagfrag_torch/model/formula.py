"""Formulas in size and time, read through a whitelist of syntax and evaluated on tensors.

Nothing is compiled or executed, and every number is a float64, so `9**9**9` is just infinite.
"""

import ast
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model import laws

MAX_LENGTH = 4000
MAX_DEPTH = 150

_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
    ast.USub: torch.neg,
    ast.UAdd: torch.positive,
    ast.Lt: torch.lt,
    ast.LtE: torch.le,
    ast.Gt: torch.gt,
    ast.GtE: torch.ge,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{
        name: (1, getattr(torch, name))
        for name in ("exp", "log", "log10", "sqrt", "abs", "sin", "cos", "tan", "tanh", "erf")
    },
    "cbrt": (1, lambda x: x.sign() * x.abs() ** (1 / 3)),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "where": (3, lambda test, yes, no: torch.where(test != 0, yes, no)),
    "lognormal": (3, laws.lognormal),
    "sphere": (1, laws.sphere_volume),
    "slip": (3, laws.slip),
    "diffusivity": (3, laws.diffusivity),
    "fuchs": (5, laws.fuchs),
}
_LISTED = tuple(_FUNCTIONS)

Number = float | Tensor
"""A tensor may carry a gradient, and any axes that it has are batch axes."""

Named = Mapping[str, Any]
"""Numbers, and functions such as a `Spline`, by the names under which a formula uses them."""

_Term = Callable[[Named], Tensor]


def add_function(name: str, arguments: int, function: Callable[..., Tensor]) -> None:
    """One more that formulas may call. Messages do not list it."""
    _FUNCTIONS[name] = arguments, function


def before_points(number: Number, points: Sequence[Tensor]) -> Tensor:
    """`number` as a tensor whose batch axes stand before the axes of the points."""
    value = torch.as_tensor(number, dtype=torch.float64)
    if value.device.type != "cpu" and points:
        value = value.to(points[0].device)
    return value.reshape(*value.shape, *[1] * max(x.ndim for x in points)) if value.ndim else value


def _shielded(value: Tensor, points: Sequence[Tensor]) -> Tensor:
    """A point that is masked later would send 0 * inf back, and spoil the whole gradient."""
    if not (value.requires_grad and torch.is_grad_enabled()):
        return value
    spread = torch.broadcast_tensors(value, *points)[0].clone()
    spread.register_hook(lambda gradient: gradient.masked_fill(gradient.isnan(), 0.0))
    return spread


class Switch(NamedTuple):
    """A part of a formula as a `function` of the same arguments, and what it depends on."""

    function: Callable[..., Tensor]
    of_size: bool
    of_time: bool


def _vanishing(node: ast.AST) -> list[ast.expr]:
    """Expressions that are zero where this `node` of a formula switches, peaks or turns."""

    def gap(left: ast.expr, right: ast.expr) -> ast.expr:
        return ast.BinOp(left, ast.Sub(), right)

    match node:
        case ast.Compare(left, _, rest):
            return [gap(*sides) for sides in pairwise([left, *rest])]
        case ast.BinOp(_, ast.Sub(), _) | ast.BinOp(ast.UnaryOp(), ast.Add(), _):
            return [node]
        case ast.BinOp(_, ast.Add(), ast.UnaryOp()) | ast.Call(ast.Name("log" | "log10")):
            return [node]
        case ast.Call(ast.Name("lognormal" | "min" | "max"), [first, second, *_]):
            return [gap(first, second)]
        case ast.Call(ast.Name("sin" | "cos"), operands):
            return [ast.Call(ast.Name(name), operands, []) for name in ("sin", "cos")]
    return []


class Formula:
    """A function given as text, such as `Formula("c*(v + w)", ("v", "w"), {"c": 2})`.

    It may also use the time t, and the diameters dv and dw of spheres of volume v and w; with one
    size, d is dv. A parameter of one of those names comes first.

    Attributes:
        names: the variables and parameters that the text uses.
        exponents: those of them that stand in an exponent.
    """

    def __init__(
        self,
        text: str,
        variables: Sequence[str] = ("v",),
        parameters: Named | None = None,
        name: str = "formula",
    ) -> None:
        self.text, self.variables, self.name = text, tuple(variables), name
        self.parameters = dict(parameters or {})
        self.diameters = {f"d{size}": size for size in "vw" if size in variables}
        if "v" in variables and "w" not in variables:
            self.diameters["d"] = "v"
        self.diameters = {x: size for x, size in self.diameters.items() if x not in self.parameters}
        self.names: set[str] = set()
        self.tree = tree = self._parse()
        self._term = self._read(tree, depth=0)
        self.exponents = {
            node.id
            for power in ast.walk(tree)
            if isinstance(power, ast.BinOp) and isinstance(power.op, ast.Pow)
            for node in ast.walk(power.right)
            if isinstance(node, ast.Name)
        }

    @property
    def uses_time(self) -> bool:
        return "t" in self.names.difference(self.parameters, self.variables)

    def __call__(self, *arguments: Tensor, t: Number = 0.0) -> Tensor:
        return self._term(self._values(arguments, t))

    @property
    def size_names(self) -> set[str]:
        return {*self.variables, *self.diameters}

    def given(self, known: Named) -> Tensor:
        """With the `known` values as they are, on any device. Other names keep their numbers."""
        numbers = _CONSTANTS | self.parameters
        rest = self.names - known.keys()
        return self._term(
            {**known, **{name: torch.tensor(numbers[name], dtype=torch.float64) for name in rest}}
        )

    @cached_property
    def switches(self) -> list["Switch"]:
        """The parts at whose zeros the formula may jump, or have a narrow peak."""
        parts = {ast.dump(x): x for node in ast.walk(self.tree) for x in _vanishing(node)}
        conditions = []
        for part in parts.values():
            names = {
                x.id for x in ast.walk(part) if isinstance(x, ast.Name)
            } - self.parameters.keys()
            of_size = bool(names & self.size_names)
            if of_size or "t" in names:
                conditions.append(
                    Switch(partial(self._part, self._read(part, 0)), of_size, "t" in names)
                )
        return conditions

    def _part(self, term: _Term, *arguments: Tensor, t: Number = 0.0) -> Tensor:
        return term(self._values(arguments, t))

    def _values(self, arguments: Sequence[Tensor], t: Number) -> Named:
        values: dict[str, Any] = dict(zip(self.variables, arguments, strict=False))
        for name in self.names - values.keys():
            if name in self.diameters:
                values[name] = laws.sphere_diameter(values[self.diameters[name]])
            elif callable(self.parameters.get(name)):
                values[name] = self.parameters[name]
            else:
                number = (_CONSTANTS | {"t": t} | self.parameters)[name]
                values[name] = _shielded(before_points(number, arguments), arguments)
        return values

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Formula, (self.text, self.variables, self.parameters, self.name)

    def _refusal(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return InputError(f"{self.name} {shown!r}: {cause}.")

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._refusal(f"longer than {MAX_LENGTH} characters; shorten it or use a table")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(" ".join(self.text.replace("^", "**").split()), mode="eval").body
        except (RecursionError, MemoryError):
            raise self._refusal(f"nested deeper than {MAX_DEPTH} levels; simplify it") from None
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", error)
            raise self._refusal(f"{cause}; write it like 0.2*(1 + v**2)") from None

    def _read(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise self._refusal(f"nested deeper than {MAX_DEPTH} levels; simplify it")
        if isinstance(node, ast.Name):
            known = [*self.variables, *self.diameters, "t", *_CONSTANTS, *self.parameters]
            if node.id not in known:
                names = ", ".join(dict.fromkeys(known))
                raise self._refusal(f"unknown name {node.id!r}; the names here are {names}")
            self.names.add(node.id)
            return operator.itemgetter(node.id)
        if isinstance(node, ast.Constant):
            number = torch.tensor(self._number(node), dtype=torch.float64)
            return lambda values: number
        if isinstance(node, ast.Call) and callable(self.parameters.get(ast.unparse(node.func))):
            curve, *places = (self._read(part, depth + 1) for part in (node.func, *node.args))
            return lambda values: curve(values)(*(place(values) for place in places))  # type: ignore[operator]
        function, operands = self._operation(node)
        terms = [self._read(operand, depth + 1) for operand in operands]
        return lambda values: function(*(term(values) for term in terms)).double()

    def _number(self, node: ast.Constant) -> float:
        if isinstance(node.value, bool) or not isinstance(node.value, int | float):
            raise self._refusal("it holds a value that is not a real number; remove it")
        try:
            return float(node.value)
        except OverflowError:
            raise self._refusal("a number in it exceeds 1e308; use other units") from None

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Tensor], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [operand]
            case ast.BoolOp(op, values):
                join = _OPERATORS[type(op)]
                return lambda *tests: reduce(join, tests), values
            case ast.IfExp(test, yes, no):
                return _FUNCTIONS["where"][1], [test, yes, no]
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                links = [_OPERATORS[type(op)] for op in ops]
                return lambda *x: reduce(
                    torch.logical_and, (link(x[i], x[i + 1]) for i, link in enumerate(links))
                ), [left, *rest]
            case ast.Call(ast.Name(called), operands, []) if called in _FUNCTIONS:
                count, function = _FUNCTIONS[called]
                if len(operands) != count:
                    raise self._refusal(f"{called} takes {count} argument(s), not {len(operands)}")
                return function, operands
        raise self._refusal(
            "this is not plain arithmetic; use numbers, + - * / **, comparisons and "
            + ", ".join(_LISTED)
        )
