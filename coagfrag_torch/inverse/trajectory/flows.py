"""What each term of the equation adds to a total, as time goes on.

Each line is integrated by itself, so that they add up to the change of the total is a check.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.trajectory import Extended, Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import NUDGE, nudged
from coagfrag_torch.processes.physics import Physics
from coagfrag_torch.processes.terms import Term
from coagfrag_torch.threads import threads

_PARTS_A_STEP = 2  # of the midpoint rule
_LINES = {
    "sink": "lost",
    "growth": "condensed",
    "shrinkage": "condensed",
    "coagulation": "coagulated",
    "selection": "broken",
    "fragmentation": "broken",
}


@dataclass(frozen=True)
class Flows:
    """The tensors are [1 + unknown, time, total], at the points of `nudged`.

    Attributes:
        extended: the trajectory that they are measured on.
        airborne: the totals themselves.
        added: by the name of a line, what it has added since the first of the `times`.
    """

    extended: Extended
    times: Tensor
    airborne: Tensor
    added: dict[str, Tensor]


def _line_of(term: Term, physics: Physics) -> str:
    if term.kind != "source":
        return _LINES.get(term.kind, "other terms")
    fields = term.names & {item.name for item in physics.fields}
    parts = {"emitted": physics.emitted, "formed": physics.formed, "from outside": physics.steady}
    for line, text in parts.items():
        if text and fields & physics.formula(text).names:
            return line
    return "other sources"


@torch.no_grad()
@threads(pay=False)
def flows_of(trajectory: Trajectory, weights: Tensor) -> Flows:
    """For the totals f @ `weights` [node, total], with the sizer's gains."""
    accounting, horizon = trajectory.setting.accounting, trajectory.setting.summary.horizon
    end = accounting.budget_end(float(trajectory.breakpoints[-1]), horizon)
    extended = trajectory.extended(end)
    unknowns, x, ends = extended.unknowns, extended.run.x, extended.dynamics.breakpoints
    ends = torch.cat([ends[ends < end * (1 - 1e-9)], ends.new_tensor([end])])
    parts = torch.arange(_PARTS_A_STEP, dtype=ends.dtype) / _PARTS_A_STEP
    times = torch.cat([torch.lerp(ends[:-1, None], ends[1:, None], parts).flatten(), ends[-1:]])
    middles = (times[1:] + times[:-1]) / 2
    at_ends, at_middles = extended.tangents(torch.cat([times, middles])).split(len(times), dim=1)
    densities, points = extended.densities(middles), nudged(x)
    gained = ChannelGains(unknowns).factors(points, unknowns.mesh.sizes)[..., None] * weights

    def summed(rates: Tensor, by_density: Tensor, places: slice, direct: Tensor) -> Tensor:
        """From f' [time, node], and the derivatives of its totals by f and by some unknowns."""
        moved = rates @ gained
        moved[1 : 1 + len(at_middles)] += NUDGE * torch.einsum(
            "utn,tnk->utk", at_middles, by_density
        )
        moved[1:][places] += NUDGE * direct
        return torch.nn.functional.pad((moved * times.diff()[:, None]).cumsum(1), (0, 0, 1, 0))

    lines: dict[str, list[Term]] = {}
    for term in extended.dynamics.right_side.terms:
        lines.setdefault(_line_of(term, unknowns.setting.physics), []).append(term)
    noise, without_noise, added = unknowns.at["process noise"], x.clone(), {}
    without_noise[:, noise] = 0.0
    for line, terms in lines.items():
        right_side = RightSide(unknowns, terms, middles)
        equation = right_side(without_noise)
        pairs = zip(equation.operators, equation.paces, strict=True)
        rates = torch.stack([operator(densities, pace)[0] for operator, pace in pairs]).sum(0)
        direct = right_side.forcing(without_noise, equation, densities).transpose(0, 1) @ gained[0]
        by_density = equation.jacobians(densities) @ gained[0]
        added[line] = summed(rates, by_density, unknowns.driving, direct)

    speeds = RightSide(unknowns, [], middles).noise_rates(nudged(x, noise))
    direct = (speeds[1:] - speeds[0]) / NUDGE * densities @ gained[0]
    added["unexplained"] = summed(
        speeds[0] * densities, speeds[0, ..., None] * gained[0], noise, direct
    )
    airborne = extended.densities(times) @ gained
    airborne[1 : 1 + len(at_ends)] += NUDGE * at_ends @ gained[0]
    return Flows(extended, times, airborne, accounting.booked(added))
