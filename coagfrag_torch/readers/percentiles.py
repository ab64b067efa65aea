"""Tables that give only a few percentiles of each sample, such as D10, D50 and D90."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data import units
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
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
_NEEDS = (tuple(TIME_COLUMNS), ("D50", "D80"))
_CLASSES, _TAIL = 48, 3.0  # of the picture, which ends so many standard deviations out


def has_percentiles(source: Source, layout: TableFormat) -> bool:
    return has_columns(source, _COLUMNS, _NEEDS, layout)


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


def percentiles_in(source: Source, layout: TableFormat) -> Spectra:
    """They are by volume, unless data.quantity names numbers."""
    table = read_table(source, _COLUMNS, _NEEDS, layout.for_columns(_COLUMNS))
    table.require_filled()
    names = [name for name in _LEVELS if name in table.columns]
    if len(names) < 2:
        raise InputError(
            f"{table.path} has one percentile, which says nothing of a width; add D10 or D90."
        )
    stated = [units.size_units(f"[{table.units.get(name, '')}]") for name in names]
    of_columns = [
        units.settle(table.path, "the sizes", "size_unit", layout.size_unit, x) for x in stated
    ]
    columns = [
        table.columns[name] * units.SIZE_UNITS[x] for name, x in zip(names, of_columns, strict=True)
    ]
    sizes, levels = torch.stack(columns, dim=1), [_LEVELS[name] for name in names]
    rising = (sizes[:, 0] > 0) & (sizes.diff() > 0).all(1)
    table.refuse(names[0], ~rising, "the percentiles must be positive, and rise; correct the row")

    times, order = seconds_of(table, layout).sort(stable=True)
    edges, shares = _picture(sizes[order], sizes.new_tensor(levels))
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
