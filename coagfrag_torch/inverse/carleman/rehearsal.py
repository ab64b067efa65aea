"""The choice of epsilon by a rehearsal, which is a parametric bootstrap.

A rough estimate of f0 is run forward, and the measured noise is laid on its series with random
signs. Carleman-Picard then recovers it from those, with each epsilon. Unlike a misfit, the error of
that recovery sees all that a small epsilon amplifies: noise, the cut in modes, and the grid.
"""

import torch
from torch import Tensor

from coagfrag_torch.data.gaps import bridged
from coagfrag_torch.errors import CoagfragError
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.inverse.carleman.data_projection import Projection
from coagfrag_torch.inverse.carleman.normal_equations import NormalMinimizer
from coagfrag_torch.inverse.carleman.picard import PicardMap, traced
from coagfrag_torch.inverse.carleman.smoothing import log_time_shapes, smoothed
from coagfrag_torch.inverse.carleman.window import Window
from coagfrag_torch.model.stencils import interpolate

_DRAWS = 6  # with three, the rehearsed effect of the noise is itself uncertain by a factor 2
_STEPS, _PILOT_STEPS = 4, 7
_UNSETTLED = 0.02  # of f0: a last step that is longer shows that Picard will hardly converge


def _noise(window: Window) -> Tensor:
    """[draw, channel in use, time]: the anchor's scatter about its smooth series; NaN in gaps."""
    measured = window.cut(window.problem.first)[0]
    filled = bridged(window.times, measured, hold_ends=True)
    scatter = measured - smoothed(
        log_time_shapes(window.times), filled, measured.isfinite().double()
    )
    signs = torch.randint(2, (_DRAWS, *scatter.shape), generator=torch.Generator().manual_seed(0))
    return scatter * (2 * signs - 1)


def _scanning(step: PicardMap, epsilons: Tensor) -> PicardMap:
    multiples = epsilons / float(step.solver.epsilon)
    minimizer = NormalMinimizer(step.minimizer.system, step.basis, multiples, refine=False)
    return step.with_minimizer(minimizer)


def _pilot(window: Window, step: PicardMap, projection: Projection) -> Tensor:
    """The anchor's f0 [node], under the epsilon of the `step`."""
    data = window.first_modes(projection)
    quick = _scanning(step, data.new_tensor([float(step.solver.epsilon)]))
    densities = traced(quick, data, data.new_zeros(1, len(step.basis), step.nodes), _PILOT_STEPS)
    return densities[-1, 0].clamp(min=0)


def rehearsed_errors(window: Window, step: PicardMap, epsilons: Tensor) -> Tensor:
    """[epsilon]: the relative error with which a rough f0 comes back; infinite if it does not.

    The epsilon of the `step` gives that f0. It should be on the smooth side, as ringing in the
    rough f0 would pass for detail that is worth recovering.
    """
    projection, count = window.projection(step.solver), len(window.times)
    pilot = _pilot(window, step, projection)
    gauss_times, analysis = step.basis.quadrature(len(step.basis))
    try:
        times = torch.cat([window.times, gauss_times])
        run = evolve(window.model, pilot, times, refinement=1, tolerance=0.05)
    except CoagfragError:  # the rough f0 is zero, or has overflowed
        return torch.full_like(epsilons, torch.inf)
    series = run.series[window.problem.channels, :count] + _noise(window)
    data = projection(series, torch.full((_DRAWS,), window.problem.anchor))
    start = analysis @ interpolate(run.sizes, run.density[count:], step.grid.sizes)
    steps = traced(_scanning(step, epsilons), data.repeat(len(epsilons), 1, 1), start[None], _STEPS)
    if step.solver.nonnegative:
        steps = steps.clamp(min=0)
    before, last = steps[-2:].unflatten(1, (len(epsilons), _DRAWS))

    def distance(other: Tensor) -> Tensor:
        return (last - other).square().sum(2).mean(1).sqrt() / pilot.norm()

    return distance(pilot).where(distance(before) < _UNSETTLED, torch.inf)
