"""Whether f0 lives on a logarithmic grid, and over which sizes. Both are read off the data."""

import math

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.basins import FAINTEST_MODE, basins, count_modes
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import LogGrid

_WIDE = 50.0  # sensors that span more than this factor in size call for a logarithmic grid
_NODES = (56, 110)
# How far the grid goes past the sensors, in log v: a factor 1.5 in diameter, or 10 where the
# distribution is cut off.
_MARGIN, _OPEN_MARGIN = 3 * math.log(1.5), 3 * math.log(10)


def seen_spectra(observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """From bins and values: log sizes [sensor, 2], their times, and dN/dln v [sensor, time]."""
    spans, rows = [], []
    for sensor, series in zip(observations.sensors, observations.series[0], strict=True):
        if sensor.kind == "bin" and sensor.upper:
            lower = sensor.size or sensor.upper / 20
            spans.append([math.log(lower), math.log(sensor.upper)])
            rows.append(series / math.log(sensor.upper / lower))
        elif sensor.kind == "value" and sensor.size:
            spans.append([math.log(sensor.size)] * 2)
            rows.append(series * sensor.size)
    if len(rows) < 2:
        raise InputError(
            "a logarithmic grid needs two or more bins or values at different sizes; set "
            "solver.refinement.grid=even."
        )
    logs, heights = torch.tensor(spans, dtype=torch.float64), torch.stack(rows)
    order, used = logs.mean(1).argsort(), heights.isfinite().any(0)
    return logs[order], observations.times[used], heights[order][:, used].clamp(min=0)


def _centre_and_width(logs: Tensor, heights: Tensor) -> tuple[float, float]:
    mean = heights @ logs / heights.sum()
    return float(mean), max(float((heights @ (logs - mean) ** 2 / heights.sum()).sqrt()), 0.05)


def log_grid_for(
    model: Model, observations: Observations, wanted: str, boundary: bool
) -> LogGrid | None:
    """None stands for even nodes on [0, L]. `wanted` is "auto", "even" or "log"."""
    if wanted == "auto":
        sizes = [x for s in observations.sensors for x in (s.size, s.upper) if x]
        wide = len(sizes) > 1 and max(sizes) > _WIDE * min(sizes)
        wanted = "log" if not boundary and (wide or not model.merges_spheres) else "even"
    if wanted == "even":
        return None
    logs, _, heights = seen_spectra(observations)
    heights = heights.nan_to_num(0.0)
    shapes = heights / heights.amax(0).clamp(min=1e-300)
    bright = heights.sum(0) > 0.05 * heights.sum(0).max()
    centres, shapes = logs.mean(1), shapes[:, bright]
    early = shapes[:, : max(1, shapes.shape[1] // 8)].mean(1)
    mean, width = _centre_and_width(centres, early)
    # A narrow aerosol leaves most of an instrument's range empty, and needs the nodes itself.
    filled = logs[shapes.amax(1) > 1e-3]
    low = max(float(logs.min()), min(float(filled.min()), mean - 8 * width))
    high = min(float(logs.max()), float(filled.max()) + 2 * width)
    # A sizer's last channels often show a background. So a distribution counts as cut off only
    # if it is about highest there, or the stretch beside them is full too.
    ends = (
        early.unfold(0, min(3, len(early)), 1).mean(1).tensor_split(max(1, min(6, len(early) - 2)))
    )
    highest = early[[0, -1]] > 0.7 * early.max()
    cut = [bool(ends[side].min() > 0.1 or highest[side]) for side in (0, -1)]
    if observations.times[0] > 0:  # small particles may have gone before the first reading
        low = min(low, mean - 4.5 * width)
    low -= _OPEN_MARGIN if cut[0] else _MARGIN
    high += _OPEN_MARGIN / 1.5 if cut[1] else _MARGIN
    basin = basins(early[None], count_modes(early[None]), FAINTEST_MODE)[0, -1]
    finest = _centre_and_width(centres, early * (basin == basin[early.argmax()]))[1]
    wanted_nodes = math.ceil(3 * (high - low) / max(finest, 0.9 * any(cut)))
    count = min(max(wanted_nodes, _NODES[0]), _NODES[1])
    return LogGrid(math.exp(low), (high - low) / (count - 1), count)
