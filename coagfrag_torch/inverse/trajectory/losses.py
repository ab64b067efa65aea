"""The rates at which a trajectory loses particles and lets them grow, with their spreads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from coagfrag_torch.forward.stepper import STAGES
from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.measured import Measured, widened
from coagfrag_torch.inverse.trajectory.trajectory import Extended, Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.threads import threads

_POINTS_AT_ONCE = 32
WHOLE_RECORD = (-math.inf, math.inf)


@dataclass(frozen=True)
class Losses:
    """Attributes:
    by_size: the rate at each node, as its mean in time.
    typical: that of a typical particle, likewise.
    times, in_time: the rate of a typical particle against time; None if it is steady.
    """

    by_size: Measured
    typical: Measured
    times: Tensor
    in_time: Measured | None


def _at_nudged(extended: Extended, function: Callable[[Tensor], Tensor], places: slice) -> Tensor:
    """[1 + unknown, ...]: a `function` of x that only the unknowns in these `places` move."""
    points = nudged(extended.run.x, places).split(_POINTS_AT_ONCE)
    values = torch.cat([function(x) for x in points])
    everywhere = values[:1].repeat_interleave(1 + extended.unknowns.count, dim=0)
    everywhere[1:][places] = values[1:]
    return everywhere


class _Stretch:
    """The time steps within the record and within a `span` of time.

    Attributes:
        starts, seen: of all steps, and whether each is among these.
        shares: [stage], the weights of a mean in time.
        numbers: [stage, node], each node's share of the particles that count.
        lasts: how long it is.
    """

    def __init__(self, extended: Extended, span: tuple[float, float], counted: Tensor) -> None:
        timeline, ends = extended.unknowns.timeline, extended.dynamics.breakpoints
        self.starts, lengths = ends[:-1], ends.diff()
        begin, end = timeline.knots[[timeline.first, timeline.last]].clamp(*span)
        self.seen = (self.starts >= begin - 1e-9 * lengths) & (self.starts < end - 1e-9 * lengths)
        self.shares = (lengths * self.seen / (lengths @ self.seen.double())).repeat_interleave(
            STAGES
        ) / STAGES
        numbers = (extended.run.trials[0] * extended.unknowns.mesh.sizes * counted).clamp(min=0)
        self.numbers, self.lasts = numbers / numbers.sum(1, keepdim=True), end - begin


@torch.no_grad()
@threads(pay=False)
def loss_rates(
    fitted: Trajectory, counted: Tensor, span: tuple[float, float] = WHOLE_RECORD
) -> Losses | None:
    """Within a `span` of the record; None if no term removes any particles.

    A typical particle is one of those at the nodes that are `counted`.
    """
    extended, accounting = fitted.extended(), fitted.setting.accounting
    right_side, unknowns = extended.dynamics.right_side, extended.unknowns
    if right_side.sinks(extended.run.x) is None:
        return None
    stretch = _Stretch(extended, span, accounting.typical_nodes(counted))
    typical, nodes = stretch.shares @ stretch.numbers, len(counted)

    def by_size_and_time(x: Tensor) -> Tensor:
        sinks = right_side.sinks(x)
        assert sinks is not None
        # The first stage of each step stands for its start.
        return torch.cat([stretch.shares @ sinks, sinks[:, ::STAGES][:, stretch.seen] @ typical], 1)

    rates, history = _at_nudged(extended, by_size_and_time, unknowns.driving).tensor_split(
        [nodes], 1
    )
    noise = _at_nudged(
        extended, lambda x: stretch.shares @ right_side.noise_rates(x), unknowns.at["process noise"]
    )

    def measured(values: Tensor, of_noise: Tensor) -> Measured:
        drift = fitted.lasting[0] / stretch.lasts
        return accounting.loss_rate(extended.measured, values, of_noise, drift)

    wanders = history.shape[1] > 1 and bool(history[0].std() > 1e-6 * history[0].mean())
    return Losses(
        measured(rates, noise),
        measured(rates @ typical, noise @ typical),
        stretch.starts[stretch.seen],
        extended.measured(history) if wanders else None,
    )


@torch.no_grad()
@threads(pay=False)
def extra_loss(
    fitted: Trajectory, counted: Tensor, stretch: int | None
) -> tuple[Measured, Measured]:
    """The loss of a `stretch` beyond the natural one, by size and for all particles.

    All particles are those at the nodes that are `counted`, when the stretch begins. With None, the
    stretch is that in which the loss is fastest.
    """
    extended, stretches = fitted.extended(), fitted.setting.physics.extra_losses
    unknowns, starts = extended.unknowns, [*(t for t, _ in stretches), math.inf]
    right_side = RightSide(unknowns, [], fitted.setting.times[:1])
    one = torch.ones_like(unknowns.mesh.sizes)

    def extra(text: str, x: Tensor) -> Tensor:
        return right_side.formula(text, x)[:, 0] * one.expand(len(x), -1)

    begins = one.new_tensor(starts[:-1]).clamp(min=float(fitted.setting.times[0]))
    numbers = (extended.densities(begins) * unknowns.mesh.sizes * counted).clamp(min=0)
    shares = numbers / numbers.sum(1, keepdim=True)
    if stretch is None:
        extras = torch.cat([extra(text, extended.run.x) for _, text in stretches])
        stretch = int((extras * shares).sum(1).argmax())
    noise = extended.dynamics.right_side.noise_rates(extended.run.x)[0]
    natural, within = (
        _Stretch(extended, (starts[i], starts[i + 1]), counted).shares @ noise
        for i in (fitted.setting.physics.natural_stretch, stretch)
    )
    change = _at_nudged(extended, partial(extra, stretches[stretch][1]), unknowns.driving)
    unexplained = (natural - within).nan_to_num(0.0)
    return (
        widened(extended.measured(change), unexplained),
        widened(extended.measured(change @ shares[stretch]), unexplained @ shares[stretch]),
    )


@torch.no_grad()
@threads(pay=False)
def growth_rates(
    fitted: Trajectory, counted: Tensor, spans: Sequence[tuple[float, float]] = ()
) -> tuple[Tensor, Measured]:
    """Times; and how fast the diameter of a typical particle grows then, in the data's units.

    With `spans` of time, the second is the mean over those.
    """
    extended = fitted.extended()
    unknowns, ends = extended.unknowns, extended.dynamics.breakpoints
    times = (ends[1:] + ends[:-1]) / 2
    times = times[times < unknowns.timeline.knots[unknowns.timeline.last]]
    right_side = RightSide(unknowns, extended.dynamics.right_side.terms, times)
    numbers = (extended.densities(times) * unknowns.mesh.sizes * counted).clamp(min=0)
    weights = numbers / numbers.sum(1, keepdim=True) / (math.pi / 2 * unknowns.mesh.diameters**2)
    speeds = _at_nudged(
        extended, lambda x: (right_side.speeds(x) * weights).sum(-1), unknowns.driving
    )
    if spans:
        within = torch.stack([(times > on) & (times < off) for on, off in spans]).any(0)
        lengths = ends.diff()[: len(times)] * within
        speeds = speeds @ lengths / lengths.sum()
    return times, extended.measured(speeds)
