"""A calibration as tables, as text and as a figure."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.calibration.effects import SHOWN, is_logarithmic
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.witness.powders import PERCENTILES
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.python_terms import in_python_terms
from coagfrag_torch.report.canvas import COLOURS, draw_band, labelled, log_axis, panels, plain_text
from coagfrag_torch.report.headlines import calibration_lines
from coagfrag_torch.report.spectra_figures import shades
from coagfrag_torch.report.statistics import loss_records
from coagfrag_torch.report.summaries import aligned

Record = dict[str, Any]

_BLUE, _ORANGE = COLOURS["refined"], COLOURS["carleman"]
_COLUMNS, _CURVE_POINTS = 4, 20


def _effect_records(calibration: Calibration, rate: Rate) -> dict[str, Record]:
    records = {}
    for column in calibration.conditions.columns:
        name, is_label = f"{rate.name}:{column.name}", column.label is not None
        effect, unit = calibration.parameters[name], ""
        if column.linear:
            kind = f"change{' of its logarithm' * is_logarithmic(rate)} for a unit of the condition"
        elif is_logarithmic(rate):
            kind = "factor" if is_label else "exponent"
        else:
            kind, unit = "change" if is_label else "change for an e-fold condition", rate.unit
        verdict = calibration.effects[name]
        records[name] = effect._asdict() | {
            "unit": unit,
            "note": kind,
            "shown": verdict == SHOWN,
            "effect": verdict,
        }
    return records


def _effects_on_the_product(calibration: Calibration) -> dict[str, dict[str, Record]]:
    if not all(isinstance(run, PowderResult) for run in calibration.runs):
        return {}
    linear = {column.name for column in calibration.conditions.columns if column.linear}

    def kind(name: str) -> str:
        return "factor" if "=" in name else "change of ln for a unit" if name in linear else "power"

    return {
        percentile: {
            name: effect._asdict() | {"note": kind(name)}
            for name, effect in calibration.effects_on(percentile).items()
        }
        for percentile in PERCENTILES
    }


def calibration_metrics(calibration: Calibration) -> dict[str, Any]:
    """Its part of metrics.json."""
    rates, conditions = calibration.cavity_prior.rates, calibration.conditions
    runs = [
        {
            "name": name,
            "conditions": conditions.of_run(index),
            "belongs": index not in calibration.outlying_runs,
            "explains_data": result.explains_data,
            "notices": result.notices,
            **(loss_records(result) if isinstance(result, AerosolResult) else {}),
        }
        for index, (name, result) in enumerate(
            zip(calibration.names, calibration.runs, strict=True)
        )
    ]
    return {
        "usual": conditions.usual,
        "effects_on": _effects_on_the_product(calibration),
        "rates": {
            x.name: calibration.parameters[x.name]._asdict()
            | {
                "unit": x.unit,
                "note": x.note,
                "verdict": calibration.rates[x.name].verdict,
                "partner": calibration.rates[x.name].partner,
            }
            for x in rates
        },
        "effects": {
            name: record for x in rates for name, record in _effect_records(calibration, x).items()
        },
        "spreads": {
            x.name: calibration.spreads[x.name]._asdict()
            | {"unit": "in its logarithm" if is_logarithmic(x) else x.unit}
            for x in rates
        },
        "runs": runs,
    }


def calibration_summary(calibration: Calibration) -> str:
    warnings = "".join(f"\nwarning: {in_python_terms(notice)}" for notice in calibration.notices)
    return aligned(calibration_lines(calibration_metrics(calibration))) + warnings


def _draw_rate(axis: Axes, calibration: Calibration, rate: Rate, condition: str | None) -> None:
    """Without a condition, the runs stand side by side."""
    values: Any = calibration.conditions.values.get(condition or "", range(len(calibration.runs)))
    usual, labels = calibration.conditions.usual, list(dict.fromkeys(values))
    is_number = isinstance(values[0], float)
    places = [value if is_number else labels.index(value) for value in values]
    if is_number:
        labels = (np.geomspace if min(values) > 0 else np.linspace)(
            min(values), max(values), _CURVE_POINTS
        ).tolist()
    cases = [usual | ({condition: label} if condition else {}) for label in labels]
    curves = torch.tensor([calibration.rates_at(case, check=False)[rate.name] for case in cases])
    draw_band(axis, labels if is_number else range(len(labels)), curves.T, _BLUE, None)
    for index, (place, run) in enumerate(zip(places, calibration.runs, strict=True)):
        if run.converged.any() and rate.name in run.parameters:
            value, lower, upper = run.parameters[rate.name]
            colour = _ORANGE if index in calibration.outlying_runs else "0.2"
            axis.plot([place] * 2, np.array([lower, upper]), color=colour, lw=0.8)
            axis.plot(place, value, "o", color=colour, ms=4)
    axis.set(xlabel=plain_text(condition or "run, from 0"), ylabel=labelled(rate.name, rate.unit))
    if is_number and min(values) > 0:
        log_axis(axis)
    elif condition and not is_number:
        axis.set_xticks(range(len(labels)), [plain_text(label) for label in labels])
    if is_logarithmic(rate):
        axis.set_yscale("log")
        log_axis(axis, "y")


def rates_figure(calibration: Calibration) -> Figure:
    """Each shared rate against each condition, with the runs' own values."""
    conditions: list[Any] = list(calibration.conditions.values) or [None]
    pairs = [(rate, name) for name in conditions for rate in calibration.cavity_prior.rates]
    figure, axes = panels(math.ceil(len(pairs) / _COLUMNS), _COLUMNS, 2.6, 3.0)
    for axis, (rate, condition) in zip(axes, pairs, strict=False):
        _draw_rate(axis, calibration, rate, condition)
    for axis in axes[len(pairs) :]:
        axis.set_visible(False)
    figure.suptitle("Shared rates (bands) and each run's own (points), with 90 % intervals")
    return figure


def difference_figure(curves: dict[str, tuple[Any, Any]], volume: float | None) -> Figure:
    """For each label, `curves` has sizes in nm and the extra loss rate with its band, in 1/h."""
    figure, (axis,) = panels(1, 1, 3.8, 6.5, plain=True)
    for (label, (sizes, rates)), colour in zip(curves.items(), shades(len(curves)), strict=True):
        draw_band(axis, sizes, (volume or 1.0) * rates, colour, plain_text(label))
    amount = "clean air delivery rate [m3/h]" if volume else "extra loss rate [1/h]"
    axis.axhline(0, color="0.6", lw=0.8)
    axis.set(xlabel="Dp [nm]", ylabel=amount)
    axis.set_title("Against the first label, without coagulation; 90 % bands", fontsize=11)
    log_axis(axis)
    axis.legend(frameon=False, fontsize=8)
    return figure
