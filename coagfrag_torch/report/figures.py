"""Figures of one reconstruction."""

import itertools
from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.fit.identifiability import FIXED
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.report.canvas import COLOURS, labelled, panels
from coagfrag_torch.report.exports import ensemble_statistics

_NAMES = {"carleman": "Carleman-Picard", "refined": "refined"}
_CHOICES = {
    "order": ("N", "truncation misfit / noise floor", "linear"),
    "epsilon": ("epsilon", "misfit of the estimate, run forward", "log"),
}


def _stages(result: Result) -> list[Result]:
    return [result.carleman, result] if result.carleman else [result]


def _draw_truth(axis: Axes, truth: Truth | None) -> None:
    if truth:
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
    right.set(xlabel="iteration", ylabel="largest change in f0", yscale="log", title="Convergence")
    # Powers of ten as plain text: setting up mathematical text takes longer than the figure.
    right.yaxis.set(major_formatter=StrMethodFormatter("{x:.0e}"), minor_locator=NullLocator())
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis in (left, right):
        if axis.lines:
            axis.legend(frameon=False)
    return figure


def _shown_rows(observations: Observations) -> list[int]:
    """At most five sensors, evenly picked."""
    count = len(observations.sensors)
    return torch.linspace(0, count - 1, min(count, 5)).round().long().tolist()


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
    figure.suptitle(f"The model {verdict} the data")
    return figure


def ensemble_figure(result: Result, truth: Truth | None) -> Figure:
    figure, axes = panels(1, 3 if truth else 2)
    bins = min(40, 1 + int(len(result.densities) ** 0.5))
    stats, colour = ensemble_statistics(result, truth), COLOURS[result.stage]
    for low, high, alpha in (("05", "95", 0.2), ("25", "75", 0.4)):
        ends, label = (stats[f"q{low}"], stats[f"q{high}"]), f"{int(low)} to {high} %"
        axes[0].fill_between(stats["v"], *ends, color=colour, alpha=alpha, lw=0, label=label)
    axes[0].plot(stats["v"], stats["mean"], color=colour, lw=1, label="mean")
    _draw_truth(axes[0], truth)
    axes[0].set(xlabel="size v", ylabel="f0(v)", title=f"{len(result.densities)} realizations")
    axes[1].plot(stats["v"], stats["spread"], color=colour, label="standard deviation")
    axes[1].set(xlabel="size v", title="Spread and bias" if truth else "Spread")
    if truth:
        axes[1].plot(stats["v"], stats["bias"], color="0.3", label="bias")
        axes[2].hist(
            truth.errors(result.sizes, result.densities)["rel_l2"].round(decimals=9),
            bins,
            color=colour,
        )
        axes[2].set(xlabel="relative L2 error", ylabel="realizations", title="Errors")
    for axis in axes[:2]:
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


def rates_figure(result: Result) -> Figure:
    """Prior against posterior for each rate, and the posterior's correlations."""
    count, names = len(result.rates), [labelled(name, None) for name in result.rates]
    figure = Figure(figsize=(10, max(3.2, 0.8 * count + 0.8)), layout="constrained")
    layout = figure.add_gridspec(count, 2, width_ratios=(3, 2))
    for row, (name, finding) in enumerate(result.rates.items()):
        axis, (value, *ends) = figure.add_subplot(layout[row, 0]), result.parameters[name]
        colour = COLOURS["refined" if finding.verdict == FIXED else "carleman"]
        axis.plot(finding.prior[1:], [0, 0], color="0.8", lw=12, solid_capstyle="butt")
        axis.plot(torch.tensor(ends), [0, 0], color=colour, lw=5, solid_capstyle="butt")
        axis.plot(
            [value] * (finding.verdict == FIXED), [0] * (finding.verdict == FIXED), "|k", ms=14
        )
        wide = min(finding.prior) > 0 and finding.prior[2] > 20 * finding.prior[1]
        axis.set(xscale="log" if wide else "linear", yticks=[])
        axis.set_ylabel(f"{names[row]}\n{finding.verdict}", rotation=0, ha="right", va="center")
        axis.spines[["top", "right", "left"]].set_visible(False)
    axis = figure.add_subplot(layout[:, 1])
    linked = result.best.fields["correlations"].numpy()
    axis.imshow(linked, vmin=-1, vmax=1, cmap="RdBu_r")
    for i, j in itertools.product(range(count), repeat=2):
        shade = "white" if abs(linked[i, j]) > 0.6 else "black"
        axis.text(j, i, f"{linked[i, j]:.2f}", ha="center", va="center", color=shade)
    axis.set_xticks(range(count), names, rotation=35, ha="right")
    axis.set_yticks(range(count), names)
    figure.suptitle("Rates: 90 % intervals of the prior (grey) and the posterior, and correlations")
    return figure
