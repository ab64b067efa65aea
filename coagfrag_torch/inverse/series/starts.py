"""Where a search begins: trial rates, each with an f0 that needs no guess from the user."""

import math

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.trials import sketch
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.rates import Rate

STARTS = 8
_FACTOR = 3.0  # trial rates lie about this factor from the guess
_FARTHEST, _NEAREST, _LINEAR_REACH = 1.3, 0.7, 0.6  # in z
_BUMP_CENTRES, _BUMP_WIDTH = (0.7, 1.2, 0.4, 1.0), 0.3  # in scaled units


def _reach(rate: Rate) -> float:
    if rate.bounded:
        return _FARTHEST
    if rate.linear:
        return _LINEAR_REACH
    return min(_FARTHEST, max(_NEAREST, _FARTHEST * math.log(_FACTOR) / rate.width))


def trial_rates(unknowns: UnknownRates) -> Tensor:
    """[start, rate]: the guess, and a fixed design around it."""
    if not unknowns.rates:
        return unknowns.start.expand(STARTS // 2, -1)
    # Sobol's first point is a corner, and his second the centre.
    design = torch.quasirandom.SobolEngine(len(unknowns.rates)).draw(
        STARTS + 1, dtype=torch.float64
    )
    reaches = design.new_tensor([_reach(rate) for rate in unknowns.rates])
    return unknowns.start + (2 * design[1:] - 1) * reaches


def first_guesses(problem: ScaledProblem, unknowns: UnknownRates, rates: Tensor) -> Tensor:
    """Heights [start, node] for trial `rates` [start, rate].

    They come from Carleman-Picard wherever there are boundary series, and are else broad bumps.
    """
    sizes = unknowns.sizes
    centres = sizes.new_tensor(_BUMP_CENTRES).repeat(STARTS)[: len(rates)]
    heights = torch.exp(-((sizes - centres[:, None]) ** 2) / _BUMP_WIDTH)
    if problem.channels:
        for row, z in enumerate(rates if unknowns.rates else rates[:1]):
            sketched = sketch(problem.with_model(unknowns.model(problem.given, z)))
            if sketched is not None:
                nodes = torch.linspace(0, float(sizes[-1]), len(sketched), dtype=sizes.dtype)
                heights[row] = interpolate(nodes, sketched, sizes)
    return heights + 0.01 * heights.amax(1, keepdim=True)
