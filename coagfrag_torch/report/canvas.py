"""What all figures share. Matplotlib's global state is left alone."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from coagfrag_torch.report.files import write_bytes

COLOURS = {"refined": "#0072B2", "carleman": "#D55E00", "paper": "#009E73", "truth": "black"}


def panels(
    rows: int, columns: int, height: float = 3.3, width: float = 4.3, *, plain: bool = False
) -> tuple[Figure, Any]:
    """A figure and its axes, in reading order.

    A `plain` one has fixed margins, and no room for legends or colour bars outside the axes. It
    draws in half the time, since its text need not be measured first.
    """
    figure = Figure(
        figsize=(width * columns, height * rows), layout=None if plain else "constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False).flatten()
    if plain:
        wide, high = width * columns, height * rows
        figure.subplots_adjust(
            0.9 / wide, 0.55 / high, 1 - 0.2 / wide, 1 - 0.5 / high, 1.1 / (width - 1.1), 0.15
        )
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def labelled(name: str, unit: str | None) -> str:
    """The unit is the user's text, so Matplotlib must not read it as mathematics."""
    return (f"{name} [{unit[:40]}]" if unit else name).replace("$", r"\$")


def save_figure(path: Path, figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    write_bytes(path, buffer.getvalue())
    return buffer.getvalue()
