"""The times at which a coefficient changes suddenly. A step across one could miss it."""

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import COEFFICIENTS, Model
from coagfrag_torch.model.features import Places, features, size_features
from coagfrag_torch.model.formula import Formula

# A formula tells where to look closely. A callable is only sampled, and so far more finely.
_FORMULA_TIMES, _CALLABLE_TIMES = 4096, 2**17
_SCANNED_SIZES = 24
_BISECTIONS = 45
_EVEN_STEPS = 32
_NEAR_A_TURN = 2.0 ** -torch.arange(4, 11, dtype=torch.float64)  # of its time
_MOST_BREAKPOINTS = 1000
_NOTICEABLE = 1e-3  # of a coefficient's largest value


def time_breakpoints(
    model: Model, sizes: Tensor, horizon: float, *, sharp: bool = False
) -> list[float]:
    """Times before `horizon` at which a step must end, judged at these `sizes`.

    They are where a coefficient jumps, and after each stretch of change; if `sharp`, only after
    those stretches that are brief.
    """
    breakpoints: set[float] = set()
    for name, coefficient in model.coefficients.items():
        if coefficient.uses_time:
            points = [_telling_sizes(coefficient, name, sizes[sizes > 0], horizon)]
            points *= COEFFICIENTS[name].sizes
            jumps, stretches = _changes(coefficient, points, horizon)
            if sharp and len(stretches):
                brief = stretches.diff() < horizon / 100
                stretches = torch.cat([stretches[:-1][brief], stretches[1:][brief]])
            breakpoints.update(jumps.tolist(), stretches.tolist())
    moments = torch.tensor([0.0, *sorted(breakpoints)], dtype=torch.float64)
    return moments[1:][
        (moments.diff() > 1e-12 * horizon) & (moments[1:] < horizon * (1 - 1e-9))
    ].tolist()


def even_breakpoints(start: float, end: float) -> Tensor:
    """Between those times, for steps that must resolve a change wherever it may come."""
    return torch.linspace(start, end, _EVEN_STEPS + 1, dtype=torch.float64)[1:-1]


def all_turning_times(model: Model, sizes: Tensor, horizon: float) -> list[float]:
    """Ends of steps that also resolve what a parameter would bring out if it were larger.

    The values alone do not show a pulse whose height is still zero, but its gradient needs it.
    """
    if not model.varies_in_time():
        return []
    moments = [even_breakpoints(0.0, horizon)]
    factors = 1 + torch.cat([-_NEAR_A_TURN, torch.zeros(1), _NEAR_A_TURN])
    for name, coefficient in model.coefficients.items():
        if coefficient.uses_time and isinstance(coefficient.function, Formula):
            points = [sizes[len(sizes) // 2, None]] * COEFFICIENTS[name].sizes
            moments.append((_turns(coefficient, points, horizon).at[:, None] * factors).flatten())
    return [t for t in torch.cat(moments).tolist() if 0 < t < horizon * (1 - 1e-9)]


def _telling_sizes(coefficient: Coefficient, name: str, sizes: Tensor, horizon: float) -> Tensor:
    """A few of all `sizes`, and those about which the coefficient is narrow or largest."""
    few = sizes[:: len(sizes) // _SCANNED_SIZES + 1]
    if len(COEFFICIENTS[name].variables) != 1 or not isinstance(coefficient.function, Formula):
        return few
    narrow = size_features(coefficient, sizes, (0.0, horizon / 2)).at[:_SCANNED_SIZES]
    return torch.cat([few, narrow * (1 - 1e-9), narrow * (1 + 1e-9)])


def _turns(coefficient: Coefficient, points: list[Tensor], horizon: float) -> Places:
    """The times at which a formula may jump or peak."""
    probes = [x[:: len(x) // 4 + 1] if coefficient.moves_in_time else x[:1] for x in points]
    times = torch.linspace(0, horizon, _FORMULA_TIMES + 1, dtype=torch.float64)
    paths = times.expand(len(probes[0]), -1)
    return features(coefficient, lambda rows, at: (probes, at[:, None]), paths, in_time=True)


def _scanned_times(coefficient: Coefficient, points: list[Tensor], horizon: float) -> Tensor:
    if not isinstance(coefficient.function, Formula):
        return torch.linspace(0, horizon, _CALLABLE_TIMES + 1, dtype=torch.float64)
    times = torch.linspace(0, horizon, _FORMULA_TIMES + 1, dtype=torch.float64)
    close = _turns(coefficient, points, horizon).graded().at
    close = torch.cat([close, torch.lerp(close[:-1], close[1:], 0.4)])
    return torch.cat([times, close.clamp(0, horizon)]).unique()


def _changes(
    coefficient: Coefficient, points: list[Tensor], horizon: float
) -> tuple[Tensor, Tensor]:
    """The jumps, and the ends of the stretches in which it changes by a quarter of its range."""

    def at(t: Tensor) -> Tensor:
        # The time axis stands before any batch axis of the parameters.
        return coefficient(*points, t=t[:, None]).detach().sum(1)

    times = _scanned_times(coefficient, points, horizon)
    values = at(times)
    scale = 1 / values.abs().amax(0).clamp(min=1e-300)
    change = (values.diff(dim=0).abs() * scale).amax(1)
    padded = torch.nn.functional.pad(change, (1, 1))
    sudden = (change > _NOTICEABLE) & (change > 4 * torch.minimum(padded[2:], padded[:-2]))
    early, late = times[:-1][sudden], times[1:][sudden]
    for _ in range(_BISECTIONS if len(early) else 0):
        middle = (early + late) / 2
        before, after = (((at(middle) - at(x)).abs() * scale).amax(1) for x in (early, late))
        early, late = early.where(before > after, middle), middle.where(before > after, late)
    if len(early):
        is_jump = ((at(late) - at(early)).abs() * scale).amax(1) > _NOTICEABLE
        late, sudden = late[is_jump], sudden.masked_scatter(sudden, is_jump)
    if (
        not isinstance(coefficient.function, Formula)
        and (change[1:].minimum(change[:-1]) > 0.3).any()
    ):
        notify(
            f"{coefficient.name} has changes as brief as the "
            f"{horizon * coefficient.time / len(times):.2g} at which a callable is sampled, so "
            "some may be missed. Write it as a formula.",
            grave=True,
        )
    # Beside each quarter of the range, the feet of a peak are marked, where it is still faint.
    quarters = (4 * change.masked_fill(sudden, 0.0).cumsum(0)).floor()
    faint = ((values.abs() * scale).amax(1) > _NOTICEABLE).int().diff() != 0
    smooth = times[1:-1][(quarters.diff() > 0) | (faint & ~sudden)[1:]]
    return late, smooth[:: len(smooth) // _MOST_BREAKPOINTS + 1]
