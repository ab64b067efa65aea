"""A mobility sizer reads its sizes one after another, so a scan is no snapshot."""

from collections.abc import Sequence

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.model.stencils import stencil_matrix

_MOMENTS = 3  # within a scan; each channel is read off the parabola through them


class Sweep:
    """The first sizer goes from its smallest size to its largest, evenly in ln d."""

    def __init__(self, sensors: Sequence[Sensor], setting: Setting, device: torch.device) -> None:
        scan_time = setting.physics.scan_time
        shares = torch.linspace(0, 1, _MOMENTS if scan_time else 1, dtype=torch.float64)
        self.offsets, self.weights = (scan_time * shares).to(device), None
        sizers = [rows for kind, rows in grouped(sensors).values() if kind.has_channels]
        if scan_time:
            places = shares.new_zeros(len(sensors))
            for rows in sizers[:1]:
                spans = shares.new_tensor([sensors[row].log_span for row in rows])
                low, high = setting.summary.swept or (float(spans.min()), float(spans.max()))
                places[rows] = (spans.mean(1) - low) / (high - low)
            self.weights = stencil_matrix(shares, places, _MOMENTS).T.to(device)

    def moments(self, times: Tensor) -> Tensor:
        """[moment x time]: at which f is needed, for scans that begin at these `times`."""
        return (self.offsets[:, None] + times).flatten()

    def read(self, series: Tensor) -> Tensor:
        """[..., time, sensor], from what all sensors would read at all `moments`."""
        if self.weights is None:
            return series
        return (series.unflatten(-2, (_MOMENTS, -1)) * self.weights[:, None]).sum(-3)
