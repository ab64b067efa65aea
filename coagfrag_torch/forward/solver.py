"""The forward solver: two levels of a second-order scheme, extrapolated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import InputError, SolverError, notify
from coagfrag_torch.forward.discretisation import Discretisation, choose_discretisation
from coagfrag_torch.forward.stepper import Stepper
from coagfrag_torch.forward.transport import sensor_matrix
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.equation import SCALED_LENGTH, Model, Scales
from coagfrag_torch.model.grid import PROJECTION_POINTS
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.model.tabulated import TabulatedProfile


@dataclass(frozen=True)
class Evolution:
    """A solution in the user's units.

    Attributes:
        sizes: [node], from 0 to the reach R that the solver chose.
        times: [time].
        density: [..., time, node].
        series: [..., 3, time], holding phi_L, psi_0 and psi_L.
    """

    sizes: Tensor
    times: Tensor
    density: Tensor
    series: Tensor


class Level(nn.Module):
    """One discretisation of the scaled problem, read out at given times."""

    sampler: Tensor
    sensors: Tensor

    def __init__(self, model: Model, discretisation: Discretisation, times: Tensor) -> None:
        super().__init__()
        self.grid = discretisation.grid
        self.stepper = Stepper(model, self.grid, discretisation.schedule)
        self.register_buffer("sampler", discretisation.schedule.sampler(times))
        self.register_buffer("sensors", sensor_matrix(self.grid.sizes, SCALED_LENGTH, 5))

    def series(self, states: Tensor) -> Tensor:
        """Observations [..., 3, time] of states [..., step, node]."""
        return (states @ self.sensors).mT @ self.sampler.T


def extrapolate(coarse: Tensor, fine: Tensor) -> Tensor:
    """Richardson's combination, which removes the second-order error."""
    return (4 * fine - coarse) / 3


def as_times(times: Any) -> Tensor:
    try:
        values = torch.as_tensor(times, dtype=torch.float64).cpu().reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"times are {times!r}; give a list of numbers.") from None
    if not (len(values) and values.isfinite().all() and values.min() >= 0 and values.max() > 0):
        raise InputError("times must be finite and >= 0, and the last > 0; t = 0 is the start.")
    return values


def _as_function(model: Model, profile: Definition | Tensor) -> Callable[[Tensor], Tensor]:
    if isinstance(profile, TabulatedProfile):
        profile.require_within(model.length)
        return lambda sizes: profile.averages(sizes, model.length / PROJECTION_POINTS)
    if callable(profile) or isinstance(profile, str | int | float):
        return Coefficient.define("profile", profile, parameters=model.parameters)
    values = torch.as_tensor(profile, dtype=torch.float64).cpu()
    if values.ndim == 0 or values.shape[-1] < 2 or not values.isfinite().all():
        raise InputError("a profile given by values needs two or more, all finite, from 0 to L.")
    nodes = torch.linspace(0, model.length, values.shape[-1], dtype=torch.float64)
    return lambda sizes: interpolate(nodes, values, sizes)


def evolve(
    model: Model,
    profile: Definition | Tensor,
    times: Tensor | Sequence[float],
    *,
    refinement: int = 2,
    device: torch.device | str = "cpu",
) -> Evolution:
    """Solve the forward problem.

    Args:
        profile: f0 on [0, L], as a formula in v, a callable, or values [..., node] at even steps
            from 0 to L. Values may be a batch, and gradients flow back to them.
        refinement: a power of two. The inversion runs at 1, so simulated data are finer than it.
    """
    times = as_times(times)
    function = _as_function(model, profile)
    probe = model.length * (torch.arange(4096, dtype=torch.float64) + 0.5) / 4096
    peak = float(function(probe).detach().abs().max())
    if peak == 0:
        raise InputError("the profile is zero on all of [0, L]; check it against model.length.")
    scales = Scales.of(model.length, float(times.max()), peak)
    scaled = model.scaled(scales)

    def initial(sizes: Tensor) -> Tensor:
        return function(scales.size * sizes) / peak

    chosen = choose_discretisation(scaled, initial)
    series, density = [], []
    for split in (1, 2):
        level = Level(scaled, chosen.refined(split * refinement), times / scales.time).to(device)
        states = level.stepper(level.grid.project(initial, SCALED_LENGTH).to(device))
        series.append(level.series(states))
        density.append(level.sampler @ states[..., ::split])
    _check_accuracy(*(values.detach()[..., times > 0] for values in series))
    return Evolution(
        sizes=scales.size * chosen.grid.refined(refinement).sizes,
        times=times,
        density=peak * extrapolate(*density),
        series=extrapolate(*series) * series[0].new_tensor(scales.channels)[:, None],
    )


def _check_accuracy(coarse: Tensor, fine: Tensor) -> None:
    if not (coarse.isfinite().all() and fine.isfinite().all()):
        raise SolverError(
            "the forward solution overflowed; check the units of the kernels, or use a shorter "
            "time span."
        )
    peak = fine.abs().amax(-1, keepdim=True).clamp(min=1e-3)
    error = float(((fine - coarse).abs() / peak).max()) / 3
    if error > 0.02:
        notify(
            f"The forward solution may be off by {error:.0%} of a series' peak: the grid barely "
            "resolves the earliest times or the sharpest features. Distrust the first samples."
        )
