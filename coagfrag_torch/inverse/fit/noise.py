"""The noise law, by maximum likelihood on the residuals.

A sample y has the variance a^2 y^2 + b^2. A bin adds c y, as counts do, and its b and c vary
smoothly with size, as a sizer's efficiency does. Successive samples may be correlated.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.data.observations import CHANNELS
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.fit.samples import Data, Samples
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Refinement

_FITTED_PER_INSTRUMENT = 4.0
_SIZE_KNOTS = 5
_BACKGROUND = 5.0  # a steady background averages down over no number of scans, so it counts more
_MOST_CORRELATION = 0.9  # what lasts longer than some ten samples counts as model error


@dataclass(frozen=True)
class NoiseLaw:
    """`components` [batch, component] of the variance, and `correlation` [batch, instrument]."""

    components: Tensor
    correlation: Tensor


class NoiseModel(nn.Module):
    """The first components are a^2 and b^2 of each instrument in turn."""

    shapes: Tensor
    powers: Tensor
    given: Tensor

    def __init__(self, problem: ScaledProblem, samples: Samples, settings: Refinement) -> None:
        super().__init__()
        self.samples = samples
        shapes, powers, given = [], [], []
        units = {x.instrument: x.unit(problem.scales) for x in problem.observations.sensors}
        for name, member in zip(samples.instruments, samples.member.T, strict=True):
            relative, absolute = (
                _stated(levels, name)
                for levels in (settings.relative_noise, settings.absolute_noise)
            )
            if name == "bins" and absolute > 0:
                raise InputError(
                    "solver.refinement.absolute_noise has no one meaning for bins of different "
                    "widths; leave it out, and it is estimated."
                )
            shapes += [member / samples.repeats] * 2
            powers += [2, 0]
            given += [relative**2, (absolute / units[name]) ** 2]
        if samples.has_bins:
            knots = torch.linspace(0, 1, _SIZE_KNOTS, dtype=torch.float64)[:, None]
            apart = (samples.place - knots).abs() / knots[1]
            hats = (1 - apart).clamp(min=0) * samples.is_bin
            # These overlap, or a bin that the fit happens to follow would be left without noise.
            bells = torch.exp(-2 * apart**2) * samples.is_bin
            # The last one does not average down: it is the roughness of the sizer's response.
            shapes += [
                *(bells / samples.repeats),
                *(hats / samples.repeats),
                samples.is_bin.double(),
            ]
            powers += [1] * _SIZE_KNOTS + [0] * _SIZE_KNOTS + [2]
            given += [torch.nan] * (2 * _SIZE_KNOTS + 1)
        self.register_buffer("shapes", torch.stack(shapes))
        self.register_buffer("powers", torch.tensor(powers))
        self.register_buffer("given", torch.tensor(given, dtype=torch.float64))

    def _parts(self, signal: Tensor) -> Tensor:
        size = signal.abs()
        return torch.stack([torch.ones_like(size), size, size**2], 1)[:, self.powers] * self.shapes

    def variance(self, law: NoiseLaw, data: Data, signal: Tensor) -> Tensor:
        variance = (law.components[:, None] @ self._parts(signal))[:, 0]
        return torch.where(data.stated.isfinite(), data.stated**2, variance)

    def levels(self, law: NoiseLaw) -> Tensor:
        """[batch, instrument, (a, b)]."""
        return law.components[:, : 2 * len(self.samples.instruments)].unflatten(1, (-1, 2)).sqrt()

    def estimate(
        self, data: Data, fitted: Tensor, floor: Tensor, earlier: NoiseLaw | None = None
    ) -> NoiseLaw:
        """`floor` is variance that is there anyway.

        Each update scales a component by the ratio of observed to expected squares where it
        matters. The fixed point of that is the likelihood's maximum.
        """
        samples, residual = self.samples, data.values - fitted
        counted = data.present & ~data.stated.isfinite()
        count = samples.by_instrument(counted).clamp(min=1)
        freedom = torch.maximum(count - _FITTED_PER_INSTRUMENT, count / 2)
        squares = residual.square() * counted * samples.by_sample(count / freedom)
        parts, free = self._parts(fitted), self.given.isnan()
        counted_parts = parts * counted[:, None]
        components = (
            squares @ (self.shapes > 0).T.to(squares) / counted_parts.sum(-1).clamp(min=1e-300) / 2
        )
        if earlier is not None:  # a component that has died out must be able to come back
            components = torch.maximum(earlier.components, 1e-6 * components)
        components = torch.where(free, components, self.given)
        for _ in range(25 if earlier is None else 15):
            precision = 1 / ((components[:, None] @ parts)[:, 0] + floor)
            sums = counted_parts @ torch.stack([squares * precision**2, precision], dim=-1)
            ratio = sums[..., 0] / sums[..., 1].clamp(min=1e-300)
            components = components * torch.where(free, ratio, 1)
        law = NoiseLaw(components, count)
        scaled = residual * (self.variance(law, data, fitted) + floor).rsqrt()
        return NoiseLaw(components, self._correlation(scaled, data.present))

    def _correlation(self, scaled: Tensor, present: Tensor) -> Tensor:
        """From steps over one and two samples, whose mean squares are as 1 to 1 + correlation.

        A smooth misfit hardly enters such steps, so it cannot pass itself off as noise.
        """
        samples, linked = self.samples, self.samples.linked(present)
        both = linked & linked.roll(1, -1)
        one, two = (
            samples.by_instrument((scaled - scaled.roll(k, -1)) ** 2 * both) for k in (1, 2)
        )
        spread = samples.by_instrument(scaled**2 * both).clamp(min=1e-300)
        count = samples.by_instrument(both).clamp(min=1)
        found = two / one.clamp(min=1e-300) - 1
        neighbours = 1 - one / spread / 2
        significant = torch.minimum(found, neighbours) > 3.5 / count.sqrt()
        # The first estimate is the more robust, and the second the more precise.
        agreed = torch.where(neighbours - found < 3 / count.sqrt(), neighbours + 4 / count, found)
        return agreed.clamp(0, _MOST_CORRELATION) * significant

    def whiten(
        self, rows: Tensor, data: Data, variance: Tensor, law: NoiseLaw
    ) -> tuple[Tensor, Tensor]:
        """Rows [batch, row, sample] with white noise of unit size, and the log determinant."""
        rows = rows * (data.present * variance.rsqrt())[:, None]
        carried = self.samples.by_sample(law.correlation) * self.samples.linked(data.present)
        fresh = 1 - carried**2
        if law.correlation.any():
            rows = torch.addcmul(rows, rows.roll(1, -1), -carried[:, None]) * fresh.rsqrt()[:, None]
        return rows, ((variance * fresh).log() * data.present).sum(1)

    def understatement(self, data: Data, fitted: Tensor, variance: Tensor) -> Tensor:
        """The factor [batch, sample] by which a stated variance is clearly too small, else 1.

        Taken at its word, it would turn noise into spikes. The verdict on the fit still uses it.
        """
        samples = self.samples
        squares = samples.by_instrument((data.values - fitted) ** 2 / variance * data.present)
        excess = squares / samples.by_instrument(data.present).clamp(min=1)
        return samples.by_sample(torch.where(excess > 2, excess, 1.0))


def background(samples: Samples, data: Data, predicted: Tensor) -> Tensor:
    """A deviation [batch, sample] for counts that stay at small sizes, where the model has none.

    They would else pass for the remains of a huge early mode.
    """
    if not samples.has_bins:
        return torch.zeros_like(predicted)
    last = samples.times[samples.is_bin].max()
    late = data.present & samples.is_bin & (samples.times >= 0.6 * last)
    both = samples.spread(torch.stack([data.values, predicted]).where(late, torch.nan))
    measured, expected = both.nanmean(-1).nan_to_num(0.0)
    small = expected.cummax(1).values < expected.amax(1, keepdim=True)
    return _BACKGROUND * ((measured - 2 * expected).clamp(min=0) * small)[:, samples.sensor]


def _stated(levels: tuple[float, ...] | None, instrument: str) -> float:
    if levels is not None and instrument in CHANNELS:
        return levels[CHANNELS.index(instrument)]
    return levels[0] if levels is not None and len(set(levels)) == 1 else torch.nan
