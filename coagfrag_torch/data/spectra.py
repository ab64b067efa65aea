"""A sizer's scans, and the part of them that a fit is given."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations, as_numbers
from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.model import laws
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.readers.clocks import Clock, Moment
from coagfrag_torch.readers.units import NANOMETRES


def bin_edges(diameters: Tensor) -> Tensor:
    """[bin, 2], halfway in log d to each neighbour. Rounded centres of even bins are evened."""
    logs, steps = diameters.log(), torch.arange(len(diameters)) - (len(diameters) - 1) / 2
    steps = steps.double()
    even = logs.mean() + steps * (logs @ steps) / (steps @ steps)
    if (logs - even).abs().max() < min(0.2 * float(even[1] - even[0]), 0.02):
        logs = even
    padded = torch.cat([2 * logs[:1] - logs[1], logs, 2 * logs[-1:] - logs[-2]])
    return ((padded[1:] + padded[:-1]) / 2).exp().unfold(0, 2, 1).clone()


@dataclass(frozen=True, eq=False)
class Totals:
    """Total counts. `times` are in s: on the scans' clock, unless their own `clock` is dated."""

    times: Tensor
    values: Tensor
    clock: Clock = field(default_factory=Clock)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Size distributions in time.

    Attributes:
        times: [scan], in s from the first scan of the file.
        diameters: [bin], in nm.
        values: [scan, bin], dN/dlog10Dp per cm^3, with NaN in gaps.
        edges: [bin, 2], in nm; by default halfway between the diameters.
        clock: its `start` is the date and time of the first scan, if the file has dates.
        origin: the moment whose distribution is wanted; by default the first scan that is used.
        kind: of the diameters, "mobility" or "aerodynamic".
        temperature, pressure: in K and kPa, if the file states them.
        flags: what the instrument held against a scan, by the scan's time.
        open_bins: how many of the first bins also count all that is smaller. No fit uses them.
        units: the file's own, for the diameter and the volume of air. Results are written in them.
        totals: total counts per cm^3 from another instrument, on the same clock as `times`.
        offset: the time of the first scan on the file's own clock, in s.
    """

    times: Tensor
    diameters: Tensor
    values: Tensor
    edges: Tensor = None  # type: ignore[assignment]
    clock: Clock = field(default_factory=Clock)
    origin: float | None = 0.0
    kind: str = "mobility"
    temperature: float | None = None
    pressure: float | None = None
    flags: Mapping[float, str] = field(default_factory=dict)
    open_bins: int = 0
    units: tuple[str, str] = ("nm", "cm3")
    totals: Totals | None = None
    offset: float = 0.0

    def __post_init__(self) -> None:
        for name in ("times", "diameters", "values"):
            object.__setattr__(self, name, as_numbers(name, getattr(self, name)))
        times, diameters = self.times, self.diameters
        if self.values.shape != (*times.shape, *diameters.shape) or self.values.ndim != 2:
            raise InputError("values must be [scan, bin], with one time and one diameter for each.")
        if not (len(times) and times.isfinite().all() and (times.diff() >= 0).all()):
            raise InputError("the scans' times must be finite, and in order.")
        if len(diameters) < 2 or not (diameters[0] > 0 and (diameters.diff() > 0).all()):
            raise InputError("spectra need two or more diameters, positive and increasing.")
        if self.values.isinf().any():
            raise InputError("the spectra hold an infinite value; put NaN in its place.")
        require_choice("the kind of diameter", self.kind, ("mobility", "aerodynamic"))
        if self.edges is None:
            object.__setattr__(self, "edges", bin_edges(diameters))

    @property
    def counts(self) -> Tensor:
        """[scan, bin], particles per cm^3."""
        return self.values * (self.edges[:, 1] / self.edges[:, 0]).log10()

    @property
    def number(self) -> Tensor:
        """[scan], the sum over all bins, per cm^3."""
        return self.counts.nansum(1)

    def scans(self, kept: Tensor) -> "Spectra":
        return replace(self, times=self.times[kept], values=self.values[kept])

    def select(
        self,
        times: Sequence[Moment | None] | None = None,
        sizes: Sequence[float | None] | None = None,
        origin: Moment | None = None,
    ) -> "Spectra":
        """Only these scans and diameters, each as (from, to), ends included; None is open.

        Diameters are in the file's own unit. `origin` is the moment whose distribution is wanted.
        """
        chosen = (
            self
            if origin is None
            else replace(self, origin=self.clock.seconds(origin, "data.origin"))
        )
        if times is not None:
            ends = [
                x if x is None else self.clock.seconds(x, "data.times")
                for x in pair(times, "times")
            ]
            chosen = chosen.scans(within(self.times, ends, "data.times", "scan", "s", 1))
            if (totals := self.totals) is not None:
                kept = within(totals.times, ends, "data.times", "total count", "s", 1)
                chosen = replace(chosen, totals=Totals(totals.times[kept], totals.values[kept]))
        if sizes is not None:
            own = self.diameters / NANOMETRES[self.units[0]]
            if not all(x is None or is_plain_number(x) for x in pair(sizes, "sizes")):
                raise InputError(f"data.sizes is {list(sizes)}; give numbers, in {self.units[0]}.")
            chosen = chosen.bins(within(own, sizes, "data.sizes", "bins", self.units[0], 2))
        return chosen

    def bins(self, kept: Tensor) -> "Spectra":
        return replace(
            self,
            diameters=self.diameters[kept],
            values=self.values[:, kept],
            edges=self.edges[kept],
            open_bins=int(kept[: self.open_bins].sum()),
        )

    def with_totals(self, totals: Totals) -> "Spectra":
        """Dated totals are lined up by their dates; others are taken to share the file's clock."""
        shift = -self.offset
        if totals.clock.start is not None:
            shift = self.clock.lag_of(totals.clock)
        elif self.clock.start is not None:
            notify(
                "The scans are dated and the totals are not, so the totals' times are taken as "
                "seconds from the first scan. If they are not, give them dates."
            )
        times = totals.times + shift
        span = self.times[-1] - self.times[0]
        if times.min() > self.times[-1] + span or times.max() < self.times[0] - 10 * span:
            raise InputError(
                f"the totals run from {times.min():.6g} to {times.max():.6g} s after the first "
                f"scan, and the scans end at {self.times[-1]:.6g} s; check both clocks."
            )
        return replace(self, totals=Totals(times, totals.values))

    def as_mobility(self, density: float, temperature: float, pressure: float) -> "Spectra":
        """Aerodynamic diameters turned into those of spheres of this density, in g/cm^3."""
        if self.kind == "mobility":
            return self
        air = self.times.new_tensor(temperature), self.times.new_tensor(pressure)

        def converted(aerodynamic: Tensor) -> Tensor:
            # Equal settling speed: density d^2 C(d) = (1 g/cm^3) a^2 C(a).
            wanted, d = aerodynamic**2 * laws.slip(aerodynamic, *air) / density, aerodynamic
            for _ in range(50):
                d = (wanted / laws.slip(d, *air)).sqrt()
            return d

        edges = converted(self.edges)
        return replace(
            self,
            diameters=converted(self.diameters),
            values=self.counts / (edges[:, 1] / edges[:, 0]).log10(),
            edges=edges,
            kind="mobility",
        )

    @property
    def zero(self) -> float:
        """The origin, resolved."""
        return float(self.times[0]) if self.origin is None else self.origin

    def sensors(self) -> tuple[Sensor, ...]:
        volumes = laws.sphere_volume(self.edges).tolist()
        return tuple(Sensor.bin(lower, upper) for lower, upper in volumes)

    def observations(self) -> Observations:
        """Counts in bins of volume in nm^3, and any totals, with t = 0 at the origin."""
        parts = [Observations(self.times - self.zero, self.counts.T, sensors=self.sensors())]
        if self.totals is not None and (kept := self.totals.times >= self.zero).any():
            times, values = self.totals.times[kept] - self.zero, self.totals.values[kept]
            parts.append(Observations(times, values[None], sensors=(Sensor.number(),)))
        return Observations.combine(parts) if len(parts) > 1 else parts[0]


def pair(ends: Sequence[Moment | None], name: str) -> Sequence[Moment | None]:
    if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
        raise InputError(f"data.{name} is {ends!r}; give [from,to], with null for an open end.")
    return ends


def within(
    values: Tensor, ends: Sequence[float | None], name: str, what: str, unit: str, least: int
) -> Tensor:
    low, high = (
        bound if x is None else x for x, bound in zip(ends, (-math.inf, math.inf), strict=True)
    )
    slack = 1e-9 * values.abs()
    kept = (values + slack >= low) & (values - slack <= high)
    if kept.sum() < least:
        raise InputError(
            f"{name} leaves {'no' if least == 1 else 'too few'} {what}: the data run from "
            f"{values.min():.6g} to {values.max():.6g} {unit}. Widen it."
        )
    return kept
