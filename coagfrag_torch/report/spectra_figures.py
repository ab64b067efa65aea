"""Figures of spectra, as the field reads them: dN/dlogDp against diameter on a logarithmic axis."""

from collections.abc import Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.holdout import HeldOut
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.model.laws import sphere_diameter
from coagfrag_torch.report.canvas import COLOURS, panels
from coagfrag_torch.report.exports import as_spectra, in_own_units

_BLUE, _ORANGE = COLOURS["refined"], COLOURS["carleman"]
_TIME = "time from the file's first scan [s]"


def _labels(spectra: Spectra | None) -> tuple[str, str]:
    if spectra is None:
        return "diameter", "dN/dlogDp"
    size, air = spectra.units
    kind = "aerodynamic diameter" if spectra.kind == "aerodynamic" else "Dp"
    return f"{kind} [{size.replace('um', chr(0xB5) + 'm')}]", f"dN/dlogDp [1/{air}]"


def _diameter_axis(axis: Axes, which: str = "x") -> None:
    getattr(axis, f"set_{which}scale")("log")
    scale = getattr(axis, f"{which}axis")
    low, high = sorted(scale.get_view_interval())
    scale.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    scale.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    scale.set_minor_formatter(NullFormatter())


def _draw_estimate(axis: Axes, result: Result) -> Tensor:
    """f0 with its band, and grey where no instrument looked. Returns the curves."""
    spectra, spectrum = result.spectra, result.spectrum
    diameters, curves = in_own_units(spectra, spectrum.diameters, torch.stack(spectrum[1:]))
    sizes = [x for s in result.observations.sensors for x in (s.size, s.upper) if x is not None]
    seen = sphere_diameter(torch.tensor([min(sizes), max(sizes)], dtype=torch.float64))
    low, high = in_own_units(spectra, seen, seen)[0].tolist()
    axis.axvspan(
        float(diameters[0]),
        max(low, float(diameters[0])),
        color="0.92",
        lw=0,
        label="sizes not measured",
    )
    axis.axvspan(min(high, float(diameters[-1])), float(diameters[-1]), color="0.92", lw=0)
    axis.fill_between(
        diameters, curves[1], curves[2], color=_BLUE, alpha=0.25, lw=0, label="90 % band"
    )
    axis.plot(diameters, curves[0], color=_BLUE, lw=2, label="recovered")
    size, amount = _labels(spectra)
    top = 1.05 * min(float(curves[2].max()), 2.5 * float(curves[0].max()))
    axis.set(xlabel=size, ylabel=amount, xlim=diameters[[0, -1]].tolist(), ylim=(0, top))
    _diameter_axis(axis)
    return curves


def spectrum_figure(result: Result, truth: Truth | None) -> Figure:
    figure, axes = panels(1, 2, 4.0, 5.5)
    for axis in axes:
        curves = _draw_estimate(axis, result)
        if spectra := result.spectra:
            first = int(result.fields["used"].nonzero()[0])
            label = f"first scan used, {spectra.times[first] - spectra.zero:.6g} s later"
            axis.plot(
                *in_own_units(spectra, spectra.diameters, spectra.values[first]),
                ".",
                color="0.4",
                ms=3,
                label=label,
            )
        if truth:
            axis.plot(
                *in_own_units(spectra, *as_spectra(truth.sizes, truth.values)),
                "k--",
                lw=1,
                label="truth",
            )
    peak = float(curves[0].max())
    axes[1].set(ylim=(1e-4 * peak, 3 * peak), yscale="log")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.suptitle("Initial distribution")
    return figure


def _draw_map(
    axis: Axes, spectra: Spectra, values: Tensor, norm: Normalize, title: str, label: str
) -> None:
    times = spectra.times
    half = float(times.diff().median()) / 2 if len(times) > 1 else 0.5
    marks = torch.cat([times[:1] - half, (times[1:] + times[:-1]) / 2, times[-1:] + half])
    edges = torch.cat([spectra.edges[:, 0], spectra.edges[-1:, 1]])
    colours = "viridis" if isinstance(norm, LogNorm) else "RdBu_r"
    mesh = axis.pcolormesh(
        marks.numpy(),
        in_own_units(spectra, edges, edges)[0].numpy(),
        values.T.numpy(),
        norm=norm,
        cmap=colours,
    )
    axis.set(xlabel=_TIME, ylabel=_labels(spectra)[0], title=title, facecolor="0.85")
    _diameter_axis(axis, "y")
    axis.figure.colorbar(mesh, ax=axis, label=label)


def _draw_spectra(axis: Axes, spectra: Spectra, values: Tensor, title: str) -> None:
    peaks = in_own_units(spectra, spectra.diameters, spectra.values)[1].nan_to_num(0.0).amax(1)
    top = max(float(peaks.quantile(0.97)), 1e-300)
    shown = in_own_units(spectra, spectra.diameters, values)[1].clamp(min=1e-3 * top)
    _draw_map(axis, spectra, shown, LogNorm(1e-3 * top, top), title, _labels(spectra)[1])


def _draw_totals(axis: Axes, spectra: Spectra, marked: dict[str, Tensor]) -> None:
    number = in_own_units(spectra, spectra.diameters, spectra.number)[1]
    axis.plot(spectra.times, number, ".", color="0.4", ms=3, label="sum of the bins")
    if totals := spectra.totals:
        axis.plot(
            totals.times,
            in_own_units(spectra, totals.times, totals.values)[1],
            "+",
            color="0.4",
            ms=4,
            label="total counts",
        )
    for (label, chosen), marker in zip(marked.items(), "ox", strict=False):
        if chosen.any():
            axis.plot(
                spectra.times[chosen],
                number[chosen],
                marker,
                color=_ORANGE,
                mfc="none",
                ms=6,
                label=label,
            )
    axis.set(
        xlabel=_TIME,
        ylabel=f"N [1/{spectra.units[1]}]",
        title="Totals",
        yscale="log" if number.max() > 0 else "linear",
    )


def maps_figure(result: Result) -> Figure:
    figure, (measured, fitted, residual, totals) = panels(2, 2, 3.5, 6.0)
    spectra, values, used = result.spectra, result.fields["fitted_spectra"], result.fields["used"]
    assert spectra is not None
    _draw_spectra(measured, spectra, spectra.values, "Measured")
    _draw_spectra(fitted, spectra, values, "Fitted")
    relative = 100 * (spectra.values - values) / values.nan_to_num(0.0).amax(1, keepdim=True)
    limit = max(
        1.0, float(relative[used].abs().nan_to_num(0.0, 0.0).flatten()[: 10**7].quantile(0.995))
    )
    _draw_map(
        residual,
        spectra,
        relative,
        Normalize(-limit, limit),
        "Measured less fitted",
        "% of the scan's peak",
    )
    _draw_totals(totals, spectra, {"left out": ~used})
    number = (values * (spectra.edges[:, 1] / spectra.edges[:, 0]).log10()).sum(1)
    totals.plot(
        spectra.times, in_own_units(spectra, number, number)[1], color=_BLUE, label="fitted"
    )
    if "total_number" in (names := result.observations.names):
        counted = result.fields["predicted"][names.index("total_number")]
        times = result.observations.times[counted.isfinite()] + spectra.zero
        totals.plot(
            times, in_own_units(spectra, times, counted[counted.isfinite()])[1], color=_BLUE
        )
    totals.legend(frameon=False)
    verdict, misfit = (
        "explains" if result.explains_data else "does not explain",
        result.each["systematic"][0],
    )
    figure.suptitle(f"The model {verdict} the data (systematic misfit {misfit:.1%})")
    return figure


def inspection_figure(
    spectra: Spectra, disturbed: Tensor | None = None, flagged: Tensor | None = None
) -> Figure:
    figure, (top, bottom) = panels(2, 1, 3.3, 9.0)
    _draw_spectra(top, spectra, spectra.values, "As read")
    marked = {"looks disturbed": disturbed, "flagged by the instrument": flagged}
    _draw_totals(bottom, spectra, {name: x for name, x in marked.items() if x is not None})
    bottom.sharex(top)
    bottom.legend(frameon=False)
    return figure


def forecast_figure(result: Result, forecast: Evolution) -> Figure:
    figure, (axis,) = panels(1, 1, 3.8, 6.0)
    spectra, start = result.spectra, result.spectrum
    axis.plot(*in_own_units(spectra, start.diameters, start.values), color="black", label="t = 0")
    diameters, values = in_own_units(spectra, *as_spectra(forecast.sizes, forecast.density))
    for row in range(0, len(values), max(1, len(values) // 6)):
        axis.plot(diameters, values[row], label=f"t = {forecast.times[row]:.6g} s")
    ends = in_own_units(spectra, start.diameters[[0, -1]], start.values)[0].tolist()
    size, amount = _labels(spectra)
    axis.set(xlabel=size, ylabel=amount, xlim=ends, title="Forecast from the estimate")
    _diameter_axis(axis)
    axis.legend(frameon=False)
    return figure


def held_out_figure(trials: Sequence[HeldOut]) -> Figure:
    figure, axes = panels(1, len(trials), 4.0, 5.5)
    for axis, trial in zip(axes, trials, strict=True):
        _draw_estimate(axis, trial.result)
        diameters, values = in_own_units(trial.result.spectra, trial.diameters, trial.values)
        axis.plot(
            diameters[trial.judged],
            values[trial.judged],
            ".",
            color=_ORANGE,
            ms=4,
            label="hidden from the fit",
        )
        axis.set_title(f"Without {trial.hidden}: error {trial.comparison.error:.1%}", fontsize=10)
        axis.set_ylim(0, max(axis.get_ylim()[1], 1.05 * float(values.nan_to_num(0.0).max())))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
