"""From densities to samples: the sensors' linear readings, the gains, and each instrument's step."""

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.forward.sensors import sensor_matrix
from coagfrag_torch.inverse.course.unknowns import NUDGE, Unknowns, nudged
from coagfrag_torch.inverse.fit.samples import Samples
from coagfrag_torch.model.stencils import stencil_matrix
from coagfrag_torch.processes.rates import GAIN


class Readings:
    """Attributes: `samples`, the order in which all that was measured is listed."""

    def __init__(self, unknowns: Unknowns, samples: Samples) -> None:
        self.unknowns, self.samples, device = unknowns, samples, unknowns.device
        observations = unknowns.setting.observations
        sensors, present = observations.sensors, observations.series.isfinite().any(0)
        self.readers = sensor_matrix(sensors, unknowns.mesh.grid).to(device)
        self.groups = grouped(sensors)
        logs = [sum(sensor.log_span or (torch.inf,)) / 2 for sensor in sensors]
        self._centres = self.readers.new_tensor(logs).exp().clamp(max=1e300)
        # Which gains act on which sample: matrices [gain, sample] of ones and zeros.
        sensor, column = samples.sensor.cpu(), samples.column.cpu()
        self._gains: dict[str, Tensor] = {}
        for name, (_, rows) in self.groups.items():
            by_channel = (sensor == torch.tensor(rows)[:, None]).double()
            by_scan = (column == present[rows].any(0).nonzero()) * by_channel.sum(0)
            for kind, matrix in (("ripple", by_channel), ("waver", by_scan)):
                if f"{kind} {name}" in unknowns.blocks:
                    self._gains[f"{kind} {name}"] = matrix.to(device)

    def _finished(self, linear: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """[batch, sample], from `linear` readings [batch, sample]."""
        unknowns, samples = self.unknowns, self.samples
        rates, logged = unknowns.rates(x), torch.zeros_like(linear)
        for name, matrix in self._gains.items():
            logged = logged + x[:, unknowns.at[name]] @ matrix
        for name, member in zip(samples.instruments, samples.member.T, strict=True):
            if GAIN + name in rates:
                logged = logged + rates[GAIN + name].log() * member
        seen = unknowns.setting.process.detected(rates, self._centres)
        return samples.responded(linear * logged.exp() * seen[..., samples.sensor], present)

    def _linear(self, densities: Tensor) -> Tensor:
        return self.samples.flat((densities @ self.readers).mT)

    def __call__(self, densities: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """Samples [batch, sample], from `densities` [batch, time, node]."""
        return self._finished(self._linear(densities), x, present)

    def slopes(self, densities: Tensor, tangents: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """[unknown, sample], for one x and the `tangents` [unknown, time, node] of its densities."""
        moved = self._linear(densities).repeat(1 + x.shape[1], 1)
        moved[1 : 1 + len(tangents)] += NUDGE * self._linear(tangents)
        values = self._finished(moved, nudged(x), present)
        return (values[1:] - values[:1]) / NUDGE


def seen_shares(unknowns: Unknowns, x: Tensor, sizes: Tensor) -> Tensor:
    """[batch, size]: the factor by which the first sizer's view differs from the density itself."""
    detected = unknowns.setting.process.detected(unknowns.rates(x), sizes)
    return detected * channel_gains(unknowns, x, sizes)


def channel_gains(unknowns: Unknowns, x: Tensor, sizes: Tensor) -> Tensor:
    """[batch, size]: the first sizer's gains, which are 1 outside the sizes that it measures."""
    setting = unknowns.setting
    for name, (_, rows) in grouped(setting.observations.sensors).items():
        if f"ripple {name}" in unknowns.at and len(rows) > 1:
            spans = torch.tensor([setting.observations.sensors[row].log_span for row in rows])
            centres, order = spans.double().mean(1).sort()
            logs = sizes.log().cpu()
            hats = stencil_matrix(centres, logs.clamp(centres[0], centres[-1]), 2)
            # Past the outer channels the gain fades to 1 within the width of a channel.
            beyond = (spans.min() - logs).maximum(logs - spans.max()).clamp(min=0)
            hats = hats * (1 - beyond / centres.diff().mean()).clamp(min=0)[:, None]
            ripple = x[:, unknowns.at[f"ripple {name}"]][:, order.to(x.device)]
            return (ripple @ hats.T.to(x)).exp()
    return x.new_ones(len(x), len(sizes))
