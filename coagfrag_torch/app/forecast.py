"""What task=reconstruct says of other moments than the origin."""

from typing import Any

import torch
from matplotlib.figure import Figure

from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.run import Run
from coagfrag_torch.errors import CoagfragError, InputError, notify, require_positive
from coagfrag_torch.forward.solver import as_times
from coagfrag_torch.inverse.distributions import PERCENTILES
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.report import exports, figures, spectra_figures
from coagfrag_torch.report.display import Display

_USUAL_TIMES = (0.5, 1, 2)  # lengths of the record


def _targets(config: Settings) -> dict[str, float]:
    return {x: config["forecast"][x] for x in PERCENTILES if config["forecast"][x] is not None}


def check_settings(config: Settings, *, of_spectra: bool) -> None:
    """Before the fit, so that a slip costs no time."""
    if config["forecast"]["times"] is not None:
        as_times(config["forecast"]["times"])
    for name, size in _targets(config).items():
        require_positive(f"forecast.{name}", size)
        if not of_spectra:
            raise InputError(
                f"forecast.{name} is a size of spectra, and the data are series; drop it."
            )


def times_to_sizes(config: Settings, result: Result) -> dict[str, dict[str, Any]]:
    """For each of forecast.d10, d50 and d90, whose unit is that of the data's file."""
    display = Display.of(result.spectra)
    return {
        name: result.time_to(name, size * display.size_factor)._asdict()
        | {"size": size, "unit": display.size_unit}
        for name, size in (_targets(config) if result.converged.any() else {}).items()
    }


def _of_spectra(run: Run, result: Result, times: list[float]) -> Figure:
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
    if result.space.has_spectra:
        return spectra_figures.forecast_figure(
            result, times, result.answers.spectra(times, "number")
        )
    return figures.forecast_figure(later, float(result.sizes[-1]))


def write_forecast(run: Run, result: Result) -> Figure | None:
    """Its tables are written, and its figure is returned; None if there is no forecast."""
    times = run.config["forecast"]["times"]
    if not result.converged.any() or (times is None and not result.refined):
        return None
    spectra = result.spectra
    horizon = float(spectra.times[-1]) - spectra.zero if spectra else result.observations.horizon
    times = times or [k * horizon for k in _USUAL_TIMES]
    try:
        return (_of_spectra if result.spectra else _of_densities)(run, result, times)
    except CoagfragError as error:
        notify(f"There is no forecast: {error}")
        return None
