"""What all figures share. Matplotlib's global state is left alone."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from coagfrag_torch.report.files import write_bytes

HEADROOM = 1.5
"""An axis shows a band up to so many times the highest value."""

COLOURS = {
    "tikhonov": "#7a5195",
    "refined": "#0072B2",
    "carleman": "#D55E00",
    "paper": "#009E73",
    "truth": "black",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, with no help from pyplot."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def panels(
    rows: int,
    columns: int,
    height: float = 3.3,
    width: float = 4.3,
    *,
    plain: bool = False,
    gap: float = 0.15,
) -> tuple[Figure, Any]:
    """A figure and its axes, in reading order.

    A `plain` one has fixed margins, and no room for legends or colour bars outside the axes. It
    draws in half the time, since its text need not be measured first. `gap` is the room
    between its rows, over their height.
    """
    figure = Picture(
        figsize=(width * columns, height * rows), layout=None if plain else "constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False).flatten()
    if plain:
        wide, high = width * columns, height * rows
        figure.subplots_adjust(
            0.9 / wide, 0.55 / high, 1 - 0.2 / wide, 1 - 0.5 / high, 1.1 / (width - 1.1), gap
        )
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain_text(text: object) -> str:
    """The user's own text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def labelled(name: str, unit: str | None) -> str:
    return plain_text(f"{name} [{unit[:40]}]" if unit else name)


def draw_band(axis: Axes, at: Any, curves: Any, colour: Any, label: str | None) -> None:
    """`curves` are the values, and the lower and upper ends of their band."""
    axis.fill_between(at, curves[1], curves[2], color=colour, alpha=0.22, lw=0)
    axis.plot(at, curves[0], color=colour, lw=1.8, label=label)


def limit_height(axis: Axes, *bands: Any) -> None:
    """To the values of these `bands`, as `draw_band` takes them. A wide one is cut off."""
    values, uppers = (
        max(float(band[row].nan_to_num(0.0).max()) for band in bands) for row in (0, 2)
    )
    lowest = min(0.0, *(float(band[0].nan_to_num(0.0).min()) for band in bands))
    if values > 0:
        axis.set_ylim(1.1 * lowest, 1.08 * min(max(uppers, values), HEADROOM * values))


def log_axis(axis: Axes, which: str = "x") -> None:
    """With plain numbers: setting up mathematical text takes longer than the whole figure."""
    getattr(axis, f"set_{which}scale")("log")
    scale = getattr(axis, f"{which}axis")
    low, high = sorted(scale.get_view_interval())
    subs = (1,) if high > 1000 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 5, 7)
    scale.set_major_locator(LogLocator(subs=subs) if high > 2 * low else MaxNLocator(5))
    scale.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    scale.set_minor_locator(NullLocator())


def png_of(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def save_figure(path: Path, figure: Figure, also: Sequence[str] = ()) -> bytes:
    """As the PNG that is returned, and beside it in the formats `also`, such as svg or pdf."""
    write_bytes(path, content := png_of(figure))
    for kind in also:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=200)
        write_bytes(path.with_suffix(f".{kind}"), buffer.getvalue())
    return content
