"""`evolve`: the forward problem in the user's units, with what is known of its errors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import (
    InputError,
    notify,
    require_choice,
    require_count,
    require_positive,
)
from coagfrag_torch.forward import balance
from coagfrag_torch.forward.evolution import Evolution
from coagfrag_torch.forward.grid_choice import first_grid, gels
from coagfrag_torch.forward.moving_switches import moving_switches
from coagfrag_torch.forward.profiles import Profile
from coagfrag_torch.forward.refinement import Problem, solved_twice
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor, as_sensors, sensor_matrix, sensor_units
from coagfrag_torch.forward.sources import all_added
from coagfrag_torch.forward.step_control import Care, TakenSteps, total_weights
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.coefficient import Definition
from coagfrag_torch.model.equation import COEFFICIENTS, Model, Scales
from coagfrag_torch.model.grid import Grid, LogGrid, SizeGrid
from coagfrag_torch.model.jumps import IN_SIZE, guarded, jumps_in_size, refusal, refusals_in_size
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.threads import THREADED_FROM, threads
from coagfrag_torch.transforms import is_transformed, on_plain_tensors

_OUTPUT_STEP = 0.05  # in log v; then the trapezoid rule on the output errs by 0.04 %
_SERIES_TOLERANCE = 0.02
_NEXT_TO_ZERO = 1e-30
_WATCHED_REACH = 64  # times L: jumps are looked for up to this size
_LOST = 1e-3  # of the mass: less than this leaves by the ends of any grid


class Simulated(Protocol):
    """A process, as far as the forward solver needs to know it."""

    def given(self) -> Model: ...


def extrapolate(coarse: Tensor, fine: Tensor) -> Tensor:
    """Richardson's combination, which removes the second-order error of a `SizeGrid`."""
    return (4 * fine - coarse) / 3


def as_times(times: Any) -> Tensor:
    try:
        values = torch.as_tensor(times, dtype=torch.float64).cpu().reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"times are {times!r}; give a list of numbers.") from None
    if not (len(values) and values.isfinite().all() and values.min() >= 0 and values.max() > 0):
        raise InputError("times must be finite and >= 0, and the last > 0; t = 0 is the start.")
    return values


def _particles(model: Model, profile: Profile, horizon: float) -> tuple[Tensor, Tensor]:
    """Sizes and counts of all that enters: the profile, and what a source adds below 8 L."""
    sizes, counts = profile.cells
    if model.has("source"):
        born_sizes, born = all_added(model, horizon).cells
        sizes, order = torch.cat([sizes, born_sizes]).sort()
        counts = torch.block_diag(counts.detach().reshape(-1, counts.shape[-1]), born.to(counts))
        counts = counts[:, order]
    if not counts.any():
        raise InputError("the profile is zero on all of [0, L]; check it against model.length.")
    return sizes, counts.detach()


def _total_gap(grids: Sequence[Grid], densities: Sequence[Tensor], by_mass: bool) -> float:
    """The largest relative difference in the number or the mass of two solutions."""
    coarse, fine = (
        density.detach() @ total_weights(grid, by_mass=by_mass).to(density)
        for grid, density in zip(grids, densities, strict=True)
    )
    least = 1e-6 * fine.abs().amax(-2, keepdim=True)
    return float(((fine - coarse).abs() / fine.abs().maximum(least)).nan_to_num(0.0).max())


def _report_error(error: float, totals: float, tolerance: float, count: int) -> None:
    amount = f"{error:.2%}" if error < 1 else "over 100%"
    verdict = f"Number and mass agree with a coarser grid's to {totals:.2%}"
    if not totals <= balance.NOTICEABLE:
        verdict = "Its number and mass cannot be trusted either"
    notify(
        f"The forward solution may be off by {amount} in L1, over the tolerance of "
        f"{tolerance:.2%}: {count} sizes do not resolve its sharpest features. {verdict}. "
        "Smooth the profile or the "
        "source, or raise the tolerance.",
        grave=not totals <= balance.NOTICEABLE,
    )


def _losses(terms: Terms, run: TakenSteps, moments: Tensor, fine: Tensor) -> list[Tensor | None]:
    """The mass that has left below and above the grid, with a notice; None for next to none."""
    mass = fine.detach() @ (terms.grid.weights * terms.grid.sizes).to(fine)
    left = balance.mass_that_left(terms, run, moments)
    whole, reports = (mass + sum(left)).amax(-1, keepdim=True), []
    gelled = gels(terms.model, terms.grid.reach)
    causes = (
        "is lost to dust, below the smallest size of the grid",
        "is lost to gelation" if gelled else "has grown past the largest size of the grid",
    )
    for lost, cause in zip(left, causes, strict=True):
        share = float((lost / whole).max())
        reports.append(lost if share > _LOST else None)
        if share > _LOST:
            notify(f"By the last time, {share:.1%} of the mass {cause}. The result leaves it out.")
    return reports


def _with_visible_source(model: Model) -> Model:
    """A source of strength zero shows no sizes, but its gradient needs them. So it is nudged."""
    names = {"source", *getattr(model.coefficients["source"].function, "names", ())}
    nudged = {x: y + _NEXT_TO_ZERO * (y == 0) for x, y in model.tensors.items() if x in names}
    return model.with_values(nudged) if nudged else model


def _care(
    model: Model, start: Profile, horizon: float, scales: Scales
) -> tuple[Care, list[Tensor]]:
    """With the refusals of the gradients that cannot be had."""
    terms = [*model.coefficients.values(), *filter(None, [start.formula])]
    if not (model.tensors or any(term.may_hide_tensors for term in terms)):
        return Care(sharing=True), []
    size = torch.full((1,), model.length, dtype=torch.float64)
    for_gradients = bool(model.tensors) or any(
        term.unchecked(*[size] * COEFFICIENTS[name].sizes).requires_grad
        for name, term in model.coefficients.items()
    )
    if not torch.is_grad_enabled():
        return Care(True, for_gradients), []
    reach = _WATCHED_REACH * model.length
    switches, refusals = moving_switches(model, reach, horizon, scales.time)
    refusals += refusals_in_size(model, reach, horizon)
    if start.formula:
        refusals += [refusal(x, IN_SIZE) for x in jumps_in_size(start.formula, 1, model.length, 0)]
    return Care(True, for_gradients or bool(switches), switches), refusals


def _under_transform(model: Model, profile: Any, times: Any, options: dict[str, Any]) -> Evolution:
    """For `torch.func`, whose tensors must stand in the model itself or be the profile."""
    inputs = model.tensors | ({"profile": profile} if isinstance(profile, Tensor) else {})
    names = ("density", "series", "mass_below", "mass_above")
    solved: list[Evolution] = []

    def plain(*values: Tensor) -> list[Tensor]:
        given = dict(zip(inputs, values, strict=True))
        start = given.pop("profile", profile)
        solved.append(evolve(model.with_values(given), start, times, **options))
        return [x for name in names if (x := getattr(solved[0], name)) is not None]

    outputs = iter(on_plain_tensors(plain, *inputs.values()))
    if len(solved) > 1:
        raise InputError("evolve chooses its grid, so vmap cannot map it; give it the whole batch.")
    changes: Any = {x: next(outputs) for x in names if getattr(solved[0], x) is not None}
    return replace(solved[0], **changes)


@threads(pay=False)
def evolve(
    model: Model | Simulated,
    profile: Definition,
    times: Tensor | Sequence[float],
    *,
    refinement: int = 2,
    device: torch.device | str = "cpu",
    tolerance: float = 0.01,
    sensors: Sequence[Sensor | str] = BOUNDARY,
    weight: str = "both",
) -> Evolution:
    """Solve the forward problem. Gradients flow to the profile, and to any tensor in the model.

    Args:
        model: a `Model`, or a process with all of its rates.
        profile: f0 on [0, L], as a formula in v, a callable, a table, or values [..., node] at
            even steps from 0 to L. Values and callables may give a batch.
        times: at which the solution is wanted; it starts at 0.
        device: "cpu", "cuda", "cuda:N" or "auto".
        refinement: a power of two, for the first grid. The inversion runs at 1, so simulated data
            are finer than it.
        tolerance: the grid is refined until `Evolution.error` is below it; else there is a notice.
        sensors: what `Evolution.series` holds.
        weight: "both" judges the error by number and by mass, and "volume" by mass alone.

    Examples:
        >>> from coagfrag_torch import Model, evolve
        >>> merging = Model(coagulation=1, fragmentation=0, drift=0, diffusion=0, length=30)
        >>> solution = evolve(merging, "exp(-v)", times=[2.0])
        >>> round(float(solution.number[-1]), 2)  # exactly 2 / (2 + t)
        0.5
    """
    model = model if isinstance(model, Model) else model.given()
    options: dict[str, Any] = {
        "refinement": refinement,
        "device": device,
        "tolerance": tolerance,
        "sensors": sensors,
        "weight": weight,
    }
    if is_transformed(*model.tensors.values(), *([profile] if isinstance(profile, Tensor) else [])):
        return _under_transform(model, profile, times, options)
    require_choice("weight", weight, ("both", "volume"))
    times, sensors, place = as_times(times), as_sensors(sensors), resolve_device(device)
    require_count("refinement", refinement, 1, 64)
    require_positive("tolerance", tolerance)
    model.check_drift()
    model, horizon = _with_visible_source(model), float(times.max())
    start = Profile.define(model, profile, place)
    sizes, counts = _particles(model, start, horizon)
    scales = Scales.of(model.length, horizon, float(counts.abs().sum(-1).max()) / model.length)
    scaled, moments = model.scaled(scales), times / scales.time

    care, refusals = _care(model, start, horizon, scales)

    def initial(grid: Grid) -> Tensor:
        return guarded((start.on(grid, scales.size) / scales.density).to(place), refusals)

    grid = first_grid(scaled, sizes / scales.size, counts, tolerance).refined(refinement)
    countless = isinstance(grid, LogGrid) and balance.has_countless_fragments(scaled, grid.smallest)
    by_mass = countless or weight == "volume"
    with threads(pay=counts[..., 0].numel() >= THREADED_FROM):
        pair = solved_twice(
            Problem(scaled, initial, moments, tolerance, refinement, by_mass, care), grid
        )
    (coarse_grid, grid), (coarse, fine), error = pair.grids, pair.densities, pair.error
    if not error <= tolerance:
        totals = _total_gap((coarse_grid, grid), (coarse, fine), by_mass)
        _report_error(error, totals, tolerance, len(grid))
    if countless and weight == "both":
        notify(
            "This breakage makes ever more fragments at ever smaller sizes, so their number has no "
            f"limit. It counts only those above v = {scales.size * grid.sizes[0]:.2g}; "
            "use the mass."
        )
    balance.check_sampled_terms(scaled, grid, fine)
    left = _losses(pair.terms, pair.run, moments, fine) if by_mass or pair.spilt else [None, None]
    below, above = (x if x is None else x * scales.density * scales.size**2 for x in left)
    readers = [sensor.scaled(scales) for sensor in sensors]
    series = (fine @ sensor_matrix(readers, grid).to(fine)).mT
    if isinstance(grid, SizeGrid):
        rough = (coarse @ sensor_matrix(readers, coarse_grid).to(fine)).mT
        if scaled.has("diffusion") and error <= tolerance:
            _check_series(rough.detach()[..., times > 0], series.detach()[..., times > 0])
        series = extrapolate(rough, series)
        # Where the coarse grid misses a spike, its correction would add particles.
        correction = (fine[..., ::2] - coarse) / 3 * (pair.gaps < 0.02)[..., None]
        nodes, density = grid.sizes, fine + correction @ coarse_grid.reader(grid.sizes).T.to(fine)
    else:
        if model.has("fragmentation", "selection") and not by_mass:
            fine = grid.spread_below(fine, 0)[0]
        nodes, density = finely(grid, fine)
    return Evolution(
        sizes=scales.size * nodes,
        times=times,
        density=scales.density * density,
        series=series * sensor_units(sensors, scales).to(series),
        error=error,
        mass_below=below,
        mass_above=above,
    )


def finely(grid: LogGrid, density: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes from 0 on, so close that plots are smooth and the trapezoid rule serves."""
    sizes = grid.refined(math.ceil(grid.step / _OUTPUT_STEP)).sizes
    weights = grid.sizes.to(density)
    values = interpolate(weights.log(), density * weights, sizes.log().to(density), 6)
    values = values / sizes.to(density)
    return torch.cat([sizes.new_zeros(1), sizes]), torch.cat([values[..., :1], values], dim=-1)


def _check_series(coarse: Tensor, fine: Tensor) -> None:
    peak = fine.abs().amax(-1, keepdim=True).clamp(min=1e-3)
    error = float(((fine - coarse).abs() / peak).max()) / 3
    if error > _SERIES_TOLERANCE:
        notify(
            f"The sensors' series may be off by {error:.0%} of a peak: the grid barely resolves "
            "the earliest times. Distrust the first samples."
        )
