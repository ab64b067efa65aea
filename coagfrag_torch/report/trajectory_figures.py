"""Figures of a whole record of spectra, as read and as fitted."""

import math
from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator
from torch import Tensor

from coagfrag_torch.data.periods import Period
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.units import CUBIC_CENTIMETRES
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.distributions import CUBIC_MICROMETRES, PERCENTILES
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report.canvas import draw_band, labelled, log_axis, panels, plain_text
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.spectra_figures import BLUE, ORANGE, label_spectrum, shades

_FEW_SCANS = 12  # so many are drawn as curves, and more as a map
_DRAWN_TIMES = 40
_ROOM = 1.25  # above and below the measured totals
GREEN = "#009E73"
_MAPPED_SCANS = 2000  # a map has fewer pixels than this across


def clock_of(spectra: Spectra, times: Tensor) -> Tensor:
    """The axis of time is the file's own, or else counts from its first scan."""
    return Display.of(spectra).times(times + (0.0 if spectra.clock.start else spectra.offset))


def time_label(spectra: Spectra) -> str:
    name = f"time from {spectra.moment(0.0)}" if spectra.clock.start else "time in the file"
    return labelled(name, Display.of(spectra).time_unit)


def _draw_map(
    axis: Axes, spectra: Spectra, values: Tensor, norm: Normalize, title: str, label: str
) -> None:
    every = math.ceil(len(values) / _MAPPED_SCANS)
    display, times, values = (
        Display.of(spectra),
        clock_of(spectra, spectra.times[::every]),
        values[::every],
    )
    half = float(times.diff().median()) / 2 if len(times) > 1 else 0.5
    marks = torch.cat([times[:1] - half, (times[1:] + times[:-1]) / 2, times[-1:] + half])
    edges = display.sizes(torch.cat([spectra.edges[:, 0], spectra.edges[-1:, 1]]))
    colours = "viridis" if isinstance(norm, LogNorm) else "RdBu_r"
    mesh = axis.pcolormesh(
        marks.numpy(), edges.numpy(), values.T.numpy(), norm=norm, cmap=colours, rasterized=True
    )
    axis.set(xlabel=time_label(spectra), ylabel=display.size_label, facecolor="0.85")
    axis.set_title(f"{title}: {labelled(label, None)}", fontsize=10)
    log_axis(axis, "y")
    bar = axis.figure.colorbar(mesh, ax=axis, pad=0.02, format=FuncFormatter(lambda x, _: f"{x:g}"))
    bar.ax.yaxis.set_minor_locator(NullLocator())


def _draw_spectra(axis: Axes, spectra: Spectra, values: Tensor, title: str) -> None:
    display = Display.of(spectra)
    peaks = display.scans(spectra, spectra.values).nan_to_num(0.0).amax(1)
    top = max(float(peaks.quantile(0.97)), 1e-300)
    shown = display.scans(spectra, values).clamp(min=1e-3 * top)
    _draw_map(axis, spectra, shown, LogNorm(1e-3 * top, top), title, display.amount_label)


def _draw_curves(axis: Axes, spectra: Spectra, fitted: Tensor | None = None) -> None:
    display = Display.of(spectra)
    sizes, measured = display.sizes(spectra.diameters), display.scans(spectra, spectra.values)
    for scan, colour in enumerate(shades(len(measured))):
        label = display.time_text(float(spectra.times[scan]) + spectra.offset)
        style = ".-" if fitted is None else "."
        axis.plot(sizes, measured[scan], style, color=colour, ms=4, lw=1, label=label)
        if fitted is not None:
            axis.plot(sizes, display.scans(spectra, fitted[scan]), color=colour, lw=1)
    label_spectrum(axis, display)
    axis.set_title("As read" if fitted is None else "Measured (points) and fitted", fontsize=10)
    axis.legend(frameon=False, fontsize=8)


def _draw_totals(
    axis: Axes, spectra: Spectra, marked: dict[str, Tensor], emissions: Sequence[Period] = ()
) -> None:
    """Fractions have no total, so their three percentiles stand in for it."""
    times, air = clock_of(spectra, spectra.times), CUBIC_CENTIMETRES[spectra.units[1]]
    display = Display.of(spectra)
    if spectra.relative:
        values = display.sizes(spectra.percentile_sizes(list(PERCENTILES.values())))
        title, name, label = "D10, D50 and D90, by volume", display.size_label, "measured"
    else:
        values = air * spectra.number[:, None]
        title, name, label = "Totals", f"N [1/{spectra.units[1]}]", "sum of the bins"
    axis.plot(times, values, ".", color="0.3", ms=4)[0].set_label(label)
    for index, period in enumerate(emissions):
        on, off = clock_of(spectra, times.new_tensor(period)).tolist()
        axis.axvspan(on, off, color=ORANGE, alpha=0.15, lw=0, label="emission" * (not index))
    if totals := spectra.totals:
        counted = clock_of(spectra, totals.times), air * totals.values
        axis.plot(*counted, "+", color="0.5", ms=4, label="total counts")
    for (label, chosen), marker in zip(marked.items(), "ox", strict=False):
        if chosen.any():
            style = {"color": ORANGE, "mfc": "none", "ms": 6}
            axis.plot(times[chosen], values[chosen], marker, **style)[0].set_label(label)  # type: ignore[arg-type]
    axis.set(xlabel=time_label(spectra), ylabel=name)
    axis.set_title(title, fontsize=10)
    if values.nan_to_num(0.0).max() > 0:
        _limit_to(axis, torch.cat([values.flatten(), *([air * totals.values] if totals else [])]))


def _draw_fitted_totals(axis: Axes, result: SpectraResult, spectra: Spectra) -> None:
    if spectra.relative:
        times = result.observations.horizon * torch.linspace(0, 1, _DRAWN_TIMES).double() ** 2
        trajectory = result.answers.statistics(times, "measured")
        for name in PERCENTILES:
            curves = Display.of(spectra).sizes(
                torch.tensor([at_time[name] for at_time in trajectory]).T
            )
            at = clock_of(spectra, times + spectra.zero)
            draw_band(axis, at, curves, BLUE, "fitted" * (name == "d50"))
        log_axis(axis, "y")
        return
    air = CUBIC_CENTIMETRES[spectra.units[1]]
    number = air * result.fields["fitted_spectra"] @ spectra.log_widths
    axis.plot(clock_of(spectra, spectra.times), number, color=BLUE, label="fitted number")
    for row, sensor in enumerate(result.observations.sensors):
        if sensor.is_total:
            counted = result.fields["predicted"][row]
            times = result.observations.times[counted.isfinite()] + spectra.zero
            axis.plot(clock_of(spectra, times), air * counted[counted.isfinite()], color=BLUE)


def _draw_masses(axis: Axes, result: SpectraResult, spectra: Spectra) -> None:
    """Measured and fitted, on an axis of their own. Without a density they are volumes."""
    density = result.trajectory.setting.particle_density if result.trajectory else None
    weights = spectra.log_widths * spectra.volumes(spectra.diameters) * CUBIC_MICROMETRES
    weights, times = weights * (density or 1.0), clock_of(spectra, spectra.times)
    measured, name = spectra.values.nan_to_num(0.0) @ weights, "mass" if density else "volume"
    if not measured.max() > 0:
        return
    beside = axis.twinx()
    beside.plot(times, measured, "x", color=GREEN, ms=3, mew=0.6, alpha=0.6)
    beside.plot(times, result.fields["fitted_spectra"] @ weights, color=GREEN)
    axis.plot([], [], "x-", color=GREEN, ms=3, label=f"{name}, measured and fitted")
    beside.set_ylabel(labelled(name, "ug/m3" if density else "um3/cm3"), color=GREEN)
    beside.spines[["top", "left"]].set_visible(False)
    _limit_to(beside, measured)


def _limit_to(axis: Axes, measured: Tensor) -> None:
    """A logarithmic axis over the `measured` values, whatever else is drawn."""
    positive = measured[measured > 0]
    axis.set_yscale("log")
    axis.set_ylim(float(positive.min()) / _ROOM, float(positive.max()) * _ROOM)
    log_axis(axis, "y")


def maps_figure(result: SpectraResult, name: str = "the data") -> Figure:
    """The scans beside their fit. `name` says what they are."""
    spectra, fitted, used = result.spectra, result.fields["fitted_spectra"], result.fields["used"]
    assert spectra is not None
    if len(spectra.times) <= _FEW_SCANS:
        figure, axes = panels(1, 2, 4.4, 6.0, plain=True)
        _draw_curves(axes[0], spectra, fitted)
    else:
        figure, axes = panels(2, 2, 3.6, 6.0, plain=True, gap=0.35)
        _draw_spectra(axes[0], spectra, spectra.values, "Measured")
        _draw_spectra(axes[1], spectra, fitted, "Fitted")
        relative = 100 * (spectra.values - fitted) / fitted.nan_to_num(0.0).amax(1, keepdim=True)
        sizes = relative[used].abs().nan_to_num(0.0, 0.0).flatten()[: 10**7]
        limit = max(1.0, float(sizes.quantile(0.995)))
        title = "Measured less fitted", "% of the scan's peak"
        _draw_map(axes[2], spectra, relative, Normalize(-limit, limit), *title)
    periods = result.emission_periods if isinstance(result, AerosolResult) else []
    emissions = [(on + spectra.zero, off + spectra.zero) for on, off in periods]
    _draw_totals(axes[-1], spectra, {"left out": ~used}, emissions)
    if result.converged.any():
        _draw_fitted_totals(axes[-1], result, spectra)
    if not spectra.relative and spectra.dimension == 3:
        figure.subplots_adjust(right=0.93)
        _draw_masses(axes[-1], result, spectra)
    axes[-1].legend(frameon=False, fontsize=8)
    verdict = "explains" if result.explains_data else "does not explain"
    heading = f"The model {verdict} {name}" if result.converged.any() else f"No fit of {name}"
    figure.suptitle(plain_text(heading), fontsize=11, y=0.995)
    return figure


def inspection_figure(
    spectra: Spectra,
    disturbed: Tensor | None = None,
    flagged: Tensor | None = None,
    emissions: Sequence[Period] = (),
) -> Figure:
    """The scans as read, with marks on those that are `disturbed` or `flagged`."""
    figure, (top, bottom) = panels(2, 1, 3.3, 9.0)
    if len(spectra.times) <= _FEW_SCANS:
        _draw_curves(top, spectra)
    else:
        _draw_spectra(top, spectra, spectra.values, "As read")
        bottom.sharex(top)
    marked = {"looks disturbed": disturbed, "flagged, or empty": flagged}
    _draw_totals(
        bottom, spectra, {name: x for name, x in marked.items() if x is not None}, emissions
    )
    bottom.legend(frameon=False)
    return figure
