"""A sizer's scans, and the part of them that a fit is given."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from coagfrag_torch.data.amounts import has_unit, seconds_of, size_of
from coagfrag_torch.data.clock import Clock, Moment
from coagfrag_torch.data.observations import Observations, as_numbers
from coagfrag_torch.data.units import SIZE_UNITS
from coagfrag_torch.door import dataset_of, figure_of, summary_of
from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.model import laws
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.stencils import crossing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ADDITIVE = ("length", "molar mass")
KINDS = ("mobility", "aerodynamic", "optical", "geometric", *ADDITIVE)


def _even_step(centres: Tensor) -> float | None:
    """The step of centres that are evenly spaced, and not evenly in their logarithms."""
    steps, ratios = centres.diff(), centres.log().diff()
    even = (
        len(steps) > 1 and steps.max() < 1.02 * steps.min() and ratios.max() > 1.05 * ratios.min()
    )
    return float(steps.mean()) if even else None


def touches_zero(centres: Tensor) -> bool:
    """Whether the first of the classes about these `centres` begins at size zero."""
    step = _even_step(centres)
    return step is not None and bool(centres[0] < 0.51 * step)


def bin_edges(diameters: Tensor) -> Tensor:
    """[bin, 2], halfway to each neighbour: in d if the `diameters` are even in d, else in log d.

    Rounded centres of even bins are evened. A lower edge of zero is given a nominal value.
    """
    if step := _even_step(diameters):
        middles = (diameters[1:] + diameters[:-1]) / 2
        first = (
            diameters[0] ** 2 / middles[0] if touches_zero(diameters) else diameters[0] - step / 2
        )
        return torch.cat([first[None], middles, diameters[-1:] + step / 2]).unfold(0, 2, 1).clone()
    logs, steps = diameters.log(), torch.arange(len(diameters)) - (len(diameters) - 1) / 2
    steps = steps.double()
    even = logs.mean() + steps * (logs @ steps) / (steps @ steps)
    if (logs - even).abs().max() < min(0.2 * float(even[1] - even[0]), 0.02):
        logs = even
    padded = torch.cat([2 * logs[:1] - logs[1], logs, 2 * logs[-1:] - logs[-2]])
    return ((padded[1:] + padded[:-1]) / 2).exp().unfold(0, 2, 1).clone()


@dataclass(frozen=True, eq=False)
class Totals:
    """Total counts. `times` are in s: on the scans' clock, unless their own `clock` is dated.

    `sizes` are the least and the largest diameter that the counter sees, in nm; None is open.
    """

    times: Tensor
    values: Tensor
    clock: Clock = field(default_factory=Clock)
    sizes: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        low, high = pair(self.sizes, "totals_sizes")
        numbers = [x for x in (low, high) if x is not None]
        usable = all(is_plain_number(x) and 0 <= x < math.inf for x in numbers)  # type: ignore[operator]
        if not usable or (high is not None and high <= (low or 0)):  # type: ignore[operator]
            raise InputError(
                f"data.totals_sizes is {list(self.sizes)}; give two diameters, rising."
            )
        object.__setattr__(self, "sizes", (low, high))


@dataclass(frozen=True, eq=False, repr=False)
class Spectra:
    """Size distributions in time.

    Attributes:
        times: [scan], in s from the first scan of the file.
        diameters: [bin], in nm. A length is in nm too, and a molar mass in g/mol.
        values: [scan, bin], dN/dlog10Dp per cm^3, with NaN in gaps. If the data are
            `relative`, it is the share of each sample per unit of log10 Dp, by `weight`.
        edges: [bin, 2], in nm; by default halfway between the diameters.
        clock: its `start` is the date and time of the first scan, if the file has dates.
        origin: the moment whose distribution is wanted; by default the first scan that is used.
        kind: of the diameters: "mobility", "aerodynamic", "optical" or "geometric". Or "length"
            or "molar mass", which add up by themselves.
        temperature, pressure: in K and kPa, if the file states them.
        flags: what the instrument held against a scan, by the scan's time.
        open_bins: how many of the first bins also count all that is smaller. No fit uses them.
        units: the file's own, for the diameter and the volume of air. Results are written in them.
        totals: total counts per cm^3 from another instrument, on the same clock as `times`.
        offset: the time of the first scan on the file's own clock, in s.
        weight: "number" or "volume": what the instrument sums, and so what a fit weighs by.
        relative: whether each sample gives only shares, and no concentration.
        open_ends: whether the first bin is a pan, and whether the last holds all that is larger.
            The outer `edges` of such bins are nominal.
        percentiles: [scan, level], if the file gives only the sizes below which lie the shares
            `levels`. A fit uses those, and `values` are a smooth picture of them.
        levels: such as (0.1, 0.5, 0.9).
        amount_unit: the file's unit of `amounts`, and its size in ours, unless that is 1/air.
        density: in g/cm^3, by which masses in the file were turned into volumes; else None.
        in_seconds: whether the file writes its times in s.
        scan_time: in s, from the smallest size to the largest, if the file states it.
        particle_density: in g/cm^3, if the file states it.
        swept: the sizes that a scan runs between, if `select` has left some of them out.
        own_classes: [scan, bin], if each sample had sieves of its own: which of its classes holds
            each bin. A fit uses those classes, and `values` are interpolated within them.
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
    weight: str = "number"
    relative: bool = False
    open_ends: tuple[bool, bool] = (False, False)
    percentiles: Tensor | None = None
    levels: tuple[float, ...] = ()
    amount_unit: tuple[str, float] | None = None
    density: float | None = None
    in_seconds: bool = True
    scan_time: float | None = None
    particle_density: float | None = None
    swept: tuple[float, float] | None = None
    own_classes: Tensor | None = None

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
        require_choice("the kind of diameter", self.kind, KINDS)
        require_choice("the weighting", self.weight, ("number", "volume"))
        if self.edges is None:
            object.__setattr__(self, "edges", bin_edges(diameters))

    @property
    def dimension(self) -> int:
        """The power of the size that adds up when two particles merge."""
        return 1 if self.kind in ADDITIVE else 3

    def volumes(self, sizes: Tensor) -> Tensor:
        """v, for `sizes` of this kind."""
        return sizes if self.dimension == 1 else laws.sphere_volume(sizes)

    @property
    def log_widths(self) -> Tensor:
        """[bin], in log10 of the size."""
        return (self.edges[:, 1] / self.edges[:, 0]).log10()

    @property
    def counts(self) -> Tensor:
        """[scan, bin], particles per cm^3; or each bin's share, if the data are `relative`."""
        return self.values * self.log_widths

    @property
    def amounts(self) -> Tensor:
        """[scan, bin], what the instrument sums: as `counts`, or a volume in nm^3 per cm^3."""
        if self.weight == "number" or self.relative:
            return self.counts
        return self.counts * self.volumes(self.edges.prod(1).sqrt())

    @property
    def one_count(self) -> float:
        """What one counted particle is worth per cm^3; 0 if no bin is empty enough to tell."""
        counts = self.counts
        return (
            float(counts[counts > 0].min()) if (counts == 0).any() and (counts > 0).any() else 0.0
        )

    @property
    def number(self) -> Tensor:
        """[scan], the sum over all bins, per cm^3."""
        return self.counts.nansum(1)

    def scans(self, kept: Tensor) -> "Spectra":
        """Only the scans that a mask or a list of indices has `kept`."""
        percentiles = None if self.percentiles is None else self.percentiles[kept]
        return replace(
            self,
            times=self.times[kept],
            values=self.values[kept],
            percentiles=percentiles,
            own_classes=None if self.own_classes is None else self.own_classes[kept],
        )

    def seconds(self, moment: Moment, name: str, *, in_file: bool = False) -> float:
        """On the clock of `times`, from a date, or a time with its unit on the file's own clock.

        A bare number counts from the first scan, unless it is said to be `in_file`. `name` is that
        of the setting.
        """
        if isinstance(moment, str) and has_unit(moment):
            return seconds_of(moment, name) - self.offset
        seconds = self.clock.seconds(moment, name)
        return seconds - self.offset if in_file and is_plain_number(moment) else seconds

    def select(
        self,
        times: Sequence[Moment | None] | None = None,
        sizes: Sequence[float | None] | None = None,
        origin: Moment | None = None,
    ) -> "Spectra":
        """Only some scans and diameters, or another origin.

        Args:
            times: (from, to), in s from the first scan or as dates; ends count, None is open.
                A time with its unit, such as "10min", is on the file's own clock.
            sizes: likewise, in the file's own unit, or such as "150um".
            origin: the moment whose distribution is wanted.
        """
        chosen = (
            self if origin is None else replace(self, origin=self.seconds(origin, "data.origin"))
        )
        if times is not None:
            ends = [x if x is None else self.seconds(x, "data.times") for x in pair(times, "times")]
            chosen = chosen.scans(within(self.times, ends, "data.times", "scan", "s", 1))
            if self.offset and any(is_plain_number(x) and x for x in times):
                first, last = (self.moment(float(t)) for t in chosen.times[[0, -1]])
                notify(
                    f"Bare numbers in data.times count from the file's first scan, which is at "
                    f"{self.moment(0.0)}. So the scans from {first} to {last} are chosen. A time "
                    "with its unit, such as 10min, is on the file's own clock."
                )
            if (totals := self.totals) is not None:
                kept = within(totals.times, ends, "data.times", "total count", "s", 1)
                chosen = replace(
                    chosen,
                    totals=replace(totals, times=totals.times[kept], values=totals.values[kept]),
                )
        if sizes is not None:
            in_file_unit = self.diameters / SIZE_UNITS[self.units[0]]
            sizes = [
                size_of(x, "data.sizes") / SIZE_UNITS[self.units[0]] if has_unit(x) else x  # type: ignore[arg-type, misc]
                for x in pair(sizes, "sizes")
            ]
            if not all(x is None or is_plain_number(x) for x in sizes):
                raise InputError(f"data.sizes is {list(sizes)}; give numbers, in {self.units[0]}.")
            whole = self.swept or (float(self.edges[0, 0]), float(self.edges[-1, 1]))
            chosen = replace(chosen, swept=whole).bins(
                within(in_file_unit, sizes, "data.sizes", "bins", self.units[0], 2)
            )
        return chosen

    def bins(self, kept: Tensor) -> "Spectra":
        """Only the bins that a mask has `kept`."""
        if self.percentiles is not None and not kept.all():
            raise InputError("data.sizes cannot pick among percentiles; drop it.")
        return replace(
            self,
            diameters=self.diameters[kept],
            values=self.values[:, kept],
            edges=self.edges[kept],
            own_classes=None if self.own_classes is None else self.own_classes[:, kept],
            open_bins=int(kept[: self.open_bins].sum()),
            open_ends=(self.open_ends[0] and bool(kept[0]), self.open_ends[1] and bool(kept[-1])),
        )

    def with_totals(self, totals: Totals) -> "Spectra":
        """Dated totals are lined up by their dates; others are taken to share the file's clock."""
        if self.relative:
            raise InputError(
                "total counts cannot go with fractions of each sample; drop data.totals."
            )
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
        return replace(self, totals=Totals(times, totals.values, sizes=totals.sizes))

    def as_mobility(self, density: float, temperature: float, pressure: float) -> "Spectra":
        """Aerodynamic diameters turned into those of spheres of this density, in g/cm^3."""
        if self.kind != "aerodynamic":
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

    @property
    def times_from_origin(self) -> Tensor:
        """`times` on the clock of a result, which counts from the origin."""
        return self.times - self.zero

    def date(self, time: float) -> datetime:
        """Of one of `times`, to the second. The file must have dates or clock times."""
        assert self.clock.start is not None
        return (self.clock.start + timedelta(seconds=round(time))).replace(microsecond=0)

    def moment(self, time: float) -> str:
        """One of `times` in words, on the file's own clock."""
        if self.clock.start is None:
            return f"t = {time + self.offset:.7g} s"
        date = self.date(time)
        return str(date.time() if date.year == 1900 else date)

    def rough_moment(self, time: float) -> str:
        """As `moment`, to the second, for a time that was found and not read."""
        return self.moment(round(time + self.offset) - self.offset)

    def summary(self) -> str:
        """A few lines on what the spectra hold."""
        return summary_of(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A Matplotlib figure of all scans, and of their totals or their percentiles."""
        return figure_of(self)

    def to_xarray(self) -> Any:
        """A Dataset with units. `read_spectra` takes it back whole, and its netCDF file too."""
        return dataset_of(self)

    def with_density(self, density: float) -> "Spectra":
        """Spectra that were read as masses, for particles of this density in g/cm^3."""
        if self.density is None or self.amount_unit is None:
            return self
        factor, (text, size) = self.density / density, self.amount_unit
        return replace(
            self, values=self.values * factor, amount_unit=(text, size * factor), density=density
        )

    def as_shares(self) -> "Spectra":
        """Each scan over its own sum."""
        shares = self.amounts / self.amounts.nansum(1, keepdim=True) / self.log_widths
        return replace(self, values=shares, relative=True, amount_unit=None, density=None)

    def passing(self) -> Tensor:
        """[scan, 1 + bin]: the share of each scan's volume that lies below each edge."""
        volumes = self.counts.nan_to_num(0.0).clamp(min=0)
        if not (self.relative and self.weight == "volume"):
            volumes = volumes * self.volumes(self.edges.prod(1).sqrt())
        return torch.nn.functional.pad(volumes.cumsum(1), (1, 0)) / volumes.sum(1, keepdim=True)

    def percentile_sizes(self, levels: Sequence[float]) -> Tensor:
        """[scan, level]: the sizes below which lie these shares of each scan's volume."""
        below = self.passing()
        logs = torch.cat([self.edges[:1, 0], self.edges[:, 1]]).log()
        return torch.stack([crossing(below, logs, level) for level in levels], dim=1).exp()

    def _class_sensor(self, lower: float, upper: float | None, label: str | None) -> Sensor:
        apparatus = "fractions" if self.relative else None
        blank = Sensor("", "bin", 0.0, 1.0, int(self.weight == "volume"), label, apparatus)
        return blank.between(lower, upper)

    def sensors(self, label: str | None = None) -> tuple[Sensor, ...]:
        """One for each bin. `label` names their instrument."""
        edges = self.volumes(self.edges).tolist()
        if self.open_ends[0]:
            edges[0][0] = 0.0
        if self.open_ends[1]:
            edges[-1][1] = None
        return tuple(self._class_sensor(lower, upper, label) for lower, upper in edges)

    def with_readings(self, readings: Observations, scans: Tensor) -> "Spectra":
        """With `readings` in place of the chosen `scans` and of the totals.

        They are laid out as `observations` gives those scans. Samples keep their own classes.
        """
        if self.has_own_classes:
            return self
        bins, series = len(self.diameters), readings.series[0]
        amounts = series[:bins, series[:bins].isfinite().any(0)].T
        values, totals = self.values.clone(), self.totals
        if self.relative:
            amounts = amounts / amounts.nansum(1, keepdim=True)
        values[scans] = amounts / replace(self, values=torch.ones_like(values)).amounts[0]
        if totals and len(series) > bins:
            read = series[bins].isfinite()
            totals = replace(
                totals, times=readings.times[read] + self.zero, values=series[bins, read]
            )
        return replace(self, values=values, totals=totals)

    @property
    def has_own_classes(self) -> bool:
        """Whether each sample has other classes, so that `values` are only a picture of them."""
        return self.percentiles is not None or self.own_classes is not None

    def _classes_of(self, scan: int) -> Iterator[tuple[float, float | None, float]]:
        """The edges in v and the share of each class that this sample has for itself."""
        if self.percentiles is not None:
            sizes = self.volumes(self.percentiles[scan]).tolist()
            shares = self.times.new_tensor([0.0, *self.levels, 1.0]).diff().tolist()
            yield from zip([0.0, *sizes], [*sizes, None], shares, strict=True)
            return
        assert self.own_classes is not None
        sensors = self.sensors()
        for number in self.own_classes[scan].unique():
            bins = (self.own_classes[scan] == number).nonzero()[:, 0]
            share = float(self.counts[scan, bins].sum())
            yield sensors[bins[0]].size or 0.0, sensors[bins[-1]].upper, share

    def _in_own_classes(self, label: str | None) -> Observations:
        series: dict[Sensor, Tensor] = {}
        for scan in self.values.isfinite().any(1).nonzero()[:, 0].tolist():
            for lower, upper, share in self._classes_of(scan):
                sensor = self._class_sensor(lower, upper, label)
                series.setdefault(sensor, torch.full_like(self.times, torch.nan))[scan] = share
        table = torch.stack(list(series.values()))
        return Observations(self.times - self.zero, table, sensors=tuple(series))

    def observations(self, label: str | None = None) -> Observations:
        """The amounts in bins of volume, and any totals, with t = 0 at the origin.

        Args:
            label: a name for this sizer. Two sizers with labels of their own can go through
                `Observations.combine` into one fit, where each has its own noise and gain.
        """
        if not self.has_own_classes:
            observed = Observations(
                self.times - self.zero, self.amounts.T, sensors=self.sensors(label)
            )
        else:
            observed = self._in_own_classes(label)
        if self.totals is not None and (kept := self.totals.times >= self.zero).any():
            times, values = self.totals.times[kept] - self.zero, self.totals.values[kept]
            ends = (x and float(self.volumes(times.new_tensor(x))) for x in self.totals.sizes)
            counted = Observations(times, values[None], sensors=(Sensor.number(*ends),))
            observed = Observations.combine([observed, counted])
        context = {
            "dimension": self.dimension,
            "origin": self.zero + self.offset,
            "temperature": self.temperature,
            "pressure": self.pressure,
        }
        swept = self.swept and self.volumes(self.times.new_tensor(self.swept)).log().tolist()
        stated = {"scan_time": self.scan_time, "density": self.particle_density, "swept": swept}
        return replace(observed, context=context | {name: x for name, x in stated.items() if x})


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
