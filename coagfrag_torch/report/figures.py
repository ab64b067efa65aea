"""Figures of one reconstruction."""

from collections.abc import Mapping

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from coagfrag_torch.data.observations import CHANNELS, Observations
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.report.canvas import COLOURS, labelled, panels
from coagfrag_torch.report.exports import ensemble_statistics

_NAMES = {"carleman": "Carleman-Picard", "refined": "refined"}
_CHOICES = {
    "order": ("N", "truncation misfit / noise floor", "linear"),
    "epsilon": ("epsilon", "forward misfit of the estimate", "log"),
}


def _stages(result: Result) -> list[Result]:
    return [result.carleman, result] if result.carleman else [result]


def _draw_truth(axis: Axes, truth: Truth | None) -> None:
    if truth:
        axis.plot(truth.sizes, truth.values, "--", color=COLOURS["truth"], lw=1, label="truth")


def reconstruction_figure(result: Result, truth: Truth | None) -> Figure:
    figure, (left, right) = panels(1, 2, 3.8, 5.0)
    for stage in _stages(result):
        style = {"color": COLOURS[stage.stage], "label": _NAMES[stage.stage]}
        if stage.converged.any():
            left.plot(stage.sizes, stage.initial_density, lw=2 if stage is result else 1, **style)
        change = stage.history["consecutive_linf"]
        right.plot(
            1 + torch.arange(len(change)), change.where(change > 0, torch.nan), ".-", **style
        )
    if result.converged.any() and result.band is not None:
        label = "90 % band" if result.carleman else "90 % of realizations"
        colour = COLOURS[result.stage]
        left.fill_between(result.sizes, *result.band, color=colour, alpha=0.2, lw=0, label=label)
    _draw_truth(left, truth)
    left.set(xlabel="size v", ylabel="f0(v)", title=f"Initial density ({result.status})")
    right.set(xlabel="iteration", ylabel="largest change in f0", yscale="log", title="Convergence")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis in (left, right):
        if axis.lines:
            axis.legend(frameon=False)
    return figure


def fit_figure(result: Result) -> Figure:
    figure, axes = panels(2, 3, 2.7, 4.0)
    data = result.observations
    shown = data.times > 0
    times, predicted = data.times[shown], result.fields["predicted"][:, shown]
    measured = data.series[0][:, shown]
    residuals = (measured - predicted) / result.fields["noise_deviation"][:, shown]
    for c, name in enumerate(CHANNELS):
        top, bottom = axes[c], axes[3 + c]
        bottom.sharex(top)
        top.plot(times, measured[c], ".", color="0.55", ms=3, label="measured")
        top.plot(times, predicted[c], color=COLOURS["refined"], label="predicted")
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
    figure, (axis,) = panels(1, 1, 3.8, 6.0)
    _draw_densities(axis, forecast.times, forecast.sizes, forecast.density, length)
    axis.set_title("Forecast from the estimate")
    return figure


def observations_figure(observations: Observations) -> Figure:
    figure, axes = panels(1, 3, 3.0, 4.0)
    for axis, name, series in zip(axes, CHANNELS, observations.series[0], strict=True):
        axis.plot(observations.times, series, ".", color=COLOURS["refined"], ms=3)
        axis.set(xlabel="t", ylabel=name)
    return figure
