"""Rates and their priors. Each is a function of one number z, whose prior is standard normal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.priors import CommonPriors

Priors = Mapping[str, float | Sequence[float]]
"""By name, bounds (lower, upper) or a spread: the standard deviation of the rate's logarithm, or
of the value itself for an exponent, a drift or a growth rate."""

GAIN = "gain_"
_INSIDE = 0.9  # a guess on a bound starts this far from the middle, where z is still finite


@dataclass(frozen=True)
class Rate:
    """centre + width z if `linear`, else centre e^(width z).

    Attributes:
        bounded: erf(z / sqrt 2) takes the place of z, so the prior is flat between two ends.
        start: z of the first guess.
        limits: the physical range. A prior that reaches past it is cut off there.
        unit: of the value, for reports.
        note: what a reader must know of the value, such as the size that it refers to.
        may_vanish: the evidence may narrow the prior, down to a rate that is absent.
        one_sided: z is never negative, so the rate may be exactly `centre`, and no less.
        shared: whether the runs of one apparatus have it in common.
        plausible: a value above this casts doubt on the units.
        tied: pairs of an exponent's name and a logarithm. The rate is `value` times e to their
            products, so that z and its prior mean the same whatever size it is said to refer to.
        fades: a value and a power. From that value on, its effect is slight, and fades away as
            that power of it. A roll-over size far above the feed is such a rate.
    """

    name: str
    centre: float
    width: float
    linear: bool = False
    bounded: bool = False
    start: float = 0.0
    limits: tuple[float, float] | None = None
    unit: str = ""
    may_vanish: bool = False
    note: str = ""
    one_sided: bool = False
    shared: bool = True
    plausible: float | None = None
    tied: tuple[tuple[str, float], ...] = ()
    fades: tuple[float, float] | None = None

    def value(self, z: Tensor) -> Tensor:
        """The rate at these z."""
        if self.one_sided:
            z = z.clamp(min=0)
        elif self.bounded:
            z = torch.erf(z / math.sqrt(2))
        elif self.limits:
            low, high = (_normal_share(self._z_of(end)) for end in self.limits)
            z = torch.special.ndtri(low + (high - low) * torch.special.ndtr(z.clamp(-7, 7)))
        value = (
            self.centre + self.width * z if self.linear else self.centre * (self.width * z).exp()
        )
        return value.clamp(*self.limits) if self.limits else value

    def _z_of(self, value: float) -> float:
        if self.linear:
            return (value - self.centre) / self.width
        return math.log(value / self.centre) / self.width if value > 0 else -math.inf

    @property
    def guess(self) -> float:
        return float(self.value(torch.tensor(self.start, dtype=torch.float64)))

    def holding(self, held: Mapping[str, float]) -> "Rate":
        """With its ties to exponents that are `held` taken into its centre."""
        factor = math.exp(sum(held[name] * x for name, x in self.tied if name in held))
        tied = tuple((name, x) for name, x in self.tied if name not in held)
        return replace(self, centre=factor * self.centre, tied=tied)

    def curvature(self, z: Tensor) -> Tensor:
        """The curvature that Gauss-Newton would miss where the data push against the prior."""
        if self.bounded:
            return z**2
        return torch.zeros_like(z) if self.linear else (-self.width * z).clamp(min=0)

    def between(self, lower: float, upper: float, guess: float) -> "Rate":
        """This rate with a flat prior between two bounds, starting at `guess`."""
        linear = self.linear or lower <= 0
        low, high = (lower, upper) if linear else (math.log(lower), math.log(upper))
        middle, half = (low + high) / 2, (high - low) / 2
        guess = min(max(guess, lower), upper)
        place = ((guess if linear else math.log(guess)) - middle) / half
        start = math.sqrt(2) * float(torch.erfinv(torch.tensor(_INSIDE * place)))
        centre = middle if linear else math.exp(middle)
        return replace(self, centre=centre, width=half, linear=linear, bounded=True, start=start)

    def with_prior(self, prior: object) -> "Rate":
        """This rate under a user's prior, as in `Priors`. Its physical range still holds."""
        if self.one_sided:  # a user's spread is that of the logarithm, about the first guess
            plain = replace(self, centre=self.guess, start=0.0, linear=False, one_sided=False)
            return plain.with_prior(prior)
        lasting = replace(self, may_vanish=False)
        if isinstance(prior, list | tuple) and len(prior) == 2 and _ordered(*prior):
            low, high = self.limits or (-math.inf, math.inf)
            if prior[0] < low or prior[1] > high:
                raise InputError(
                    f"priors.{self.name} is {list(prior)}; give bounds within {low:g} to {high:g}."
                )
            return replace(lasting, tied=()).between(prior[0], prior[1], self.guess)
        if isinstance(prior, int | float) and _ordered(0, prior):
            centre = self.guess if self.bounded else self.centre
            return replace(lasting, centre=centre, width=prior, bounded=False, start=0.0)
        raise InputError(
            f"priors.{self.name} is {prior!r}; give a spread > 0, or bounds [lower,upper]."
        )


def untied(rates: Sequence[Rate], z: Tensor) -> tuple[Tensor, Tensor]:
    """The z [batch, rate] at which `Rate.value` gives each whole rate, and their Jacobian."""
    places = {rate.name: place for place, rate in enumerate(rates)}
    shown, jacobian = z.clone(), torch.diag_embed(torch.ones_like(z))
    for place, rate in enumerate(rates):
        for name, logarithm in rate.tied:
            if (other := places.get(name)) is not None:
                below, at, above = (rates[other].value(z[:, other] + x) for x in (-1e-4, 0, 1e-4))
                shown[:, place] += logarithm / rate.width * at
                jacobian[:, place, other] = logarithm / rate.width * (above - below) / 2e-4
    return shown, jacobian


def gain_of(instrument: str) -> Rate:
    """A factor on all that this instrument reads."""
    return Rate(GAIN + instrument, 1.0, CommonPriors.spread_of_a_gain, shared=False)


def _normal_share(z: float) -> float:
    return (1 + math.erf(z / math.sqrt(2))) / 2


def _ordered(low: object, high: object) -> bool:
    numbers = is_plain_number(low) and is_plain_number(high)
    return numbers and -math.inf < low < high < math.inf  # type: ignore[operator]


def choose_rates(
    offered: Mapping[str, Rate], names: Sequence[str], priors: Priors
) -> tuple[Rate, ...]:
    """The `offered` rates with these `names`, each under its entry in `priors` if it has one."""
    if isinstance(names, str):
        raise InputError(f"unknown is {names!r}; give a list of names, such as [{names}].")
    for name in priors.keys() - set(names):
        raise InputError(f"priors.{name} is given, but {name} is not fitted; add it to unknown.")
    rates = []
    for name in dict.fromkeys(names):
        if name not in offered:
            raise InputError(
                f"unknown names {name!r}, but it is no rate, or no formula uses it; choose among: "
                f"{', '.join(offered)}."
            )
        rate = offered[name] if priors.get(name) is None else offered[name].with_prior(priors[name])
        if not (rate.centre or rate.linear):
            raise InputError(
                f"{name} is 0, which says nothing of its size; give a rough first guess, or "
                f"bounds as in +priors.{name}=[0,10]."
            )
        rates.append(rate)
    return tuple(rates)
