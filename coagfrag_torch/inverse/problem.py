"""The inverse problem in the solver's units, checked once on the way in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import CHANNELS, LEAST_SAMPLES, Observations
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.equation import Model, Scales

_SHORTEST, _LONGEST, _LATEST_START = 0.02, 1.0, 0.02


@dataclass(frozen=True)
class ScaledProblem:
    """L = 2, T = 0.5 and the largest observation 1.

    Attributes:
        channels: those with enough samples in every replicate, which the Carleman stage uses.
    """

    model: Model
    observations: Observations
    noise: Noise
    scales: Scales
    channels: list[int]

    @staticmethod
    def of(model: Model, observations: Observations, noise: Noise) -> "ScaledProblem":
        silent = observations.peaks == 0
        series = observations.series.masked_fill(silent, torch.nan)
        if silent.all(1).any():
            raise InputError("the observations are all zero or missing; check the data's columns.")
        _check_time_span(model, observations)
        unit = Scales.of(model.length, observations.horizon, 1.0)
        peak = float((observations.peaks[0, :, 0] / series.new_tensor(unit.channels)).max())
        scales = Scales(unit.size, unit.time, peak)
        units = series.new_tensor(scales.channels)[:, None]
        deviations = observations.deviations
        scaled = Observations(
            observations.times / scales.time,
            series / units,
            None if deviations is None else deviations / units,
        )
        return ScaledProblem(model.scaled(scales), scaled, noise, scales, _usable_channels(scaled))

    @property
    def count(self) -> int:
        return self.noise.realizations * len(self.observations.series)

    @property
    def present(self) -> Tensor:
        return self.observations.series.isfinite()

    def series(self, start: int, stop: int) -> Tensor:
        return self.noise.draw(self.observations, start, stop)

    def deviations(self, start: int, stop: int) -> Tensor | None:
        """Stated standard deviations; with noise added on top of the data they no longer hold."""
        stated = self.observations.deviations
        if stated is None or self.noise.level or self.noise.additive:
            return None
        return stated[torch.arange(start, stop) % len(stated)]


def _usable_channels(observations: Observations) -> list[int]:
    patterns = observations.series.isfinite().unique(dim=0)
    fewest = [min(len(observations.times[p[c]].unique()) for p in patterns) for c in range(3)]
    channels = [c for c in range(3) if fewest[c] >= LEAST_SAMPLES]
    if not channels:
        raise InputError(
            f"too few samples: {max(fewest)} distinct times in the best channel; at least "
            f"{LEAST_SAMPLES} are needed, and 90 for full resolution."
        )
    for c in sorted({0, 1, 2} - set(channels)):
        state = f"has only {fewest[c]} samples" if fewest[c] else "is missing or all zero"
        notify(
            f"{CHANNELS[c]} {state}, so the Carleman stage goes without it and is unreliable. "
            "Trust only solver=refined, whose band widens to match."
        )
    return channels


def _check_time_span(model: Model, observations: Observations) -> None:
    if model.diffusion == 0:
        raise InputError("model.diffusion is 0, but the reconstruction rests on it; give D > 0.")
    span = model.diffusion_number(observations.horizon)
    times = observations.times
    start = model.diffusion_number(float(times[times > 0][0]))
    crossing = model.length**2 / model.diffusion
    numbers = f"D T / L^2 = {span:.3g} (T = {observations.horizon:.4g}, L^2 / D = {crossing:.4g})"
    if not 1e-5 <= span <= 1e4:
        raise InputError(
            f"{numbers}, where about 0.1 is needed to see f0; give t, model.length and "
            "model.diffusion in one system of units."
        )
    if span < _SHORTEST:
        notify(
            f"The record is too short for diffusion to cross L: {numbers}. Sizes far from 0 and "
            f"from L are barely seen; measure until about t = {0.1 * crossing:.3g}."
        )
    if span > _LONGEST:
        notify(
            f"The record is long: {numbers}. Only samples before t = {0.2 * crossing:.3g} say much "
            "about f0, and the Carleman stage resolves them poorly; drop the later ones."
        )
    if start > _LATEST_START:
        notify(
            f"The first sample is late: D t / L^2 = {start:.3g}, and diffusion has erased the "
            f"detail of f0. Start measuring before t = {0.002 * crossing:.3g}."
        )
