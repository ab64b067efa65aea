"""The error of a sweep against each setting that was swept, and a map for two of them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from coagfrag_torch.report.canvas import panels, plain_text

Rows = Sequence[Mapping[str, Any]]

_REPEATS = ("seed", "ensemble.part", "ensemble.parts")  # they make draws, and are no settings
_ERROR = "relative L2 error of f0"
_COLUMNS, _MOST_LINES = 3, 8


def _levels(rows: Rows, key: str) -> list[str]:
    """In order of size, if all are numbers."""
    levels = list(dict.fromkeys(str(row[key]) for row in rows))
    return sorted(levels, key=float) if _numbers(levels) else levels


def _numbers(levels: list[str]) -> list[float] | None:
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def error_quantiles(rows: Rows) -> list[float]:
    """The median, q10 and q90: over one job's realizations, or else over the jobs' medians."""
    if len(rows) == 1:
        return [rows[0]["rel_l2"], rows[0]["rel_l2 q10"], rows[0]["rel_l2 q90"]]
    errors = [row["rel_l2"] for row in rows]
    return np.quantile(errors, [0.5, 0.1, 0.9]).tolist() if errors else [math.nan] * 3


def _having(rows: Rows, values: Mapping[str, str]) -> Rows:
    return [row for row in rows if all(str(row[key]) == x for key, x in values.items())]


def _draw_against(axis: Axes, rows: Rows, key: str, others: list[str]) -> None:
    """One line for each value of the `others`, unless those are too many."""
    levels = _levels(rows, key)
    places = _numbers(levels) or list(range(len(levels)))
    lines = [
        dict(zip(others, x, strict=True))
        for x in itertools.product(*(_levels(rows, y) for y in others))
    ]
    for held in lines if len(lines) <= _MOST_LINES else [{}]:
        median, low, high = np.transpose(
            [error_quantiles(_having(rows, held | {key: x})) for x in levels]
        )
        label = plain_text(", ".join(f"{name}={x}" for name, x in held.items()))
        (line,) = axis.plot(places, median, "o-", ms=4, label=label)
        axis.fill_between(places, low, high, color=line.get_color(), alpha=0.18, lw=0)
    if _numbers(levels) and min(places) > 0 and max(places) > 5 * min(places):
        axis.set_xscale("log")
        axis.minorticks_off()
    axis.set_xticks(places, [plain_text(level[-24:]) for level in levels])
    axis.set(xlabel=plain_text(key), ylabel=_ERROR, ylim=(0, None))
    if others and len(lines) <= _MOST_LINES:
        axis.legend(frameon=False, fontsize=8)


def _map(rows: Rows, across: str, up: str) -> Figure:
    figure, (axis,) = panels(1, 1, 4.2, 6.0)
    xs, ys = _levels(rows, across), _levels(rows, up)
    errors = np.array(
        [[error_quantiles(_having(rows, {across: x, up: y}))[0] for x in xs] for y in ys]
    )
    image = axis.imshow(errors, origin="lower", aspect="auto", cmap="viridis_r", norm=LogNorm())
    for (row, column), error in np.ndenumerate(errors):
        text = "failed" if math.isnan(error) else f"{error:.3f}"
        axis.text(
            column, row, text, ha="center", va="center", fontsize=8, bbox={"fc": "white", "lw": 0}
        )
    axis.set_xticks(range(len(xs)), [plain_text(x[-24:]) for x in xs])
    axis.set_yticks(range(len(ys)), [plain_text(y[-24:]) for y in ys])
    axis.set(xlabel=plain_text(across), ylabel=plain_text(up))
    axis.grid(visible=False)
    figure.colorbar(image, label=f"median {_ERROR}")
    return figure


def sweep_figures(rows: Rows, swept: Sequence[str]) -> dict[str, Figure]:
    """From the `rows` of the summary. There are none without a truth to give errors."""
    rows = [row for row in rows if row.get("rel_l2") is not None]
    rows = [row for row in rows if str(row["job"]).startswith("merged")] or rows
    keys = [key for key in swept if key not in _REPEATS and len(_levels(rows, key)) > 1]
    if not keys:
        return {}
    figure, axes = panels(math.ceil(len(keys) / _COLUMNS), min(len(keys), _COLUMNS), 3.8, 5.2)
    for axis, key in itertools.zip_longest(axes, keys):
        if key is None:
            axis.set_visible(False)
        else:
            _draw_against(axis, rows, key, [other for other in keys if other != key])
    figure.suptitle("Medians, and the range from 10 to 90 % of the realizations")
    return {"sweep": figure} | ({"sweep_map": _map(rows, *keys)} if len(keys) == 2 else {})
