"""Laws of daughters: the fragments that one particle breaks into, as shares of its volume.

Every law conserves mass. Exponents refer to the ratio z of a fragment's diameter to its parent's,
as is usual in grinding. Parameters are tensors, and any axes that they have are batch axes.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.formula import Formula, Number
from coagfrag_torch.model.grid import cell_quadrature


class Pieces(NamedTuple):
    """A break gives `counts` [..., piece] fragments, each with the share `ratios` of the volume."""

    ratios: Tensor
    counts: Tensor


class Ruler(NamedTuple):
    """Points at which a smooth law is sampled, with their weights in ln(ratio of volumes)."""

    ratios: Tensor
    weights: Tensor

    @staticmethod
    def of(step: float, cells: int, device: torch.device | str = "cpu") -> "Ruler":
        """It reaches `cells` steps of ln v down from the parent."""
        depths, weights = cell_quadrature(step * torch.arange(cells + 1, dtype=torch.float64), 4)
        return Ruler(torch.exp(-depths).to(device), weights.to(device))


def _from_mass(ruler: Ruler, density: Tensor, finer: Tensor) -> Pieces:
    """From the mass per unit of ln v at the ruler's points, and the mass that is `finer` still."""
    masses = density * ruler.weights
    masses = masses * (1 - finer) / masses.sum(-1, keepdim=True)
    ratios = torch.cat([ruler.ratios, ruler.ratios[-1:] / 2])
    return Pieces(ratios, torch.cat([masses, finer], dim=-1) / ratios)


def power(ruler: Ruler, exponent: Tensor) -> Pieces:
    """The mass of fragments under the ratio z is z^exponent. Two uniform pieces have 6."""
    below = ruler.ratios ** (exponent[..., None] / 3)
    return _from_mass(ruler, below, below[..., -1:])


def austin(ruler: Ruler, share: Tensor, fine: Tensor, coarse: Tensor) -> Pieces:
    """Austin's law: the mass under the ratio z is share z^fine + (1 - share) z^coarse."""
    fines, rest = power(ruler, fine), power(ruler, coarse)
    share = share[..., None]
    return Pieces(fines.ratios, share * fines.counts + (1 - share) * rest.counts)


def uniform(ruler: Ruler, count: Tensor) -> Pieces:
    """`count` fragments, cut at uniformly random places.

    The number of them with the share x of the volume goes as (1 - x)^(count - 2).
    """
    density = ruler.ratios**2 * (1 - ruler.ratios) ** (count[..., None] - 2)
    return _from_mass(ruler, density, torch.zeros_like(density[..., :1]))


def bell(ruler: Ruler, spread: Tensor) -> Pieces:
    """Two fragments, whose share of the volume is Gaussian about 1/2 with this `spread`."""
    reach = (5 * spread[..., None]).clamp(max=0.5)
    places = torch.linspace(-1, 1, 402, dtype=spread.dtype, device=spread.device)
    offsets = reach * (places[1:] + places[:-1]) / 2
    counts = 2 * torch.softmax(-((offsets / spread[..., None]) ** 2) / 2, dim=-1)
    return Pieces(0.5 + offsets, counts)


def erosion(ruler: Ruler, chip: Tensor) -> Pieces:
    """One chip with this share of the volume comes off."""
    ratios = torch.stack([chip, 1 - chip], dim=-1)
    return Pieces(ratios, torch.ones_like(ratios))


class Parameter(NamedTuple):
    """Of a law: its usual value, and the ends of its range."""

    name: str
    usual: float
    lowest: float
    highest: float


class Law(NamedTuple):
    pieces: Callable[..., Pieces]
    parameters: tuple[Parameter, ...]


LAWS = {
    "power": Law(power, (Parameter("fragment_exponent", 2.0, 0.05, 60.0),)),
    "austin": Law(
        austin,
        (
            Parameter("fine_share", 0.4, 0.0, 1.0),
            Parameter("fine_exponent", 1.0, 0.05, 60.0),
            Parameter("coarse_exponent", 4.0, 0.05, 60.0),
        ),
    ),
    "uniform": Law(uniform, (Parameter("fragment_count", 2.0, 2.0, 1000.0),)),
    "bell": Law(bell, (Parameter("split_spread", 0.1, 1e-6, 10.0),)),
    "erosion": Law(erosion, (Parameter("chip_share", 0.01, 1e-9, 0.5),)),
}
_CALL = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*")


@dataclass(frozen=True)
class Daughters:
    """A law by its `name`, with a formula for each parameter, or with none."""

    name: str
    arguments: tuple[Formula, ...]

    @staticmethod
    def parse(text: object, parameters: Mapping[str, Number] | None = None) -> "Daughters":
        """From text such as "uniform", "power(1.5)" or "austin(0.4, a, 4)"."""
        match = _CALL.fullmatch(text) if isinstance(text, str) else None
        if not match or match[1] not in LAWS:
            forms = (f"{x}({', '.join(p.name for p in law.parameters)})" for x, law in LAWS.items())
            raise InputError(f"kernel.daughters is {text!r}; give one of: {', '.join(forms)}.")
        texts = match[2].split(",") if match[2] else []
        wanted = [parameter.name for parameter in LAWS[match[1]].parameters]
        if texts and len(texts) != len(wanted):
            raise InputError(f"kernel.daughters is {text!r}; give {match[1]}({', '.join(wanted)}).")
        formulas = tuple(
            Formula(argument, (), parameters, "kernel.daughters") for argument in texts
        )
        if any(formula.uses_time for formula in formulas):
            raise InputError("kernel.daughters cannot change with time; put t in kernel.selection.")
        return Daughters(match[1], formulas)

    @property
    def law(self) -> Law:
        return LAWS[self.name]

    def values(self) -> list[Tensor]:
        """The parameters, within their ranges; the usual ones if none is given."""
        if not self.arguments:
            return [torch.tensor(x.usual, dtype=torch.float64) for x in self.law.parameters]
        point = torch.zeros((), dtype=torch.float64)
        values = [formula(point) for formula in self.arguments]
        for value, (name, _, lowest, highest) in zip(values, self.law.parameters, strict=True):
            least, most = float(value.detach().min()), float(value.detach().max())
            if not (lowest <= least and most <= highest and math.isfinite(most)):
                raise InputError(
                    f"kernel.daughters has {name} = {most:g}; give {lowest:g} to {highest:g}."
                )
        return values

    def pieces(self, ruler: Ruler) -> Pieces:
        return self.law.pieces(ruler, *self.values())
