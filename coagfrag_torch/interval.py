"""An estimate with its 90 % interval."""

import math
from typing import NamedTuple


class Interval(NamedTuple):
    """An estimate with its 90 % interval; the ends are None where there is none."""

    value: float
    lower: float | None
    upper: float | None

    def times(self, factor: float) -> "Interval":
        """In another unit."""
        return Interval(self.value * factor, *(end and end * factor for end in self[1:]))

    @property
    def ends(self) -> tuple[float, float]:
        """The lower and the upper end, with the value in place of one that is missing."""
        lower, upper = (self.value if end is None else end for end in self[1:])
        return lower, upper

    @property
    def reach(self) -> float:
        """Half of its width."""
        lower, upper = self.ends
        return (upper - lower) / 2

    def widened(self, share: float) -> "Interval":
        """With a further, independent error whose interval reaches this `share` of the value."""
        if not share:
            return self
        down, up = (math.hypot(end - self.value, share * self.value) for end in self.ends)
        return Interval(self.value, self.value - down, self.value + up)

    @staticmethod
    def around(value: float, reach: float) -> "Interval":
        return Interval(float(value), float(value - reach), float(value + reach))
