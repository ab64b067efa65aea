"""Figures of what enters and leaves: the emission, and the mass balance."""

import torch
from matplotlib.figure import Figure

from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.budget import MassBalance
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report.canvas import HEADROOM, draw_band, limit_height, log_axis, panels
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.spectra_figures import BLUE, ORANGE, draw_spectrum, frame
from coagfrag_torch.report.trajectory_figures import clock_of, time_label


def emission_figure(result: AerosolResult) -> Figure:
    """Against size, and against time."""
    spectra = result.spectra
    assert spectra is not None
    figure, (by_size, in_time) = panels(1, 2, 4.0, 5.5, plain=True)
    display = Display.of(spectra)
    spectrum = result.emission_spectrum(display.weight)
    draw_spectrum(by_size, display, spectrum, BLUE, "emitted")
    frame(by_size, result, [spectrum])
    by_size.legend(frameon=False, fontsize=8)
    times, *rates = result.emission_history()
    for on, off in result.emission_periods:
        inside = (times >= on) & (times <= off)
        values, lower, upper = 60 * torch.stack(rates)[:, inside]
        in_time.errorbar(
            clock_of(spectra, times[inside] + spectra.zero),
            values,
            torch.stack([values - lower, upper - values]),
            fmt="o-",
            ms=3,
            color=BLUE,
            elinewidth=0.8,
        )
    in_time.set(xlabel=time_label(spectra), ylabel="source [1/cm3/min]")
    in_time.set_ylim(0, min(in_time.get_ylim()[1], HEADROOM * 60 * float(rates[0].max())))
    figure.suptitle("The emission, corrected for coagulation and losses, with 90 % bands")
    return figure


def mass_figure(result: SpectraResult, balance: MassBalance) -> Figure:
    spectra = result.spectra
    assert spectra is not None
    figure, (axis,) = panels(1, 1, 3.8, 6.5, plain=True)
    labels = ("in the air", "lost so far", "corrected for losses")
    for (times, *curves), label, colour in zip(balance, labels, (BLUE, ORANGE, "0.2"), strict=True):
        draw_band(axis, clock_of(spectra, times + spectra.zero), curves, colour, label)
    axis.set(xlabel=time_label(spectra), ylabel="mass [ug/m3]")
    limit_height(axis, *(curve[1:] for curve in balance))
    axis.set_title("Mass over the measured sizes, with 90 % bands", fontsize=11)
    axis.legend(frameon=False, fontsize=8)
    return figure


def growth_figure(result: AerosolResult) -> Figure:
    spectra = result.spectra
    assert spectra is not None
    figure, (axis,) = panels(1, 1, 3.8, 6.5, plain=True)
    times, *speeds = result.growth_history()
    draw_band(axis, clock_of(spectra, times + spectra.zero), speeds, BLUE, None)
    axis.set(xlabel=time_label(spectra), ylabel="growth of the diameter [nm/h]")
    limit_height(axis, speeds)
    axis.set_title("Condensation on a typical particle, with its 90 % band", fontsize=11)
    return figure


def delivery_figure(result: AerosolResult) -> Figure:
    display = Display.of(result.spectra)
    figure, (axis,) = panels(1, 1, 3.8, 6.5, plain=True)
    sizes, *flows = result.clean_air_delivery_rate()
    draw_band(axis, display.sizes(sizes), flows, BLUE, None)
    axis.set(xlabel=display.size_label, ylabel="clean air delivery rate [m3/h]")
    limit_height(axis, flows)
    axis.set_title("The loss beyond the natural decay, with its 90 % band", fontsize=11)
    log_axis(axis)
    return figure
