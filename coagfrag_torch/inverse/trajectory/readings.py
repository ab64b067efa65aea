"""From a run to the samples: each sample's own errors, the sensors, and the instruments."""

import math

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.forward.sensors import Sensor, sensor_matrix
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.trajectory.dynamics import Dynamics, Integration
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.sweep import Sweep
from coagfrag_torch.inverse.trajectory.unknowns import MOST_SCATTER, NUDGE, Unknowns, nudged
from coagfrag_torch.priors import InstrumentPriors
from coagfrag_torch.processes.rates import GAIN

_STEEPNESS, _STEEPNESS_SPREAD = InstrumentPriors.steepness_of_false_counts


class Background:
    """False counts in a sizer's first channels, in proportion to its larger particles."""

    def __init__(self, unknowns: Unknowns, name: str, channels: list[Sensor]) -> None:
        """It is given for these `channels` of the sizer with that `name`."""
        self.level, self.steepness = (
            unknowns.at[f"background {name}"],
            unknowns.at[f"steepness {name}"],
        )
        sensors, device = unknowns.setting.observations.sensors, unknowns.device
        fitted = [sensors[row] for row in grouped(sensors)[name].rows]
        lowest, highest = (fitted[0].log_span or (0, 0))[0], (fitted[-1].log_span or (1, 1))[1]
        middle = (lowest + highest) / 2
        larger = fitted[0].between(math.exp(middle), math.exp(highest))
        self.cause = (larger.weights(unknowns.mesh.grid) / (highest - middle)).to(device)
        spans = torch.tensor([channel.log_span for channel in channels], dtype=torch.float64)
        self.widths, self.away = spans.diff()[:, 0].to(device), (spans.mean(1) - lowest).to(device)

    def __call__(self, densities: Tensor, x: Tensor) -> Tensor:
        """[batch, time, channel], from `densities` [batch, time, node]."""
        power = _STEEPNESS * (_STEEPNESS_SPREAD * x[:, self.steepness]).exp()
        shape = x[:, self.level].clamp(min=0) * self.widths * (-power * self.away).exp()
        return (densities @ self.cause)[..., None] * shape[:, None]


def _plumes(setting: Setting, rows: list[int], times: Tensor, by_channel: Tensor) -> Tensor:
    """[emission, sample]: roughly what it adds to the channels in `rows`, while it lasts."""
    spans = times.new_tensor([setting.observations.sensors[row].log_span for row in rows])
    plumes = []
    for knots, added in setting.summary.emissions:
        amounts = added.heights_at(spans.mean(1)) * spans.diff()[:, 0]
        plumes.append(amounts @ by_channel * (times > knots[0]) * (times <= knots[-1]))
    return torch.stack(plumes)


class Readings:
    """Attributes: `samples`, the order in which all that was measured is listed."""

    def __init__(self, unknowns: Unknowns, samples: Samples) -> None:
        self.unknowns, self.samples, device = unknowns, samples, unknowns.device
        observations, grid = unknowns.setting.observations, unknowns.mesh.grid
        sensors, present = observations.sensors, observations.series.isfinite().any(0)
        self.times = observations.times.to(device)
        self.sweep = Sweep(sensors, unknowns.setting, device)
        self.times = self.sweep.moments(self.times)
        self.readers = sensor_matrix(sensors, grid).to(device)
        logs = [sum(sensor.log_span or (torch.inf,)) / 2 for sensor in sensors]
        self._centres = self.readers.new_tensor(logs).exp().clamp(max=1e300)
        self.channel_gains = ChannelGains(unknowns)
        self._totals = {
            row: self.channel_gains.parts_of(sensor).to(device)
            for row, sensor in enumerate(sensors)
            if sensor.is_total
        }
        # Which gains act on which sample, as matrices [gain, sample].
        sensor, column = samples.sensor.cpu(), samples.column.cpu()
        self._gains: dict[str, Tensor] = {}
        self._backgrounds: list[tuple[Background, Tensor]] = []
        self._plumes: dict[str, Tensor] = {}
        for name, (_, rows) in grouped(sensors).items():
            by_channel = (sensor == torch.tensor([*rows, -1, -1])[:, None]).double()
            by_scan = (column == present[rows].any(0).nonzero()) * by_channel.sum(0)
            if unknowns.setting.physics.has_plumes and f"scan gains {name}" in unknowns.blocks:
                plumes = _plumes(unknowns.setting, rows, samples.times.cpu(), by_channel[:-2])
                self._plumes[f"scan gains {name}"] = torch.cat([0 * by_scan, plumes]).to(device)
                by_scan = torch.cat([by_scan, 0 * plumes])
            for kind, matrix in {"channel gains": by_channel, "scan gains": by_scan}.items():
                if f"{kind} {name}" in unknowns.blocks:
                    self._gains[f"{kind} {name}"] = matrix.to(device)
            if f"background {name}" in unknowns.blocks:
                background = Background(unknowns, name, [sensors[row] for row in rows])
                self._backgrounds.append((background, torch.tensor(rows).to(device)))

    def _times(self, x: Tensor) -> Tensor:
        """[batch, time] or [time]: for how long each sample was really treated."""
        if "scatter" not in self.unknowns.at:
            return self.times
        # The factor levels off at MOST_SCATTER, and has the slope 1 where it is 1.
        power = MOST_SCATTER / (MOST_SCATTER - 1)
        shortfall = (MOST_SCATTER - 1) * (-power * x[:, self.unknowns.at["scatter"]]).exp()
        return self.times * MOST_SCATTER / (1 + shortfall)

    def _linear(self, densities: Tensor, x: Tensor) -> Tensor:
        series = densities @ self.readers
        for row, parts in self._totals.items():
            weights = self.channel_gains.logs(x).expm1() @ parts
            series[..., row, None] += densities @ weights[..., None]
        for background, rows in self._backgrounds:
            series.index_add_(-1, rows, background(densities, x))
        return self.samples.flat(self.sweep.read(series).mT)

    def __call__(self, densities: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """Samples [batch, sample], from `densities` [batch, time, node]."""
        unknowns, samples, linear = self.unknowns, self.samples, self._linear(densities, x)
        for name, matrix in self._plumes.items():
            linear = linear + x[:, unknowns.at[name]] @ matrix
        logged = torch.zeros_like(linear)
        for name, matrix in self._gains.items():
            logged = logged + x[:, unknowns.at[name]] @ matrix
        for name, member in zip(samples.instruments, samples.member.T, strict=True):
            if GAIN + name in unknowns.fitted:
                logged = logged + unknowns.rates(x)[GAIN + name].log() * member
        read = linear * logged.exp() * unknowns.detected(x, self._centres)[..., samples.sensor]
        return samples.responded(read, present)

    def of_run(self, dynamics: Dynamics, run: Integration, present: Tensor) -> Tensor:
        """The samples [batch, sample] that it predicts."""
        return self(dynamics.sampler(self._times(run.x)) @ run.rows, run.x, present)

    def jacobian(self, dynamics: Dynamics, run: Integration, present: Tensor) -> Tensor:
        """[unknown, sample], for a single run."""
        times = self._times(run.x).flatten()
        sampling, at = dynamics.sampler(times), self.unknowns.at
        moved = (sampling @ run.rows).repeat(1 + self.unknowns.count, 1, 1)
        moved[1 : 1 + self.unknowns.moving] += NUDGE * dynamics.tangents(run, sampling)
        if "scatter" in at:
            later = dynamics.sampler(self._times(run.x + NUDGE)[0]) @ run.rows[0]
            moved[1:][at["scatter"]].diagonal(dim1=0, dim2=1).copy_(later.T)
        values = self(moved, nudged(run.x), present)
        return (values[1:] - values[:1]) / NUDGE
