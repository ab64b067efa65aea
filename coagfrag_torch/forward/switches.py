"""Where a coefficient changes suddenly, in size or in time. Sampling alone could miss that."""

import torch
from torch import Tensor

from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import COEFFICIENTS, Model

_SCANNED_TIMES = 8192
_SCANNED_SIZES = 100
_BISECTIONS = 45
_MOST_MARKS = 200


def time_marks(model: Model, sizes: Tensor, horizon: float, *, sharp: bool = False) -> list[float]:
    """Times before `horizon` at which a step must end, judged at these `sizes`.

    They are where a coefficient jumps and, unless `sharp`, after each stretch of change.
    """
    marks: set[float] = set()
    for name, coefficient in model.coefficients.items():
        if coefficient.uses_time:
            points = [sizes[:: len(sizes) // _SCANNED_SIZES + 1]]
            points *= max(1, len(COEFFICIENTS[name].variables))
            jumps, stretches = _changes(coefficient, points, horizon)
            marks.update(jumps, [] if sharp else stretches)
    return sorted(t for t in marks if 1e-12 * horizon < t < horizon * (1 - 1e-9))


def _changes(
    coefficient: Coefficient, points: list[Tensor], horizon: float
) -> tuple[list[float], list[float]]:
    def at(t: Tensor) -> Tensor:
        # The time axis stands before any batch axis of the parameters.
        return coefficient(*points, t=t[:, None]).detach().sum(1)

    times = torch.linspace(0, horizon, _SCANNED_TIMES + 1, dtype=torch.float64)
    values = at(times)
    scale = 1 / values.abs().amax(0).clamp(min=1e-300)
    change = (values.diff(dim=0).abs() * scale).amax(1)
    padded = torch.nn.functional.pad(change, (1, 1))
    jumps = (change > 1e-3) & (change > 4 * torch.maximum(padded[2:], padded[:-2]))
    early, late = times[:-1][jumps], times[1:][jumps]
    for _ in range(_BISECTIONS if len(early) else 0):
        middle = (early + late) / 2
        before, after = (((at(middle) - at(x)).abs() * scale).amax(1) for x in (early, late))
        early, late = early.where(before > after, middle), middle.where(before > after, late)
    quarters = (4 * change.masked_fill(jumps, 0.0).cumsum(0)).floor()
    smooth = times[1:-1][quarters.diff() > 0]
    return late.tolist(), smooth[:: len(smooth) // _MOST_MARKS + 1].tolist()
