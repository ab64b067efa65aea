"""Tables that give only a few percentiles of each sample, such as D10, D50 and D90."""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from coagfrag_torch.data import units
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.readers.columns import has_columns, read_table
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.quantities import Quantity
from coagfrag_torch.readers.sources import Source
from coagfrag_torch.readers.spectra import TIME_COLUMNS, seconds_of

_LEVELS = {f"D{x}": x / 100 for x in (5, 10, 16, 20, 25, 50, 75, 80, 84, 90, 95)}
_COLUMNS = TIME_COLUMNS | {
    name: (*(f"{x}{name[1:]}" for x in ("Dv", "Dx", "x", "P")), f"d({level:g})", f"Dv({level:g})")
    for name, level in _LEVELS.items()
}
_AVERAGES = ("Mn", "Mw")
_COLUMNS |= dict.fromkeys(_AVERAGES, ())
_NEEDS = (tuple(TIME_COLUMNS), ("D50", "D80", "Mn"))
_USUAL_WIDTH = math.log(1.7)  # in ln d, of the picture of a single percentile
_CLASSES, _TAIL = 48, 3.0  # of the picture, which ends so many standard deviations out


def has_percentiles(source: Source, layout: TableFormat) -> bool:
    return has_columns(source, _COLUMNS, _NEEDS, layout)


def has_averages(source: Source, layout: TableFormat) -> bool:
    """Beside Mn, the heading Mw is an average, and no molar mass of a class."""
    return has_columns(source, _COLUMNS, (("Mn",), ("Mw",)), layout)


def _picture(sizes: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Edges, and shares [sample, class]: straight lines on log-probability paper."""
    scores, logs = torch.special.ndtri(levels), sizes.log()
    slopes = (logs.diff() / scores.diff())[:, [0, -1]]
    ends = logs[:, [0, -1]] + slopes * (scores.new_tensor([-_TAIL, _TAIL]) - scores[[0, -1]])
    logs = torch.cat([ends[:, :1], logs, ends[:, 1:]], dim=1)
    scores = torch.cat([scores.new_tensor([-_TAIL]), scores, scores.new_tensor([_TAIL])])
    edges = torch.linspace(float(logs.min()), float(logs.max()), _CLASSES + 1, dtype=logs.dtype)
    at_edges = [
        interpolate(of_sample, scores, edges.clamp(of_sample[0], of_sample[-1]))
        for of_sample in logs
    ]
    shares = torch.special.ndtr(torch.stack(at_edges)).diff()
    return edges.exp().unfold(0, 2, 1).clone(), shares / shares.sum(1, keepdim=True)


def _lognormal(medians: Tensor, widths: Tensor) -> tuple[Tensor, list[float]]:
    """Sizes [sample, level], and those levels."""
    levels = [0.1, 0.5, 0.9]
    scores = torch.special.ndtri(medians.new_tensor(levels))
    return medians[:, None] * (widths[:, None] * scores).exp(), levels


def percentiles_in(source: Source, layout: TableFormat) -> Spectra:
    """They are by volume, unless data.quantity names numbers."""
    table = read_table(source, _COLUMNS, _NEEDS, layout.for_columns(_COLUMNS))
    table.require_filled()
    names = [name for name in _LEVELS if name in table.columns]
    chains = [name for name in _AVERAGES if name in table.columns and not names]
    if chains == ["Mn"]:
        raise InputError(f"{table.path} has Mn alone, which says nothing of a width; add Mw.")
    names = names or chains
    stated = [units.size_units(f"[{table.units.get(name, '')}]") for name in names]
    of_columns = [
        units.settle(table.path, "the sizes", "size_unit", layout.size_unit, x) for x in stated
    ]
    columns = [
        table.columns[name] * units.SIZE_UNITS[x] for name, x in zip(names, of_columns, strict=True)
    ]
    sizes, levels = torch.stack(columns, dim=1), [_LEVELS.get(name, 0.5) for name in names]
    rising = (sizes[:, 0] > 0) & (sizes.diff() > 0).all(1)
    table.refuse(names[0], ~rising, "the percentiles must be positive, and rise; correct the row")

    if chains:
        notify(f"{table.path} gives only Mn and Mw, so each sample is taken to be lognormal.")
        sizes, levels = _lognormal(sizes.prod(1).sqrt(), (sizes[:, 1] / sizes[:, 0]).log().sqrt())
    pictured, pictured_levels = sizes, levels
    if len(levels) == 1:
        notify(
            f"{table.path} has one percentile, which does not tell the width of the distribution. "
            "All other sizes come from the prior; add D10 or D90 if you have them."
        )
        median = sizes[:, 0] * math.exp(-_USUAL_WIDTH * NormalDist().inv_cdf(levels[0]))
        pictured, pictured_levels = _lognormal(median, torch.full_like(median, _USUAL_WIDTH))

    times, order = seconds_of(table, layout).sort(stable=True)
    edges, shares = _picture(pictured[order], sizes.new_tensor(pictured_levels))
    given = layout.quantity and Quantity.named(layout.quantity)
    kind = "molar mass" if of_columns[0] in units.GRAMS_A_MOLE else layout.kind
    spectra = Spectra(
        times - times[0],
        edges.prod(1).sqrt(),
        shares / (edges[:, 1] / edges[:, 0]).log10(),
        edges,
        origin=-float(times[0]),
        offset=float(times[0]),
        kind=kind if kind in ("length", "molar mass") else "geometric",
        units=(of_columns[0], "cm3"),
        weight="number" if given and given.weight == "number" else "volume",
        relative=True,
        percentiles=sizes[order],
        levels=tuple(levels),
    )
    if table.clock.start:
        return replace(spectra, clock=table.clock.settled(table.path, []), origin=None)
    return spectra
