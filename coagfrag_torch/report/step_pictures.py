"""f0 after one step, as a small picture. Matplotlib would take longer than the step itself."""

import io
import itertools
import math
from functools import cache
from typing import Any, NamedTuple

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_WIDTH, _HEIGHT = 700, 460  # it is drawn at twice the size of a card, so that its lines are smooth
_LEFT, _RIGHT, _TOP, _BOTTOM = 100, 664, 64, 378
_INK, _GREY = "black", "#c8c8c8"
_DASH = 0.02  # of the width


class Line(NamedTuple):
    x: Tensor
    y: Tensor


@cache
def _font() -> Any:
    return ImageFont.load_default(26)


def round_above(value: float) -> float:
    """The next of 1, 1.2, 1.5, 2 and so on, times a power of ten."""
    if not (math.isfinite(value) and value > 0):
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    return power * next(x for x in (1, 1.2, 1.5, 2, 3, 4, 6, 8, 10.001) if x * power >= value)


def step_picture(
    title: str,
    axis_label: str,
    colour: str,
    curve: Line,
    truth: Line | None,
    top: float,
    *,
    logarithmic: bool,
) -> bytes:
    """A PNG file, whose vertical axis ends at `top`. Any `truth` is dashed."""
    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    draw, zero = ImageDraw.Draw(image), _BOTTOM - 26  # there is room for a small negative lobe

    def placed(x: Tensor) -> Tensor:
        return x.log10() if logarithmic else x

    low, high = placed(curve.x[[0, -1]]).tolist()

    def across(x: Any) -> Any:
        return _LEFT + (_RIGHT - _LEFT) * (x - low) / (high - low)

    def pixels(line: Line) -> list[tuple[float, float]]:
        ys = (zero - (zero - _TOP) * line.y.nan_to_num(0.0) / top).clamp(_TOP - 8, _BOTTOM)
        points = zip(across(placed(line.x)).tolist(), ys.tolist(), strict=True)
        return [(x, y) for x, y in points if _LEFT - 1 <= x <= _RIGHT + 1]

    def write(x: float, y: float, text: str, anchor: str, ink: str = _INK) -> None:
        draw.text((x, y), text, ink, _font(), anchor)

    for share in (0, 0.5, 1):
        y = zero - (zero - _TOP) * share
        draw.line([(_LEFT, y), (_RIGHT, y)], _GREY, 2)
        write(_LEFT - 8, y, f"{share * top:.3g}", "rm")
    decades = range(math.ceil(low), math.floor(high) + 1, 1 + int(high - low) // 4)
    for tick in decades if logarithmic else (low, (low + high) / 2, high):
        draw.line([(across(tick), zero), (across(tick), _BOTTOM)], _GREY, 2)
        write(across(tick), _BOTTOM + 6, f"{10.0**tick if logarithmic else tick:.4g}", "mt")
    write((_LEFT + _RIGHT) / 2, _HEIGHT - 8, axis_label, "md")
    write(8, 10, title, "lt", colour)
    draw.line(pixels(curve), colour, 6, "curve")
    if truth:
        write(_WIDTH - 8, 10, "- - truth", "rt")
        points = pixels(truth)
        for start, end in itertools.pairwise(points):
            if int(start[0] / (_DASH * _WIDTH)) % 2:
                draw.line([start, end], _INK, 3)
    buffer = io.BytesIO()
    image.reduce(2).quantize(32, Image.Quantize.FASTOCTREE).save(buffer, "png", compress_level=3)
    return buffer.getvalue()
