"""Observations from the user's files: series of sensors, or spectra."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import torch

from coagfrag_torch.data.amounts import has_unit, size_of
from coagfrag_torch.data.clock import Moment
from coagfrag_torch.data.observations import CHANNELS, Observations
from coagfrag_torch.data.spectra import Spectra, pair, within
from coagfrag_torch.data.units import SIZE_UNITS
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.readers.columns import Table, has_columns, read_table
from coagfrag_torch.readers.distributions import holds_spectra, spectra_of
from coagfrag_torch.readers.fill_values import without_fills
from coagfrag_torch.readers.headers import ANY_SENSOR
from coagfrag_torch.readers.layout import PathLike, TableFormat
from coagfrag_torch.readers.profiles import read_drift, read_kernel, read_profile, read_truth
from coagfrag_torch.readers.sources import Source, Tabular, is_one_table, open_source
from coagfrag_torch.readers.spectra import (
    TIME_COLUMNS,
    TOTALS_COLUMNS,
    TOTALS_NEEDS,
    not_read,
    totals_table,
    with_counter,
)

__all__ = [
    "read_data",
    "read_drift",
    "read_kernel",
    "read_observations",
    "read_profile",
    "read_truth",
]

_TOTALS = ("total_number", "total_volume")
_SPREAD = ("std", "sd", "stdev", "sigma", "err", "error")
OBSERVATION_COLUMNS = {
    **TIME_COLUMNS,
    **dict.fromkeys((*CHANNELS, "phi_0", *_TOTALS), ()),
    **{
        f"{name}_std": tuple(text for word in _SPREAD for text in (name + word, word + name))
        for name in (*CHANNELS, *_TOTALS)
    },
}
_NEEDS = (tuple(TIME_COLUMNS), (*CHANNELS, *_TOTALS, ANY_SENSOR))

Columns = Mapping[str, str | int]


def read_observations(
    paths: Tabular | Sequence[Tabular],
    columns: Columns | None = None,
    *,
    decimal: str = "auto",
    encoding: str | None = None,
    sheet: str | None = None,
    times: Sequence[Moment | None] | None = None,
    origin: Moment | None = None,
    totals: PathLike | None = None,
    **layout: Any,
) -> Observations:
    """A table `t, phi_L, psi_0, psi_L` or of other sensors, or several as replicates.

    Args:
        paths: one file or DataFrame, or one for each replicate.
        times: (from, to); use only these samples. Dated files count in s from their first.
        origin: the moment whose density is wanted: by default t = 0, or the first dated sample.
        totals: a table `t, N` of the total number, in the same units.
        layout: see `TableFormat`, as for `columns`, `decimal`, `encoding` and `sheet`.

    Examples:
        >>> from coagfrag_torch import read_observations
        >>> list(read_observations("example:gaussian").names)
        ['phi_L', 'psi_0', 'psi_L']
    """
    settings = TableFormat(columns or {}, decimal, encoding, sheet, **layout)
    if not (paths := [paths] if is_one_table(paths) else list(cast(Any, paths))):
        raise InputError("the list of data files is empty; name at least one.")
    return _replicates(
        [open_source(path, settings) for path in paths], settings, times, origin, totals
    )


def read_data(
    paths: Sequence[PathLike],
    layout: TableFormat,
    times: Sequence[Moment | None] | None = None,
    sizes: Sequence[float | None] | None = None,
    origin: Moment | None = None,
    totals: PathLike | None = None,
    totals_sizes: Sequence[float | None] | None = None,
) -> Observations | Spectra:
    """Spectra or series, told apart by their headings.

    Args:
        paths: replicates of series; or one file of spectra, or one file for each sample.
        layout: what the files do not say for themselves.
        times, sizes: (from, to), the part to use; sizes are in the file's own unit.
        origin: the moment whose distribution is wanted.
        totals, totals_sizes: a counter's file, and the diameters that it sees, in the unit of the
            file of spectra.
    """
    if not paths:
        raise InputError("the list of data files is empty; name at least one.")
    sources = [open_source(path, layout) for path in paths]
    if not has_columns(sources[0], OBSERVATION_COLUMNS, _NEEDS, layout):
        if holds_spectra(sources[0], layout) or (
            len(sources) > 1
            and not has_columns(sources[0], OBSERVATION_COLUMNS, _NEEDS[:1], layout)
        ):
            spectra = spectra_of(sources, layout)
            if totals_sizes is not None:
                totals_sizes = [_in_nm(x, spectra) for x in pair(totals_sizes, "totals_sizes")]
            return with_counter(spectra, totals, totals_sizes, layout).select(times, sizes, origin)
        if not layout.columns and has_columns(sources[0], TOTALS_COLUMNS, TOTALS_NEEDS, layout):
            raise InputError(
                f"{paths[0]} holds total counts, and totals alone do not determine f0; give it as "
                "data.totals, with scans or series as data.path."
            )
        if not (layout.columns or has_columns(sources[0], OBSERVATION_COLUMNS, _NEEDS[1:], layout)):
            raise InputError(
                f"{not_read(sources[0])} "
                "For series of sensors, map your headings with data.columns."
            )
    series = _replicates(sources, layout, times, origin, totals)
    for name, given in {"sizes": sizes, "totals_sizes": totals_sizes}.items():
        if given is not None:
            raise InputError(
                f"data.{name} gives diameters of spectra, and {paths[0]} holds series; drop it."
            )
    return series


def _in_nm(size: Any, spectra: Spectra) -> Any:
    """A bare number is in the unit of the file of the `spectra`."""
    if has_unit(size):
        return size_of(size, "data.totals_sizes")
    return SIZE_UNITS[spectra.units[0]] * size if is_plain_number(size) else size


def _replicates(
    sources: Sequence[Source],
    layout: TableFormat,
    span: Sequence[Moment | None] | None,
    origin: Moment | None,
    totals: PathLike | None,
) -> Observations:
    if totals is not None and len(sources) > 1:
        raise InputError(
            "data.totals can only be used with a single data file; give each replicate a column "
            "total_number."
        )
    of_series = layout.for_columns(OBSERVATION_COLUMNS) if layout.columns.keys() & {"N"} else layout
    parts = []
    for source in sources:
        table = read_table(source, OBSERVATION_COLUMNS, _NEEDS, of_series)
        table.refuse(
            "t", table.columns["t"].isnan(), "the time is missing; fill it in, or delete the row"
        )
        clock, tables = table.clock, [table]
        if totals is not None:
            tables.append(_lined_up(totals_table(totals, layout), table))
        if span is not None:
            ends = [x if x is None else clock.seconds(x, "data.times") for x in pair(span, "times")]
            tables = [
                x.rows_where(within(x.columns["t"], ends, "data.times", "sample", "", 1))
                for x in tables
            ]
        zero = float(tables[0].columns["t"].min()) if clock.start else 0.0
        if origin is not None or clock.start:
            zero = zero if origin is None else clock.seconds(origin, "data.origin")
            if early := int((tables[0].columns["t"] < zero).sum()):
                notify(f"{early} sample(s) lie before data.origin, and are left out.")
            tables = [
                x.rows_where(within(x.columns["t"], (zero, None), "data.origin", "sample", "", 1))
                for x in tables
            ]
        read = [_observations(x, zero) for x in tables]
        parts.append(Observations.combine(read) if len(read) > 1 else read[0])
    return Observations.join(parts) if len(parts) > 1 else parts[0]


def _lined_up(totals: Table, series: Table) -> Table:
    times, units = totals.columns["t"], [x.units.get("t") for x in (totals, series)]
    if totals.clock.start is not None:
        times = times + series.clock.lag_of(totals.clock)
    elif all(units) and units[0] != units[1]:
        raise InputError(
            f"{totals.path} gives t in [{units[0]}], and {series.path} in [{units[1]}]; convert "
            "them to one unit, that of the model's rates."
        )
    return replace(totals, columns={"t": times, "total_number": totals.columns["N"]}, units={})


def _observations(table: Table, zero: float) -> Observations:
    times = table.columns["t"] - zero
    table.refuse("t", times < 0, "the time is negative; count from the start of the process")
    names = [x for x in table.columns if x in _TOTALS or "@" in x]
    if table.columns.keys() & set(CHANNELS):
        names = [*CHANNELS, *names]
    blank = torch.full_like(times, torch.nan)
    series = torch.stack([table.columns.get(name, blank) for name in names])
    series = without_fills(table.path, series, signed=True)
    spreads = torch.stack([table.columns.get(f"{name}_std", blank) for name in names])
    for name, spread in zip(names, spreads, strict=True):
        table.refuse(f"{name}_std", spread < 0, "a standard deviation cannot be negative")
        if name not in table.columns and table.unused:
            notify(
                f"{table.path} has no column {name}. If it is one of {list(table.unused[:8])}, "
                f"say so with data.columns.{name}."
            )
    if "phi_0" in table.columns:
        _check_absorbing(table)
    units = {name: unit for name, unit in table.units.items() if name in ("t", *names)}
    stated = spreads if spreads.isfinite().any() else None
    return Observations(times, series, stated, units, tuple(map(Sensor.named, names)))


def _check_absorbing(table: Table) -> None:
    """phi_0 is clearly not zero if it stands out from its own scatter, and matters beside phi_L."""
    values = table.columns["phi_0"][table.columns["t"].argsort()]
    values = values[values.isfinite()]
    if len(values) < 2:
        return
    level = float(values.square().mean().sqrt())
    scatter = float(values.diff().square().mean().sqrt()) / math.sqrt(2)
    peak = float(table.columns.get("phi_L", values).nan_to_num(0.0).abs().max())
    if level > 1.5 * scatter and level > 0.01 * peak:
        notify(
            f"phi_0 in {table.path} is clearly not zero (root mean square {level:.3g}), which "
            "contradicts the model's f(0, t) = 0. Check the sensor's offset; if it is real, this "
            "model does not apply."
        )
