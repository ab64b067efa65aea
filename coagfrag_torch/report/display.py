"""How the results of some spectra are shown: in the units and the weighting of their own file."""

import math
from dataclasses import dataclass

from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.units import CUBIC_CENTIMETRES, SECONDS, SIZE_UNITS
from coagfrag_torch.inverse.results.distributions import CUBIC_MICROMETRES

_SIZE_NAMES = {"length": ("length", "L"), "molar mass": ("molar mass", "M")}
_LONG = 3  # a time is given in a larger unit once it has so many of them


def time_unit(span: float) -> str:
    """The unit in which a record this many seconds long is easiest to read."""
    return (
        "h" if span >= _LONG * SECONDS["h"] else "min" if span > _LONG * 2 * SECONDS["min"] else "s"
    )


def duration(seconds: float) -> str:
    """In the unit that is easiest to read."""
    if not math.isfinite(seconds):
        return "never"
    unit = time_unit(abs(seconds))
    return f"{seconds / SECONDS[unit]:.4g} {unit}"


@dataclass(frozen=True)
class Display:
    """The defaults are those of a result without spectra, whose units are the user's own.

    Attributes:
        weight: "number" or "volume".
        size_name, size_unit, size_factor: the last is that unit in nm, or in g/mol.
        amount_name, amount_unit, amount_factor: the last turns a `Spectrum`'s values into them.
        time_unit: of the axes of figures; empty if it is not known.
    """

    weight: str = "number"
    size_name: str = "diameter"
    size_unit: str = ""
    size_factor: float = 1.0
    amount_name: str = "dN/dlogDp"
    amount_unit: str = ""
    amount_factor: float = 1.0
    time_unit: str = ""

    @staticmethod
    def of(spectra: Spectra | None) -> "Display":
        if spectra is None:
            return Display()
        size_unit, air = spectra.units
        unit, factor = f"1/{air}", CUBIC_CENTIMETRES[air]
        if spectra.relative:
            unit, factor = "%", 100.0
        elif spectra.weight == "volume":
            unit, unit_size = spectra.amount_unit or ("um3/cm3", 1 / CUBIC_MICROMETRES)
            factor = 1 / CUBIC_MICROMETRES / unit_size
        size_name, symbol = _SIZE_NAMES.get(spectra.kind, ("Dp", "Dp"))
        letter = "M" if spectra.density else "V" if spectra.weight == "volume" else "N"
        return Display(
            spectra.weight,
            size_name,
            size_unit,
            SIZE_UNITS[size_unit],
            f"d{letter}/dlog{symbol}",
            unit,
            factor,
            time_unit(float(spectra.times[-1]) - min(spectra.zero, 0.0)),
        )

    @property
    def size_label(self) -> str:
        return with_unit(self.size_name, self.size_unit)

    @property
    def amount_label(self) -> str:
        return with_unit(self.amount_name, self.amount_unit)

    def sizes(self, sizes: Tensor) -> Tensor:
        return sizes / self.size_factor

    def amounts(self, values: Tensor) -> Tensor:
        """From the values of a `Spectrum` in this weighting."""
        return values * self.amount_factor

    def scans(self, spectra: Spectra, values: Tensor) -> Tensor:
        """From `values` [..., bin] in the form of `spectra.values`."""
        if self.weight == "volume" and not spectra.relative:
            values = values * spectra.volumes(spectra.edges.prod(1).sqrt()) * CUBIC_MICROMETRES
        return self.amounts(values)

    def times(self, seconds: Tensor) -> Tensor:
        return seconds / SECONDS.get(self.time_unit, 1.0)

    def time_text(self, seconds: float) -> str:
        return duration(seconds) if self.time_unit else f"{seconds:.4g}"


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name
