"""Choice of the time steps, from the error of each."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.forward.moving_switches import MovingSwitch
from coagfrag_torch.forward.stepper import Schedule, Stepper
from coagfrag_torch.forward.switches import all_turning_times, time_breakpoints
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.equation import SCALED_HORIZON
from coagfrag_torch.model.grid import Grid, LogGrid

_MOST_STEPS = 4000
_STIFF_FROM = 0.5  # rate times step; taken explicitly, coagulation is stable up to about 2
_SHARED_UP_TO = 1.0  # the same product, for the part of a row's rate that a shared Jacobian lacks
_ROWS_FOR_A_STEP = 8  # the Jacobians of so many rows cost as much as one step of a whole batch
_MOST_SHORTENED = 8
_VANISHED = 1e-6  # below this share of its largest total, a solution is not followed closely


@dataclass(frozen=True)
class TakenSteps:
    """The steps that were taken, and their record [..., row, node]."""

    schedule: Schedule
    record: Tensor


@dataclass(frozen=True)
class Care:
    """What `evolve` asks of the steps beyond their tolerance.

    Attributes:
        sharing: a batch takes the Jacobian of its mean, in steps that are short enough for that to
            be stable. Only rows that differ too much for this to pay take their own Jacobians.
        for_gradients: the steps and the grid must also suit terms that are still weak or zero.
        switches: those whose times have gradients.
    """

    sharing: bool = False
    for_gradients: bool = False
    switches: Sequence[MovingSwitch] = ()


def _breaks(terms: Terms, care: Care) -> list[float]:
    """The times at which a step must end, up to the horizon."""
    model, sizes = terms.model, terms.grid.sizes[1:-1]
    breaks = [switch.at for switch in care.switches]
    others = time_breakpoints(model, sizes, SCALED_HORIZON)
    if not care.for_gradients:
        return [*others, SCALED_HORIZON]
    for t in [*others, *all_turning_times(model, sizes, SCALED_HORIZON)]:
        if all(abs(t - taken) > 1e-8 * t for taken in breaks):
            breaks.append(t)
    return [*sorted(breaks), SCALED_HORIZON]


def total_weights(grid: Grid, *, by_mass: bool) -> Tensor:
    """[node, total]: those of the number and the mass, or `by_mass` of the mass alone."""
    return torch.stack([grid.weights, grid.weights * grid.sizes][by_mass:], dim=1)


def adaptive_run(
    terms: Terms,
    initial: Tensor,
    tolerance: float,
    per_octave: float,
    stop: Callable[[Tensor], bool] | None = None,
    halving: Schedule | None = None,
    *,
    by_mass: bool = False,
    care: Care | None = None,
) -> TakenSteps | None:
    """Step to the horizon, in scaled units. None if `stop(state)` ends the run early.

    Each step errs by at most `tolerance`, in L1 relative to both number and mass. Diffusion starts
    like sqrt(t), so with it a step is also at most t / `per_octave`. Steps are rounded to powers
    of sqrt(2): then they repeat, and do not move with small changes of the input. They are
    also about half as long as those of the schedule `halving`, or less. `by_mass` leaves
    the number out of the error.
    """
    stepper, grid = Stepper(terms), terms.grid
    care = care or Care()
    breaks, switches = _breaks(terms, care), {switch.at: switch for switch in care.switches}
    weights = total_weights(grid, by_mass=by_mass).to(initial)
    diffusion, logarithmic = terms.model.mean_diffusion(), isinstance(grid, LogGrid)
    first = SCALED_HORIZON / 2**10 / per_octave / max(diffusion, 1.0)
    state, largest = initial * terms.free, initial.detach().abs() @ weights
    breakpoints, stiffness, record = [0.0], [], []
    wanted, overflowed = SCALED_HORIZON / 8, False
    rows = initial[..., 0].numel()
    sharing = care.sharing and rows > 1 and terms.coagulation is not None and not terms.is_batch
    may_shorten = min(max(rows / _ROWS_FOR_A_STEP, 1), _MOST_SHORTENED)
    for _ in range(_MOST_STEPS + 4 * len(breaks)):
        t = breakpoints[-1]
        if diffusion and not logarithmic:
            wanted = min(wanted, max(first, t / per_octave), SCALED_HORIZON / 4 / per_octave)
        if halving:
            interval = bisect.bisect(halving.breakpoints, t * (1 + 1e-9))
            wanted = min(
                wanted, (halving.breakpoints[interval] - halving.breakpoints[interval - 1]) / 1.9
            )
        current, mean = terms.at(t) if sharing or not logarithmic else terms, None
        if sharing:
            mean = state.detach().flatten(0, -2).mean(0)
            spread = float(current.merging_rate(state.detach() - mean)) / _SHARED_UP_TO
            if spread * wanted <= may_shorten:
                wanted = min(wanted, 1 / max(spread, 1e-300))
            else:
                mean = None
        step = SCALED_HORIZON / 2 ** (math.ceil(2 * math.log2(SCALED_HORIZON / wanted) - 1e-9) / 2)
        arrives = t + 1.2 * step >= breaks[0]
        step = breaks[0] - t if arrives else step
        stiff = logarithmic or bool(current.merging_rate(state.detach()) * step > _STIFF_FROM)
        later, stages = stepper.step(t, step, state, stiff, None, mean)
        totals = later.detach().abs() @ weights
        allowed = tolerance * torch.maximum(totals, _VANISHED * largest) + 1e-300
        excess = float((stepper.error(stages).detach().abs() @ weights / allowed).max())
        overflowed = not math.isfinite(excess)
        wanted = step * (0.1 if overflowed else min(4, max(0.1, 0.9 / (excess + 1e-9) ** (1 / 3))))
        if not excess <= 1:
            wanted = min(wanted, 0.7 * step)
            if wanted < 1e-14 * t + 1e-60:
                break
            continue
        record += torch.broadcast_tensors(state, *stages)
        state, largest = later, torch.maximum(largest, totals)
        breakpoints.append(breaks.pop(0) if arrives else t + step)
        stiffness.append(stiff)
        if switch := switches.get(breakpoints[-1]):
            state = switch.carried(terms, state)
        if stop and stop(state.detach()):
            return None
        if not breaks:
            return TakenSteps(
                Schedule(tuple(breakpoints), tuple(stiffness)), torch.stack(record, dim=-2)
            )
    raise SolverError(
        f"the forward solution {'overflows' if overflowed else 'cannot be followed'} past "
        f"{breakpoints[-1] / SCALED_HORIZON:.1%} of the time span; check the units of the rates "
        "and of "
        "the density, or use a shorter time span."
    )
