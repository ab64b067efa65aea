"""task=calibrate: several runs of one apparatus, from a table of files and conditions."""

import sys
from typing import Any

import torch

from coagfrag_torch.app.inputs import build_model, fit_options
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import read_listed_runs
from coagfrag_torch.calibration.calibrate import calibrate
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.report import calibrations
from coagfrag_torch.report.calibration_storage import CALIBRATION_FILE, save_calibration
from coagfrag_torch.report.dashboard import Dashboard
from coagfrag_torch.report.files import write_columns, write_rows
from coagfrag_torch.report.headlines import calibration_lines
from coagfrag_torch.report.trajectory_figures import maps_figure

_MOST_FIGURES = 24


def perform(run: Run) -> None:
    config = run.config
    process = build_model(config, run.overrides)
    table, runs = read_listed_runs(config)
    with Dashboard(run.events_folder, None) as dashboard:
        calibration = calibrate(
            process,
            runs,
            table.conditions,
            names=table.names,
            listener=dashboard.log_round,
            run_listener=dashboard.log_iteration,
            progress=sys.stderr.isatty(),
            sharing=dict(config["sharing"].items()),
            **fit_options(config, run.device),
        )
        save_calibration(calibration, run.folder / CALIBRATION_FILE)
        metrics = run.metrics["calibration"] = calibrations.calibration_metrics(calibration)
        run.answer = calibration_lines(metrics)
        write_rows(run.folder / "rates.csv", _rate_rows(metrics))
        _write_differences(run, calibration)
        picture = run.save_figure("calibration", calibrations.rates_figure(calibration))
        dashboard.log_pictures({"Accuracy/calibration": picture})
    for number, (name, result) in enumerate(zip(table.names, calibration.runs, strict=True), 1):
        if number <= _MOST_FIGURES:
            run.save_figure(f"run_{number:02}", maps_figure(result, name))


def _rate_rows(metrics: dict[str, Any]) -> list[dict[str, Any]]:
    kinds = {"rates": "shared rate", "effects": "effect", "spreads": "spread between runs"}
    return [
        {"kind": kind, "name": name} | {key: x for key, x in record.items() if key != "shown"}
        for section, kind in kinds.items()
        for name, record in metrics[section].items()
    ]


def _write_differences(run: Run, calibration: Calibration) -> None:
    """The loss rate under each label of a condition, less that under its first."""
    volume, columns = calibration.volume, {}
    labels = [column for column in calibration.conditions.columns if column.label is not None]
    aerosols = [result for result in calibration.runs if isinstance(result, AerosolResult)]
    if not any(result.converged.any() and result.loss_rate() for result in aerosols):
        return
    for column in labels:
        baseline = {column.condition: calibration.conditions.usual[column.condition]}
        try:
            sizes, *curves = calibration.loss_difference({column.condition: column.label}, baseline)
        except InputError as error:
            notify(f"There is no difference of losses for {column.name}: {error}")
            continue
        columns[column.name] = sizes, 3600 * torch.stack(curves)
    if not columns:
        return
    sizes = torch.cat([at for at, _ in columns.values()])
    rates = torch.cat([values for _, values in columns.values()], dim=1)
    names = [name for name, (at, _) in columns.items() for _ in at]
    table: dict[str, Any] = {"condition": names, "Dp [nm]": sizes}
    table |= zip(("extra loss rate [1/h]", "lower [1/h]", "upper [1/h]"), rates, strict=True)
    if volume:
        headings = ("clean air delivery rate [m3/h]", "lower [m3/h]", "upper [m3/h]")
        table |= zip(headings, volume * rates, strict=True)
    write_columns(run.folder / "loss_difference.csv", table)
    run.save_figure("loss_difference", calibrations.difference_figure(columns, volume))
