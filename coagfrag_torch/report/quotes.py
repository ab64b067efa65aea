"""The numbers that people quote, as records for metrics.json and as tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.budget import QUANTITIES
from coagfrag_torch.inverse.results.rates import HOUR
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.witness.powders import size_unit_of
from coagfrag_torch.inverse.witness.quotes import Quote
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.exports import clocks, with_band
from coagfrag_torch.report.files import write_columns, write_rows

_UNITS = {"number": "1/cm3", "mass": "ug/m3"}


def _record(interval: Interval, unit: str) -> dict[str, Any]:
    return interval._asdict() | {"unit": unit}


def _step_record(result: AerosolResult, volume: float | None) -> dict[str, Any]:
    spectra = result.spectra
    assert spectra is not None
    rates = [result.total_loss_rate(stretch) for stretch in range(len(result.changes) + 1)]
    record: dict[str, Any] = {
        "times": [t + spectra.zero + spectra.offset for t in result.changes],
        "texts": [spectra.rough_moment(t + spectra.zero) for t in result.changes],
        "loss_rates": [_record(rate.times(HOUR), "1/h") for rate in rates if rate],
    }
    if volume:
        record["clean_air_delivery_rate"] = _record(result.total_clean_air_delivery_rate(), "m3/h")
    return record


def _condensation_record(result: SpectraResult) -> dict[str, Any]:
    spectra, trajectory = result.spectra, result.answers.required_trajectory()
    assert spectra is not None
    periods = [
        [t + spectra.zero for t in (x.knots[0], x.knots[-1])]
        for x in trajectory.setting.summary.episodes
    ]
    return {
        "periods": [[t + spectra.offset for t in period] for period in periods],
        "text": "; ".join(f"{spectra.moment(on)} to {spectra.moment(off)}" for on, off in periods),
    }


def quote_records(quotes: Mapping[str, Quote], spectra: Spectra | None) -> dict[str, Any]:
    """For metrics.json. Sizes are in the unit of the data's file."""
    display, records = Display.of(spectra), {}
    for name, quote in quotes.items():
        unit, factor = quote.unit, 1.0
        if unit == size_unit_of(spectra):
            unit, factor = display.size_unit, 1 / display.size_factor
        records[name] = (
            vars(quote)
            | _record(quote.interval.times(factor), unit)
            | {
                "fit": quote.fit and quote.fit.times(factor)._asdict(),
                "simple": quote.simple and quote.simple.times(factor)._asdict(),
                "expected": quote.expected and quote.expected * factor,
            }
        )
    return records


def quote_metrics(result: SpectraResult) -> dict[str, Any]:
    """Empty unless the data are concentrations of particles with a density."""
    if not (result.trajectory and "mass" in result.answers.view.statistic_units()):
        return {}
    setting = result.trajectory.setting
    corrected = Interval(*(float(x[-1]) for x in result.mass_balance().corrected[1:]))
    metrics: dict[str, Any] = {
        "corrected_mass": _record(corrected, "ug/m3"),
        "budget": {
            quantity: {
                line: _record(x, _UNITS[quantity]) for line, x in result.budget(quantity).items()
            }
            for quantity in QUANTITIES
        },
        "cross_checks": {},
    }
    if not isinstance(result, AerosolResult):
        return metrics
    metrics["cross_checks"] = {
        name: _record(check.fit, check.unit) | {"simple": check.simple, "why": check.why}
        for name, check in result.cross_checks.items()
    }
    if result.changes:
        metrics["steps"] = _step_record(result, setting.physics.volume)
    if setting.summary.episodes:
        metrics["condensation"] = _condensation_record(result)
    if getattr(setting.process, "reacted", None):
        metrics["mass_yield"] = _record(result.mass_yield(), "")
    return metrics


def write_quotes(folder: Path, result: SpectraResult, metrics: dict[str, Any]) -> None:
    """The budget; and the growth rate and the clean air delivery rate, if the record has them."""
    spectra, display = result.spectra, Display.of(result.spectra)
    assert spectra is not None
    budget = metrics["budget"].items()
    rows = [
        {"quantity": name, "line": line} | x for name, lines in budget for line, x in lines.items()
    ]
    write_rows(folder / "budget.csv", rows)
    if not isinstance(result, AerosolResult):
        return
    if "condensation" in metrics:
        times, *speeds = result.growth_history()
        columns = clocks(spectra, times) | with_band("growth rate", "nm/h", torch.stack(speeds))
        write_columns(folder / "growth_history.csv", columns)
    if "clean_air_delivery_rate" in metrics.get("steps", {}):
        sizes, *flows = result.clean_air_delivery_rate()
        columns = with_band("clean air delivery rate", "m3/h", torch.stack(flows))
        write_columns(
            folder / "clean_air_delivery_rate.csv",
            {display.size_label: display.sizes(sizes)} | columns,
        )
