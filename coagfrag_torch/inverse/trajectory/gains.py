"""What a smooth density leaves out: a factor for each channel of the sizer, constant in time.

It may be the sizer's doing, or fine structure in the particles themselves. The data cannot tell,
so it counts as part of the answer, and a counter sees it too. All sizes below the channels share
one more factor, and so do all above them.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.trajectory.unknowns import Unknowns
from coagfrag_torch.model.stencils import stencil_matrix


class ChannelGains:
    """Those of the first sizer. Its classes are the channels, then all below, then all above."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.grid, self.places = unknowns.mesh.grid, slice(0, 0)
        self.spans = torch.zeros(0, 2, dtype=torch.float64)
        sensors = unknowns.setting.observations.sensors
        for name, (_, rows) in grouped(sensors).items():
            if f"channel gains {name}" in unknowns.at and len(rows) > 1:
                self.places = unknowns.at[f"channel gains {name}"]
                self.spans = self.spans.new_tensor([sensors[row].log_span for row in rows])
                break

    def logs(self, x: Tensor) -> Tensor:
        """[batch, class]."""
        return x[:, self.places]

    def factors(self, x: Tensor, sizes: Tensor) -> Tensor:
        """[batch, size], with straight lines in ln v from one class's centre to the next."""
        if not len(self.spans):
            return x.new_ones(len(x), len(sizes))
        centres, ends = self.spans.mean(1), torch.stack(self.spans.aminmax())
        # The two outer factors hold from a quarter of a channel beyond the ends.
        outer = ends + (ends - torch.stack(centres.aminmax())) / 2
        centres, order = torch.cat([centres, outer]).sort()
        hats = stencil_matrix(centres, sizes.log().cpu().clamp(centres[0], centres[-1]), 2)
        return (self.logs(x) @ hats[:, order.argsort()].T.to(x)).exp()

    def parts_of(self, total: Sensor) -> Tensor:
        """[class, node]: the weights by which a `total` sums each class."""
        classes = self.spans.exp().tolist()
        if classes:
            low, high = self.spans.exp().aminmax()
            classes += [[0.0, float(low)], [float(high), math.inf]]
        parts = torch.zeros(len(classes), len(self.grid.sizes), dtype=torch.float64)
        for part, (lower, upper) in zip(parts, classes, strict=True):
            lower, upper = max(lower, total.size or 0.0), min(upper, total.upper or math.inf)
            if lower < upper:
                between = replace(total, size=lower, upper=None if math.isinf(upper) else upper)
                part += between.weights(self.grid)
        return parts
