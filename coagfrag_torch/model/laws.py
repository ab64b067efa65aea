"""Physical laws of particles in air. Diameters are in nm, pressures in kPa, densities in g/cm^3.

The forms are those of Seinfeld and Pandis, Atmospheric Chemistry and Physics, chapters 9 and 13.
The slip correction, and the free path and viscosity of air that go with it, are those of Kim,
Mulholland, Kukuck and Pui (2005). TSI's sizers state the same air in their exports.
"""

import math

import torch
from torch import Tensor

BOLTZMANN = 1.380649e-23
_TEMPERATURE, _PRESSURE, _SUTHERLAND = 296.15, 101.3, 110.4
_VISCOSITY, _FREE_PATH = 1.83245e-5, 67.3

Slip = tuple[float, float, float]
KIM: Slip = (1.165, 0.483, 0.997)


def sphere_volume(diameter: Tensor) -> Tensor:
    return math.pi / 6 * diameter**3


def sphere_diameter(volume: Tensor) -> Tensor:
    return (6 / math.pi * volume) ** (1 / 3)


def lognormal(x: Tensor, median: Tensor, gsd: Tensor) -> Tensor:
    """The density in x of one particle in all, with geometric standard deviation `gsd`."""
    width, x = gsd.log(), x.clamp(min=1e-300)
    return torch.exp(-(((x / median).log() / width) ** 2) / 2) / (x * width * math.sqrt(math.tau))


def viscosity(temperature: Tensor) -> Tensor:
    """Of air, in Pa s, by Sutherland's law."""
    warming = (_TEMPERATURE + _SUTHERLAND) / (temperature + _SUTHERLAND)
    return _VISCOSITY * warming * (temperature / _TEMPERATURE) ** 1.5


def slip(diameter: Tensor, temperature: Tensor, pressure: Tensor, law: Slip = KIM) -> Tensor:
    """Cunningham's correction, 1 + Kn (a + b e^(-c / Kn)), with Kn = 2 free path / d."""
    warming = (1 + _SUTHERLAND / _TEMPERATURE) / (1 + _SUTHERLAND / temperature)
    free_path = _FREE_PATH * _PRESSURE / pressure * temperature / _TEMPERATURE * warming
    knudsen = 2 * free_path / diameter
    return 1 + knudsen * (law[0] + law[1] * torch.exp(-law[2] / knudsen))


def diffusivity(diameter: Tensor, temperature: Tensor, pressure: Tensor, law: Slip = KIM) -> Tensor:
    """Of a particle in air, in m^2/s, by the Stokes-Einstein relation."""
    drag = 3 * math.pi * viscosity(temperature) * 1e-9 * diameter
    return BOLTZMANN * temperature * slip(diameter, temperature, pressure, law) / drag


def fuchs(
    first: Tensor,
    second: Tensor,
    temperature: Tensor,
    pressure: Tensor,
    density: Tensor,
    law: Slip = KIM,
) -> Tensor:
    """Fuchs's Brownian kernel for two diameters, in cm^3/s.

    K = 2 pi D d / (d / (d + 2 g) + 8 D / (c d)). Here d and D are the sums of the diameters and
    of the diffusivities. The thermal speeds c and the jump distances g add in squares.
    """

    def particle(diameter: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        d, mobility = 1e-9 * diameter, diffusivity(diameter, temperature, pressure, law)
        speed = (8 * BOLTZMANN * temperature / (math.pi * 1e3 * density * sphere_volume(d))).sqrt()
        path = 8 * mobility / (math.pi * speed)
        jump = ((d + path) ** 3 - (d**2 + path**2) ** 1.5) / (3 * d * path) - d
        return d, mobility, speed**2, jump**2

    d, mobility, speed, jump = (
        one + other for one, other in zip(particle(first), particle(second), strict=True)
    )
    resistance = d / (d + 2 * jump.sqrt()) + 8 * mobility / (speed.sqrt() * d)
    return 2e6 * math.pi * mobility * d / resistance
