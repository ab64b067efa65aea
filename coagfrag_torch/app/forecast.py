"""What task=reconstruct says of other moments than the origin."""

from typing import Any

import torch
from matplotlib.figure import Figure

from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.run import Run
from coagfrag_torch.data.amounts import size_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import CoagfragError, InputError, notify, require_positive
from coagfrag_torch.forward.solver import as_times
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.report import exports, figures, spectra_figures
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.wording import label_of

_USUAL_TIMES = (0.5, 1, 2)  # lengths of the record


def _targets(config: Settings, spectra: Spectra | None) -> dict[str, float]:
    """The sizes to reach, in the unit of the data's file."""
    targets = {}
    for name, size in config["forecast"].items():
        if name == "times" or size is None:
            continue
        level_of(name)
        if spectra is None:
            raise InputError(
                f"forecast.{name} is a size of spectra, and the data are series; drop it."
            )
        if isinstance(size, str):
            size = size_of(size, f"forecast.{name}") / Display.of(spectra).size_factor
        require_positive(f"forecast.{name}", size)
        targets[name.lower()] = float(size)
    return targets


def _times(config: Settings, spectra: Spectra | None) -> list[float] | None:
    """From the origin. A time with a unit is on the clock of the file."""
    if (times := config["forecast"]["times"]) is None:
        return None
    times = times if isinstance(times, list) else [times]
    if spectra is not None:
        times = [
            spectra.seconds(t, "forecast.times") - spectra.zero if isinstance(t, str) else t
            for t in times
        ]
    if not all(map(is_plain_number, times)):
        raise InputError(f"forecast.times is {times}; give numbers, in the unit of the data.")
    return as_times(times).tolist()


def check_settings(config: Settings, spectra: Spectra | None) -> None:
    """Before the fit, so that a slip costs no time."""
    _times(config, spectra)
    _targets(config, spectra)


def times_to_sizes(config: Settings, result: Result) -> dict[str, dict[str, Any]]:
    """For each percentile that has a target."""
    display, records = Display.of(result.spectra), {}
    if not (isinstance(result, SpectraResult) and result.converged.any()):
        return {}
    for name, size in _targets(config, result.spectra).items():
        arrival = result.time_to(name, size * display.size_factor)
        records[name] = (
            arrival._asdict() | vars(arrival) | {"size": size, "unit": display.size_unit}
        )
        forecast = result.quotes.get("forecast d50")
        records[name]["verdict"] = forecast.verdict if forecast else "unchecked"
    return records


def as_quotes(targets: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The `times_to_sizes` as quoted numbers, which share the forecast's verdict."""
    quotes = {}
    for name, target in targets.items():
        interval = {end: target[end] for end in Interval._fields}
        side = "simple" if target["verdict"] == "disputed" else "fit"
        quotes[f"time to {name}"] = (
            interval
            | {"unit": "s", "verdict": target["verdict"], "fit": None, "simple": None}
            | {side: interval, "label": f"time to {label_of(name)}", "method": "", "why": ""}
            | {"is_headline": False, "is_target": True}
        )
    return quotes


def _of_spectra(run: Run, result: SpectraResult, times: list[float]) -> Figure:
    assert result.spectra is not None
    moments = torch.tensor(times, dtype=torch.float64)
    later = result.answers.spectra(times, Display.of(result.spectra).weight)
    exports.write_forecast(run.folder / "forecast.csv", result.spectra, moments, later)
    with_origin = torch.cat([moments.new_zeros(1), moments]).unique()
    exports.write_statistics(run.folder / "statistics.csv", result, with_origin)
    return spectra_figures.forecast_figure(result, times, later)


def _of_densities(run: Run, result: Result, times: list[float]) -> Figure:
    later = result.forecast(times, refinement=1)
    exports.write_field(run.folder / "forecast.csv", later.times, later.sizes, later.density)
    if isinstance(result, SpectraResult):
        return spectra_figures.forecast_figure(
            result, times, result.answers.spectra(times, "number")
        )
    return figures.forecast_figure(later, float(result.sizes[-1]))


def write_forecast(run: Run, result: Result) -> Figure | None:
    """Its tables are written, and its figure is returned; None if there is no forecast."""
    times = _times(run.config, result.spectra)
    if result.unrelated:
        report_ignored(["forecast.times"] * bool(times), "unrelated rows have no common forecast")
        return None
    if not result.converged.any() or (times is None and not result.refined):
        return None
    spectra, horizon = result.spectra, result.observations.horizon
    if spectra:
        horizon = max(horizon, float(spectra.times[-1]) - spectra.zero)
    times = times or [k * horizon for k in _USUAL_TIMES]
    try:
        if isinstance(result, SpectraResult) and result.spectra:
            return _of_spectra(run, result, times)
        return _of_densities(run, result, times)
    except CoagfragError as error:
        notify(f"There is no forecast: {error}")
        return None
