"""The unknown rates. Each is a function of one number z, whose prior is standard normal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.equation import COEFFICIENTS, Model, Scales
from coagfrag_torch.processes.chamber import FRACTAL_DIMENSIONS, RATES

Priors = Mapping[str, float | Sequence[float]]
"""By name, bounds (lower, upper) or a spread: the standard deviation of the rate's logarithm, or
of the value itself for an exponent, a drift or a growth rate."""

GAIN = "gain_"
# A guess that is a factor 3 off lies well within one spread; an exponent is rarely a whole 1 off.
_SPREAD, _EXPONENT_SPREAD, _GAIN_SPREAD = 1.5, 0.7, 0.3


@dataclass(frozen=True)
class Rate:
    """centre + width z if `linear`, else centre e^(width z).

    With `bounded`, erf(z / sqrt 2) takes the place of z: the prior is flat between two ends.
    """

    name: str
    centre: float
    width: float
    linear: bool = False
    bounded: bool = False
    start: float = 0.0

    def value(self, z: Tensor) -> Tensor:
        x = self.width * (torch.erf(z / math.sqrt(2)) if self.bounded else z)
        return self.centre + x if self.linear else self.centre * x.exp()

    def bend(self, z: Tensor) -> Tensor:
        """The curvature that Gauss-Newton would miss where the data push against the prior."""
        if self.bounded:
            return z**2
        return torch.zeros_like(z) if self.linear else (-self.width * z).clamp(min=0)

    @staticmethod
    def between(name: str, lower: float, upper: float, guess: float, linear: bool) -> "Rate":
        linear = linear or lower <= 0
        low, high = (lower, upper) if linear else (math.log(lower), math.log(upper))
        middle, half = (low + high) / 2, (high - low) / 2
        guess = min(max(guess, lower), upper)
        place = ((guess if linear else math.log(guess)) - middle) / half
        start = math.sqrt(2) * float(torch.erfinv(torch.tensor(0.9 * place)))
        return Rate(name, middle if linear else math.exp(middle), half, linear, True, start)


def _names_in(model: Model, instruments: Sequence[str]) -> list[str]:
    used = {name for formula in model.formulas for name in formula.names}
    parameters = [name for name in model.parameters if name in used]
    gains = [GAIN + instrument for instrument in instruments]
    return list(dict.fromkeys([*parameters, *COEFFICIENTS, "fractal_dimension", *gains]))


def _default(name: str, model: Model, scales: Scales) -> Rate:
    if name.startswith(GAIN) and name not in model.parameters:
        return Rate(name, 1.0, _GAIN_SPREAD)
    guess, setting = model.value_of(name), name not in model.parameters
    if name == "fractal_dimension" and setting:
        low, high = FRACTAL_DIMENSIONS
        return Rate.between(name, min(low, max(1.0, guess - 0.5)), high, guess, linear=True)
    if name in RATES and "temperature" in model.parameters:
        return Rate(name, guess or RATES[name][0], RATES[name][1])
    if not setting and any(name in formula.exponents for formula in model.formulas):
        timed = any(name in x.exponents and "t" in x.exponents for x in model.formulas)
        if not timed:
            return Rate(name, guess, max(_EXPONENT_SPREAD, abs(guess) / 2), linear=True)
    if setting and COEFFICIENTS[name].signed and is_plain_number(getattr(model, name)):
        return Rate(name, guess, max(_SPREAD * abs(guess), scales.size / scales.time), linear=True)
    if name == "sink" and setting and not guess:
        return Rate(name, 1 / scales.time, 2 * _SPREAD)
    return Rate(name, guess, _SPREAD)


def unknown_rates(
    names: Sequence[str], priors: Priors, model: Model, scales: Scales, instruments: Sequence[str]
) -> tuple[Rate, ...]:
    """The model's values are the first guesses, and the centres of the priors."""
    if isinstance(names, str):
        raise InputError(f"unknown is {names!r}; give a list of names, such as [{names}].")
    known = _names_in(model, instruments)
    for name in priors.keys() - set(names):
        raise InputError(f"priors.{name} is given, but {name} is not fitted; add it to unknown.")
    rates = []
    for name in dict.fromkeys(names):
        if name not in known:
            fault = "no formula uses it" if name in model.parameters else "it is no rate"
            raise InputError(
                f"unknown names {name!r}, but {fault}; choose among: {', '.join(known)}."
            )
        rate, prior = _default(name, model, scales), priors.get(name)
        if isinstance(prior, list | tuple) and len(prior) == 2 and _ordered(*prior):
            guess = float(rate.value(torch.tensor(rate.start, dtype=torch.float64)))
            rate = Rate.between(name, prior[0], prior[1], guess, rate.linear)
        elif isinstance(prior, int | float) and _ordered(0, prior):
            centre = model.value_of(name) if rate.bounded else rate.centre
            rate = Rate(name, centre, prior, rate.linear)
        elif prior is not None:
            raise InputError(
                f"priors.{name} is {prior!r}; give a spread > 0, or bounds [lower,upper]."
            )
        if not (rate.centre or rate.linear):
            raise InputError(
                f"{name} is 0, which says nothing of its size; give a rough first guess, or "
                f"bounds as in +priors.{name}=[0,10]."
            )
        rates.append(rate)
    return tuple(rates)


def _ordered(low: object, high: object) -> bool:
    numbers = is_plain_number(low) and is_plain_number(high)
    return numbers and -math.inf < low < high < math.inf  # type: ignore[operator]


def releasable_rates(model: Model, scales: Scales, fitted: Sequence[str]) -> tuple[Rate, ...]:
    """The rates that are held now, and that a user could hand to the fit."""
    conditions = ("temperature", "pressure", "density")
    names = [x for x in _names_in(model, ()) if x in model.parameters and x not in conditions]
    for name, coefficient in model.coefficients.items():
        named: set[str] = getattr(coefficient.function, "names", set()) & model.parameters.keys()
        if not named and (name == "sink" or not coefficient.is_zero):
            names.append(name)
    if "temperature" in model.parameters:
        names.append("fractal_dimension")
    rates = [_default(name, model, scales) for name in names if name not in fitted]
    return tuple(rate for rate in rates if rate.centre or rate.linear)
