"""Observations, truth, profiles, drift and kernels from the user's tables."""

import math
import os
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from coagfrag_torch.data.observations import CHANNELS, Observations
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.tabulated import TabulatedCoefficient, TabulatedProfile
from coagfrag_torch.tables.columns import PathLike, Table, TableFormat, read_table

_SPREAD = ("std", "sd", "stdev", "sigma", "err", "error")
OBSERVATION_COLUMNS = {
    "t": ("time", "times"),
    **dict.fromkeys((*CHANNELS, "phi_0"), ()),
    **{
        f"{name}_std": tuple(text for word in _SPREAD for text in (name + word, word + name))
        for name in CHANNELS
    },
}
TRUTH_COLUMNS = {"v": ("size", "volume"), "f0": ("f", "density", "dN/dv")}
PROFILE_COLUMNS = {
    **TRUTH_COLUMNS,
    "v_lower": ("v_low", "v_min", "lower"),
    "v_upper": ("v_high", "v_max", "upper"),
    "count": ("counts", "N", "number"),
    "Dp": ("diameter",),
    "dNdlogDp": ("dN/dlog10Dp",),
}
DRIFT_COLUMNS = {"v": TRUTH_COLUMNS["v"], "b": ("drift", "growth", "growth rate")}
KERNEL_COLUMNS = {"v": (), "w": (), "rate": ("K", "kernel", "value")}
_MOST_KERNEL_SIZES = 1000

Columns = Mapping[str, str | int]


def read_observations(
    paths: PathLike | Sequence[PathLike],
    columns: Columns | None = None,
    *,
    decimal: str = "auto",
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """A table `t, phi_L, psi_0, psi_L`, or several as replicates; see `TableFormat`."""
    layout = TableFormat(columns or {}, decimal, encoding, sheet)
    if isinstance(paths, str | os.PathLike):
        return _observations(read_table(paths, OBSERVATION_COLUMNS, (("t",), CHANNELS), layout))
    if not paths:
        raise InputError("the list of data files is empty; name at least one.")
    return Observations.join(
        [
            _observations(read_table(p, OBSERVATION_COLUMNS, (("t",), CHANNELS), layout))
            for p in paths
        ]
    )


def _observations(table: Table) -> Observations:
    times = table.columns["t"]
    table.refuse("t", times.isnan(), "the time is missing; fill it in, or delete the row")
    table.refuse("t", times < 0, "the time is negative; count from the start of the process")
    blank = torch.full_like(times, torch.nan)
    series = torch.stack([table.columns.get(name, blank) for name in CHANNELS])
    spreads = torch.stack([table.columns.get(f"{name}_std", blank) for name in CHANNELS])
    for name, spread in zip(CHANNELS, spreads, strict=True):
        table.refuse(f"{name}_std", spread < 0, "a standard deviation cannot be negative")
        if name not in table.columns and table.unused:
            notify(
                f"{table.path} has no column {name}. If it is one of {list(table.unused[:8])}, "
                f"say so with data.columns.{name}."
            )
    if "phi_0" in table.columns:
        _check_absorbing(table)
    units = {name: unit for name, unit in table.units.items() if name in ("t", *CHANNELS)}
    return Observations(times, series, spreads if spreads.isfinite().any() else None, units)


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


def _by_size(table: Table, name: str = "v") -> dict[str, Tensor]:
    """The columns in order of size, each size once."""
    table.require_filled()
    sizes = table.columns[name]
    table.refuse(name, sizes < 0, "a size cannot be negative")
    order = sizes.argsort(stable=True)
    repeated = torch.zeros_like(sizes, dtype=torch.bool)
    repeated[order[1:]] = sizes[order].diff() == 0
    table.refuse(name, repeated, "this size is there twice; keep one of the rows")
    if len(sizes) < 2 and name in ("v", "Dp"):
        raise InputError(f"{table.path} has one row; give at least two sizes.")
    return {column: values[order] for column, values in table.columns.items()}


def read_truth(path: PathLike, layout: TableFormat | None = None) -> Truth:
    """A table `v, f0`, to score against."""
    columns = _by_size(read_table(path, TRUTH_COLUMNS, (("v",), ("f0",)), layout))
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


def read_profile(path: PathLike, layout: TableFormat | None = None) -> TabulatedProfile:
    """A table `v, f0` (dN/dv), `v_lower, v_upper, count`, or `Dp, dN/dlogDp` (base 10).

    Diameters are in the length unit whose cube is the unit of v.
    """
    kinds = (("v", "f0"), ("v_lower", "v_upper", "count"), ("Dp", "dNdlogDp"))
    table = read_table(
        path, PROFILE_COLUMNS, (("v", "v_lower", "Dp"), ("f0", "count", "dNdlogDp")), layout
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
    if amount == "count":
        return _from_counts(table, columns["v_lower"], columns["v_upper"], values)
    table.refuse("Dp", table.columns["Dp"] == 0, "a diameter must be positive")
    # An instrument's channels: each is centred on its diameter, and reaches halfway to the next.
    centres = columns["Dp"].log10()
    padded = torch.cat([2 * centres[:1] - centres[1], centres, 2 * centres[-1:] - centres[-2]])
    return TabulatedProfile((padded[1:] + padded[:-1]) / 2, values, values, by_diameter=True)


def _from_counts(table: Table, lower: Tensor, upper: Tensor, counts: Tensor) -> TabulatedProfile:
    empty = table.columns["v_upper"] <= table.columns["v_lower"]
    table.refuse("v_upper", empty, "the bin has no width; make it larger than v_lower")
    overlap = upper[:-1] - lower[1:] > 1e-6 * (upper - lower)[:-1]
    inside = torch.isin(table.columns["v_lower"], lower[1:][overlap])
    table.refuse("v_lower", inside, "the bin overlaps another; correct its edges")
    upper = torch.cat([torch.minimum(upper[:-1], lower[1:]), upper[-1:]])
    edges = torch.cat([lower, upper]).unique()
    heights = torch.zeros_like(edges[1:])
    heights[torch.searchsorted(edges, lower.contiguous())] = counts / (upper - lower)
    return TabulatedProfile(edges, heights, heights)
