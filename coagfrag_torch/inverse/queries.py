"""What can be asked of a result on a logarithmic grid, for any moment."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.modes import valleys
from coagfrag_torch.data.outline import Curve as MeasuredCurve
from coagfrag_torch.errors import InputError, notify, require_choice, require_positive
from coagfrag_torch.forward.evolution import Evolution
from coagfrag_torch.forward.sensors import Sensor, as_sensors, sensor_matrix
from coagfrag_torch.forward.solver import as_times, finely
from coagfrag_torch.inverse.course.course import Course, Measure, Seen
from coagfrag_torch.inverse.course.dynamics import STEP_TOLERANCE
from coagfrag_torch.inverse.distributions import PERCENTILES, WEIGHTS, Lens, Spectrum
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace, factor_band
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.stencils import interpolate_density

if TYPE_CHECKING:
    from coagfrag_torch.inverse.result import Result

_SOUGHT_UNTIL, _SOUGHT_TIMES = 30.0, 60  # lengths of the record in which a size is looked for


class Interval(NamedTuple):
    """An estimate with its 90 % interval; the ends are None where there is none."""

    value: float
    lower: float | None
    upper: float | None


class Curve(NamedTuple):
    """`values` with their 90 % band, `at` some diameters in nm or times in s."""

    at: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor


def lens_of(result: "Result") -> Lens:
    """How the `result` is shown. It must lie on a logarithmic grid."""
    if not result.converged.any():
        result.raise_for_status()
    if not (result.space.has_spectra and result.refined):
        raise InputError(
            "only a result on a logarithmic grid has spectra and their statistics; use `band`, "
            "`moments` and `density`."
        )
    assert isinstance(result.space, LogSpace)
    setting = result.course.setting if result.course else None
    stored = result.model.parameters.get("density") if result.model else None
    density = None if stored is None else float(stored)
    return Lens.of(
        result.space.grid,
        result.observations,
        result.spectra,
        relative=bool(setting and setting.outline.is_relative),
        density=setting.process.particle_density if setting else density,
    )


def _moments(times: Sequence[float] | Tensor) -> Tensor:
    listed = times.tolist() if isinstance(times, Tensor) else list(times)
    listed = [float(t) if isinstance(t, Tensor) else t for t in listed]
    if not all(is_plain_number(t) and math.isfinite(t) for t in listed):
        raise InputError(f"t is {listed[0]!r}; give a finite number, the time from the origin.")
    return torch.tensor(listed, dtype=torch.float64)


def _measured(
    result: "Result", times: Tensor, measure: Measure, *, as_seen: bool = True
) -> tuple[Tensor, Tensor]:
    """Values and deviations. A result that was stored without its course has no deviations."""
    if result.course:
        return result.course.measured(times, measure, as_seen=as_seen)
    notify("This result was stored without its course in time, so this has no band; fit it again.")
    values = measure(torch.stack([result.density(t) for t in times.tolist()]), torch.ones_like)
    return values, torch.full_like(values, torch.nan)


def _stored_spectrum(result: "Result", lens: Lens) -> Spectrum:
    """f0 by number from its band alone, as a result of format 2 has it."""
    assert result.band is not None
    sizes, fine = result.sizes, lens.grid.refined(3).sizes
    curves = torch.cat([result.initial_density[None], result.band]) * 3 * math.log(10) * sizes
    values, lower, upper = interpolate_density(sizes, curves, fine)
    return Spectrum(lens.size_of(fine), values, lower.minimum(values), upper.maximum(values))


def spectra_at(
    result: "Result", times: Sequence[float] | Tensor, weight: str, *, as_seen: bool = True
) -> list[Spectrum]:
    """One for each of the `times`; see `Result.spectrum_at`."""
    lens, moments = lens_of(result), _moments(times)
    if not result.course and weight == "number" and not moments.any():
        return [_stored_spectrum(result, lens)] * len(moments)
    volumes = lens.curve_sizes()
    values, deviations = _measured(result, moments, lens.curves(volumes, weight), as_seen=as_seen)
    values = values.clamp(min=0)
    relative, of_peak = result.course.lasting if result.course and as_seen else (0.0, 0.0)
    ends = factor_band(values, torch.hypot(deviations, relative * values))
    reach = torch.hypot(ends - values, BAND_QUANTILE * of_peak * values.amax(1, keepdim=True))
    reach = reach.where(deviations.isfinite(), torch.nan)
    lower, upper = (values - reach[0]).clamp(min=0), values + reach[1]
    return [Spectrum(lens.size_of(volumes), *own) for own in zip(values, lower, upper, strict=True)]


def statistics_at(
    result: "Result", times: Sequence[float] | Tensor, sizes: Sequence[float | None] | str
) -> list[dict[str, Interval]]:
    """One set for each of the `times`; see `Result.statistics`."""
    lens = lens_of(result)
    return [own[0] for own in _statistics(result, lens, _moments(times), [lens.size_range(sizes)])]


def _statistics(
    result: "Result", lens: Lens, times: Tensor, ranges: list[tuple[float, float]]
) -> list[list[dict[str, Interval]]]:
    """For each time, and in it for each range of v."""
    measures, names = [lens.statistics(ends) for ends in ranges], list(lens.statistic_units())

    def measure(densities: Tensor, seen: Seen) -> Tensor:
        return torch.cat([own(densities * seen(result.sizes)) for own in measures], dim=-1)

    values, deviations = _measured(result, times, measure)
    rows = torch.stack([values, *factor_band(values, deviations)], dim=-1)
    rows = rows.unflatten(1, (len(ranges), len(names))).tolist()

    def interval(value: float, lower: float, upper: float) -> Interval:
        return Interval(value, lower, upper) if result.course else Interval(value, None, None)

    return [
        [{name: interval(*row) for name, row in zip(names, own, strict=True)} for own in moment]
        for moment in rows
    ]


def modes_at(result: "Result", t: float) -> list[dict[str, Interval]]:
    """See `Result.modes`."""
    lens, moment = lens_of(result), _moments([t])
    low, high = lens.measured
    inside = (result.sizes >= low) & (result.sizes <= high)
    logs, weight = result.sizes[inside].log(), result.observations.sensors[0].weight
    density = _measured(result, moment, lambda f, seen: f)[0][0]
    heights = (density * result.sizes ** (1 + weight))[inside].clamp(min=0)
    spans = logs[:, None] + lens.grid.step * logs.new_tensor([-0.5, 0.5])
    cuts = [low, *map(math.exp, valleys(MeasuredCurve(spans, heights, weight))), high]
    return _statistics(result, lens, moment, list(pairwise(cuts)))[0]


def time_to(result: "Result", name: str, size: float) -> Interval:
    """See `Result.time_to`. The interval is where the ends of the percentile's band cross."""
    require_choice("the size to reach", name, ("gmd", *PERCENTILES))
    require_positive(name, size)
    horizon = result.observations.horizon
    later = torch.logspace(-4, math.log10(_SOUGHT_UNTIL), _SOUGHT_TIMES, dtype=torch.float64)
    times = horizon * torch.cat([later.new_zeros(1), later])
    for until in (1.0, 3.0, _SOUGHT_UNTIL):  # no further ahead than the answer needs
        sought = times[times <= until * horizon * (1 + 1e-9)]
        course = [own[name] for own in statistics_at(result, sought, "measured")]
        curves = torch.tensor([[x or math.nan for x in own] for own in course]).double().T.log()
        ahead = (curves - math.log(size)) * math.copysign(1, course[0].value - size)
        crossings = [_first_zero(sought, curve) for curve in ahead]
        if all(map(math.isfinite, crossings)):
            break
    if not result.course:
        return Interval(crossings[0], None, None)
    return Interval(crossings[0], min(crossings), max(crossings))


def _first_zero(times: Tensor, curve: Tensor) -> float:
    passed = (curve <= 0).nonzero()[:, 0]
    if not len(passed):
        return math.inf
    if not (after := int(passed[0])):
        return 0.0
    share = curve[after - 1] / (curve[after - 1] - curve[after])
    return float(torch.lerp(times[after - 1], times[after], share))


def loss_curves(result: "Result") -> tuple[Curve | None, Curve | None]:
    """The loss rate against the measured sizes, and against time; see `Result.loss_rate`."""
    lens = lens_of(result)
    if not (losses := result.course and result.course.losses()):
        return None, None

    def curve(at: Tensor, values: Tensor, deviations: Tensor) -> Curve:
        reach = BAND_QUANTILE * deviations
        return Curve(at, values, values - reach, values + reach)

    low, high = lens.measured_sizes
    sizes = lens.size_of(result.sizes)
    inside = (sizes >= low) & (sizes <= high)
    by_size = curve(sizes[inside], losses.rates[inside], losses.deviations[inside])
    return by_size, losses.in_time and curve(*losses.in_time)


def evolution(
    course: Course,
    times: Any,
    sensors: Sequence[Sensor | str],
    *,
    tolerance: float = STEP_TOLERANCE,
    refinement: int = 1,
    device: object = "cpu",
) -> Evolution:
    """The `course` in the form that `evolve` gives. Its grid is fixed, and it is on the CPU."""
    require_positive("tolerance", tolerance)
    moments, grid = as_times(times), course.setting.space.grid
    densities = course.densities(moments, tolerance=min(tolerance, STEP_TOLERANCE))
    length = course.setting.physics.equation.length
    readers = sensor_matrix([x.at_length(length) for x in as_sensors(sensors)], grid)
    sizes, fine = finely(grid, densities)
    return Evolution(sizes, moments, fine, (densities @ readers).T)


def fitted_scans(result: "Result") -> Tensor:
    """What the fit gives for `result.spectra.values`; NaN where it has no answer."""
    spectra, course = result.spectra, result.course
    assert spectra is not None
    fitted, times = torch.full_like(spectra.values, torch.nan), spectra.times - spectra.zero
    known = (times >= 0) & (times <= 1.05 * result.observations.horizon)
    if course is None:
        return fitted
    readers = sensor_matrix(spectra.sensors(), course.setting.space.grid)
    amounts = course.densities(times[known]) @ readers
    if spectra.relative:
        amounts = amounts / amounts.sum(1, keepdim=True)
    elif spectra.weight == WEIGHTS[1]:
        amounts = amounts / spectra.volumes(spectra.edges.prod(1).sqrt())
    gain = result.parameters["gain_bins"].value if "gain_bins" in result.rates else 1.0
    fitted[known] = gain * amounts / spectra.log_widths
    return fitted
