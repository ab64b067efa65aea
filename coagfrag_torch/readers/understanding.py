"""How each part of a table's head was understood, in words."""

from coagfrag_torch.errors import collected_notices
from coagfrag_torch.readers.accounting import unheeded_words
from coagfrag_torch.readers.head import is_setting, row_text
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.sources import Tabular, open_source
from coagfrag_torch.readers.spectra import wide_bins
from coagfrag_torch.readers.wide import find_wide

_PER = {"log10": "per log10 of the size", "ln": "per ln of the size", "bin": "in each class"}
_PER |= {"diameter": "per unit of diameter", "radius": "per unit of radius"}


def head_as_read(path: Tabular, layout: TableFormat) -> dict[str, str]:
    """Empty unless the file has a cell for each scan and size."""
    with collected_notices(repeat=False):
        table = find_wide(open_source(path, layout), layout)
        if table is None:
            return {}
        bins = wide_bins(table, layout)
        quantity, unit = bins.quantity(layout), bins.unit
    meaning = "ranges" if bins.sizes.ndim == 2 else bins.meaning or "single sizes"
    air = f"per {unit.air / unit.factor:g} cm3" if unit.air else "per no volume of air"
    lines = {
        "layout": table.instrument.name if table.instrument else "a table",
        "time from": ", ".join(repr(table.labels[i]) for i in table.clocks.values()),
        "size headings": f"{table.labels[table.bins[0]]!r} to {table.labels[table.bins[-1]]!r}: "
        f"{meaning}, as {bins.kind(layout)}",
        "values are": f"{quantity.weight} {_PER.get(quantity.per, quantity.per)}",
        "their unit": f"[{unit.text}]: {'per cent' if unit.percent else air}",
    }
    if bins.export.kind:
        return lines | {"above the table": "only the fields that this layout names are read"}
    settings = [row_text(row)[:40] for row in table.above if is_setting(row)]
    return lines | {
        "settings above": ", ".join(map(repr, settings)) or "none",
        "without effect": ", ".join(map(repr, unheeded_words(table, bins))) or "nothing",
    }
