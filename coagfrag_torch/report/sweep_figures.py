"""Columns of a sweep's summary against each setting that was swept, and maps for two settings."""

import itertools
import math
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from coagfrag_torch.report.canvas import log_axis, panels, plain_text

Rows = Sequence[Mapping[str, Any]]

_REPEATS = ("seed", "ensemble.part", "ensemble.parts")  # they make draws, and are no settings
_TITLES = {"rel_l2": "relative L2 error of f0", "rel_linf": "relative largest error of f0"}
_COLUMNS, _MOST_LINES, _MOST_TICKS = 3, 8, 8
_WIDE_SETTING, _WIDE_VALUE = (
    5,
    20,
)  # from this ratio of the largest to the least, an axis is in logs
_LINE = 44  # characters that fit side by side under an axis
_FAILED = "#c00000"


def _levels(rows: Rows, key: str) -> list[str]:
    """In order of size, if all are numbers."""
    levels = list(dict.fromkeys(str(row[key]) for row in rows))
    return sorted(levels, key=float) if _numbers(levels) else levels


def _numbers(levels: list[str]) -> list[float] | None:
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def _spans(values: Any, ratio: float) -> bool:
    known = [x for x in np.ravel(values) if math.isfinite(x)]
    return bool(known and min(known) > 0 and max(known) > ratio * min(known))


def _wrapped(text: str, width: int) -> str:
    return plain_text("\n".join(textwrap.wrap(text, width)))


def _labels(levels: list[str]) -> list[str]:
    """An optimiser's numbers lose their last digits, and paths lose the folders that they share."""
    if numbers := _numbers(levels):
        digits = next(
            (n for n in range(3, 17) if len({f"{x:.{n}g}" for x in numbers}) == len(levels)), 17
        )
        return [
            f"{x:.{digits}g}" if len(text) > 6 else text
            for x, text in zip(numbers, levels, strict=True)
        ]
    if len({os.path.dirname(level) for level in levels}) == 1 and all(map(os.path.isfile, levels)):
        return [os.path.basename(level) for level in levels]
    return levels


def _set_ticks(axis: Axes, places: Sequence[float], levels: list[str]) -> None:
    """Labels that would touch are slanted."""
    labels = _labels(levels)
    if len(labels) * (max(map(len, labels)) + 1) <= _LINE:
        axis.set_xticks(places, [plain_text(x) for x in labels])
    else:
        wrapped = [_wrapped(x, 24) for x in labels]
        axis.set_xticks(
            places, wrapped, rotation=40, ha="right", rotation_mode="anchor", fontsize=8
        )


def has_failed(row: Mapping[str, Any]) -> bool:
    return row["status"] != "converged"


def error_quantiles(rows: Rows, column: str = "rel_l2") -> list[float]:
    """The middle and the two ends of a band: one job's own, or else over the jobs' values."""
    rows = [row for row in rows if row.get(column) is not None]
    if len(rows) != 1:
        values = [row[column] for row in rows]
        return np.quantile(values, [0.5, 0.1, 0.9]).tolist() if rows else [math.nan] * 3
    name, bracket, unit = column.partition(" [")
    for ends in (("q10", "q90"), ("lower", "upper")):
        band: Any = [rows[0].get(f"{name} {end}{bracket}{unit}") for end in ends]
        if None not in band:
            return [rows[0][column], *band]
    return [rows[0][column]] * 3


def _having(rows: Rows, values: Mapping[str, str]) -> Rows:
    return [row for row in rows if all(str(row[key]) == x for key, x in values.items())]


def _draw_against(axis: Axes, rows: Rows, column: str, key: str, others: list[str]) -> None:
    """One line for each value of the `others`, unless those are too many."""
    levels = _levels(rows, key)
    places = _numbers(levels) or list(range(len(levels)))
    lines = [
        dict(zip(others, x, strict=True))
        for x in itertools.product(*(_levels(rows, y) for y in others))
    ]
    lines, medians = lines if len(lines) <= _MOST_LINES else [{}], []
    for number, held in enumerate(lines):
        groups = [_having(rows, held | {key: level}) for level in levels]
        median, low, high = np.transpose([error_quantiles(group, column) for group in groups])
        label = _wrapped(", ".join(held.values()), 22)
        (line,) = axis.plot(places, median, "o-", ms=4, label=label)
        axis.fill_between(places, low, high, color=line.get_color(), alpha=0.18, lw=0)
        medians.append(median)
        if failed := [
            x for x, group in zip(places, groups, strict=True) if any(map(has_failed, group))
        ]:
            heights = [0.97 - 0.05 * number] * len(failed)
            style: Any = {"color": line.get_color(), "ms": 8, "mew": 2, "clip_on": False}
            axis.plot(failed, heights, "x", transform=axis.get_xaxis_transform(), **style)
    if _spans(medians, _WIDE_VALUE):
        log_axis(axis, "y")
    elif column in _TITLES:
        axis.set_ylim(bottom=0)
    if _numbers(levels) and _spans(places, _WIDE_SETTING):
        axis.set_xscale("log")
        axis.xaxis.set_minor_locator(NullLocator())
    spaced = axis.xaxis.get_transform().transform(places)
    if not _numbers(levels) or np.diff(spaced).min() > np.ptp(spaced) / (2 * _MOST_TICKS):
        _set_ticks(axis, places, levels)
    axis.update_datalim([(x, 1) for x in places], updatey=False)  # a failed job may be the last
    axis.autoscale(axis="x")
    axis.set(xlabel=plain_text(key), ylabel=_wrapped(_TITLES.get(column, column), 36))
    if lines != [{}]:
        title = _wrapped(", ".join(others), 22)
        axis.legend(
            title=title,
            frameon=False,
            fontsize=8,
            title_fontsize=8,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )


def _map(rows: Rows, column: str, across: str, up: str) -> Figure:
    xs, ys = _levels(rows, across), _levels(rows, up)
    figure, (axis,) = panels(1, 1, max(4.2, 0.35 * len(ys) + 1.5), max(6.5, 0.75 * len(xs) + 2.5))
    cells = [[_having(rows, {across: x, up: y}) for x in xs] for y in ys]
    values = np.array([[error_quantiles(cell, column)[0] for cell in line] for line in cells])
    norm = LogNorm() if _spans(values, _WIDE_VALUE) else Normalize()
    image = axis.imshow(values, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    for (y, x), value in np.ndenumerate(values):
        failed = any(map(has_failed, cells[y][x]))
        text = "\n".join([f"{value:.3g}"] * math.isfinite(value) + ["failed"] * failed)
        style: dict[str, Any] = {
            "color": _FAILED if failed else "black",
            "bbox": {"fc": "white", "lw": 0},
        }
        axis.text(x, y, text, ha="center", va="center", fontsize=8, **style)
    _set_ticks(axis, range(len(xs)), xs)
    axis.set_yticks(range(len(ys)), [_wrapped(y, 24) for y in _labels(ys)])
    axis.set(xlabel=plain_text(across), ylabel=plain_text(up))
    figure.colorbar(image, label=_wrapped(_TITLES.get(column, column), 40))
    return figure


def _figures_of(rows: Rows, column: str, keys: list[str]) -> dict[str, Figure]:
    figure, axes = panels(math.ceil(len(keys) / _COLUMNS), min(len(keys), _COLUMNS), 4.0, 6.0)
    for axis, key in itertools.zip_longest(axes, keys):
        if key is None:
            axis.set_visible(False)
        else:
            _draw_against(axis, rows, column, key, [other for other in keys if other != key])
    band = "10 to 90 % of the realizations" if column in _TITLES else "any interval"
    figure.suptitle(
        f"Medians, with {band}" + "; x: a job failed" * any(map(has_failed, rows)), fontsize=10
    )
    # An optimiser picks its own points, and leaves most cells of a map empty.
    is_grid = len(keys) == 2 and math.prod(len(_levels(rows, x)) for x in keys) <= 2 * len(rows)
    return {"": figure} | ({"_map": _map(rows, column, *keys)} if is_grid else {})


def sweep_figures(
    rows: Rows, swept: Sequence[str], columns: Sequence[str] = ("rel_l2",)
) -> dict[str, Figure]:
    """From the `rows` of the summary, by the names of their files. The first column's have none."""
    rows = [row for row in rows if str(row["job"]).startswith("merged")] or rows
    keys = [key for key in swept if key not in _REPEATS and len(_levels(rows, key)) > 1]
    drawn: dict[str, Figure] = {}
    for number, column in enumerate(columns if keys else ()):
        name = "_" + re.sub(r"\W+", "_", column.partition(" [")[0]) if number else ""
        drawn |= {f"sweep{name}{x}": y for x, y in _figures_of(rows, column, keys).items()}
    return drawn
