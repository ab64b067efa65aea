"""Figures of spectra as the field reads them, against size on a logarithmic axis."""

import math
from collections.abc import Sequence

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coagfrag_torch.compat.modules import names_moved_from
from coagfrag_torch.inverse.holdout import HeldOut
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.distributions import Spectrum
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report.canvas import (
    COLOURS,
    HEADROOM,
    draw_band,
    labelled,
    limit_height,
    log_axis,
    panels,
    plain_text,
)
from coagfrag_torch.report.display import Display
from coagfrag_torch.simulation import Truth

BLUE, ORANGE = COLOURS["refined"], COLOURS["carleman"]
_MOST_CURVES = 6
_MARGIN = 1.25  # by which an axis goes past the measured sizes


def shades(count: int) -> list[tuple[float, ...]]:
    """Colours that run with time."""
    return [colormaps["viridis"](0.85 * k / max(count - 1, 1)) for k in range(count)]


def label_spectrum(axis: Axes, display: Display) -> None:
    axis.set(xlabel=labelled(display.size_label, None), ylabel=labelled(display.amount_label, None))
    log_axis(axis)


def moment_title(result: SpectraResult, t: float = 0.0) -> str:
    spectra = result.spectra
    return spectra.moment(spectra.zero + t) if spectra else f"t = {t:.6g}"


def draw_spectrum(
    axis: Axes, display: Display, spectrum: Spectrum, colour: object, label: str
) -> None:
    sizes, curves = display.sizes(spectrum.diameters), display.amounts(torch.stack(spectrum[1:]))
    draw_band(axis, sizes, curves, colour, label)


def frame(axis: Axes, result: SpectraResult, spectra: Sequence[Spectrum]) -> float:
    """Limits, labels, and grey where no instrument looked. Returns the peak at measured sizes."""
    display, sizes = Display.of(result.spectra), spectra[0].diameters
    low, high = result.answers.view.measured_sizes
    inside = (sizes >= low) & (sizes <= high)
    peak, top = (float(max(x[k][inside].nan_to_num(0.0).max() for x in spectra)) for k in (1, 3))
    top, (first, last) = min(max(top, peak), HEADROOM * peak), sizes[[0, -1]].tolist()
    if any(sensor.is_total for sensor in result.observations.sensors):
        # A counter tells of the sizes that the sizer missed, and those are then the answer.
        top = max(top, float(max(x.values.max() for x in spectra)))
    else:
        first, last = max(first, low / _MARGIN), min(last, high * _MARGIN)
    first, low, high, last = display.sizes(sizes.new_tensor([first, low, high, last])).tolist()
    axis.axvspan(first, low, color="0.92", lw=0, zorder=0, label="not measured")
    axis.axvspan(high, last, color="0.92", lw=0, zorder=0)
    axis.set(xlim=(first, last), ylim=(0, 1.08 * top * display.amount_factor))
    label_spectrum(axis, display)
    return peak * display.amount_factor


def _draw_estimate(axis: Axes, result: SpectraResult, t: float = 0.0) -> float:
    display = Display.of(result.spectra)
    spectrum = result.spectrum_at(t, display.weight)
    draw_spectrum(axis, display, spectrum, BLUE, "recovered, 90 % band")
    return frame(axis, result, [spectrum])


def spectrum_figure(result: SpectraResult, truth: Truth | None) -> Figure:
    figure, axes = panels(1, 2, 4.0, 5.5, plain=True)
    display, view = Display.of(result.spectra), result.answers.view
    for axis in axes:
        peak = _draw_estimate(axis, result)
        if spectra := result.spectra:
            first = int(result.fields["used"].nonzero()[0])
            lag = float(spectra.times[first]) - spectra.zero
            label = f"first scan, {display.time_text(lag)} later" if lag else "the scan"
            values = display.scans(spectra, spectra.values[first])
            axis.plot(display.sizes(spectra.diameters), values, ".", color="0.3", ms=4, label=label)
        if truth:
            values = display.amounts(view.as_spectrum(truth.sizes, truth.values, display.weight))
            axis.plot(display.sizes(view.size_of(truth.sizes)), values, "k--", lw=1, label="truth")
    axes[1].set_ylim(1e-4 * peak, 4 * peak)
    log_axis(axes[1], "y")
    axes[0].legend(frameon=False, fontsize=8)
    figure.suptitle(f"The distribution at {moment_title(result)}")
    return figure


def forecast_figure(
    result: SpectraResult, times: Sequence[float], later: Sequence[Spectrum]
) -> Figure:
    """`later` has a spectrum for each of the `times`."""
    figure, (axis,) = panels(1, 1, 4.0, 6.5, plain=True)
    display = Display.of(result.spectra)
    rows = torch.linspace(0, len(times) - 1, min(len(times), _MOST_CURVES)).round().long().tolist()
    shown = {0.0: result.spectrum_at(0.0, display.weight)} | {times[k]: later[k] for k in rows}
    for (t, spectrum), colour in zip(shown.items(), shades(len(shown)), strict=True):
        draw_spectrum(axis, display, spectrum, colour, display.time_text(t) if t else "the origin")
    frame(axis, result, list(shown.values()))
    axis.legend(frameon=False, fontsize=8)
    axis.set_title(f"Forecast with 90 % bands, counted from {moment_title(result)}", fontsize=11)
    return figure


def held_out_figure(trials: Sequence[HeldOut]) -> Figure:
    columns = min(len(trials), 3)
    figure, axes = panels(math.ceil(len(trials) / columns), columns, 4.0, 5.0, plain=True, gap=0.4)
    for axis in axes[len(trials) :]:
        axis.set_visible(False)
    for axis, trial in zip(axes, trials, strict=False):
        spectra, judged = trial.result.spectra, trial.judged
        assert spectra is not None
        display = Display.of(spectra)
        _draw_estimate(axis, trial.result, trial.t)
        sizes = display.sizes(trial.diameters)[judged]
        scale = torch.full_like(sizes, display.amount_factor)
        if display.weight == "volume" and not spectra.relative:
            scale = scale * trial.result.answers.view.cubic_micrometres(trial.diameters[judged])
        axis.plot(sizes, scale * trial.values[judged], ".", color=ORANGE, ms=4, label="hidden")
        if trial.thumb is not None:
            axis.plot(sizes, scale * trial.thumb[judged], ":", color="0.3", label="rule of thumb")
        errors = f"error {trial.comparison.error:.1%}; rule of thumb {trial.rule_of_thumb:.1%}"
        axis.set_title(plain_text(f"Without {trial.hidden}\n{errors}"), fontsize=10)
        highest = float((scale * trial.values[judged]).nan_to_num(0.0).max())
        axis.set_ylim(0, max(axis.get_ylim()[1], 1.05 * highest))
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def loss_figure(result: AerosolResult) -> Figure | None:
    """None if the process removes no particles."""
    if not (by_size := result.loss_rate()):
        return None
    display, in_time = Display.of(result.spectra), result.loss_history()
    figure, axes = panels(1, 2 if in_time else 1, 3.8, 5.5, plain=True)
    per, unit = (3600.0, "1/h") if result.spectra else (1.0, None)
    for axis, curve, scaled in zip(
        axes, (by_size, in_time), (display.sizes, display.times), strict=False
    ):
        assert curve is not None
        at, values = scaled(curve.at), per * torch.stack(curve[1:])
        draw_band(axis, at, values, BLUE, None)
        axis.set(ylabel=labelled("loss rate", unit))
        limit_height(axis, values)
    axes[0].set(xlabel=labelled(display.size_label, None), title="Mean over the record")
    log_axis(axes[0])
    if in_time:
        axes[1].set(xlabel=labelled("time from the origin", display.time_unit))
        axes[1].set_title("For a typical particle")
    figure.suptitle("Loss without coagulation, with its 90 % band", fontsize=11, y=0.99)
    return figure


__getattr__ = names_moved_from(__name__)
