"""The field's quantities of a result, as plain records with units."""

from collections.abc import Mapping, Sequence
from typing import Any

from coagfrag_torch.inverse.answers import Interval
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.report.display import Display, duration

Records = dict[str, dict[str, Any]]


def _records(result: Result, found: Mapping[str, Interval]) -> Records:
    """Sizes are in the unit of the data's file."""
    display = Display.of(result.spectra)
    units = result.answers.lens.statistic_units(display.size_unit)
    records = {}
    for name, interval in found.items():
        factor = display.size_factor if units[name] == display.size_unit else 1.0
        own = {end: x and x / factor for end, x in interval._asdict().items()}
        records[name] = own | {"unit": units[name]}
    return records


def statistics_over_time(result: Result, times: Sequence[float]) -> list[Records]:
    """Over the measured sizes, at each of the `times` from the origin."""
    return [_records(result, own) for own in result.answers.statistics(times, "measured")]


def origin_record(result: Result) -> dict[str, Any]:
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


def _extrapolation(result: Result) -> dict[str, Records]:
    """The number and the volume on each side of the measured sizes, as far as the grid goes."""
    lens = result.answers.lens
    if lens.relative:
        return {}
    (low, high), (first, last) = lens.measured_sizes, lens.size_of(result.sizes[[0, -1]]).tolist()
    sides = {"below": (first, low), "above": (high, last)}
    found = {
        side: result.statistics(0, ends) for side, ends in sides.items() if ends[1] > 1.01 * ends[0]
    }
    return {
        side: _records(result, {name: own[name] for name in ("number", "volume")})
        for side, own in found.items()
    }


def spectra_metrics(result: Result) -> dict[str, Any]:
    """What a fit of spectra adds to metrics.json; all of it is for the origin."""
    display = Display.of(result.spectra)
    low, high = (size / display.size_factor for size in result.answers.lens.measured_sizes)
    return {
        "origin": origin_record(result),
        "measured_sizes": {"from": low, "to": high, "unit": display.size_unit},
        "weight": display.weight,
        "statistics": statistics_over_time(result, [0.0])[0],
        "extrapolation": _extrapolation(result),
        "modes": [_records(result, mode) for mode in result.modes()],
    }
