"""Sensors: named linear readings of the density f."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.model.equation import SCALED_LENGTH, Scales
from coagfrag_torch.model.grid import GATHERING_NODES, Grid, LogGrid, cell_quadrature

_SIZE_POWERS = {"value": 0, "slope": -1, "bin": 1, "number": 1, "volume": 2}
_OPEN_WIDTH = 4.5  # in volume: the width that an open class is drawn with, and no more than that
_NAMED = re.compile(r"(f|slope|bin)@([^:\s]+)(?::([^:\s]+))?")


@dataclass(frozen=True)
class Sensor:
    """One reading of f. Build it with `value`, `slope`, `bin`, `number` or `volume`.

    Attributes:
        size: where it reads, or a bin's lower edge; None stands for the model's length L.
        upper: a bin's upper edge; None leaves it open. A total may have both edges too.
        weight: 1 if a bin sums the particles' volume, and 0 if it counts them.
        label: the name of its instrument, where one fit has several of a kind.
        apparatus: the kind of its instrument, if that is not the usual one for its reading.
    """

    name: str
    kind: str
    size: float | None = None
    upper: float | None = None
    weight: int = 0
    label: str | None = None
    apparatus: str | None = None

    def __post_init__(self) -> None:
        require_choice("a sensor's kind", self.kind, _SIZE_POWERS)
        if self.size is not None and not 0 <= self.size < math.inf:
            raise InputError(f"sensor {self.name} reads at {self.size}; give a finite size >= 0.")
        is_open = self.upper is None and (self.kind != "bin" or bool(self.size))
        if not (is_open or (self.size or 0) < (self.upper or 0) < math.inf):
            raise InputError(f"sensor {self.name} has no width; give lower < upper, both finite.")

    @staticmethod
    def value(size: float) -> "Sensor":
        """f(size, t)."""
        return Sensor(f"f@{size:.12g}", "value", float(size))

    @staticmethod
    def slope(size: float) -> "Sensor":
        """f_v(size, t)."""
        return Sensor(f"slope@{size:.12g}", "slope", float(size))

    @staticmethod
    def bin(lower: float, upper: float) -> "Sensor":
        """The number of particles with sizes from `lower` to `upper`."""
        return Sensor(f"bin@{lower:.12g}:{upper:.12g}", "bin", float(lower), float(upper))

    @staticmethod
    def number(lower: float | None = None, upper: float | None = None) -> "Sensor":
        """The number of all particles, or of those with sizes from `lower` to `upper`."""
        return Sensor("total_number", "number", lower, upper)

    @staticmethod
    def volume() -> "Sensor":
        """The volume of all particles."""
        return Sensor("total_volume", "volume")

    @staticmethod
    def named(name: str) -> "Sensor":
        """The sensor whose `name` this is, such as phi_L, f@0.5, bin@0.2:0.4 or total_number."""
        for sensor in (*BOUNDARY, Sensor.number(), Sensor.volume()):
            if sensor.name == name:
                return sensor
        match = _NAMED.fullmatch(str(name))
        try:
            if match and (match[1] == "bin") == bool(match[3]):
                sizes = [float(text) for text in match.groups()[1:] if text]
                return getattr(Sensor, "value" if match[1] == "f" else match[1])(*sizes)
        except InputError:
            raise
        except ValueError:
            pass
        raise InputError(
            f"{name!r} is no sensor; write phi_L, psi_0, psi_L, total_number, total_volume, "
            "f@SIZE, slope@SIZE or bin@LOWER:UPPER."
        )

    @property
    def instrument(self) -> str:
        """Sensors of one instrument share their noise law, their model error and their gain."""
        return self.label or ("bins" if self.kind == "bin" else self.name)

    @property
    def log_span(self) -> tuple[float, float] | None:
        """The sizes at which it reads the distribution, in ln v; None if it reads none."""
        if self.kind == "value" and self.size:
            return math.log(self.size), math.log(self.size)
        if self.kind != "bin":
            return None
        if self.upper is None:
            return math.log(self.size or 1), math.log(_OPEN_WIDTH * (self.size or 1))
        return math.log(self.size or self.upper / _OPEN_WIDTH**2), math.log(self.upper)

    def between(self, lower: float, upper: float | None) -> "Sensor":
        """A bin like this one, with other edges."""
        name = f"bin@{lower:.12g}:{math.inf if upper is None else upper:.12g}"
        name = f"{self.label}:{name}" if self.label else name
        return replace(self, name=name, size=lower, upper=upper)

    @property
    def is_total(self) -> bool:
        return self.kind in ("number", "volume")

    def unit(self, scales: Scales) -> float:
        """The solver's unit of this reading, in the user's."""
        return scales.density * scales.size ** (_SIZE_POWERS[self.kind] + self.weight)

    def at_length(self, length: float) -> "Sensor":
        """With L spelled out, for use where the unit of size is not set by L."""
        return replace(self, size=length) if self.size is None and not self.is_total else self

    def scaled(self, scales: Scales) -> "Sensor":
        size, upper = (x if x is None else x / scales.size for x in (self.size, self.upper))
        return replace(self, size=size, upper=upper)

    def weights(self, grid: Grid) -> Tensor:
        """[node], with reading = f @ weights, for a sensor and a grid in scaled units."""
        sizes = grid.sizes
        if self.is_total or self.kind == "bin":
            return self._integral(grid, int(self.kind == "volume") + self.weight)
        size = SCALED_LENGTH if self.size is None else self.size
        if isinstance(grid, LogGrid) and size < grid.smallest:
            # The first nodes stand for all that is smaller, so a line is drawn from further up.
            near = max(
                min(SCALED_LENGTH, grid.reach) / 1000, float(sizes[: GATHERING_NODES + 1][-1])
            )
            low, high = grid.reader(sizes.new_tensor([near, 2 * near]))
            slope = (high - low) / near
            return slope if self.kind == "slope" else low + (size - near) * slope
        # The nudge makes the stencil central whichever way a node at this size was rounded.
        return grid.reader(sizes.new_tensor([size * (1 + 1e-14)]), int(self.kind == "slope"))[0]

    def _integral(self, grid: Grid, power: int) -> Tensor:
        """Of v^power f over the sensor's sizes."""
        sizes, lower = grid.sizes, self.size or 0.0
        whole = grid.weights * sizes**power
        if not lower and self.upper is None:
            return whole
        upper, gathered = self.upper or max(grid.reach, 2 * lower), torch.zeros_like(whole)
        if isinstance(grid, LogGrid) and not lower and upper > sizes[: GATHERING_NODES + 1][-1]:
            # Those nodes are no samples of a smooth curve, so they are summed as they are.
            lower = float(sizes[GATHERING_NODES])
            gathered[: GATHERING_NODES + 1] = whole[: GATHERING_NODES + 1]
            gathered[GATHERING_NODES] /= 2
        edges = torch.cat([sizes.new_tensor([lower, upper]), sizes]).clamp(lower, upper)
        points, weights = cell_quadrature(edges.unique())
        return gathered + (weights * points**power) @ grid.reader(points)


BOUNDARY = (Sensor("phi_L", "value"), Sensor("psi_0", "slope", 0.0), Sensor("psi_L", "slope"))
"""The three series of Le, Tran and Nguyen: f(L, t), f_v(0, t) and f_v(L, t)."""


def as_sensors(sensors: Sequence[Sensor | str]) -> tuple[Sensor, ...]:
    parsed = tuple(x if isinstance(x, Sensor) else Sensor.named(x) for x in sensors)
    if not parsed or len({sensor.name for sensor in parsed}) < len(parsed):
        raise InputError("give one sensor or more, and each of them once.")
    return parsed


def sensor_matrix(sensors: Sequence[Sensor], grid: Grid) -> Tensor:
    """[node, sensor]."""
    return torch.stack([sensor.weights(grid) for sensor in sensors], dim=1)


def sensor_units(sensors: Sequence[Sensor], scales: Scales) -> Tensor:
    """[sensor, 1], to multiply series [..., sensor, time] with."""
    return torch.tensor([[sensor.unit(scales)] for sensor in sensors], dtype=torch.float64)
