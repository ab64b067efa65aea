"""The equation on any grid, as its linear, quadratic and source parts: f' = f @ A + Q(f) + s."""

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.sources import SourceRule
from coagfrag_torch.forward.transport import transport_matrix
from coagfrag_torch.model.coagulation import (
    Coagulation,
    LogCoagulation,
    coagulation_on,
    times_matrix,
)
from coagfrag_torch.model.collision import FragmentationRule
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.grid import Grid, SizeGrid

_COEFFICIENTS_OF = {
    "transport": ("diffusion", "drift", "growth"),
    "fragmentation": ("fragmentation", "selection"),
}


class Terms(nn.Module):
    """The terms at one time, or at a batch of times or parameter values. An absent part is None.

    Attributes:
        free: 0 at the nodes where f = 0 is imposed: both ends, if there is diffusion.
        transport, fragmentation: matrices [..., node, node].
        sink, source: [..., node].
    """

    free: Tensor
    transport: Tensor | None
    fragmentation: Tensor | None
    matrix: Tensor | None
    sink: Tensor | None
    source: Tensor | None
    coagulation: Coagulation | LogCoagulation | None

    def __init__(
        self, model: Model, grid: Grid, t: Number = 0.0, earlier: "Terms | None" = None
    ) -> None:
        """`earlier` lends the parts that do not change with time, and its device."""
        super().__init__()
        self.model, self.grid = model, grid
        free = torch.ones(len(grid), dtype=torch.float64)
        if model.has("diffusion") or (isinstance(grid, SizeGrid) and model.has("drift", "growth")):
            free[0] = free[-1] = 0.0
        self.register_buffer("free", free)

        self.source_rule: SourceRule | None = earlier and earlier.source_rule  # type: ignore[assignment]
        self.fragmentation_rule: FragmentationRule | None = None
        if earlier is not None:
            self.fragmentation_rule = earlier.fragmentation_rule

        def fragmentation() -> Tensor:
            if self.fragmentation_rule is None:
                self.fragmentation_rule = FragmentationRule(model, grid, t)
            return self.fragmentation_rule(t)

        def source() -> Tensor:
            source_term = model.coefficients["source"]
            if self.source_rule is None or source_term.moves_in_time:
                self.source_rule = SourceRule(source_term, grid, t)
            return self.source_rule(t)

        builders = {
            "transport": lambda: transport_matrix(model, grid, t),
            "fragmentation": fragmentation,
            "sink": lambda: model.coefficients["sink"](grid.sizes, t=t),
            "source": source,
            "coagulation": lambda: coagulation_on(model, grid, t),
        }
        for name, build in builders.items():
            coefficients = _COEFFICIENTS_OF.get(name, (name,))
            steady = not model.varies_in_time(*coefficients)
            if earlier is not None and (steady or getattr(earlier, name) is None):
                part = getattr(earlier, name)
            else:
                part = build() if model.has(*coefficients) else None
            if name == "coagulation":
                self.coagulation = part
            else:
                self.register_buffer(name, part)
        if earlier is not None:
            self.to(earlier.free.device)
        matrices = [x for x in (self.transport, self.fragmentation) if x is not None]
        self.register_buffer("matrix", sum(matrices[1:], matrices[0]) if matrices else None)

    @property
    def is_batch(self) -> bool:
        """Whether the terms differ from row to row."""
        return self.jacobian(torch.zeros_like(self.free)).ndim > 2

    def at(self, t: Number) -> "Terms":
        return Terms(self.model, self.grid, t, self) if self.model.varies_in_time() else self

    def forward(self, density: Tensor) -> Tensor:
        """f' for densities [..., node]."""
        rate = torch.zeros_like(density) if self.coagulation is None else self.coagulation(density)
        return self._with_linear(rate, density, 1)

    def _with_linear(self, rate: Tensor, density: Tensor, sources: int) -> Tensor:
        if self.matrix is not None:
            rate = rate + times_matrix(density, self.matrix)
        if self.sink is not None:
            rate = torch.addcmul(rate, density, self.sink, value=-1)
        return rate if self.source is None else rate.add(self.source, alpha=sources)

    def from_jacobian(self, density: Tensor, product: Tensor) -> Tensor:
        """f' from f @ J(f), which holds the quadratic part twice and the linear part once."""
        return self._with_linear(product, density, 2) / 2

    def linear(self) -> Tensor:
        """A, as [..., node, node]."""
        matrix = torch.diag_embed(0 * self.free if self.sink is None else -self.sink)
        return matrix if self.matrix is None else matrix + self.matrix

    def jacobian(self, density: Tensor) -> Tensor:
        """J[..., j, i] = df'_i / df_j."""
        if self.coagulation is None:
            return self.linear()
        return self.linear() + self.coagulation.jacobian(density)

    def merging_rate(self, density: Tensor) -> Tensor:
        """The fastest rate at which coagulation empties a node, which is what makes it stiff."""
        if self.coagulation is None:
            return density.new_zeros(())
        return (times_matrix(density, self.coagulation.net_loss) * self.free).abs().max()
