"""Numbers such as -9999, which programs write where nothing was measured."""

import re
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.errors import notify

_NEGATIVE = re.compile(r"-(?:9{3,}(?:\.9*)?|99\.9+|7{4,}|8{4,}|3276[78])")
_NINES = re.compile(r"9+(?:\.9+)?")
_FULL_REGISTERS = (6553.5, 65535.0)  # a sensor's 16 bits, in tenths or whole
_ABSURD = 1e30  # netCDF fills with 9.97e36
_APART = (
    3.0  # a short row of nines is a fill only if it is so many times above all else in its column
)
_SHORTEST, _UNMISTAKABLE = 4, 5  # nines


def _nines_in(values: Tensor) -> Tensor:
    """[scan, column]. Each column may have a code of its own, as in the files of EBAS."""
    is_fill, highest = torch.zeros_like(values, dtype=torch.bool), values.nan_to_num(0.0).amax(0)
    for column, code in enumerate(highest.tolist()):
        text = f"{code:.12g}"
        if _NINES.fullmatch(text) and text.count("9") >= _SHORTEST - (code < 10):
            is_code = values[:, column] == code
            others = values[~is_code, column].nan_to_num(0.0)
            is_fill[:, column] = is_code & (
                code > _APART * others.max() if len(others) else code > 999
            )
    for code in values[values > 999].unique().tolist() if len(values) else ():
        if (
            code % 1000 > 998.9
            and _NINES.fullmatch(text := f"{code:.12g}")
            and text.count("9") >= _UNMISTAKABLE
        ):
            is_fill |= values == code
    return is_fill


def without_fills(path: Path, values: Tensor, *, signed: bool = False) -> Tensor:
    """`values` with NaN for each fill value, and a notice. Unless `signed`, -99 is one too."""
    lowest = values.nan_to_num(0.0).flatten()
    suspects = lowest[lowest <= -99].unique()[:1000].tolist()
    fills = [x for x in suspects if _NEGATIVE.fullmatch(f"{x:.12g}") or (x == -99 and not signed)]
    if not signed and len(lowest):
        fills += lowest[lowest.abs() >= _ABSURD].unique().tolist()
        fills += _FULL_REGISTERS
    is_fill = torch.isin(values, values.new_tensor(fills))
    if not signed and len(lowest):
        rest = values.masked_fill(is_fill, torch.nan)
        is_fill |= _nines_in(rest.view(len(values), -1)).view_as(values)
    if is_fill.any():
        notify(
            f"{path} has {int(is_fill.sum())} cell(s) with the fill value "
            f"{' or '.join(f'{x:g}' for x in values[is_fill].unique()[:3].tolist())}. "
            "They are taken as gaps."
        )
    return values.masked_fill(is_fill, torch.nan)
