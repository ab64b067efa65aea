"""From the formulas of a `Model` to terms that run on the device, for a batch of rates."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.algebra import separated, summands
from coagfrag_torch.model.breakage import unit_breakage
from coagfrag_torch.model.coagulation import LogCoagulation
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.equation import COEFFICIENTS, Model
from coagfrag_torch.model.formula import Formula
from coagfrag_torch.model.laws import sphere_diameter
from coagfrag_torch.processes.terms import Mesh, Operator, Term, Values

_CORNER = 1e-3  # of a particle's size in the record: the growth below which its sign is blurred
_FASTEST = 1e9  # breaks in the record; whatever breaks faster is gone at once


def evaluated(formula: Formula, values: Values, sizes: Tensor, times: Tensor | None) -> Tensor:
    """[batch, time, node], or [batch, time, node, node] for a kernel; axes may have length 1.

    `values` are [batch, time, node] likewise. A field is known at the `sizes` and `times` alone.
    """
    is_kernel = len(formula.variables) == 2
    points = {"v": sizes[:, None], "w": sizes} if is_kernel else {"v": sizes}
    known: dict[str, object] = dict(points)
    if times is not None:
        known["t"] = times.clamp(min=0).view(-1, *[1] * len(points))
    for name in formula.names & formula.parameters.keys() & values.keys():
        if callable(formula.parameters[name]):
            known[name] = partial(_field_at, values[name], is_kernel, points["v"])
        else:
            known[name] = values[name][..., None] if is_kernel else values[name]
    for name, size in formula.diameters.items():
        if name in formula.names:
            known[name] = sphere_diameter(points[size])
    return formula.given(known)


def _field_at(table: Tensor, in_kernel: bool, first: Tensor, at: Tensor, *more: Tensor) -> Tensor:
    return table.unsqueeze(-1 if at is first else -2) if in_kernel else table


class _Translator:
    """Of one `model`, whose parameters and terms with the `fitted` names vary."""

    def __init__(self, model: Model, fitted: Collection[str], horizon: float) -> None:
        self.model, self.horizon = model, horizon
        self.varying = {*fitted, *model.curves}
        self.factors = {x for x in COEFFICIENTS if x in fitted and x not in model.parameters}

    def formula(self, name: str, text: str | None = None) -> Formula | None:
        """That of a coefficient, or a `text` in its variables. A callable or a table has none."""
        if text is None:
            definition = getattr(self.model, name)
            if is_plain_number(definition):
                text = name if name in self.factors else repr(float(definition))
            elif isinstance(definition, str):
                tree = self.model.coefficients[name].function.text  # type: ignore[attr-defined]
                text = f"{name} * ({tree})" if name in self.factors else tree
            else:
                return None
        named = {**self.model.named, **dict.fromkeys(self.factors, 1.0)}
        return Formula(text, COEFFICIENTS[name].variables, named, name)

    def _part(self, name: str, text: str) -> Formula:
        formula = self.formula(name, text)
        assert formula is not None
        return formula

    @staticmethod
    def _pace(formula: Formula, values: Values, mesh: Mesh, times: Tensor) -> Tensor:
        return evaluated(formula, values, mesh.sizes, times)

    def _at_pace(self, name: str, text: str, term: Term) -> Term:
        """`text` holds no size."""
        formula = Formula(text, ("v",), self._part(name, text).parameters)
        return replace(term, pace_by_size=partial(self._pace, formula))

    def sink(self, formula: Formula) -> Iterator[Term]:
        yield Term(
            lambda values, mesh: Operator(sink=torch.ones_like(mesh.sizes)),
            pace_by_size=partial(self._pace, formula),
        )

    def source(self, formula: Formula) -> Iterator[Term]:
        """One that may be narrower than a cell is integrated, and not sampled at the nodes."""
        for text in summands(formula):
            part = self._part("source", text)
            if part.names & self.model.curves.keys() or not any(x.of_size for x in part.switches):
                yield Term(
                    lambda values, mesh: Operator(source=torch.ones_like(mesh.sizes)),
                    pace_by_size=partial(self._pace, part),
                    names=frozenset(part.names),
                )
            else:
                yield from self.fragmentation(part, "source")

    def fragmentation(self, formula: Formula, name: str = "fragmentation") -> Iterator[Term]:
        """Its quadrature is built on the CPU: once, unless an unknown changes its form in size."""
        sizeless, sized = separated(formula)
        yield self._at_pace(name, sizeless, self.on_the_cpu({name: sized}, ()))

    def growth(self, formula: Formula) -> Iterator[Term]:
        """Growth and shrinkage need stencils that lean opposite ways, so each is a term."""

        def pace(sign: int, values: Values, mesh: Mesh, times: Tensor) -> Tensor:
            speed = self._pace(formula, values, mesh, times)
            # The rounded corner keeps the fit's derivatives continuous at zero.
            return (sign * speed + torch.hypot(speed, _CORNER / self.horizon * mesh.sizes)) / 2

        def operator(sign: int, values: Values, mesh: Mesh) -> Operator:
            return mesh.moving(torch.full_like(mesh.sizes, sign))

        for sign, kind in ((1, "growth"), (-1, "shrinkage")):
            yield Term(partial(operator, sign), pace_by_size=partial(pace, sign), kind=kind)

    def selection(self, formula: Formula) -> Iterator[Term]:
        daughters = self.model.daughter_law

        def operator(values: Values, mesh: Mesh) -> Operator:
            one = torch.ones_like(mesh.sizes[:1])
            numbers = [evaluated(x, values, one, None) for x in daughters.arguments]
            arguments = [(x * one)[..., 0] for x in numbers or daughters.values()]
            pieces = daughters.law.pieces(mesh.ruler, *torch.broadcast_tensors(*arguments))
            return Operator(matrix=unit_breakage(mesh.grid, pieces, keep_dust=True))

        def pace(values: Values, mesh: Mesh, times: Tensor) -> Tensor:
            return self._pace(formula, values, mesh, times).clamp(max=_FASTEST / self.horizon)

        yield Term(operator, pace_by_size=pace)

    def coagulation(self, formula: Formula) -> Iterator[Term]:
        sizeless, sized = separated(formula)
        kernel = self._part("coagulation", sized)

        def operator(values: Values, mesh: Mesh, times: Tensor | None = None) -> Operator:
            table = evaluated(kernel, values, mesh.sizes, times)
            table = table * torch.ones_like(mesh.sizes[:, None] * mesh.sizes)
            if "fractal_dimension" in self.varying:
                return mesh.merging(table, values["fractal_dimension"])
            return mesh.merging(table, float(self.model.fractal_dimension))

        term = Term(at_times=operator) if kernel.uses_time else Term(operator)
        yield self._at_pace("coagulation", sizeless, term)

    def on_the_cpu(self, definitions: dict[str, object], factors: Collection[str]) -> Term:
        """These coefficients as one term, through the forward solver's own operators."""
        model = replace(self.model, **(dict.fromkeys(COEFFICIENTS, 0.0) | definitions))  # type: ignore[arg-type]
        names = {name for formula in model.formulas for name in formula.names}
        names |= {"fractal_dimension"} if model.has("coagulation") else set()
        fitted = sorted((names & self.varying) | set(factors))

        def at_times(values: Values, mesh: Mesh, times: Tensor) -> Operator:
            batch = model.with_values({name: values[name][..., 0].cpu() for name in fitted})
            moments = times.cpu().clamp(min=0) if batch.varies_in_time() else 0.0
            terms = Terms(batch, mesh.grid, moments).to(mesh.device)
            matrix = terms.matrix
            if matrix is not None:
                matrix = matrix * terms.free * terms.free[:, None]
            assert terms.coagulation is None or isinstance(terms.coagulation, LogCoagulation)
            return Operator(terms.sink, terms.source, matrix, terms.coagulation)

        if model.varies_in_time():
            return Term(at_times=at_times)
        return Term(lambda values, mesh: at_times(values, mesh, mesh.sizes[:0]))


def formula_terms(model: Model, fitted: Collection[str], horizon: float) -> list[Term]:
    """The terms of a `model`, with the `fitted` rates, for a record that ends at `horizon`.

    Drift, diffusion, tables and Python callables are built on the CPU.
    """
    translator, terms = _Translator(model, fitted, horizon), list[Term]()
    rest: dict[str, object] = {}
    for name in COEFFICIENTS:
        if not (model.has(name) or name in translator.factors):
            continue
        formula = translator.formula(name)
        # Diffusion holds f at zero at both ends, and with it whatever else moves particles.
        with_diffusion = model.has("diffusion") and name in ("growth", "fragmentation", "selection")
        if formula is None or with_diffusion or name in ("drift", "diffusion"):
            rest[name] = getattr(model, name)
        else:
            terms += [replace(x, kind=x.kind or name) for x in getattr(translator, name)(formula)]
    if rest:
        terms.append(translator.on_the_cpu(rest, translator.factors & rest.keys()))
    return terms
