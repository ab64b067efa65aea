"""From a file's bins, in its own units and weighting, to spectra."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra, bin_edges
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers import units
from coagfrag_torch.readers.columns import Table
from coagfrag_torch.readers.headers import split_unit
from coagfrag_torch.readers.instruments import Export
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.units import CUBIC_CENTIMETRES, NANOMETRES, Quantity

_MOST_CELLS = 2 * 10**7


@dataclass(frozen=True)
class Bins:
    """Spectra as a file has them, with the texts that may tell their units.

    Attributes:
        sizes: [bin] centres, or [bin, 2] edges.
        values: [scan, bin].
        size_texts, value_texts: the likeliest source first.
    """

    path: Path
    sizes: Tensor
    values: Tensor
    size_texts: list[str]
    value_texts: list[str]
    export: Export = field(default_factory=Export)
    open_first: bool = False

    def kind(self, layout: TableFormat) -> str:
        text = units.plain(" ".join(self.size_texts[:2]))
        found = "radius" if re.search(r"radius|radii|\brp?(?![a-z])", text) else None
        if self.export.aerodynamic or (
            not self.export.size_unit and re.search(r"aerodynamic|\bda\b", text)
        ):
            found = "aerodynamic"
        if found and layout.size_kind not in (None, found):
            raise InputError(
                f"{self.path} gives sizes as {found}, but data.size_kind is {layout.size_kind}; "
                "drop it."
            )
        return found or layout.size_kind or "diameter"

    def quantity(self, layout: TableFormat) -> Quantity:
        given = layout.quantity and Quantity.named(layout.quantity)
        named = (Quantity.named(text) for text in self.value_texts)
        found = self.export.quantity or next(filter(None, named), None)
        if given and found and found.per not in (given.per, "bin"):
            raise InputError(
                f"{self.path} does not hold {layout.quantity}, as data.quantity says; "
                "drop the setting."
            )
        quantity = given or found
        if not quantity or quantity.weight is None or (layout.quantity and not given):
            raise InputError(
                f"{self.path} does not say what its values are; set data.quantity to dN/dlogDp, "
                "dN/dlnDp, dN/dDp or counts."
            )
        return quantity

    def in_own_units(self, layout: TableFormat) -> tuple[Tensor, Tensor, Tensor]:
        """Diameters [bin], their edges [bin, 2], and the amount in each bin [scan, bin]."""
        sizes = self.sizes * (2 if self.kind(layout) == "radius" else 1)
        if len(sizes) < 2 or not (sizes > 0).all():
            raise InputError(
                f"{self.path}: a diameter must be positive, and two or more are needed."
            )
        diameters = sizes if sizes.ndim == 1 else sizes.prod(1).sqrt()
        order = diameters.argsort(stable=True)
        diameters, values = diameters[order], self.values[:, order]
        if sizes.ndim == 2:
            edges = sizes[order]
            if (edges[:, 1] <= edges[:, 0]).any() or (edges[1:, 0] < 0.999 * edges[:-1, 1]).any():
                raise InputError(
                    f"{self.path}: bins overlap, or have no width; correct their edges."
                )
        else:
            edges = bin_edges(diameters[int(self.open_first) :])
        quantity = self.quantity(layout)
        if not self.open_first:
            return diameters, edges, quantity.amounts(values, edges)
        # An APS gives its open channel the width of eight others. It is kept as one ordinary
        # channel with the same count.
        upper, ratio = edges[0, 0], edges[0, 1] / edges[0, 0]
        amounts = quantity.amounts(
            values, torch.cat([torch.stack([upper / ratio**8, upper])[None], edges])
        )
        edges = torch.cat([torch.stack([upper / ratio, upper])[None], edges])
        return torch.cat([edges[:1].prod(1).sqrt(), diameters[1:]]), edges, amounts

    def spectra(self, layout: TableFormat, times: Tensor) -> Spectra:
        path, export, quantity = self.path, self.export, self.quantity(layout)
        stated = [units.size_units(text) for text in self.size_texts]
        usual = [export.size_unit] if export.size_unit and not layout.size_unit else []
        size_unit = units.settle(path, "the sizes", "size_unit", layout.size_unit, *stated, usual)
        if usual and not any(stated):
            notify(
                f"{path} names no unit for its diameters; as in other exports of this layout, "
                f"it is taken as {size_unit}. If not, set data.size_unit."
            )
        texts = [export.unit, *self.value_texts]
        per = units.settle(
            path, "the concentration", "per", layout.per, *map(units.air_units, texts)
        )
        diameters, edges, amounts = self.in_own_units(layout)
        if quantity.per in ("diameter", "radius"):
            own = re.search(r"/ ?\(?(nm|um)\b|\b(nm|um)-1", units.plain(" ".join(texts[:2])))
            amounts = (
                amounts * NANOMETRES[size_unit] / NANOMETRES[own[1] or own[2] if own else size_unit]
            )
        _check_totals(path, amounts.nansum(1), export.totals)
        diameters, edges = diameters * NANOMETRES[size_unit], edges * NANOMETRES[size_unit]
        if not (diameters[0] > 0.1 and diameters[-1] < 2e7):
            raise InputError(
                f"{path}: its diameters would run from {diameters[0]:.3g} to {diameters[-1]:.3g} "
                "nm, which no particles do; check the unit."
            )
        each = units.amount_per_particle(
            path, quantity.weight or "", " ".join(texts), edges.prod(1).sqrt(), export.density
        )
        values = amounts / each / CUBIC_CENTIMETRES[per] / (edges[:, 1] / edges[:, 0]).log10()
        offset, (times, order) = float(times.min()), (times - times.min()).sort(stable=True)
        flags = [export.flags[i] for i in order.tolist()] if export.flags else []
        found = Spectra(
            times,
            diameters,
            values[order],
            edges,
            kind="aerodynamic" if self.kind(layout) == "aerodynamic" else "mobility",
            temperature=export.temperature,
            pressure=export.pressure,
            flags={t: text for t, text in zip(times.tolist(), flags, strict=False) if text},
            open_bins=int(self.open_first),
            units=(size_unit, per),
            origin=-offset,
            offset=offset,
        )
        filled = values.isfinite().any(0)
        if filled.sum() < 2:
            raise InputError(f"{path} has headings but no numbers; export the table again.")
        return found.bins(filled)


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
    value = "dNdlogDp" if "dNdlogDp" in table.columns else "count"
    for name in names:
        table.refuse(name, ~(table.columns[name] > 0), "a diameter must be positive")
    lower, column = table.columns[names[0]].unique(return_inverse=True)
    sizes = lower
    if edged:
        sizes = torch.stack([lower, lower.scatter(0, column, table.columns["Dp_upper"])], dim=1)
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
    size_texts = [table.units.get(names[0], ""), split_unit(table.headings.get(names[0], ""))[0]]
    value_texts = [
        f"{split_unit(table.headings.get(value, ''))[0]} {table.units.get(value, '')}",
        table.units.get(value, ""),
    ]
    return Bins(table.path, sizes, values.view(scans, -1), size_texts, value_texts)
