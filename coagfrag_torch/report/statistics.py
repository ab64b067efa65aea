"""The field's quantities of a result, as plain records with units."""

from collections.abc import Mapping, Sequence
from typing import Any

from coagfrag_torch.data.units import SECONDS
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.distributions import PERCENTILES
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report.display import Display, duration

Records = dict[str, dict[str, Any]]


def _records(result: SpectraResult, intervals: Mapping[str, Interval]) -> Records:
    """Sizes are in the unit of the data's file."""
    display = Display.of(result.spectra)
    units = result.answers.view.statistic_units(display.size_unit)
    records = {}
    for name, interval in intervals.items():
        factor = display.size_factor if units[name] == display.size_unit else 1.0
        ends = {end: x and x / factor for end, x in interval._asdict().items()}
        records[name] = ends | {"unit": units[name]}
        if name in PERCENTILES and result.answers.view.is_outside(interval.value):
            records[name]["extrapolated"] = True
    return records


def statistics_over_time(result: SpectraResult, times: Sequence[float]) -> list[Records]:
    """Over the measured sizes, at each of the `times` from the origin."""
    return [_records(result, at_time) for at_time in result.statistics_at(times)]


def origin_record(result: SpectraResult) -> dict[str, Any]:
    """The moment that f0 is for, on the clock of the data's file."""
    spectra = result.spectra
    assert spectra is not None
    lag = float(spectra.times[result.fields["used"]][0]) - spectra.zero
    relation = f"{duration(lag)} before the first scan used" if lag else "the first scan used"
    return {
        "file_time": spectra.zero + spectra.offset,
        "date": spectra.clock.start and spectra.date(spectra.zero).isoformat(),
        "text": f"{spectra.moment(spectra.zero)} in the file, {relation}",
    }


def _extrapolation(result: SpectraResult) -> dict[str, Records]:
    """The number and the volume on each side of the measured sizes, as far as the grid goes."""
    view = result.answers.view
    if view.relative:
        return {}
    (low, high), (first, last) = view.measured_sizes, view.size_of(result.sizes[[0, -1]]).tolist()
    sides = {"below": (first, low), "above": (high, last)}
    by_side = {
        side: result.answers.statistics([0.0], ends)[0]
        for side, ends in sides.items()
        if ends[1] > 1.01 * ends[0]
    }
    return {
        side: _records(result, {name: of_side[name] for name in ("number", "volume")})
        for side, of_side in by_side.items()
    }


def loss_records(result: AerosolResult) -> Records:
    """The total loss rate, and with the volume of the room its flow; empty without losses."""
    if not (result.converged.any() and result.trajectory and (rate := result.total_loss_rate())):
        return {}
    rate, volume = rate.times(SECONDS["h"]), result.trajectory.setting.physics.volume
    records = {"loss_rate": rate._asdict() | {"unit": "1/h"}}
    if volume:
        records["loss_flow"] = rate.times(volume)._asdict() | {"unit": "m3/h"}
    return records


def _emission_record(result: AerosolResult) -> dict[str, Any]:
    spectra, view = result.spectra, result.answers.view
    assert spectra is not None
    assert result.trajectory is not None
    periods = [[t + spectra.zero for t in period] for period in result.emission_periods]
    record: dict[str, Any] = {
        "periods": [[t + spectra.offset for t in period] for period in periods],
        "text": "; ".join(" to ".join(map(spectra.rough_moment, period)) for period in periods),
        "duration": sum(off - on for on, off in periods),
        "statistics": _records(result, result.emitted()),
        "each": [_records(result, result.emitted(period=i)) for i in range(len(periods))],
    }
    first, low = float(view.size_of(result.sizes[0])), view.measured_sizes[0]
    if low > 1.01 * first:
        below = _records(result, result.emitted((first, low)))["number"]
        record["below"] = below | {"extrapolated": True}
    if result.trajectory.setting.physics.volume:
        record["totals"] = {
            name: interval._asdict() | {"unit": "ug" if "mass" in name else ""}
            for name, interval in result.emission_totals().items()
        }
    return record


def _sizes_record(result: SpectraResult) -> dict[str, Any]:
    """An open class, such as the pan of a stack of sieves, has no measured end."""
    display, view = Display.of(result.spectra), result.answers.view
    resolved = view.size_of(result.sizes.new_tensor(view.resolved)).tolist()
    low, high = (size / display.size_factor for size in view.measured_sizes)
    first, last = (size / display.size_factor for size in resolved)
    text = f"{first:.4g} to {last:.4g} {display.size_unit}, as measured"
    if first > 1.01 * low or last < high / 1.01:
        text += ", and the open classes beyond"
    return {"from": low, "to": high, "unit": display.size_unit, "text": text}


def spectra_metrics(result: SpectraResult) -> dict[str, Any]:
    """What a fit of spectra adds to metrics.json. The statistics are those of the origin."""
    spectra = result.spectra
    assert spectra is not None
    metrics = {
        "origin": origin_record(result),
        "measured_sizes": _sizes_record(result),
        "weight": Display.of(spectra).weight,
        "statistics": statistics_over_time(result, [0.0])[0],
        "extrapolation": _extrapolation(result),
        "modes": [_records(result, mode) for mode in result.modes()],
        "model_gap": result.model_gap,
    }
    if result.trajectory and spectra.relative and len(spectra.times) > 1:
        metrics["final"] = statistics_over_time(result, [result.observations.horizon])[0]
    if not isinstance(result, AerosolResult):
        return metrics
    if result.emission_periods:
        metrics["emission"] = _emission_record(result)
    return metrics | loss_records(result)
