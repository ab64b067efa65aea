"""Checks of a solution that do not rest on its grid: the mass that left it, and what it missed."""

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.forward.step_control import TakenSteps
from coagfrag_torch.forward.stepper import sampled
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.daughters import Ruler
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.model.features import features, resolved
from coagfrag_torch.model.fragments import shatters
from coagfrag_torch.model.grid import Grid, cell_quadrature
from coagfrag_torch.model.stencils import interpolate

NOTICEABLE = 0.01
"""Of the number or the mass."""
_NEARBY = 0.3


def mass_that_left(terms: Terms, run: TakenSteps, times: Tensor) -> tuple[Tensor, Tensor]:
    """[..., time]: as fragments below the grid, and as mergers above it, by these `times`."""
    breakpoints = torch.cat([times.new_tensor(run.schedule.breakpoints), times]).unique()
    moments, weights = cell_quadrature(breakpoints, 2)
    states = sampled(run.record.detach(), run.schedule, moments)
    masses, rates = (terms.grid.weights * terms.grid.sizes).to(states), []
    keeps_mass = terms.model.loss == "conservative", terms.model.merges_spheres
    varies = terms.model.varies_in_time("coagulation", "fragmentation", "selection")
    for t, state in zip(moments.tolist(), states.unbind(-2), strict=True):
        current, below = terms.at(t) if varies else terms, torch.zeros_like(state)
        above = current.coagulation(state) if current.coagulation and keeps_mass[1] else below
        if current.fragmentation is not None and keeps_mass[0]:
            below = (state[..., None, :] @ current.fragmentation)[..., 0, :]
        rates.append(-torch.stack([below, above]).detach() @ masses)
    steps = (torch.stack(rates, -1) * weights.to(states)).unflatten(-1, (-1, 2)).sum(-1)
    left = torch.nn.functional.pad(steps.cumsum(-1), (1, 0)).clamp(min=0)
    below, above = left[..., torch.searchsorted(breakpoints, times).to(left.device)]
    return below, above


def _missed(coefficient: Coefficient, partner: list[Tensor], grid: Grid, density: Tensor) -> Tensor:
    """The rates of number and mass by which the nodes' sum differs from the integral."""
    sizes = grid.sizes[grid.sizes > 0]

    def values(at: Tensor) -> Tensor:
        sampled = coefficient(at, *(x.expand_as(at) for x in partner), t=SCALED_HORIZON / 2)
        return sampled.detach().reshape(-1, len(at))[0]

    def path(rows: Tensor, at: Tensor) -> tuple[list[Tensor], float]:
        return [at, *(x.expand_as(at) for x in partner)], SCALED_HORIZON / 2

    seeds = features(coefficient, path, sizes[None])
    if not len(seeds.at):
        return sizes.new_zeros(2)
    cells = resolved(lambda rows, at: values(at), sizes[None], seeds, 3, 1e-6, coefficient.name)
    (_, at), weights = cells.quadrature(3)
    unseen = values(at) - interpolate(sizes.log(), values(sizes), at.log(), 4)
    counts = unseen * weights * interpolate(grid.sizes, density, at)
    return torch.stack([counts.sum(), counts @ at]).abs()


def check_sampled_terms(model: Model, grid: Grid, densities: Tensor) -> None:
    """Rates of single particles and of pairs are taken at the nodes. Say if that misses much."""
    density = densities.detach().reshape(-1, len(grid)).mean(0).clamp(min=0).cpu()
    counts = density * grid.weights
    totals = torch.stack([counts.sum(), counts @ grid.sizes])
    typical = grid.sizes[counts.argmax()].clamp(min=float(grid.sizes[1]))
    for name in ("sink", "selection", "coagulation"):
        coefficient, pairs = model.coefficients[name], name == "coagulation"
        missed = _missed(coefficient, [typical] * pairs, grid, density) * (
            totals[0] if pairs else 1
        )
        if (share := float((SCALED_HORIZON * missed / totals).nan_to_num(0.0).max())) > NOTICEABLE:
            notify(
                f"{coefficient.name} changes within less than the solver's finest step in size, so "
                f"number and mass may be off by {min(share, 1):.0%}. Smooth it over more sizes.",
                grave=True,
            )


def has_countless_fragments(model: Model, size: float) -> bool:
    """Whether breakage makes ever more particles at ever smaller sizes, so that none counts all."""
    if not model.has("fragmentation", "selection"):
        return False
    ratios, counts = fragment_counts(model)
    return shatters(model, size) or bool(counts[ratios < 1e-20].sum() > 1e-3 * counts.sum())


def fragment_counts(model: Model) -> tuple[Tensor, Tensor]:
    """Rising ratios of a fragment's size to its parent's, by the law of daughters; and counts."""
    if not model.has("selection"):
        return torch.ones(1).double(), torch.ones(1).double()
    law, ruler = model.daughter_law, Ruler.of(0.5, 120)
    tried = [law.values()]
    if any(formula.names & model.tensors.keys() for formula in law.arguments):
        # A gradient also needs the fragments that a slightly larger parameter would bring.
        tried += [
            [x + _NEARBY * (i == moved) * (x < _NEARBY) for i, x in enumerate(tried[0])]
            for moved in range(len(tried[0]))
        ]
    pieces = [torch.broadcast_tensors(*law.law.pieces(ruler, *values)) for values in tried]
    ratios, counts = (
        torch.cat([x.detach().reshape(-1, x.shape[-1])[0] for x in part])
        for part in zip(*pieces, strict=True)
    )
    return ratios.sort().values, counts[ratios.argsort()] / len(tried)
