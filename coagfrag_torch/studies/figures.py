"""Figures of the studies."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from torch import Tensor

from coagfrag_torch.report.canvas import COLOURS, panels
from coagfrag_torch.studies.findings import Row
from coagfrag_torch.studies.paper import SOLVERS, Experiment


def _column(rows: list[Row], name: str) -> list[float]:
    return [float(row[name]) for row in rows]


def truncation_figure(curve: list[Row], times: Tensor, exact: Tensor, expansion: Tensor) -> Figure:
    figure, (left, right) = panels(1, 2)
    left.semilogy(_column(curve, "N"), _column(curve, "phi"), ".-", color=COLOURS["paper"])
    left.set(xlabel="N", ylabel="phi(N)", title="Truncation error of f(L, t), Test 1")
    right.plot(times, expansion, color=COLOURS["paper"], lw=3, label="expansion at N = 20")
    right.plot(times, exact, "--", color=COLOURS["truth"], lw=1, label="f(L, t)")
    right.set(xlabel="t")
    right.legend(frameon=False)
    return figure


def experiments_figure(experiments: list[Experiment]) -> Figure:
    """A row an experiment: each solver's draw of median error, and the first draw's convergence."""
    figure, axes = panels(len(experiments), 2, 2.7, 4.6)
    for test, left, right in zip(experiments, axes[::2], axes[1::2], strict=True):
        for solver in SOLVERS:
            result, colour = test.results[solver], COLOURS[solver]
            typical = test.errors(solver)["rel_l2"].median(0).indices
            left.plot(
                result.sizes, result.densities[typical], color=colour, label=f"solver={solver}"
            )
            change = result.history["consecutive_linf"]
            right.semilogy(1 + torch.arange(len(change)), change, ".-", color=colour)
        left.plot(test.truth.sizes, test.truth.values, "--", color="black", lw=1, label="truth")
        left.set(xlabel="size v", ylabel="f0(v)", title=test.title)
        right.set(xlabel="iteration", ylabel="consecutive error")
        right.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def field_figure(test: Experiment, fields: dict[str, Tensor]) -> Figure:
    figure, axes = panels(len(fields), 3, 3.0, 4.0)
    peak = float(test.field.max())
    for row, (solver, field) in zip(axes.reshape(-1, 3), fields.items(), strict=True):
        pictures = {
            "true f(v, t)": (test.field, peak, "viridis"),
            f"solver={solver}": (field, peak, "viridis"),
            "pointwise error / peak": ((field - test.field).abs() / peak, None, "magma"),
        }
        for axis, (title, (values, top, colours)) in zip(row, pictures.items(), strict=True):
            mesh = axis.pcolormesh(
                *(x.numpy() for x in (test.truth.sizes, test.times, values)),
                vmin=0,
                vmax=top,
                cmap=colours,
            )
            axis.set(xlabel="size v", ylabel="t", title=title)
            figure.colorbar(mesh)
    figure.suptitle(test.title)
    return figure


def contraction_figure(rows: list[Row]) -> Figure:
    figure, (left, right) = panels(1, 2)
    for v0 in dict.fromkeys(_column(rows, "v0")):
        of_line = [row for row in rows if row["v0"] == v0]
        for axis, name in ((left, "rate"), (right, "rel_l2")):
            axis.semilogx(
                _column(of_line, "lambda"), _column(of_line, name), ".-", label=f"v0 = {v0:g}"
            )
    for axis in (left, right):
        axis.minorticks_off()
        axis.set_xticks(
            _column(of_line, "lambda"), [f"{lam:g}" for lam in _column(of_line, "lambda")]
        )
    left.set(xlabel="lambda", ylabel="contraction rate", ylim=(0, None), title="Plain Picard")
    right.set(
        xlabel="lambda", ylabel="relative L2 error", ylim=(0, None), title="Error without noise"
    )
    left.legend(frameon=False)
    return figure


def steep_weights_figure(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1, 1, 3.3, 5.0)
    axis.plot(_column(rows, "lambda"), _column(rows, "rate"), ".-")
    if failed := [row for row in rows if row["status"] != "converged"]:
        axis.plot(_column(failed, "lambda"), [1.0] * len(failed), "x", label="did not converge")
        axis.legend(frameon=False, loc="lower right")
    axis.axhline(1, color="0.6", ls=":")
    axis.set(xlabel="lambda", ylabel="contraction rate", ylim=(0, None))
    axis.set_title("Plain Picard, with v0 = -1 and beta = 1", fontsize=10)
    return figure


def error_figure(rows: list[Row]) -> Figure:
    """The error of each profile, against the setting in the second column."""
    figure, (axis,) = panels(1, 1, 3.6, 5.5)
    setting = list(rows[0])[1]
    for name in dict.fromkeys(row["profile"] for row in rows):
        of_line = [row for row in rows if row["profile"] == name]
        x, median, low, high = (_column(of_line, key) for key in (setting, "rel_l2", "q10", "q90"))
        (line,) = axis.semilogy(x, median, ".-", label=name)
        axis.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
    axis.set_xscale("log" if setting == "noise" else "linear")
    axis.set(xlabel=setting, ylabel="relative L2 error")
    axis.set_title("solver=carleman: the median, and 10 to 90 % of the draws", fontsize=10)
    figure.legend(frameon=False, loc="outside lower center", ncols=4)
    return figure


def dense_figure(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1, 1, 3.6, 6.0)
    for name in dict.fromkeys(row["profile"] for row in rows):
        of_line = [row for row in rows if row["profile"] == name]
        (line,) = axis.loglog(
            _column(of_line, "multiple"), _column(of_line, "rel_l2"), ".-", label=name
        )
        linearised = [row for row in of_line if row["step"] == "linearised"]
        axis.plot(
            _column(linearised, "multiple"),
            _column(linearised, "rel_l2"),
            "o",
            color=line.get_color(),
            mfc="none",
            ms=8,
        )
    axis.set(xlabel="multiple of the paper's profile", ylabel="median relative L2 error")
    axis.set_title("solver=carleman; a ring marks the linearised step", fontsize=10)
    axis.legend(frameon=False, ncols=2)
    return figure


def forward_speed_figure(rows: list[Row]) -> Figure:
    cases = dict.fromkeys(row["case"] for row in rows)
    figure, axes = panels(1, len(cases), 3.5, 4.8)
    for axis, case in zip(axes, cases, strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            of_line = [row for row in rows if (row["case"], row["method"]) == (case, method)]
            axis.loglog(_column(of_line, "seconds"), _column(of_line, "error"), ".-", label=method)
        axis.axhline(0.01, color="0.6", ls=":")
        axis.set(
            xlabel="seconds, set-up included",
            ylabel="L1 error of the mass distribution",
            title=case,
        )
        axis.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def bias_figure(rows: list[Row]) -> Figure:
    figure, (axis,) = panels(1, 1, 3.3, 5.0)
    for name in list(rows[0])[1:]:
        axis.loglog(_column(rows, "epsilon"), _column(rows, name), ".-", label=name)
    axis.set(xlabel="epsilon", ylabel="relative L2 error")
    axis.legend(frameon=False)
    return figure
