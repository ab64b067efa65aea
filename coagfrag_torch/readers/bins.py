"""From a file's bins, in its own units and weighting, to spectra."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data import units
from coagfrag_torch.data.ceiling import without_ceiling
from coagfrag_torch.data.spectra import ADDITIVE, Spectra
from coagfrag_torch.data.units import CUBIC_CENTIMETRES, GRAMS_A_MOLE, SIZE_UNITS
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers import classes
from coagfrag_torch.readers.classes import Classes
from coagfrag_torch.readers.columns import Table
from coagfrag_torch.readers.fill_values import without_fills
from coagfrag_torch.readers.head import CENTRES, LOWER, UPPER, stated_meaning
from coagfrag_torch.readers.instruments import Export
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.own_sieves import one_after_another
from coagfrag_torch.readers.quantities import CUMULATIVE, EXAMPLES, Quantity
from coagfrag_torch.readers.value_units import ValueUnit, stated_unit
from coagfrag_torch.readers.words import CENTRE_WORDS, SIEVE_WORDS, split_unit, words_of

_MOST_CELLS = 2 * 10**7
_KIND_WORDS = {
    "radius": r"radius|radii|\brp?(?![a-z])",
    "molar mass": r"molar|molecular|g ?/ ?mol|kda\b|[\[(]da[\])]",
    "aerodynamic": r"aerodynamic|\bda\b",
    "optical": r"optical",
    "length": r"\blength\b",
}
_OTHER_SCALE = re.compile(r"\b(?:phi|mesh|log(?:10)?|ln|lg)\b(?! ?(?:-|spac|scale))|\u03c6")
_IN_EACH_CLASS = re.compile(r"(?:per|each) (?:size )?(?:bin|class|channel)|\bdn\b|\bcounts?\b")
_OPEN_CHANNELS = 8  # an APS gives its open first channel the width of so many others
_MOST_CLASSES = 0.8  # a sample that has fewer of all classes has classes of its own
_WHOLE_WITHIN = 0.1  # shares that add up to 1 or 100 within this are taken to be complete


@dataclass(frozen=True)
class Bins:
    """Spectra as a file has them, with the texts that may tell their units.

    Attributes:
        sizes: [bin] centres or sieves, or [bin, 2] edges; in rising order.
        values: [scan, bin].
        size_texts, value_texts: the likeliest source first. Only the first two of the former say
            what the sizes are; any others may give their unit.
        open_first: whether the first of the centres is a heading such as <0.523.
        below, above: [scan], the values of a pan and of a class such as >500, if there are any.
        open_labels: their headings.
        top: the size at which the class `above` begins.
        has_given_air: whether data.per says what the values are per.
    """

    path: Path
    sizes: Tensor
    values: Tensor
    size_texts: list[str]
    value_texts: list[str]
    export: Export = field(default_factory=Export)
    open_first: bool = False
    below: Tensor | None = None
    above: Tensor | None = None
    open_labels: list[str] = field(default_factory=list)
    top: float | None = None
    has_given_air: bool = False

    def kind(self, layout: TableFormat) -> str:
        text, given = units.plain(" ".join(self.size_texts[:2])), layout.kind
        named = (kind for kind, words in _KIND_WORDS.items() if re.search(words, text))
        stated = self.export.kind or next(named, None)
        if stated == "mobility":  # an SMPS export says no more than "diameter"
            stated = None
        if stated and given not in (None, stated) and (stated, given) != ("optical", "diameter"):
            raise InputError(
                f"{self.path} gives sizes as {stated}, but data.size_kind is {given}; drop it."
            )
        return stated or given or "diameter"

    @cached_property
    def meaning(self) -> str | None:
        """What single sizes are to their classes, if the file says."""
        text = units.plain(" ".join(self.size_texts[:2]))
        if scale := _OTHER_SCALE.search(text):
            raise InputError(
                f"{self.path} gives its sizes on the scale {scale[0]!r}; convert them to a length, "
                "such as um."
            )
        return stated_meaning(text) if self.sizes.ndim == 1 else None

    def with_meaning(self, meaning: str) -> "Bins":
        """Single sizes as the centres of their classes, or as one of their edges."""
        if meaning == CENTRES or len(sizes := self.sizes) < 2:
            return self
        if meaning == LOWER:
            edges = torch.cat([sizes, sizes[-1:] ** 2 / sizes[-2]])
        else:
            edges = torch.cat([sizes[:1] ** 2 / sizes[1], sizes])
        return replace(self, sizes=edges.unfold(0, 2, 1).clone())

    @cached_property
    def density_by_custom(self) -> str | None:
        """What a "size distribution" of concentrations is per, where no other word says."""
        text = units.plain(" ".join(self.value_texts)).replace("_", " ")
        named = [x for x in map(Quantity.named, self.value_texts) if x]
        is_said = _IN_EACH_CLASS.search(text) or any(x.per != "bin" or x.shares for x in named)
        if is_said or self.export.quantity or not (self.unit.air or self.has_given_air):
            return None
        if not re.search(r"size (?:distribution|spectr)", text):
            return None
        return "diameter" if self.unit.size else "ln" if re.search(r"\bln\b", text) else "log10"

    @cached_property
    def unit(self) -> ValueUnit:
        texts = [self.export.unit, *self.value_texts]
        return stated_unit(self.path, texts, is_settled=self.has_given_air)

    def quantity(self, layout: TableFormat) -> Quantity:
        """From the file, with data.quantity and the unit filling in what it leaves open."""
        given, unit = layout.quantity and Quantity.named(layout.quantity), self.unit
        named = [x for text in self.value_texts if (x := Quantity.named(text))]
        # "Sample number" may stand beside a title, so what is more specific comes first.
        named.sort(key=lambda x: x.per == "bin" and not x.shares)
        stated = self.export.quantity or next(iter(named), None)
        if stated and stated.per == "bin" and not stated.shares and unit.measures:
            stated = replace(stated, weight=unit.measures)
        if stated and not given and self.density_by_custom:
            stated = replace(stated, per=self.density_by_custom)
        if given and stated and not _agree(given, stated):
            raise InputError(
                f"{self.path} does not hold {layout.quantity}, as data.quantity says, but "
                f"{'shares' if stated.shares else 'amounts'} by {stated.weight}; drop the setting."
            )
        quantity = given or stated
        if not quantity or quantity.weight is None or (layout.quantity and not given):
            raise InputError(
                f"{self.path} does not say what its values are; set data.quantity to {EXAMPLES}."
            )
        if unit.percent and quantity.per == "diameter" and not unit.size:
            quantity = replace(quantity, per="bin")  # some programs write q3 for a class's share
        self._check_unit(quantity, unit)
        return replace(quantity, shares=quantity.shares or unit.percent)

    def _check_unit(self, quantity: Quantity, unit: ValueUnit) -> None:
        per_size = quantity.per in ("diameter", "radius")
        measures_other = unit.measures and unit.measures != quantity.weight and not quantity.shares
        if (unit.size and not per_size) or measures_other or (unit.percent and unit.air):
            raise InputError(
                f"{self.path}: the unit [{unit.text}] does not fit values by {quantity.weight} "
                f"that are per {'class' if quantity.per == 'bin' else quantity.per}; correct the "
                "heading."
            )

    def classes(self, layout: TableFormat) -> Classes:
        """In the file's own units, with diameters in place of radii."""
        path, quantity = self.path, self.quantity(layout)
        are_sieves = self._are_sieves(layout)
        if self.meaning and not are_sieves and not self.open_first:
            return self.with_meaning(self.meaning).classes(layout)
        sizes = self.sizes * (2 if self.kind(layout) == "radius" else 1)
        if len(sizes) < 2 or not (sizes.view(len(sizes), -1)[:, -1] > 0).all():
            raise InputError(f"{path}: a size must be positive, and two or more are needed.")
        values = without_fills(path, self.values)
        if sizes.ndim == 2:
            from_edges = classes.from_edges(path, sizes, values, quantity)
        elif are_sieves or quantity.per == "retained":
            return self._sieves(sizes, values, quantity)
        else:
            first = int(self.open_first)
            from_edges = classes.from_centres(sizes[first:], values[:, first:], quantity)
        if self.open_first:
            upper, ratio = from_edges.edges[0, 0], from_edges.edges[0, 1] / from_edges.edges[0, 0]
            wide = torch.stack([upper / ratio**_OPEN_CHANNELS, upper])[None]
            above = self.above if self._is_relative(layout) and quantity.per == "bin" else None
            return from_edges.with_ends(quantity.amounts(values[:, :1], wide)[:, 0], above)
        if quantity.per in CUMULATIVE:
            return from_edges
        if self._is_relative(layout) and quantity.per in ("bin", "retained"):
            return from_edges.with_ends(self.below, self.above)
        if self.open_labels and not self.export.fixed_layout:
            notify(
                f"{path}: {len(self.open_labels)} heading(s) from {self.open_labels[0]!r} on look "
                "like sizes, but are left out. An open class has no width."
            )
        return from_edges

    def _has_pan(self, layout: TableFormat) -> bool:
        """A class <45 beside a size of 45 makes the sizes those of sieves."""
        is_repeated = self.open_first and bool(self.sizes[0] == self.sizes[1])
        return self.below is not None or (is_repeated and self._is_relative(layout))

    def _sieves(self, sizes: Tensor, values: Tensor, quantity: Quantity) -> Classes:
        """Each size is that of the sieve on which its amount lies."""
        pan = self.below
        if self.open_first and quantity.per not in CUMULATIVE:
            if sizes[0] != sizes[1]:
                raise InputError(
                    f"{self.path}: the pan ends at {sizes[0]:g}, but the finest sieve is "
                    f"{sizes[1]:g}; correct one of them, or add the sieve between."
                )
            pan, sizes, values = values[:, 0], sizes[1:], values[:, 1:]
        if self.above is not None and self.top is not None:
            if self.top <= sizes[-1]:
                raise InputError(
                    f"{self.path} has >{self.top:g} and the sieve {sizes[-1]:g}, which overlap; "
                    "label each class by the sieve that holds it, or by a range such as 710-1000."
                )
            if quantity.per == "passing":
                raise InputError(f"{self.path}: nothing passes >{self.top:g}; give a plain size.")
            sizes = torch.cat([sizes, sizes.new_tensor([self.top])])
            values = torch.cat([values, self.above[:, None]], dim=1)
        return classes.from_sieves(self.path, sizes, values, quantity, pan)

    def in_own_units(self, layout: TableFormat) -> tuple[Tensor, Tensor, Tensor]:
        """Diameters [bin], their edges [bin, 2], and the amount in each bin [scan, bin]."""
        size_classes = self.classes(layout)
        return size_classes.centres, size_classes.edges, size_classes.amounts * self.unit.factor

    def _is_relative(self, layout: TableFormat) -> bool:
        """Whether the values give the shape of each sample, and no concentration."""
        quantity, unit = self.quantity(layout), self.unit
        if quantity.shares or layout.per == "sample" or self.kind(layout) in ADDITIVE:
            return True
        is_per_air = unit.measures == "mass" and (unit.air or layout.per)
        if quantity.weight == "mass" and self.export.density is None and not self.export.kind:
            return not is_per_air
        if unit.air or layout.per or self.export.air is not None:
            return False
        counted = re.search(r"\bcounts?\b", " ".join(self.value_texts).lower())
        return bool(counted and quantity.per == "bin") or quantity.weight in ("volume", "mass")

    def _size_unit(self, layout: TableFormat) -> str:
        stated, usual = [units.size_units(text) for text in self.size_texts], self.export.size_unit
        fallback = [usual] if usual and not layout.size_unit else []
        settled = units.settle(
            self.path, "the sizes", "size_unit", layout.size_unit, *stated, fallback
        )
        if fallback and not any(stated) and not self.export.fixed_layout:
            notify(
                f"{self.path} names no unit for its diameters; as in other exports of this layout, "
                f"it is taken as {settled}. If not, set data.size_unit."
            )
        kind = self.kind(layout)
        if kind != "diameter" and (settled in GRAMS_A_MOLE) != (kind == "molar mass"):
            raise InputError(f"{self.path}: its sizes cannot be in {settled}; correct the unit.")
        return settled

    def _shares(self, size_classes: Classes, quantity: Quantity) -> Tensor:
        """Each sample over its own sum. Rounding leaves tiny negative values in many tables."""
        amounts = size_classes.amounts.where(
            size_classes.amounts.isnan() | (size_classes.amounts > 0), 0.0
        )
        sums = amounts.nansum(1, keepdim=True)
        whole = torch.minimum((sums - 1).abs(), (sums / 100 - 1).abs()) < _WHOLE_WITHIN
        stated_whole = self.unit.percent and quantity.per in ("bin", "retained")
        if stated_whole and not (whole | (sums == 0)).all():
            notify(
                f"A sample of {self.path} adds up to {float(sums[~whole][0]):.3g} %. Each is "
                "scaled to its own sum; check that no class or pan is missing, and that the title "
                "is right."
            )
        return amounts / sums

    def _concentrations(
        self, size_classes: Classes, size_unit: str, layout: TableFormat
    ) -> tuple[Tensor, dict[str, Any]]:
        """Particles per cm^3 in each class, and what `Spectra` keeps of the file's own units."""
        path, export, unit, quantity = self.path, self.export, self.unit, self.quantity(layout)
        amounts = size_classes.amounts * unit.factor
        if unit.size:
            amounts = amounts * SIZE_UNITS[size_unit] / unit.size
        _check_totals(path, amounts.nansum(1), export.totals)
        if export.air is not None:
            return amounts / export.air, {"units": (size_unit, "cm3")}
        per = units.settle(path, "the concentration", "per", layout.per, unit.air_names)
        air, attributes = unit.air or CUBIC_CENTIMETRES[per], {"units": (size_unit, per)}
        if quantity.weight == "number":
            return amounts / air, attributes
        if not unit.measures or (
            unit.measures == "mass" and export.kind and export.density is None
        ):
            raise InputError(
                f"{path} is weighted by {quantity.weight}, but does not state the unit"
                f"{' and the density' * (quantity.weight == 'mass')}; export it weighted by number."
            )
        power = {"diameter": 1, "surface": 2}.get(unit.measures, 3)
        diameters = size_classes.edges.prod(1).sqrt() * SIZE_UNITS[size_unit]
        each = {1: 1.0, 2: math.pi, 3: math.pi / 6}[power] * diameters**power
        # Without a density of its own, a mass is read as that of 1 g/cm^3, until a process says.
        is_provisional = unit.measures == "mass" and export.density is None
        per_volume = 1e-21 if unit.measures == "mass" else 1.0
        if export.density is not None and unit.measures == "mass":
            each = each * export.density
        counts = amounts * unit.amount / per_volume / each / air
        if export.kind or not (unit.measures == "volume" or is_provisional):  # a sizer counts
            return counts, attributes
        return counts, attributes | {
            "weight": "volume",
            "amount_unit": (unit.text, unit.factor * unit.amount / per_volume / air),
            "density": 1.0 if is_provisional else None,
        }

    def _has_own_sieves(self, layout: TableFormat) -> bool:
        """On sieves, an empty cell is a sieve that was not used. Elsewhere it is a gap, if rare."""
        present = self.values.isfinite()
        if (
            present.all()
            or self.open_first
            or (present.sum(1) < 2).any()
            or not self._is_relative(layout)
        ):
            return False
        is_sparse = present.double().mean(1).median() < _MOST_CLASSES
        return bool(len(present) > 1 and is_sparse) or (
            self.sizes.ndim == 1 and self._are_sieves(layout)
        )

    def _sample(self, scan: int) -> "Bins":
        """With the sizes that it has."""
        kept, rows = self.values[scan].isfinite(), slice(scan, scan + 1)
        below, above = (
            None if x is None else x[rows].nan_to_num(0.0) for x in (self.below, self.above)
        )
        return replace(
            self, sizes=self.sizes[kept], values=self.values[rows, kept], below=below, above=above
        )

    def _are_sieves(self, layout: TableFormat) -> bool:
        """Whether each amount lay on the sieve of its size, or is a running sum up to it."""
        per, words = self.quantity(layout).per, words_of(" ".join(self.size_texts[:2]))
        if per in CUMULATIVE or self._has_pan(layout):
            return True
        is_said = bool(
            words & SIEVE_WORDS and not words & CENTRE_WORDS and self._is_relative(layout)
        )
        return self.meaning != UPPER and (per == "retained" or (per == "bin" and is_said))

    def spectra(self, layout: TableFormat, times: Tensor) -> Spectra:
        path, export, quantity = self.path, self.export, self.quantity(layout)
        if self._has_own_sieves(layout):
            samples = [self._sample(scan).spectra(layout, t[None]) for scan, t in enumerate(times)]
            return one_after_another(samples)
        size_classes, size_unit = self.classes(layout), self._size_unit(layout)
        kind = self.kind(layout)
        if self.density_by_custom == "log10" and not layout.quantity:
            notify(
                f"{path} calls its values a size distribution. By custom, the values are taken as "
                "dN/dlogDp; if they are the number in each class, set data.quantity=counts."
            )
        kind = "molar mass" if size_unit in GRAMS_A_MOLE else kind
        kind = "length" if size_unit in units.CHAIN_UNITS else kind
        sizes, edges = (
            size_classes.centres * SIZE_UNITS[size_unit],
            size_classes.edges * SIZE_UNITS[size_unit],
        )
        attributes: dict[str, Any]
        if relative := self._is_relative(layout) or kind in ADDITIVE:
            if quantity.weight not in ("number", "volume", "mass"):
                raise InputError(f"{path} is weighted by {quantity.weight}; use number or volume.")
            counts = self._shares(size_classes, quantity)
            weight = "number" if quantity.weight == "number" else "volume"
            attributes = {"units": (size_unit, "cm3"), "weight": weight, "relative": True}
        else:
            counts, attributes = self._concentrations(size_classes, size_unit, layout)
        if kind not in ADDITIVE and not (sizes[0] > 0.1 and sizes[-1] < (2e9 if relative else 2e7)):
            raise InputError(
                f"{path}: its diameters would run from {sizes[0]:.3g} to {sizes[-1]:.3g} "
                "nm, which no particles do; check the unit."
            )
        if kind in ("diameter", "radius"):
            kind = "geometric" if relative or "weight" in attributes else "mobility"
        density = 0.0 if export.density is None else float(export.density.nanmedian())
        uncounted = self.open_first and not relative
        offset, (times, order) = float(times.min()), (times - times.min()).sort(stable=True)
        flags = [export.flags[i] for i in order.tolist()] if export.flags else []
        spectra = Spectra(
            times,
            sizes,
            counts[order] / (edges[:, 1] / edges[:, 0]).log10(),
            edges,
            kind=kind,
            temperature=export.temperature,
            pressure=export.pressure,
            scan_time=export.scan_time,
            particle_density=density if density > 0 else None,
            flags={t: text for t, text in zip(times.tolist(), flags, strict=False) if text},
            open_bins=int(uncounted),
            open_ends=(False, False) if uncounted else size_classes.open_ends,
            origin=-offset,
            offset=offset,
            **attributes,
        )
        filled = counts.isfinite().any(0)
        if filled.sum() < 2:
            raise InputError(f"{path} has headings but no numbers; export the table again.")
        return without_ceiling(spectra.bins(filled), path)


def _agree(given: Quantity, stated: Quantity) -> bool:
    """A word such as "concentration" leaves open what the values are per. All else must match."""
    if stated.per != given.per and (stated.per != "bin" or (stated.shares and not given.shares)):
        return False
    weights = {given.weight, stated.weight} - {None}
    says_little = stated == Quantity("bin")
    return len(weights) < 2 or weights == {"volume", "mass"} or says_little


def _check_totals(path: Path, ours: Tensor, theirs: Tensor | None) -> None:
    if theirs is not None and abs((ratio := float((ours / theirs).nanmedian())) - 1) > 0.02:
        notify(
            f"The bins of {path} add up to {ratio:.3g} times the instrument's own total. Check "
            "that all channels were exported, and the units."
        )


def bins_of(table: Table, rows: Tensor | None = None, scans: int = 1) -> Bins:
    """From a long table; `rows` tell each row's scan."""
    edged = {"Dp_lower", "Dp_upper"} <= table.columns.keys()
    if not edged and "Dp" not in table.columns:
        raise InputError(
            f"{table.path} has lower edges but no upper ones; add Dp_upper, or give Dp."
        )
    names = ["Dp_lower", "Dp_upper"] if edged else ["Dp"]
    value = next(x for x in ("dNdlogDp", "count", "share", "cumulative") if x in table.columns)
    # Zero is the lower edge of a first class, or the pan under a stack of sieves.
    may_be_zero = edged or value in ("share", "cumulative")
    for name in names:
        sizes = table.columns[name]
        table.refuse(name, sizes.isnan(), "the cell is empty; fill in the size, or delete the row")
        table.refuse(name, sizes < 0 if may_be_zero else sizes <= 0, "a diameter must be positive")
    both = torch.stack([table.columns[name] for name in names], dim=1)
    sizes, column = (both if edged else both[:, 0]).unique(
        dim=0 if edged else None, return_inverse=True
    )
    if scans * len(sizes) > min(_MOST_CELLS, 20 * len(column)):
        raise InputError(
            f"{table.path}: the scans do not share their diameters; put them on one set of bins."
        )
    cell = column if rows is None else rows * len(sizes) + column
    first = torch.full((scans * len(sizes),), len(cell)).scatter_reduce(
        0, cell, torch.arange(len(cell)), "amin"
    )
    table.refuse(
        names[0],
        first[cell] != torch.arange(len(cell)),
        "this size is there twice in one scan; keep one of the rows",
    )
    values = torch.full((scans * len(sizes),), torch.nan, dtype=torch.float64).scatter(
        0, cell, table.columns[value]
    )
    size_texts = [
        f"[{table.units.get(names[0], '')}]",
        split_unit(table.headings.get(names[0], ""))[0],
    ]
    value_texts = [
        f"{split_unit(table.headings.get(value, ''))[0]} [{table.units.get(value, '')}]",
        table.headings.get(value, ""),
    ]
    values, texts = values.view(scans, -1), (size_texts, value_texts)
    if not edged and sizes[0] == 0:
        return Bins(table.path, sizes[1:], values[:, 1:], *texts, below=values[:, 0])
    return Bins(table.path, sizes, values, *texts)
