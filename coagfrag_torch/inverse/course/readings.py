"""From densities to samples: the linear readings, the gains, and each instrument's step."""

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.forward.sensors import sensor_matrix
from coagfrag_torch.inverse.course.ripple import Ripple
from coagfrag_torch.inverse.course.unknowns import NUDGE, Unknowns, nudged
from coagfrag_torch.inverse.fit.samples import Samples
from coagfrag_torch.processes.rates import GAIN


class Readings:
    """Attributes: `samples`, the order in which all that was measured is listed."""

    def __init__(self, unknowns: Unknowns, samples: Samples) -> None:
        self.unknowns, self.samples, device = unknowns, samples, unknowns.device
        observations, grid = unknowns.setting.observations, unknowns.mesh.grid
        sensors, present = observations.sensors, observations.series.isfinite().any(0)
        self.readers = sensor_matrix(sensors, grid).to(device)
        logs = [sum(sensor.log_span or (torch.inf,)) / 2 for sensor in sensors]
        self._centres = self.readers.new_tensor(logs).exp().clamp(max=1e300)
        self.ripple = Ripple(unknowns)
        self._totals = {
            row: self.ripple.parts_of(sensor).to(device)
            for row, sensor in enumerate(sensors)
            if sensor.is_total
        }
        # Which gains act on which sample, as matrices [gain, sample].
        sensor, column = samples.sensor.cpu(), samples.column.cpu()
        self._gains: dict[str, Tensor] = {}
        for name, (_, rows) in grouped(sensors).items():
            by_channel = (sensor == torch.tensor([*rows, -1, -1])[:, None]).double()
            by_scan = (column == present[rows].any(0).nonzero()) * by_channel.sum(0)
            for kind, matrix in {"ripple": by_channel, "waver": by_scan}.items():
                if f"{kind} {name}" in unknowns.blocks:
                    self._gains[f"{kind} {name}"] = matrix.to(device)

    def _linear(self, densities: Tensor, x: Tensor) -> Tensor:
        series = densities @ self.readers
        for row, parts in self._totals.items():
            series[..., row, None] += densities @ (self.ripple.logs(x).expm1() @ parts)[..., None]
        return self.samples.flat(series.mT)

    def __call__(self, densities: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """Samples [batch, sample], from `densities` [batch, time, node]."""
        unknowns, samples, linear = self.unknowns, self.samples, self._linear(densities, x)
        rates, logged = unknowns.rates(x), torch.zeros_like(linear)
        for name, matrix in self._gains.items():
            logged = logged + x[:, unknowns.at[name]] @ matrix
        for name, member in zip(samples.instruments, samples.member.T, strict=True):
            if GAIN + name in rates:
                logged = logged + rates[GAIN + name].log() * member
        seen = unknowns.setting.process.detected(rates, self._centres)
        return samples.responded(linear * logged.exp() * seen[..., samples.sensor], present)

    def slopes(self, densities: Tensor, tangents: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """[unknown, sample], for one x and the `tangents` [unknown, time, node] of its f."""
        moved = densities.repeat(1 + x.shape[1], 1, 1)
        moved[1 : 1 + len(tangents)] += NUDGE * tangents
        values = self(moved, nudged(x), present)
        return (values[1:] - values[:1]) / NUDGE


def seen_shares(unknowns: Unknowns, x: Tensor, sizes: Tensor) -> Tensor:
    """[batch, size]: the factor by which the first sizer's view differs from the density itself."""
    detected = unknowns.setting.process.detected(unknowns.rates(x), sizes)
    return detected * Ripple(unknowns).factors(x, sizes)
