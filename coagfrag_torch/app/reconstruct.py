"""task=reconstruct: from data to f0, with its files, figures and dashboard."""

import hashlib
import sys
from collections.abc import Callable
from functools import partial

import torch

from coagfrag_torch.app import forecast
from coagfrag_torch.app.hparams import hparams_of
from coagfrag_torch.app.inputs import (
    build_calibration,
    build_model,
    build_noise,
    fit_options,
)
from coagfrag_torch.app.run import Run, is_interruption
from coagfrag_torch.app.sources import build_data
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.reconstruct import reconstruct, work_of
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.series import SeriesResult
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import Process
from coagfrag_torch.report import exports
from coagfrag_torch.report.budget_figures import delivery_figure, growth_figure, mass_figure
from coagfrag_torch.report.checkpoints import Checkpoints
from coagfrag_torch.report.dashboard import Dashboard
from coagfrag_torch.report.files import write_columns
from coagfrag_torch.report.gallery import figures_of
from coagfrag_torch.report.metrics import result_metrics
from coagfrag_torch.report.powder_figures import passing_figure
from coagfrag_torch.report.quotes import write_quotes
from coagfrag_torch.report.storage import RESULT_FILE, save_result
from coagfrag_torch.report.summaries import brief_lines
from coagfrag_torch.simulation import Truth

_FIELD_TIMES = 21


def _model_and_fit(run: Run) -> tuple[Model | Process, Callable[..., Result]]:
    """The second takes the data, and the options of `reconstruct`."""
    config = run.config
    if config["model"]["calibration"] is None:
        model = build_model(config, run.overrides)
        return model, partial(reconstruct, model)
    calibration = build_calibration(config, run.overrides)
    conditions = dict(config["conditions"].items())
    return calibration.process, partial(calibration.predict, conditions=conditions)


def perform(run: Run) -> None:
    config, split, noise = run.config, run.config["ensemble"], build_noise(run.config)
    options = fit_options(config, run.device)
    model, fit = _model_and_fit(run)
    data, truth = build_data(config, model)
    scans = isinstance(data, Spectra)
    forecast.check_settings(config, data if isinstance(data, Spectra) else None)
    count = noise.realizations * (1 if isinstance(data, Spectra) else len(data.series))
    if options["solver"].method == "tikhonov":
        run.metrics["device"] = "cpu"
    else:
        work = work_of(data, options["solver"], config["pool"])
        options["device"] = run.device_for(count // max(split["parts"], 1), work)
    store = Checkpoints(run.folder / "chunks", split["resume"])
    with Dashboard(
        run.events_folder, truth, data if isinstance(data, Spectra) else None
    ) as dashboard:
        try:
            result = fit(
                data,
                noise=noise,
                progress=sys.stderr.isatty() and (count > 64 or scans or bool(config["unknown"])),
                chunk=split["chunk"],
                part=(split["part"], split["parts"]),
                store=store if count > 1 or split["resume"] else None,
                listener=dashboard.log_iteration,
                pool=config["pool"],
                **options,
            )
        except torch.cuda.OutOfMemoryError:
            raise InputError(
                "the GPU ran out of memory in the set-up; lower solver.nodes, or use device=cpu."
            ) from None
        except BaseException as error:
            if store.files and is_interruption(error):
                print(f"\nTo go on, repeat with ensemble.resume={run.folder}", file=sys.stderr)
            raise

        save_result(result, run.folder / RESULT_FILE)
        run.metrics |= result_metrics(result, truth) | {
            "resumed": store.reused,
            "data_digest": _digest(result),
        }
        if "misfit" in (fields := (result.carleman or result).fields):
            run.metrics["misfit"] = float(fields["misfit"])
        if targets := forecast.times_to_sizes(config, result):
            run.metrics["time_to"] = targets
            run.metrics.setdefault("quotes", {}).update(forecast.as_quotes(targets))
        run.answer = brief_lines(run.metrics, config["unknown"])
        _write_tables(run, result, truth, first=count * split["part"] // split["parts"])
        pictures = _write_figures(run, result, truth)
        hparams = hparams_of(run.settings, run.swept, result)
        dashboard.log_result(result, pictures, hparams, run.metrics | {"seconds": run.seconds})
    if split["parts"] == 1:
        store.clear()
    result.raise_for_status()


def _digest(result: Result) -> str:
    """Equal for runs that fitted the same samples; only their evidences can be compared."""
    series = result.best.observations.series.nan_to_num(0.0)
    return hashlib.sha256(
        " ".join(f"{x:.6g}" for x in series.sum(-1).flatten().tolist()).encode()
    ).hexdigest()[:12]


def _write_tables(run: Run, result: Result, truth: Truth | None, first: int) -> None:
    folder, carleman = run.folder, result.carleman or result
    if len(result.converged) > 1 or result.unrelated:
        exports.write_realizations(folder / "realizations.csv", result, truth, first)
    if result.unrelated:
        exports.write_densities(folder / "densities.csv", result, first)
        return
    if result.converged.any():
        exports.write_initial_density(folder / "initial_density.csv", result)
    if result.converged.any() and isinstance(result, SpectraResult) and result.spectra:
        exports.write_initial_spectrum(folder / "initial_spectrum.csv", result)
        exports.write_fitted_spectra(folder / "fitted_spectra.csv", result)
    if result.converged.any() and isinstance(result, AerosolResult) and result.trajectory:
        exports.write_losses(folder, result)
        if result.spectra and result.emission_periods:
            exports.write_emission(folder, result)
    if isinstance(carleman, SeriesResult) and carleman.modes_until and carleman.converged.any():
        if carleman is not result:
            exports.write_initial_density(folder / "carleman_density.csv", carleman)
        times = torch.linspace(0, 1, _FIELD_TIMES, dtype=torch.float64) * carleman.modes_until
        field = torch.stack([carleman.density(t) for t in times.tolist()])
        exports.write_field(folder / "carleman_field.csv", times, carleman.sizes, field)
    if result.converged.sum() > 1:
        write_columns(folder / "ensemble.csv", exports.ensemble_statistics(result, truth))


def _write_figures(run: Run, result: Result, truth: Truth | None) -> dict[str, bytes]:
    drawn = figures_of(result, truth)
    is_fitted = result.trajectory and result.converged.any()
    if isinstance(result, SpectraResult) and result.spectra and is_fitted:
        if result.spectra.relative:
            drawn["passing"] = passing_figure(result, run.metrics.get("time_to", {}))
        elif "mass" in run.metrics["statistics"]:
            balance = result.mass_balance()
            exports.write_mass_balance(run.folder / "mass_balance.csv", result.spectra, balance)
            drawn["mass_balance"] = mass_figure(result, balance)
            write_quotes(run.folder, result, run.metrics)
    if isinstance(result, AerosolResult):
        if "condensation" in run.metrics:
            drawn["growth"] = growth_figure(result)
        if "clean_air_delivery_rate" in run.metrics.get("steps", {}):
            drawn["clean_air_delivery_rate"] = delivery_figure(result)
    if later := forecast.write_forecast(run, result):
        drawn["forecast"] = later
    return {name: run.save_figure(name, figure) for name, figure in drawn.items()}
