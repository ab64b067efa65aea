"""Spectra and total counts from the user's files, in nm, s and cm^3."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers import units
from coagfrag_torch.readers.bins import Bins, bins_of
from coagfrag_torch.readers.clocks import Clock, read_clock
from coagfrag_torch.readers.columns import Table, read_table
from coagfrag_torch.readers.headers import CLOCK_COLUMNS, split_unit
from coagfrag_torch.readers.instruments import read_export
from coagfrag_torch.readers.layout import PathLike, TableFormat
from coagfrag_torch.readers.numerals import to_numbers
from coagfrag_torch.readers.sources import Source, open_source
from coagfrag_torch.readers.units import CUBIC_CENTIMETRES, SECONDS
from coagfrag_torch.readers.wide import SIZE_HEADINGS, Wide, find_wide

TIME_COLUMNS = {"t": ("time", "times"), **CLOCK_COLUMNS}
_COUNT_HEADINGS = ("dN", "N", "count", "counts", "number", "concentration", "conc")
SIZE_COLUMNS = {
    "Dp": SIZE_HEADINGS,
    "Dp_lower": ("d_lower", "Dp_min", "lower diameter", "r_lower", "lower radius"),
    "Dp_upper": ("d_upper", "Dp_max", "upper diameter", "r_upper", "upper radius"),
    "dNdlogDp": tuple(
        f"d{weight}/d{scale}{size}"
        for weight, scale, size in itertools.product(
            "NSVM", ("log", "log10", "lg", "ln", ""), ("Dp", "D", "Da", "r", "Rp")
        )
        if scale or size != "D"
    ),
    "count": _COUNT_HEADINGS,
}
SPECTRA_COLUMNS = TIME_COLUMNS | SIZE_COLUMNS
SPECTRA_NEEDS = (tuple(TIME_COLUMNS), ("Dp", "Dp_lower"), ("dNdlogDp", "count"))
TOTALS_NEEDS = (tuple(TIME_COLUMNS), ("N",))
TOTALS_COLUMNS = {
    **TIME_COLUMNS,
    "N": (*_COUNT_HEADINGS[2:], "total", "total_number", "total conc", "total concentration"),
}


def _seconds(table: Table, layout: TableFormat) -> Tensor:
    times = table.columns["t"]
    table.refuse("t", times.isnan(), "the time is missing; fill it in, or delete the row")
    if table.clock.start is not None:
        return times
    stated = units.time_units(table.units.get("t", ""))
    return times * SECONDS[units.settle(table.path, "time", "time_unit", layout.time_unit, stated)]


def _from_long(source: Source, layout: TableFormat) -> tuple[Bins, Tensor, Clock]:
    table = read_table(source, SPECTRA_COLUMNS, SPECTRA_NEEDS, layout)
    times, rows = _seconds(table, layout).unique(return_inverse=True)
    return bins_of(table, rows, len(times)), times, table.clock


def _from_wide(table: Wide, layout: TableFormat) -> tuple[Bins, Tensor, Clock]:
    path, bins, labels = table.path, table.bins, table.labels
    if not table.scans:
        raise InputError(f"{path} has headings but no numbers; export the table again.")
    flat = list(itertools.chain.from_iterable(scan[bins.start : bins.stop] for scan in table.scans))
    numbers = to_numbers(
        flat,
        len(bins),
        lambda i: table.place(i // len(bins), bins[i % len(bins)]),
        layout.decimal_mark,
    )
    values = torch.from_numpy(np.array(numbers)).view(-1, len(bins))

    columns = {name: table.column(position) for name, position in table.clocks.items()}
    time_texts = [labels[table.clocks["t"]].rpartition("\\")[2]] if "t" in columns else []
    if (
        "t" in columns
        and (
            found := [re.fullmatch(r"(?:t ?= ?)?([\d.,]+) ?([a-z]+)", str(x)) for x in columns["t"]]
        )
        and all(found)
    ):
        columns["t"], time_texts = (
            [x[1] for x in found if x],
            [" ".join({x[2] for x in found if x})],
        )
    stated = {name: split_unit(labels[position])[1] for name, position in table.clocks.items()}
    if table.clocks.get("t") == bins.start - 1 and units.size_units(stated["t"]):
        stated["t"] = ""

    def place(name: str, scan: int) -> str:
        return table.place(scan, table.clocks[name])

    clock, times = read_clock(columns, stated, layout, place)
    if times is None:
        unit = units.settle(
            path, "time", "time_unit", layout.time_unit, *map(units.time_units, time_texts)
        )
        plain = to_numbers(columns["t"], 1, lambda scan: place("t", scan), layout.decimal_mark)
        times = SECONDS[unit] * torch.tensor(plain, dtype=torch.float64)
    for scan in times.isnan().nonzero()[:1, 0].tolist():
        raise InputError(
            f"{place(next(iter(columns)), scan)}: the time is missing; fill it in, "
            "or delete the scan."
        )

    # An open bin such as <20 goes before the bin at 20.
    order = sorted(range(len(bins)), key=lambda i: (table.sizes[i].size, not table.sizes[i].open))
    export, sizes, values = read_export(table), [table.sizes[i] for i in order], values[:, order]
    edged = all(size.upper for size in sizes)
    titles = [" ".join(map(str, row.cells)) for row in table.above]
    beside = labels[bins.start - 1] if bins.start else ""
    size_texts = [
        " ".join({size.unit for size in sizes}) + " " + re.split(r"[=\d]", labels[bins.start])[0],
        beside,
    ]
    if export.size_unit:
        size_texts += [
            labels[x] for x in map(table.find, ("Median", "Lower Size")) if x is not None
        ]
    else:
        size_texts[1] += " " + " ".join(
            x for x in titles if re.search(r"diam|radi|size|\bdp\b", x.lower())
        )
    centres = [[x.size, x.upper] if edged else x.size for x in sizes]
    value_texts = (
        [" ".join([beside, *labels[: bins.start], *titles])] if not export.quantity else titles[-2:]
    )
    found_bins = Bins(
        path,
        torch.tensor(centres, dtype=torch.float64),
        values,
        size_texts,
        value_texts,
        export,
        sizes[0].open,
    )
    return found_bins, times, clock


def spectra_in(source: Source, layout: TableFormat, wide: Wide | None) -> Spectra:
    bins, times, clock = _from_wide(wide, layout) if wide else _from_long(source, layout)
    spectra = bins.spectra(layout, times)
    return replace(spectra, clock=clock, origin=None) if clock.start else spectra


def read_spectra(
    path: PathLike,
    *,
    totals: PathLike | None = None,
    totals_sizes: Sequence[float | None] | None = None,
    **layout: Any,
) -> Spectra:
    """A sizer's export as it was saved, or any table of size distributions in time.

    Args:
        totals: a table `t, N` of total counts to go with them.
        totals_sizes: (from, to), the diameters in nm that the counter sees; by default all.
        layout: what the file does not say for itself; see `TableFormat`.
    """
    settings = TableFormat(**layout)
    source = open_source(path, settings)
    spectra = spectra_in(source, settings, find_wide(source, settings))
    return with_counter(spectra, totals, totals_sizes, settings)


def with_counter(
    spectra: Spectra,
    totals: PathLike | None,
    sizes: Sequence[float | None] | None,
    layout: TableFormat,
) -> Spectra:
    """With the file of `totals`, from a counter that sees these `sizes` in nm."""
    if totals is None:
        if sizes is not None:
            raise InputError("data.totals_sizes describes a counter; give its file as data.totals.")
        return spectra
    counted = read_totals(totals, layout)
    return spectra.with_totals(counted if sizes is None else replace(counted, sizes=sizes))  # type: ignore[arg-type]


def totals_table(path: PathLike, layout: TableFormat) -> Table:
    own = {name: x for name, x in layout.columns.items() if name == "N"}
    table = read_table(
        path,
        TOTALS_COLUMNS,
        TOTALS_NEEDS,
        replace(layout, columns=own, sheet=None),
    )
    table.refuse(
        "t", table.columns["t"].isnan(), "the time is missing; fill it in, or delete the row"
    )
    table.refuse("N", table.columns["N"] < 0, "a count cannot be negative")
    return table


def read_totals(path: PathLike, layout: TableFormat) -> Totals:
    """A table `t, N`. Its own headings come first; the settings serve where it has none."""
    table = totals_table(path, layout)
    stated = units.air_units(table.units.get("N", ""))
    unit = units.settle(
        table.path, "the concentration", "per", None if stated else layout.per, stated
    )
    timed = (
        replace(layout, time_unit=None) if units.time_units(table.units.get("t", "")) else layout
    )
    return Totals(_seconds(table, timed), table.columns["N"] / CUBIC_CENTIMETRES[unit], table.clock)
