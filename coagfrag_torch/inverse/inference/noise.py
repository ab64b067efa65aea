"""The noise law, by maximum likelihood on the residuals."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.data.observations import CHANNELS, Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.inference.samples import Data, Samples
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.model.equation import Scales

_FITTED_PER_INSTRUMENT = 4.0  # degrees of freedom that f0 takes from each, unless a fit says more
_MOST_CORRELATION = 0.9  # what lasts longer than some ten samples counts as model error
_FIRST_UPDATES, _LATER_UPDATES = 25, 15
_UNDERSTATED = 2.0  # a chi-square a sample above this shows that a stated noise is too small


@dataclass(frozen=True)
class NoiseLaw:
    """`components` [batch, component] of the variance, and `correlation` [batch, instrument]."""

    components: Tensor
    correlation: Tensor


class NoiseModel(nn.Module):
    """A sample y has the variance sum_k c_k profile_k |y|^power_k, with unknown components c_k.

    Each instrument lists its own parts (`NoisePart`). All have a^2 y^2 + b^2, a relative noise a
    and an absolute noise b. Successive samples of a sensor may be correlated.
    """

    shapes: Tensor
    bases: Tensor
    given: Tensor
    least: Tensor
    usual: Tensor
    lasting: Tensor

    def __init__(
        self,
        observations: Observations,
        samples: Samples,
        settings: Refinement,
        scales: Scales | None = None,
    ) -> None:
        """`scales` are the units of the `observations`, if those are not the user's."""
        super().__init__()
        self.samples = samples
        shapes: list[Tensor] = []
        bases, given, least, usual, lasting = [], [], [], [], []
        units = {x.instrument: x.unit(scales) if scales else 1.0 for x in observations.sensors}
        members, repeats = samples.member.T.cpu(), samples.repeats.cpu()
        for name, kind, member in zip(samples.instruments, samples.kinds, members, strict=True):
            relative = _stated(settings.relative_noise, name)
            absolute = _stated(settings.absolute_noise, name) / units[name]
            if kind.has_channels and absolute > 0:
                raise InputError(
                    "solver.refinement.absolute_noise is ambiguous for bins of different "
                    "widths; leave it out, and it is estimated."
                )
            parts = kind.noise_parts(samples.place.cpu())
            usual += [len(shapes), len(shapes) + 1]
            given += [relative**2, absolute**2, *[torch.nan] * (len(parts) - 2)]
            for part in parts:
                shapes.append(member * part.profile / (repeats if part.averages else 1))
                bases.append(3 if part.of_peak else part.power)
                least.append(part.least**2 if settings.model_error else 0.0)
                lasting.append(not part.averages)
        self.register_buffer("shapes", torch.stack(shapes))
        self.register_buffer("bases", torch.tensor(bases))
        self.register_buffer("given", torch.tensor(given, dtype=torch.float64))
        self.register_buffer("least", torch.tensor(least, dtype=torch.float64))
        self.register_buffer("usual", torch.tensor(usual))
        self.register_buffer("lasting", torch.tensor(lasting))

    def _parts(self, data: Data, signal: Tensor) -> Tensor:
        """[batch, component, sample]: the variance for a component of 1."""
        size, peaks = torch.broadcast_tensors(signal.abs(), data.scales)
        bases = torch.stack([torch.ones_like(size), size, size**2, peaks**2], dim=1)
        return bases.index_select(1, self.bases) * self.shapes

    def variance(self, law: NoiseLaw, data: Data, signal: Tensor) -> Tensor:
        """[batch, sample], where the true values are `signal`. A stated deviation comes first."""
        variance = (law.components[:, None] @ self._parts(data, signal))[:, 0]
        return torch.where(data.stated.isfinite(), data.stated**2, variance)

    def lasting_levels(self, law: NoiseLaw) -> Tensor:
        """[batch, 2]: the noise that averaging leaves, over a sample and over its scan's peak."""
        lasting = law.components * self.lasting
        return torch.stack(
            [(lasting * (self.bases == base)).amax(1) for base in (2, 3)], dim=1
        ).sqrt()

    def levels(self, law: NoiseLaw) -> Tensor:
        """[batch, instrument, (a, b)]."""
        return law.components[:, self.usual].unflatten(1, (-1, 2)).sqrt()

    def estimate(
        self,
        data: Data,
        fitted: Tensor,
        floor: Tensor,
        earlier: NoiseLaw | None = None,
        fitted_share: float = 0.0,
    ) -> NoiseLaw:
        """`floor` is variance that is there anyway, and `fitted_share` the share of the samples'
        degrees of freedom that the fit has taken.

        Each update scales a component by the ratio of observed to expected squares where it
        matters. The fixed point of that is the likelihood's maximum.
        """
        samples, residual = self.samples, data.values - fitted
        counted = data.present & ~data.stated.isfinite()
        count = samples.by_instrument(counted).clamp(min=1)
        freedom = torch.maximum(
            count - (fitted_share * count).clamp(min=_FITTED_PER_INSTRUMENT), count / 2
        )
        squares = residual.square() * counted * samples.by_sample(count / freedom)
        parts, free = self._parts(data, fitted), self.given.isnan()
        counted_parts = parts * counted[:, None]
        components = (
            squares @ (self.shapes > 0).T.to(squares) / counted_parts.sum(-1).clamp(min=1e-300) / 2
        )
        if earlier is not None:  # a component that has died out must be able to come back
            components = torch.maximum(earlier.components, 1e-6 * components)
        components = torch.where(free, components, self.given)
        for _ in range(_FIRST_UPDATES if earlier is None else _LATER_UPDATES):
            precision = 1 / ((components[:, None] @ parts)[:, 0] + floor)
            sums = counted_parts @ torch.stack([squares * precision**2, precision], dim=-1)
            ratio = sums[..., 0] / sums[..., 1].clamp(min=1e-300)
            components = (components * torch.where(free, ratio, 1)).maximum(self.least)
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
        by_steps = two / one.clamp(min=1e-300) - 1
        neighbours = 1 - one / spread / 2
        significant = torch.minimum(by_steps, neighbours) > 3.5 / count.sqrt()
        # The first estimate is the more robust, and the second the more precise.
        agreed = torch.where(
            neighbours - by_steps < 3 / count.sqrt(), neighbours + 4 / count, by_steps
        )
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

    def outlying(self, data: Data, fitted: Tensor, variance: Tensor, tails: float) -> Tensor:
        """The factor [batch, sample] on the variance, if each scan's misfit follows Student's t.

        `tails` is its degrees of freedom. No scan is trusted more than the `variance` says.
        """
        squares = self.samples.spread((data.values - fitted) ** 2 / variance * data.present, 0.0)
        counts = self.samples.spread(data.present.to(squares), 0.0)
        factors = (tails + squares.sum(-2)) / (tails + counts.sum(-2))
        return factors.clamp(min=1.0)[:, self.samples.column]

    def understatement(self, data: Data, fitted: Tensor, variance: Tensor) -> Tensor:
        """The factor [batch, sample] by which a stated variance is clearly too small, else 1.

        Taken at its word, it would turn noise into spikes. The verdict on the fit still uses it.
        """
        samples = self.samples
        squares = samples.by_instrument((data.values - fitted) ** 2 / variance * data.present)
        excess = squares / samples.by_instrument(data.present).clamp(min=1)
        return samples.by_sample(torch.where(excess > _UNDERSTATED, excess, 1.0))


def _stated(levels: tuple[float, ...] | None, instrument: str) -> float:
    if levels is not None and instrument in CHANNELS:
        return levels[CHANNELS.index(instrument)]
    return levels[0] if levels is not None and len(set(levels)) == 1 else torch.nan
