"""Figures of a powder or of flocs: the cumulative passing, and percentiles against time."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report.canvas import draw_band, labelled, log_axis, panels
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.spectra_figures import ORANGE, shades
from coagfrag_torch.report.trajectory_figures import clock_of, time_label
from coagfrag_torch.report.wording import label_of

Targets = Mapping[str, Mapping[str, Any]]

_MOST_CURVES, _DRAWN_TIMES = 7, 40


def _draw_passing(axis: Axes, result: SpectraResult, spectra: Spectra) -> None:
    display, usable = Display.of(spectra), (spectra.times >= spectra.zero).nonzero()[:, 0]
    chosen = usable[torch.linspace(0, len(usable) - 1, _MOST_CURVES).round().long()].unique()
    curves = result.answers.passing(spectra.times[chosen] - spectra.zero)
    measured = spectra.passing()[chosen]
    for scan, curve, shares, colour in zip(
        chosen, curves, measured, shades(len(chosen)), strict=True
    ):
        label = display.time_text(float(spectra.times[scan]) + spectra.offset)
        draw_band(axis, display.sizes(curve.at), 100 * torch.stack(curve[1:]), colour, label)
        axis.plot(display.sizes(spectra.edges[:-1, 1]), 100 * shares[1:-1], ".", color=colour, ms=4)
    axis.set(xlabel=labelled(display.size_label, None), ylabel="passing [% by volume]")
    axis.set_title("Measured (points) and fitted", fontsize=10)
    log_axis(axis)
    axis.legend(frameon=False, fontsize=8)


def _draw_percentiles(
    axis: Axes, result: SpectraResult, spectra: Spectra, targets: Targets
) -> None:
    display, names = Display.of(spectra), list(dict.fromkeys(["d50", *targets]))
    arrivals = [x["value"] for x in targets.values() if math.isfinite(x["value"])]
    end = 1.25 * max([result.observations.horizon, *arrivals])
    times = end * torch.linspace(0, 1, _DRAWN_TIMES).double() ** 2
    trajectory = result.answers.statistics(times, names=names)
    for name, colour in zip(names, shades(len(names)), strict=True):
        curves = display.sizes(torch.tensor([moment[name] for moment in trajectory]).T)
        draw_band(axis, clock_of(spectra, times + spectra.zero), curves, colour, label_of(name))
        measured = display.sizes(spectra.percentile_sizes([level_of(name)]))
        axis.plot(clock_of(spectra, spectra.times), measured, "o", color=colour, ms=4)
    for name, target in targets.items():
        axis.axhline(target["size"], color=ORANGE, ls="--", lw=1, label=f"target {label_of(name)}")
    axis.set(xlabel=time_label(spectra), ylabel=labelled(display.size_label, None))
    axis.set_title("Samples (points), fit and forecast", fontsize=10)
    axis.set_yscale("log")
    log_axis(axis, "y")
    axis.legend(frameon=False, fontsize=8)


def passing_figure(result: SpectraResult, targets: Targets) -> Figure:
    """`targets` has the "size" to reach and the time "value" for some percentiles."""
    assert result.spectra is not None
    figure, (passing, in_time) = panels(1, 2, 4.2, 5.8, plain=True)
    _draw_passing(passing, result, result.spectra)
    _draw_percentiles(in_time, result, result.spectra, targets)
    return figure
