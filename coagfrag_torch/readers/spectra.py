"""Spectra and total counts from the user's files, in nm, s and cm^3."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.compat.modules import names_moved_from
from coagfrag_torch.data import units
from coagfrag_torch.data.ceiling import at_ceiling
from coagfrag_torch.data.clock import Clock
from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.data.units import CUBIC_CENTIMETRES, SECONDS
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.accounting import checked_spectra
from coagfrag_torch.readers.bins import Bins, bins_of
from coagfrag_torch.readers.cells import Cell
from coagfrag_torch.readers.channels import differenced, is_running_sum
from coagfrag_torch.readers.clock_jumps import counted_on
from coagfrag_torch.readers.clocks import read_clock
from coagfrag_torch.readers.columns import Table, has_columns, read_table
from coagfrag_torch.readers.fill_values import without_fills
from coagfrag_torch.readers.head import size_phrases, titles
from coagfrag_torch.readers.header_search import headings_seen
from coagfrag_torch.readers.headers import TIME_COLUMNS, report_left_out
from coagfrag_torch.readers.instruments import Export, read_export
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.numerals import to_numbers
from coagfrag_torch.readers.rewritten import SIZE_HEADINGS
from coagfrag_torch.readers.size_labels import is_pan
from coagfrag_torch.readers.sources import Source, Tabular
from coagfrag_torch.readers.value_units import stated_unit
from coagfrag_torch.readers.wide import Wide, is_feed
from coagfrag_torch.readers.words import split_unit

_TIME_WITH_UNIT = re.compile(r"(?:t ?= ?)?([\d.,]+(?:e[-+]?\d+)?) ?[\[(]?([a-z]+)[\])]?")
_OF_OUR_EXPORTS = re.compile(r"time (?:in file|from origin)|(?:lower|upper) \[|$")
_COUNT_HEADINGS = ("dN", "N", "count", "counts", "number", "concentration", "conc")
SIZE_COLUMNS = {
    "Dp": SIZE_HEADINGS,
    "Dp_lower": ("d_lower", "Dp_min", "r_lower", "lower diameter", "lower radius", "lower size"),
    "Dp_upper": ("d_upper", "Dp_max", "r_upper", "upper diameter", "upper radius", "upper size"),
    "dNdlogDp": tuple(
        f"d{weight}/d{scale}{size}"
        for weight, scale, size in itertools.product(
            "NSVM", ("log", "log10", "lg", "ln", ""), ("Dp", "D", "Da", "r", "Rp", "L", "M")
        )
        if scale or size != "D"
    ),
    "count": _COUNT_HEADINGS,
}
SPECTRA_COLUMNS = TIME_COLUMNS | SIZE_COLUMNS
SPECTRA_NEEDS = (tuple(TIME_COLUMNS), ("Dp", "Dp_lower"), ("dNdlogDp", "count"))
_SHARE_COLUMNS = SPECTRA_COLUMNS | {
    "share": (*("volume", "mass", "weight", "number", "volume density"),),
    "cumulative": (),
}
_SHARE_NEEDS = (*SPECTRA_NEEDS[:2], ("share", "cumulative"))
TOTALS_NEEDS = (tuple(TIME_COLUMNS), ("N",))
TOTALS_COLUMNS = {
    **TIME_COLUMNS,
    "N": (*_COUNT_HEADINGS[2:], "total", "total_number", "total conc", "total concentration"),
}


_NO_TIME = re.compile(r"'pass ?\d|kwh|kj ?/|revolutions", re.IGNORECASE)
_MEAN_ALONE = re.compile(r"'(?:d ?[\[(]?[34],? ?[23]|mean|sauter)", re.IGNORECASE)


def has_no_times(source: Source) -> bool:
    """Whether its samples are headed by passes or energies."""
    return bool(_NO_TIME.search(headings_seen(source)))


def not_read(source: Source, *, is_one_sample: bool = False) -> str:
    """Why a file is refused, with the headings that it has and the settings that would read it."""
    seen = headings_seen(source)
    if has_no_times(source):
        remedy = (
            "Samples need times, and passes or energies are none. Give each a nominal time, "
            "such as 1 min for a pass or for 1 kWh/t; rates are then per that unit."
        )
    elif _MEAN_ALONE.search(seen):
        remedy = "A mean size alone says nothing of a distribution; give D50, or the classes."
    else:
        time = "" if is_one_sample else "data.columns.t, "
        remedy = (
            f"Name its columns by heading or by position from 1: {time}data.columns.Dp "
            "(or Dp_lower and Dp_upper) and data.columns.count. "
            + "If each size has a column, give data.channels and data.edges. "
            * (not is_one_sample)
            + "Set data.size_unit and data.quantity where the headings do not tell them. Or read "
            "it with pandas or xarray, and give read_spectra the DataFrame or the Dataset."
        )
    return f"{source.path} holds no table of sizes that is known here. {seen} {remedy}"


def seconds_of(table: Table, layout: TableFormat) -> Tensor:
    times = table.columns["t"]
    table.refuse("t", times.isnan(), "the time is missing; fill it in, or delete the row")
    if table.clock.start is not None:
        return times
    stated = units.time_units(table.units.get("t", ""))
    unit = units.settle(table.path, "time", "time_unit", layout.time_unit, stated)
    return counted_on(times * SECONDS[unit], table.clock, table.path)[0]


def _from_long(source: Source, layout: TableFormat) -> tuple[Bins, Tensor, Clock, bool]:
    """The last is whether its times are written in s."""
    columns, needs = SPECTRA_COLUMNS, SPECTRA_NEEDS
    if layout.channels is not None:
        raise InputError(
            f"{source.path} has no row with all of data.channels and a time. "
            f"{headings_seen(source)} "
            "Correct data.channels, or name the time with data.columns.t."
        )
    if not has_columns(source, columns, needs, layout):
        if has_columns(source, _SHARE_COLUMNS, _SHARE_NEEDS, layout):
            columns, needs = _SHARE_COLUMNS, _SHARE_NEEDS
        elif not has_columns(source, columns, needs[1:2], layout) and not layout.columns:
            raise InputError(not_read(source))
    table = read_table(source, columns, needs, layout)
    report_left_out(table.path, [name for name in table.unused if not _OF_OUR_EXPORTS.match(name)])
    times, rows = seconds_of(table, layout).unique(return_inverse=True)
    in_seconds = float(times.max()) == float(table.columns["t"].max())
    bins = replace(bins_of(table, rows, len(times)), has_given_air=layout.gives_air)
    if is_running_sum(bins, layout, all_open=False):
        bins = differenced(bins)
    return bins, times, table.clock, in_seconds


def _with_feed_at_zero(times: list[Cell]) -> list[Cell]:
    """A sample called "Feed" gets the time zero, written as the others are."""
    if not any(map(is_feed, times)):
        return times
    has_units = any(_TIME_WITH_UNIT.fullmatch(str(time).lower()) for time in times)
    return [("0 s" if has_units else "0") if is_feed(time) else time for time in times]


def _wide_times(table: Wide, layout: TableFormat) -> tuple[Tensor, Clock, bool]:
    """The last is whether they are written in s."""
    path, labels = table.path, table.labels
    columns = {name: table.column(position) for name, position in table.clocks.items()}
    time_texts = [labels[table.clocks["t"]].rpartition("\\")[2]] if "t" in columns else []
    if "t" in columns:
        columns["t"] = _with_feed_at_zero(columns["t"])
    with_units = [_TIME_WITH_UNIT.fullmatch(str(x).lower()) for x in columns.get("t", [])]
    stated = {name: split_unit(labels[position])[1] for name, position in table.clocks.items()}
    if table.clocks.get("t") == table.bins.start - 1 and units.size_units(stated["t"]):
        stated["t"] = ""
    each_text = [time_texts] * len(table.scans)
    if with_units and all(with_units):
        columns["t"] = [x[1] for x in with_units if x]
        each_text = [[x[2]] for x in with_units if x]

    def place(name: str, scan: int) -> str:
        return table.place(scan, table.clocks[name])

    if table.instrument and table.instrument.dates and layout.dates == TableFormat.dates:
        layout = replace(layout, dates=table.instrument.dates)
    clock, times = read_clock(columns, stated, layout, place, path)
    usual = table.instrument and table.instrument.time_unit
    if times is None and usual and not (layout.time_unit or stated["t"]):
        notify(f"{path} names no unit of time, so {usual} is taken. If not, set data.time_unit.")
        layout = replace(layout, time_unit=usual)
    factors = {}
    if times is None:
        factors = {
            texts_of_scan: SECONDS[
                units.settle(
                    path,
                    "time",
                    "time_unit",
                    layout.time_unit,
                    *map(units.time_units, texts_of_scan),
                )
            ]
            for texts_of_scan in set(map(tuple, each_text))
        }
        plain = to_numbers(columns["t"], 1, lambda scan: place("t", scan), layout.decimal_mark)
        seconds = [
            x * factors[tuple(texts_of_scan)]
            for x, texts_of_scan in zip(plain, each_text, strict=True)
        ]
        times = torch.tensor(seconds, dtype=torch.float64)
    for scan in times.isnan().nonzero()[:1, 0].tolist():
        raise InputError(
            f"{place(next(iter(columns)), scan)}: the time is missing; fill it in, "
            "or delete the scan."
        )
    if clock.start is None:
        times = counted_on(times, clock, path)[0]
    started = [table.setting(name) for name in ("Test Start Date", "Test Start Time")]
    if clock.start is None and all(started):
        stamp = {"t": [f"{started[0]} {started[1]}"]}
        start, _ = read_clock(stamp, {}, layout, lambda *_: str(path), path)
        clock = start.later_by(float(times.min()))
    return times, clock, set(factors.values()) == {1.0}


def _size_texts(table: Wide, export: Export) -> list[str]:
    labels, start = table.labels, table.bins.start
    first = "" if is_pan(labels[start]) else re.split(r"[=\d]", labels[start])[0]
    texts = [
        " ".join([*{size.unit for size in table.sizes}, first]),
        labels[start - 1 if table.size_heading is None else table.size_heading] if start else "",
    ]
    if export.fixed_layout:
        return texts[:1]
    if export.size_unit:
        return texts + [
            labels[x] for x in map(table.find, ("Median", "Lower Size")) if x is not None
        ]
    own, others = size_phrases(titles(table.above))
    return [texts[0], " ".join([texts[1], *own]), *others]


def wide_bins(table: Wide, layout: TableFormat) -> Bins:
    bins, labels, sizes = table.bins, table.labels, table.sizes
    flat = list(itertools.chain.from_iterable(scan[bins.start : bins.stop] for scan in table.scans))
    numbers = to_numbers(
        flat,
        len(bins),
        lambda i: table.place(i // len(bins), bins[i % len(bins)]),
        layout.decimal_mark,
    )
    values, export = torch.from_numpy(np.array(numbers)).view(-1, len(bins)), read_export(table)

    above_table = titles(table.above)[::-1]
    beside = [label for label in reversed(labels[: bins.start]) if label]
    value_texts = above_table[:2] if export.quantity else [*beside[:1], *above_table, *beside[1:]]
    texts = _size_texts(table, export), value_texts
    if not any(size.upper or not size.size for size in sizes):
        single, rising = torch.tensor([size.size for size in sizes], dtype=torch.float64).sort()
        channels = Bins(
            table.path, single, values[:, rising], *texts, export, has_given_air=layout.gives_air
        )
        all_open = all(size.open for size in sizes) or all(size.beyond for size in sizes)
        if is_running_sum(channels, layout, all_open=all_open):
            return differenced(channels, table.instrument.lowest if table.instrument else None)

    # An open bin such as <20 goes before the bin at 20.
    pans = [i for i, position in enumerate(bins) if is_pan(labels[position])]
    order = sorted(
        range(len(bins)), key=lambda i: (i not in pans, sizes[i].size, not sizes[i].open)
    )
    edged, below, above = any(size.upper for size in sizes), None, None
    pan, finest = sizes[order[0]], sizes[order[1]]
    if pan.open and (edged or pans or not pan.size):
        if pan.size and not math.isclose(pan.size, finest.size, rel_tol=0.02):
            raise InputError(
                f"{table.path}: the pan ends at {pan.size:g}, but the finest class begins at "
                f"{finest.size:g}; correct one of them, or add the class between."
            )
        below = values[:, order.pop(0)]
    if beyond := [i for i in order if sizes[i].beyond]:
        above, order = values[:, beyond[-1]], [i for i in order if i != beyond[-1]]
    if any(sizes[i].beyond for i in order) or any(sizes[i].open for i in order[1:]):
        raise InputError(
            f"{table.path} has several open classes, as a running sum has; give classes that do "
            "not overlap, or a title such as 'Cumulative counts [1/cm3]'. Shares go under plain "
            "sizes, with the title 'Cumulative passing (%)'."
        )
    bounds = [[sizes[i].size, sizes[i].upper] if edged else sizes[i].size for i in order]
    given = torch.tensor(bounds, dtype=torch.float64) if export.edges is None else export.edges
    return Bins(
        table.path,
        given,
        values[:, order],
        *texts,
        export,
        sizes[order[0]].open,
        below,
        above,
        [labels[i] for i, size in zip(bins, sizes, strict=True) if size.open or size.beyond],
        top=sizes[beyond[-1]].size if beyond else None,
        has_given_air=layout.gives_air,
    )


def spectra_in(source: Source, layout: TableFormat, wide: Wide | None) -> Spectra:
    """From the `wide` table that was found in the `source`, or else from its long one."""
    if wide is None:
        bins, times, clock, in_seconds = _from_long(source, layout)
        spectra = bins.spectra(layout, times)
    elif not wide.scans:
        raise InputError(f"{source.path} has headings but no numbers; export the table again.")
    else:
        bins, (times, clock, in_seconds) = wide_bins(wide, layout), _wide_times(wide, layout)
        spectra = checked_spectra(wide, bins, layout, times)
    spectra = replace(spectra, in_seconds=in_seconds and not clock.start)
    if clock.start:
        cells = [str(cell) for row in (wide.above if wide else []) for cell in row.cells]
        return replace(spectra, clock=clock.settled(source.path, cells), origin=None)
    # An instrument's own clock does not start with the experiment.
    return replace(spectra, origin=None) if bins.export.fixed_layout else spectra


def with_counter(
    spectra: Spectra,
    totals: Tabular | None,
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


def totals_table(path: Tabular, layout: TableFormat) -> Table:
    of_totals = {name: x for name, x in layout.columns.items() if name == "N"}
    table = read_table(
        path,
        TOTALS_COLUMNS,
        TOTALS_NEEDS,
        replace(layout, columns=of_totals, sheet=None),
    )
    table.refuse(
        "t", table.columns["t"].isnan(), "the time is missing; fill it in, or delete the row"
    )
    counts = without_fills(table.path, table.columns["N"])
    table.refuse("N", counts < 0, "a count cannot be negative")
    return replace(table, columns=table.columns | {"N": counts})


def read_totals(path: Tabular, layout: TableFormat) -> Totals:
    """A table `t, N`. Its own headings come first; the settings serve where it has none."""
    table = totals_table(path, layout)
    unit = stated_unit(table.path, [f"[{table.units.get('N', '')}]"])
    if unit.measures or unit.size or unit.percent:
        raise InputError(f"{table.path}: [{unit.text}] is no number of particles; give counts.")
    given = None if unit.air or layout.per == "sample" else layout.per
    air = units.settle(table.path, "the concentration", "per", given, unit.air_names)
    counts = table.columns["N"] * unit.factor / (unit.air or CUBIC_CENTIMETRES[air])
    timed = (
        replace(layout, time_unit=None) if units.time_units(table.units.get("t", "")) else layout
    )
    if (stuck := at_ceiling(counts)).any():
        notify(
            f"{table.path}: {int(stuck.sum())} counts stand still at their highest value. The "
            "counter was at its ceiling, so they are taken as gaps."
        )
    return Totals(seconds_of(table, timed), counts.masked_fill(stuck, torch.nan), table.clock)


__getattr__ = names_moved_from(__name__)
