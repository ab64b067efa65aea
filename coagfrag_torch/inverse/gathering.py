"""From the chunks of an ensemble to one array for each quantity, with no second copy of it."""

from collections.abc import Iterable

import torch

from coagfrag_torch.devices import free_memory
from coagfrag_torch.inverse.batch import Batch

_RESIDENT_SHARE = 0.1  # of a GPU's free memory


def gathered(chunks: Iterable[Batch], count: int) -> tuple[Batch, Batch]:
    """All `count` rows on the CPU; and each stage's f0 on its GPU too, if there is room for that.

    A quantity whose name ends in "_sum" has one row a chunk, and is added up.
    """
    whole: Batch = {}
    resident: Batch = {}
    start = 0
    for chunk in chunks:
        for name, values in chunk.items():
            if name.endswith("_sum"):
                whole[name] = whole.get(name, 0.0) + values.sum(0, keepdim=True).cpu()
                continue
            if name not in whole:
                whole[name] = torch.empty(count, *values.shape[1:], dtype=values.dtype)
                stays = name.endswith(".density") and values.device.type != "cpu" and count > 1
                if stays and whole[name].nbytes < _RESIDENT_SHARE * free_memory(values.device):
                    resident[name] = values.new_empty(whole[name].shape)
            stop = start + len(values)
            whole[name][start:stop].copy_(values)
            if name in resident:
                resident[name][start:stop].copy_(values)
        start = stop
    assert start == count
    return whole, resident
