"""Figures of one reconstruction."""

import itertools
from collections.abc import Mapping, Sequence

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.inference.identifiability import FIXED, IN_WORDS, RateFinding
from coagfrag_torch.inverse.results.ensemble import Ensemble
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.report.canvas import COLOURS, Picture, labelled, panels
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.spectra_figures import label_spectrum
from coagfrag_torch.simulation import Truth

_NAMES = {"carleman": "Carleman-Picard", "refined": "refined", "tikhonov": "Tikhonov"}
_MOST_SENSORS, _MOST_ROWS = 8, 8
_CHOICES = {
    "order": ("N", "truncation misfit / noise floor", "linear"),
    "epsilon": ("epsilon", "relative error in the trials", "log"),
}


def _stages(result: Result) -> list[Result]:
    return [result.carleman, result] if result.carleman else [result]


def _draw_truth(axis: Axes, truth: Truth | None) -> None:
    if truth and truth.values.ndim == 1:
        axis.plot(truth.sizes, truth.values, "--", color=COLOURS["truth"], lw=1, label="truth")


def reconstruction_figure(result: Result, truth: Truth | None) -> Figure:
    figure, (left, right) = panels(1, 2, 3.8, 5.0, plain=True)
    for stage in _stages(result):
        style = {"color": COLOURS[stage.stage], "label": _NAMES[stage.stage]}
        if stage.converged.any():
            left.plot(stage.sizes, stage.initial_density, lw=2 if stage is result else 1, **style)
        change = stage.history["consecutive_linf"]
        right.plot(
            1 + torch.arange(len(change)), change.where(change > 0, torch.nan), ".-", **style
        )
    if result.converged.any() and result.band is not None:
        label = "90 % band" if result.refined else "range of the draws (no bias)"
        colour = COLOURS[result.stage]
        left.fill_between(result.sizes, *result.band, color=colour, alpha=0.2, lw=0, label=label)
    _draw_truth(left, truth)
    left.set(xlabel="size v", ylabel="f0(v)", title=f"Initial density ({result.status})")
    if not left.lines:
        left.set_axis_off()
        left.text(0.5, 0.5, "There is no estimate.", ha="center", transform=left.transAxes)
    right.set(xlabel="iteration", ylabel="largest change in f0", yscale="log", title="Convergence")
    # Powers of ten as plain text: setting up mathematical text takes longer than the figure.
    right.yaxis.set(major_formatter=StrMethodFormatter("{x:.0e}"), minor_locator=NullLocator())
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis in (left, right):
        if axis.lines:
            axis.legend(frameon=False)
    return figure


def _shown_rows(observations: Observations) -> list[int]:
    """All sensors, or as many as fit, evenly picked."""
    count = len(observations.sensors)
    return torch.linspace(0, count - 1, min(count, _MOST_SENSORS)).round().long().tolist()


def _picked(rows: list[int], observations: Observations) -> str:
    count = len(observations.sensors)
    return f" ({len(rows)} of {count} sensors are shown)" if len(rows) < count else ""


def fit_figure(result: Result) -> Figure:
    data = result.observations
    rows = _shown_rows(data)
    figure, axes = panels(2, len(rows), 2.7, 4.0, plain=True)
    shown = data.times > 0
    times, predicted = data.times[shown], result.fields["predicted"][:, shown]
    measured = data.series[0][:, shown]
    residuals = (measured - predicted) / result.fields["noise_deviation"][:, shown]
    for c, top, bottom in zip(rows, axes, axes[len(rows) :], strict=False):
        name, there = data.names[c], predicted[c].isfinite()
        bottom.sharex(top)
        top.plot(times, measured[c], ".", color="0.55", ms=3, label="measured")
        top.plot(times[there], predicted[c, there], color=COLOURS["refined"], label="predicted")
        top.set(ylabel=labelled(name, data.units.get(name)))
        bottom.axhspan(-2, 2, color="0.92")
        bottom.plot(times, residuals[c], ".", color=COLOURS["refined"], ms=3)
        bottom.set(xlabel=labelled("t", data.units.get("t")), ylabel="residual / noise")
    axes[0].legend(frameon=False)
    verdict = "explains" if result.explains_data else "does not explain"
    figure.suptitle(f"The model {verdict} the data{_picked(rows, data)}")
    return figure


def _as_drawn(result: Result, sizes: Tensor, densities: Tensor) -> tuple[Tensor, Tensor]:
    """Densities [..., point] as they are, or as spectra where the result has such."""
    if not isinstance(result, SpectraResult):
        return sizes, densities
    display, view = Display.of(result.spectra), result.answers.view
    curves = view.as_spectrum(sizes, densities, display.weight)
    return display.sizes(view.size_of(sizes)), display.amounts(curves)


def _draw_errors(axis: Axes, result: Result, truth: Truth) -> None:
    errors = result.ensemble.usable_errors(truth)["rel_l2"].round(decimals=9).numpy()
    axis.hist(errors, min(40, 1 + int(len(errors) ** 0.5)), color=COLOURS[result.stage])
    axis.set(xlabel="relative L2 error", ylabel="realizations", title="Errors")


def rows_figure(result: Result, truth: Truth | None) -> Figure:
    """The first few of the unrelated experiments, each beside any truth."""
    figure, axes = panels(1, 2 if truth else 1, 3.8, 6.0)
    rows = result.each["row"][result.converged].unique()
    for index in rows[:_MOST_ROWS].tolist():
        sizes, curve = _as_drawn(result, result.sizes, result.row(index).initial_density)
        (line,) = axes[0].plot(sizes, curve, label=f"row {index}")
        if truth:
            known = truth.values if truth.values.ndim == 1 else truth.values[index]
            axes[0].plot(*_as_drawn(result, truth.sizes, known), "--", color=line.get_color(), lw=1)
    title = f"{len(rows[:_MOST_ROWS])} of {len(rows)} rows" + "; dashed: the truth" * bool(truth)
    axes[0].set(xlabel="size v", ylabel="f0(v)", title=title)
    if result.space.has_spectra:
        label_spectrum(axes[0], Display.of(result.spectra))
    axes[0].legend(frameon=False)
    if truth:
        _draw_errors(axes[1], result, truth)
    return figure


def ensemble_figure(result: Result, truth: Truth | None) -> Figure:
    figure, axes = panels(1, 3 if truth else 2)
    colour, display = COLOURS[result.stage], Display.of(result.spectra)
    sizes, ensemble = _as_drawn(result, result.sizes, result.ensemble.mean)[0], result.ensemble
    if isinstance(result, SpectraResult):
        curves = _as_drawn(result, result.sizes, result.densities)[1]
        ensemble = Ensemble(sizes, curves, torch.ones(len(curves), dtype=torch.bool), None)
    for low, high, alpha in ((5, 95, 0.2), (25, 75, 0.4)):
        ends, label = (ensemble.percentiles[x] for x in (low, high)), f"{low} to {high} %"
        axes[0].fill_between(sizes, *ends, color=colour, alpha=alpha, lw=0, label=label)
    axes[0].plot(sizes, ensemble.mean, color=colour, lw=1, label="mean")
    axes[0].set_title(f"{len(ensemble.densities):,} realizations")
    axes[1].plot(sizes, ensemble.spread, color=colour, label="standard deviation")
    axes[1].set_title("Spread and bias" if truth else "Spread")
    if truth:
        known = _as_drawn(result, truth.sizes, truth.values)
        axes[0].plot(*known, "--", color=COLOURS["truth"], lw=1, label="truth")
        axes[1].plot(sizes, ensemble.mean - interpolate(*known, sizes), color="0.3", label="bias")
        _draw_errors(axes[2], result, truth)
    for axis in axes[:2]:
        axis.set(xlabel="size v", ylabel="f0(v)")
        if result.space.has_spectra:
            label_spectrum(axis, display)
        axis.legend(frameon=False)
    return figure


def choices_figure(choices: Mapping[str, Choice]) -> Figure:
    figure, axes = panels(1, len(choices))
    for axis, (name, choice) in zip(axes, choices.items(), strict=True):
        xlabel, ylabel, xscale = _CHOICES[name]
        axis.plot(choice.candidates, choice.criterion, ".-", color=COLOURS["carleman"])
        axis.axvline(choice.chosen, color="0.3", ls=":")
        axis.set(
            xlabel=xlabel, ylabel=ylabel, xscale=xscale, title=f"{xlabel} = {choice.chosen:.3g}"
        )
    return figure


def _draw_densities(
    axis: Axes, times: Tensor, sizes: Tensor, density: Tensor, length: float
) -> None:
    visible = sizes[(density > 0.003 * density.amax(1, keepdim=True)).any(0)]
    for row in range(0, len(times), max(1, len(times) // 6)):
        axis.plot(sizes, density[row], label=f"t = {times[row]:.4g}")
    axis.axvline(length, color="0.6", ls=":", label="L")
    axis.set(xlabel="size v", ylabel="f(v, t)", xlim=(0, max([1.5 * length, *visible.tolist()])))
    axis.legend(frameon=False)


def forecast_figure(forecast: Evolution, length: float) -> Figure:
    figure, (axis,) = panels(1, 1, 3.8, 6.0, plain=True)
    _draw_densities(axis, forecast.times, forecast.sizes, forecast.density, length)
    axis.set_title("Forecast from the estimate")
    return figure


def observations_figure(observations: Observations) -> Figure:
    rows = _shown_rows(observations)
    figure, axes = panels(1, len(rows), 3.0, 4.0)
    for axis, row in zip(axes, rows, strict=True):
        axis.plot(
            observations.times, observations.series[0, row], ".", color=COLOURS["refined"], ms=3
        )
        name, units = observations.names[row], observations.units
        axis.set(xlabel=labelled("t", units.get("t")), ylabel=labelled(name, units.get(name)))
    figure.suptitle(f"Observations{_picked(rows, observations)}")
    return figure


def evolution_figure(evolution: Evolution) -> Figure:
    """Number and mass by size, on an axis that suits how far the sizes range; and their totals."""
    figure, (left, middle, right) = panels(1, 3, 3.5)
    sizes, density = evolution.sizes[1:], evolution.density[:, 1:]
    curves = [density * sizes, density * sizes**2]
    seen = sizes[torch.cat([x > 0.003 * x.amax(1, keepdim=True) for x in curves]).any(0)]
    for axis, curve, name in zip((left, middle), curves, ("number", "mass"), strict=True):
        for row in range(0, len(curve), max(1, len(curve) // 5)):
            axis.semilogx(sizes, curve[row], label=f"t = {evolution.times[row]:.4g}")
        axis.set(xlabel="size v", ylabel=f"{name} per unit of ln v", xlim=seen[[0, -1]].tolist())
    left.legend(frameon=False)
    for name, total in (("number", evolution.number), ("mass", evolution.mass)):
        right.plot(evolution.times, total / total.max(), label=name)
    right.set(xlabel="t", ylabel="total, over its largest value", ylim=(0, 1.05))
    right.legend(frameon=False)
    return figure


def _along_prior(finding: RateFinding, values: Sequence[float]) -> list[float]:
    """Places on an axis on which the prior's interval runs from 0 to 1."""
    numbers = torch.tensor([*finding.prior[1:], *values], dtype=torch.float64)
    if numbers.min() > 0 and finding.prior[2] > 4 * finding.prior[1]:
        numbers = numbers.log()
    return ((numbers[2:] - numbers[0]) / (numbers[1] - numbers[0])).clamp(-0.45, 1.45).tolist()


def rates_figure(result: Result) -> Figure:
    """Prior against posterior for each rate, and the posterior's correlations."""
    count, names = len(result.rates), [labelled(name, None) for name in result.rates]
    height = max(3.4, 0.55 * count + 1.9)
    figure = Picture(figsize=(12, height))
    bottom, tall = 1.2 / height, 1 - 1.8 / height
    axis, table = (
        figure.add_axes((0.2, bottom, 0.36, tall)),
        figure.add_axes((0.69, bottom, 0.3, tall)),
    )
    for row, (name, finding) in enumerate(result.rates.items()):
        value, lower, upper = (x or 0.0 for x in result.parameters[name])
        middle, *ends = _along_prior(finding, [value, lower, upper])
        colour = COLOURS["refined" if finding.verdict == FIXED else "carleman"]
        axis.plot([0, 1], [row, row], color="0.85", lw=9, solid_capstyle="butt")
        axis.plot(ends, [row, row], color=colour, lw=4, solid_capstyle="butt")
        if finding.verdict == FIXED:
            axis.plot([middle], [row], "|k", ms=11)
        words = f"{lower:.3g} to {upper:.3g} {finding.unit}"
        axis.text(0.5, row - 0.2, words, ha="center", va="bottom", fontsize=8)
    verdicts = [
        f"{name}\n{IN_WORDS[x.verdict]}"
        for name, x in zip(names, result.rates.values(), strict=True)
    ]
    axis.set(xlim=(-0.5, 1.5), ylim=(count - 0.5, -0.7), xticks=[])
    axis.set_yticks(range(count), verdicts, fontsize=9)
    axis.spines[:].set_visible(False)
    axis.tick_params(length=0)
    linked = result.best.fields["correlations"].numpy()
    table.imshow(linked, vmin=-1, vmax=1, cmap="RdBu_r")
    for i, j in itertools.product(range(count), repeat=2):
        if i != j and abs(linked[i, j]) >= 0.2:
            shade = "white" if abs(linked[i, j]) > 0.6 else "black"
            table.text(j, i, f"{linked[i, j]:.2f}", ha="center", va="center", color=shade, size=8)
    table.set_xticks(range(count), names, rotation=35, ha="right", fontsize=9)
    table.set_yticks(range(count), names, fontsize=9)
    figure.suptitle("Rates: 90 % intervals of the prior (grey) and the posterior, and correlations")
    return figure
