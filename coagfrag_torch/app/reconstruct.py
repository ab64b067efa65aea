"""task=reconstruct: from observations to f0, with its files, figures and dashboard."""

import sys
from collections.abc import Iterator
from typing import Any

import torch

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import Settings, build_data, build_model, build_noise, build_solver
from coagfrag_torch.app.run import Run
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import CoagfragError, InputError, notify
from coagfrag_torch.forward.solver import Evolution, as_times
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.report import exports, figures
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.report.checkpoints import Checkpoints
from coagfrag_torch.report.dashboard import write_dashboard
from coagfrag_torch.report.files import write_columns
from coagfrag_torch.report.metrics import result_metrics, summary_text
from coagfrag_torch.report.storage import RESULT_FILE, save_result

_FIELD_TIMES = 21
_NOT_HPARAMS = ("task", "threads", "device", "ensemble", "forecast", "study", "columns")


def perform(run: Run) -> None:
    config, split = run.config, run.config["ensemble"]
    device = resolve_device(config["device"])
    solver, noise, model = build_solver(config), build_noise(config), build_model(config)
    if config["forecast"]["times"] is not None:
        as_times(config["forecast"]["times"])
    observations, truth = build_data(config, model)
    count = noise.realizations * len(observations.series)
    store = Checkpoints(run.folder / "chunks", split["resume"])
    try:
        result = reconstruct(
            model,
            observations,
            solver,
            noise=noise,
            device=device,
            drop_spikes=config["data"]["drop_spikes"],
            progress=count > 64,
            chunk=split["chunk"],
            part=(split["part"], split["parts"]),
            store=store if count > 1 or split["resume"] else None,
        )
    except KeyboardInterrupt:
        if store.files:
            print(f"\nTo go on, repeat with ensemble.resume={run.folder}", file=sys.stderr)
        raise
    except torch.cuda.OutOfMemoryError:
        raise InputError("the GPU ran out of memory; lower ensemble.chunk.") from None

    save_result(result, run.folder / RESULT_FILE)
    run.metrics |= result_metrics(result, truth) | {"device": str(device), "resumed": store.reused}
    say(summary_text(run.metrics))
    _write_tables(run, result, truth, first=count * split["part"] // split["parts"])
    pictures = _write_figures(run, result, truth)
    hparams = dict(_flattened(config)) | {
        "basis.order": result.solver.basis.order,
        "solver.epsilon": result.solver.epsilon,
        "status": result.status,
    }
    scores = run.metrics | {"seconds": run.seconds}
    write_dashboard(run.folder, result, truth, pictures, hparams, scores)
    if split["parts"] == 1:
        store.clear()
    result.raise_for_status()


def _flattened(section: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The same keys for every run: a kernel's own parameters become one text."""
    for name, value in section.items():
        if name == "parameters":
            yield prefix + name, ", ".join(f"{key}={x:g}" for key, x in value.items())
        elif isinstance(value, dict) and name not in _NOT_HPARAMS:
            yield from _flattened(value, f"{prefix}{name}.")
        elif name not in _NOT_HPARAMS:
            yield prefix + name, value if isinstance(value, int | float | str) else str(value)


def _write_tables(run: Run, result: Result, truth: Truth | None, first: int) -> None:
    folder, carleman = run.folder, result.carleman or result
    if result.converged.any():
        exports.write_initial_density(folder / "initial_density.csv", result)
    if carleman.converged.any():
        if carleman is not result:
            exports.write_initial_density(folder / "carleman_density.csv", carleman)
        times = (
            torch.linspace(0, 1, _FIELD_TIMES, dtype=torch.float64) * result.observations.horizon
        )
        field = torch.stack([carleman.density(t) for t in times.tolist()])
        exports.write_field(folder / "carleman_field.csv", times, carleman.sizes, field)
    if len(result.converged) > 1:
        exports.write_realizations(folder / "realizations.csv", result, truth, first)
    if result.converged.sum() > 1:
        write_columns(folder / "ensemble.csv", exports.ensemble_statistics(result, truth))


def _forecast(run: Run, result: Result) -> Evolution | None:
    times = run.config["forecast"]["times"]
    if not result.converged.any() or (times is None and not result.carleman):
        return None
    try:
        return result.forecast(times or [k * result.observations.horizon for k in (0.5, 1, 2)])
    except CoagfragError as error:
        notify(f"There is no forecast: {error}")
        return None


def _write_figures(run: Run, result: Result, truth: Truth | None) -> dict[str, bytes]:
    drawn = {"reconstruction": figures.reconstruction_figure(result, truth)}
    if result.carleman:
        drawn["fit"] = figures.fit_figure(result)
    if result.converged.sum() > 1:
        drawn["ensemble"] = figures.ensemble_figure(result, truth)
    if result.choices:
        drawn["choices"] = figures.choices_figure(result.choices)
    if forecast := _forecast(run, result):
        exports.write_field(
            run.folder / "forecast.csv", forecast.times, forecast.sizes, forecast.density
        )
        drawn["forecast"] = figures.forecast_figure(forecast, float(result.sizes[-1]))
    return {name: save_figure(run.folder / f"{name}.png", figure) for name, figure in drawn.items()}
