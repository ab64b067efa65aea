"""Numbers such as -9999, which programs write where nothing was measured."""

import re
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.errors import notify

_NEGATIVE = re.compile(r"-(?:9{3,}(?:\.9*)?|99\.9+|7{4,}|8{4,}|3276[78])")
_POSITIVE = re.compile(r"9{4,}(?:\.9*)?")
_ABSURD = 1e30  # netCDF fills with 9.97e36
_APART = 3.0  # a row of nines is a fill only if it is this many times above all other values


def without_fills(path: Path, values: Tensor, *, signed: bool = False) -> Tensor:
    """`values` with NaN for each fill value, and a notice. Unless `signed`, -99 is one too."""
    lowest = values.nan_to_num(0.0).flatten()
    suspects = lowest[lowest <= -99].unique()[:1000].tolist()
    fills = [x for x in suspects if _NEGATIVE.fullmatch(f"{x:.12g}") or (x == -99 and not signed)]
    if not signed and len(lowest):
        fills += lowest[lowest.abs() >= _ABSURD].unique().tolist()
        highest = lowest[lowest.abs() < _ABSURD].unique()[-2:].tolist()
        if len(highest) == 2 and highest[1] > _APART * highest[0]:
            fills += highest[1:] if _POSITIVE.fullmatch(f"{highest[1]:.12g}") else []
    is_fill = torch.isin(values, values.new_tensor(fills))
    if is_fill.any():
        notify(
            f"{path} has {int(is_fill.sum())} cell(s) with the fill value "
            f"{' or '.join(f'{x:g}' for x in fills[:3])}. They are taken as gaps."
        )
    return values.masked_fill(is_fill, torch.nan)
