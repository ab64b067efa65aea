"""Where the fit of a trajectory begins."""

import math

import torch
from torch import Tensor

from coagfrag_torch.inverse.inference.descent import Quadratic, damped_step, objective_of
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.trajectory.readings import Readings
from coagfrag_torch.inverse.trajectory.unknowns import jacobian_of

_STEPS, _TRIES, _SETTLED = 12, 8, 0.3
_MOST_LOST_BEFORE = 3.0  # e-foldings by which the first guess is raised for a late first scan


def _first_guess(readings: Readings, data: Data, deviations: Tensor) -> Tensor:
    """f0 is fitted to each instrument's first reading, as if nothing had happened before."""
    unknowns, samples, setting = readings.unknowns, readings.samples, readings.unknowns.setting
    times = samples.times.where(data.present[0], torch.inf)[:, None]
    firsts = samples.by_sample(times.where(samples.member > 0, torch.inf).amin(0).nan_to_num())
    weights = (times[:, 0] == firsts) / deviations
    spreads = unknowns.spreads(unknowns.first_amplitudes())
    shaping, modes = slice(0, unknowns.driving.start), unknowns.at["modes f0"]
    x = torch.zeros_like(spreads)[None]
    x[0, unknowns.rate_places()] = x.new_tensor([rate.start for rate in setting.rates])
    for item in setting.physics.fields:
        if item.start:
            x[0, unknowns.at[f"field {item.name}"]] = x.new_tensor(item.start)
    if setting.message:  # other runs know the rates better than their priors do
        precision, shift = setting.message.precision.to(x), setting.message.shift.to(x)
        x[0, unknowns.rate_places()] = torch.linalg.solve(
            precision + torch.eye(len(shift)).to(x),
            shift + x[0, unknowns.rate_places()] * (shift == 0),
        )

    def residual(x: Tensor) -> Tensor:
        densities = unknowns.initial_density(x)[:, None].expand(-1, len(readings.times), -1)
        return (readings(densities, x, data.present) - data.values) * weights

    def whole(z: Tensor) -> Tensor:
        return torch.cat([z * spreads[shaping], x[:, shaping.stop :].expand(len(z), -1)], dim=1)

    if not (setting.summary.is_relative or setting.summary.emissions):
        # The priors may come from another replicate.
        read = (residual(x) + data.values * weights).sum() / (data.values * weights).sum()
        x[0, modes] = unknowns.shapes["f0"].scaled_by(
            1 / float(read.nan_to_num(1.0).clamp(1e-9, 1e9))
        )
    z, damping = x[:, shaping] / spreads[shaping], x.new_ones(1)
    for _ in range(_STEPS):
        jacobian = jacobian_of(residual, whole(z), shaping) * spreads[shaping, None]
        here = Quadratic.of(z, residual(whole(z)), jacobian[None])
        step = damped_step(here, damping, lambda z: objective_of(z, residual(whole(z))), _TRIES, 1)
        z, damping = step.z, step.damping
        if step.gained < _SETTLED:
            break
    x, summary = whole(z), setting.summary
    if not (summary.is_relative or summary.emissions):
        lost = min(summary.decay_rate * (summary.start - setting.start), _MOST_LOST_BEFORE)
        x[0, modes] += unknowns.shapes["f0"].scaled_by(math.exp(lost))
    return x


def starts(readings: Readings, data: Data, deviations: Tensor) -> list[Tensor]:
    """The first guess, and the further ones of the process. Samples are trusted to `deviations`."""
    unknowns, points = readings.unknowns, [_first_guess(readings, data, deviations)]
    for changes in unknowns.setting.physics.starts:
        x = points[0].clone()
        for name, z in changes.items():
            x[0, unknowns.places_read(name)] = z
        if not any(torch.equal(x, other) for other in points):
            points.append(x)
    return points
