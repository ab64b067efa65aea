"""One record that an instrument wrote into several files."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from coagfrag_torch.data.spectra import Spectra

_LONGEST_PAUSE = 10.0  # in usual steps between scans


def one_record(parts: Sequence[Spectra]) -> Spectra | None:
    """None unless the parts are dated, have the same bins, and follow one another closely."""
    if not all(part.clock.start for part in parts):
        return None
    parts = sorted(parts, key=lambda part: parts[0].clock.lag_of(part.clock))
    first, times, flags = parts[0], list[torch.Tensor](), dict[float, str]()
    usual = float(torch.cat([part.times.diff() for part in parts]).median())
    for part in parts:
        later = part.times + first.clock.lag_of(part.clock)
        alike = part.edges.shape == first.edges.shape and part.edges.allclose(first.edges, 1e-3)
        if not alike or (part.kind, part.weight) != (first.kind, first.weight):
            return None
        if times and not 0 < later[0] - times[-1][-1] <= _LONGEST_PAUSE * usual:
            return None
        times.append(later)
        moved = dict(zip(part.times.tolist(), later.tolist(), strict=True))
        flags |= {moved[t]: text for t, text in part.flags.items()}
    values = torch.cat([part.values for part in parts])
    return replace(first, times=torch.cat(times), values=values, flags=flags)
