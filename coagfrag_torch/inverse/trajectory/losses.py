"""The rate at which a trajectory loses particles, with its spread."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.forward.stepper import STAGES
from coagfrag_torch.inverse.trajectory.trajectory import Measured, Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.threads import threads

_POINTS_AT_ONCE = 32


@dataclass(frozen=True)
class Losses:
    """Attributes:
    by_size: the rate at each node, as its mean over the record.
    typical: that of a typical particle, likewise.
    times, in_time: the rate of a typical particle against time; None if it is steady.
    """

    by_size: Measured
    typical: Measured
    times: Tensor
    in_time: Measured | None


@torch.no_grad()
@threads(pay=False)
def loss_rates(fitted: Trajectory) -> Losses | None:
    """The rate at which particles are lost within the record; None if no term removes any."""
    trajectory = fitted.extended()
    dynamics, timeline = trajectory.dynamics, trajectory.unknowns.timeline
    if dynamics.right_side.sinks(trajectory.run.x) is None:
        return None
    # The first stage of each step stands for its start.
    starts, lengths = dynamics.breakpoints[:-1], dynamics.breakpoints.diff()
    begin, end = timeline.knots[[timeline.first, timeline.last]]
    seen = (starts >= begin - 1e-9 * lengths) & (starts < end - 1e-9 * lengths)
    shares = (lengths * seen / (lengths @ seen.double())).repeat_interleave(STAGES) / STAGES
    numbers = (trajectory.run.trials[0] * trajectory.unknowns.mesh.sizes).clamp(min=0)
    typical = shares @ (numbers / numbers.sum(1, keepdim=True))
    by_size, by_time = [], []
    for x in nudged(trajectory.run.x).split(_POINTS_AT_ONCE):
        sinks = dynamics.right_side.sinks(x)
        assert sinks is not None
        # Process noise that lasts through the record is a loss that the process's laws do not have.
        by_size.append(shares @ (sinks - dynamics.right_side.noise_rates(x)))
        by_time.append(sinks[:, ::STAGES][:, seen] @ typical)
    rates, history = torch.cat(by_size), torch.cat(by_time)
    wanders = bool(history[0].std() > 1e-6 * history[0].mean())
    in_time = trajectory.measured(history) if wanders else None
    drift = fitted.lasting[0] / (end - begin)  # a sizer that drifts so much looks like a loss

    def with_drift(values: Tensor) -> Measured:
        values, deviations = trajectory.measured(values)
        return Measured(values, deviations.hypot(drift))

    return Losses(with_drift(rates), with_drift(rates @ typical), starts[seen], in_time)
