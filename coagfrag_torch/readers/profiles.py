"""Truth, profiles, drift and kernels from the user's tables."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
from coagfrag_torch.model.laws import sphere_volume
from coagfrag_torch.model.tabulated import TabulatedCoefficient, TabulatedProfile
from coagfrag_torch.readers.bins import bins_of
from coagfrag_torch.readers.columns import Table, has_columns, read_table
from coagfrag_torch.readers.layout import PathLike, TableFormat
from coagfrag_torch.readers.sources import Source, open_source
from coagfrag_torch.readers.spectra import (
    SIZE_COLUMNS,
    SPECTRA_COLUMNS,
    SPECTRA_NEEDS,
    spectra_in,
)
from coagfrag_torch.readers.wide import find_wide
from coagfrag_torch.simulation import Truth

TRUTH_COLUMNS = {"v": ("size", "volume"), "f0": ("f", "density", "dN/dv")}
PROFILE_COLUMNS = {
    **TRUTH_COLUMNS,
    "v_lower": ("v_low", "v_min", "lower"),
    "v_upper": ("v_high", "v_max", "upper"),
    **SIZE_COLUMNS,
    "Dp": tuple(name for name in SIZE_COLUMNS["Dp"] if name != "size"),
}
DRIFT_COLUMNS = {"v": TRUTH_COLUMNS["v"], "b": ("drift", "growth", "growth rate")}
KERNEL_COLUMNS = {"v": (), "w": (), "rate": ("K", "kernel", "value")}
_MOST_KERNEL_SIZES = 1000


def _by_size(table: Table, name: str = "v") -> dict[str, Tensor]:
    """The columns in order of size, each size once."""
    table.require_filled()
    sizes = table.columns[name]
    table.refuse(name, sizes < 0, "a size cannot be negative")
    order = sizes.argsort(stable=True)
    repeated = torch.zeros_like(sizes, dtype=torch.bool)
    repeated[order[1:]] = sizes[order].diff() == 0
    table.refuse(name, repeated, "this size is there twice; keep one of the rows")
    if len(sizes) < 2 and name == "v":
        raise InputError(f"{table.path} has one row; give at least two sizes.")
    return {column: values[order] for column, values in table.columns.items()}


def _scan(
    source: Source, layout: TableFormat, moment: float | None, *, physical: bool
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Diameters, their edges and counts, if the table is by diameter.

    Of several scans, the one at `moment` on the file's own clock is taken, or else the first.
    With `physical` the units are nm and cm^3; else a single scan keeps its own.
    """
    if has_columns(source, PROFILE_COLUMNS, (("v", "v_lower"),), layout):
        return None
    wide = find_wide(source, layout)
    spectra: Spectra
    if wide or has_columns(source, SPECTRA_COLUMNS, SPECTRA_NEEDS, layout):
        spectra = spectra_in(source, layout.for_columns(SPECTRA_COLUMNS), wide)
    elif has_columns(source, SIZE_COLUMNS, SPECTRA_NEEDS[1:2], layout):
        table = read_table(
            source, SIZE_COLUMNS, SPECTRA_NEEDS[1:], layout.for_columns(SIZE_COLUMNS)
        )
        table.require_filled()
        bins = bins_of(table)
        if not physical:
            diameters, edges, counts = bins.in_own_units(layout)
            if bins.quantity(layout).weight != "number":
                raise InputError(
                    f"{source.path} is not weighted by number; convert it, or use model=chamber."
                )
            return diameters, edges, counts[0]
        spectra = bins.spectra(layout, torch.zeros(1, dtype=torch.float64))
    else:
        return None
    lags = (spectra.times + spectra.offset - (spectra.offset if moment is None else moment)).abs()
    if len(lags) > 1 and lags.min() > spectra.times.diff().median() / 2:
        raise InputError(f"{source.path} has no scan at t = {moment:.6g} s, the origin; give one.")
    counts = spectra.counts[lags.argmin()].nan_to_num(0.0)
    if spectra.relative:  # as numbers of particles, whose volume is 1 in all
        volumes = sphere_volume(spectra.diameters)
        counts = counts / volumes if spectra.weight == "volume" else counts / (counts @ volumes)
    return spectra.diameters, spectra.edges, counts


def read_truth(
    path: PathLike,
    layout: TableFormat | None = None,
    *,
    physical: bool = False,
    moment: float | None = None,
) -> Truth:
    """A table `v, f0`, or any size distribution by diameter, to score against."""
    layout = layout or TableFormat()
    source = open_source(path, layout)
    if scan := _scan(source, layout, moment, physical=physical):
        sizes, edges = sphere_volume(scan[0]), scan[1]
        return Truth(sizes, scan[2] / (3 * (edges[:, 1] / edges[:, 0]).log() * sizes))
    columns = _by_size(
        read_table(source, TRUTH_COLUMNS, (("v",), ("f0",)), layout.for_columns(TRUTH_COLUMNS))
    )
    return Truth(columns["v"], columns["f0"])


def read_drift(path: PathLike, layout: TableFormat | None = None) -> TabulatedCoefficient:
    """A table `v, b`."""
    columns = _by_size(read_table(path, DRIFT_COLUMNS, (("v",), ("b",)), layout))
    return TabulatedCoefficient(columns["v"], columns["b"])


def read_kernel(path: PathLike, layout: TableFormat | None = None) -> TabulatedCoefficient:
    """A table `v, w, rate` over all pairs of some sizes; one of (v, w) and (w, v) is enough."""
    table = read_table(path, KERNEL_COLUMNS, (("v",), ("w",), ("rate",)), layout)
    table.require_filled()
    for name, column in table.columns.items():
        table.refuse(name, column < 0, "the value is negative; sizes and rates are >= 0")
    rates = table.columns["rate"]
    sizes, (i, j) = torch.stack([table.columns["v"], table.columns["w"]]).unique(
        return_inverse=True
    )
    if not 2 <= len(sizes) <= _MOST_KERNEL_SIZES:
        raise InputError(f"{path} has {len(sizes)} sizes; give 2 to {_MOST_KERNEL_SIZES}.")
    low, high = torch.minimum(i, j), torch.maximum(i, j)
    values = rates.new_full((len(sizes), len(sizes)), torch.nan).index_put_((low, high), rates)
    clash = (values[low, high] - rates).abs() > 1e-6 * rates
    table.refuse("rate", clash, "the kernel is not symmetric: this pair has another rate elsewhere")
    values = torch.where(values.isnan(), values.T, values)
    if values.isnan().any():
        v, w = sizes[values.isnan().nonzero()[0]].tolist()
        raise InputError(f"{path} has no rate for (v, w) = ({v:.6g}, {w:.6g}); add every pair.")
    return TabulatedCoefficient(sizes, values)


def read_profile(
    path: PathLike, layout: TableFormat | None = None, *, physical: bool = False
) -> TabulatedProfile:
    """A table `v, f0` (dN/dv), `v_lower, v_upper, count`, or any size distribution by diameter.

    Its diameters are in the length whose cube is the unit of v. With `physical`, v is in nm^3 and
    the table's units are converted.
    """
    layout = layout or TableFormat()
    source = open_source(path, layout)
    if scan := _scan(source, layout, None, physical=physical):
        _, edges, counts = scan
        if counts.min() < 0 or not counts.any():
            raise InputError(
                f"{path}: the amounts must be >= 0, and not all zero; check the column."
            )
        lower, upper = edges.log10().T
        return replace(_from_counts(lower, upper, counts), by_diameter=True)
    kinds = (("v", "f0"), ("v_lower", "v_upper", "count"), ("Dp", "dNdlogDp"))
    table = read_table(
        source, PROFILE_COLUMNS, (("v", "v_lower", "Dp"), ("f0", "count", "dNdlogDp")), layout
    )
    fitting = [kind for kind in kinds if table.columns.keys() >= set(kind)]
    if len(fitting) != 1:
        raise InputError(
            f"{path} has the columns {', '.join(table.columns)}; a profile needs exactly one of "
            f"these sets: {'; '.join(', '.join(kind) for kind in kinds)}."
        )
    size, *_, amount = kind = fitting[0]
    table = Table(table.path, {name: table.columns[name] for name in kind}, {}, table.rows)
    table.refuse(amount, table.columns[amount] < 0, "an amount cannot be negative")
    columns = _by_size(table, size)
    values = columns[amount]
    if not values.any():
        raise InputError(f"{path}: {amount} is zero in every row; check the column.")
    if amount == "f0":
        return TabulatedProfile(columns["v"], values[:-1], values[1:])
    lower, upper = columns["v_lower"], columns["v_upper"]
    empty = table.columns["v_upper"] <= table.columns["v_lower"]
    table.refuse("v_upper", empty, "the bin has no width; make it larger than v_lower")
    overlap = upper[:-1] - lower[1:] > 1e-6 * (upper - lower)[:-1]
    inside = torch.isin(table.columns["v_lower"], lower[1:][overlap])
    table.refuse("v_lower", inside, "the bin overlaps another; correct its edges")
    return _from_counts(lower, upper, values)


def _from_counts(lower: Tensor, upper: Tensor, counts: Tensor) -> TabulatedProfile:
    upper = torch.cat([torch.minimum(upper[:-1], lower[1:]), upper[-1:]])
    edges = torch.cat([lower, upper]).unique()
    heights = torch.zeros_like(edges[1:])
    heights[torch.searchsorted(edges, lower.contiguous())] = counts / (upper - lower)
    return TabulatedProfile(edges, heights, heights)
