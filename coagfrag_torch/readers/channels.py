"""Cumulative channels: each counts all that is larger than its size, or all that is smaller."""

import re
from dataclasses import replace

import torch

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.bins import Bins
from coagfrag_torch.readers.fill_values import without_fills
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.quantities import CUMULATIVE, Quantity

_MOST_AGAINST = 0.05  # of all steps between channels, that may go the wrong way
_SYMBOLS = {"mass": "dM", "volume": "dV", "surface": "dS"}


def is_running_sum(bins: Bins, layout: TableFormat, *, all_open: bool) -> bool:
    """Of concentrations. With `all_open`, the headings are like >0.3, or like <0.5."""
    named = [Quantity.named(text) for text in (*bins.value_texts, layout.quantity or "")]
    is_titled = any(x and x.per in CUMULATIVE for x in (bins.export.quantity, *named))
    if not (is_titled or all_open) or bins.sizes.ndim == 2 or bins.unit.percent:
        return False
    is_counted = re.search(r"count|number|particles", " ".join(bins.value_texts).lower())
    return bool(bins.unit.air or (layout.gives_air and (is_counted or all_open)))


def differenced(bins: Bins, lowest: float | None = None) -> Bins:
    """The classes between the channels. `lowest` is the least size that the counter sees."""
    sizes, values = bins.sizes, without_fills(bins.path, bins.values)
    steps = values.diff(dim=1)
    rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
    if min(rising, falling) > _MOST_AGAINST * steps.numel():
        raise InputError(
            f"{bins.path} has cumulative channels, but their values neither rise nor fall with "
            "size; correct the title or the headings."
        )
    if falling > rising:
        amounts, open_class, name = -steps, values[:, -1], f"over {sizes[-1]:g}"
    else:
        amounts, open_class, name = steps, values[:, 0], f"under {sizes[0]:g}"
    if lowest and rising >= falling:
        sizes = torch.cat([sizes.new_tensor([lowest]), sizes])
        amounts = torch.cat([open_class[:, None], amounts], dim=1)
    elif open_class.nansum() > 0:
        notify(f"{bins.path}: the particles {name} are left out. An open class has no width.")
    title = _SYMBOLS.get(bins.unit.measures or "", "dN")
    return replace(
        bins,
        sizes=sizes.unfold(0, 2, 1).clone(),
        values=amounts,
        value_texts=[title, f"[{bins.unit.text}]"],
        export=replace(bins.export, quantity=Quantity.named(title)),
    )
