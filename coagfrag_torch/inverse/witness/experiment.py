"""All that the simple methods are told: the scans, what happened when, and a few settings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from coagfrag_torch.data.rises import Period
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.processes.process import Process

_MOST_SCANS = 600  # a longer record is averaged down to so many


def _brief(scans: Spectra) -> Spectra:
    if len(scans.times) <= _MOST_SCANS or scans.has_own_classes:
        return scans
    groups = torch.arange(len(scans.times)) // math.ceil(len(scans.times) / _MOST_SCANS)
    blank = scans.values.new_zeros(int(groups[-1]) + 1, len(scans.diameters))
    sums = blank.index_add(0, groups, scans.values.nan_to_num(0.0))
    counts = blank.index_add(0, groups, scans.values.isfinite().double())
    times = groups.bincount(scans.times) / groups.bincount()
    return replace(scans, times=times, values=sums / counts, origin=scans.zero)


@dataclass(frozen=True, eq=False)
class ScannedExperiment:
    """Times count from the origin.

    Attributes:
        scans: those that a fit uses.
        emissions, episodes: when a source was on, and when particles grew.
        changes: when the losses stepped. Steps that the scans show count too, given or not.
        volume, density, reacted: as in `Chamber`; None where they are not known.
        is_powder: whether percentiles are quoted, and not totals and their rates.
    """

    scans: Spectra
    emissions: tuple[Period, ...]
    episodes: tuple[Period, ...]
    changes: tuple[float, ...]
    volume: float | None
    density: float | None
    reacted: float | None
    is_powder: bool

    @staticmethod
    def of(
        process: Process | None, scans: Spectra, context: Mapping[str, Any]
    ) -> "ScannedExperiment":
        """`context` is that of the observations which were made of the `scans`."""
        density = getattr(process, "density", None) or scans.particle_density
        return ScannedExperiment(
            _brief(scans),
            tuple((on, off) for on, off in context.get("periods", ())),
            tuple((on, off) for on, off, _ in context.get("episodes", ())),
            tuple(sorted([*context.get("changes", ()), *context.get("found changes", ())])),
            getattr(process, "volume", None),
            density or (process.particle_density if process else None),
            getattr(process, "reacted", None),
            scans.relative
            or scans.dimension != 3
            or bool(process and process.material == "powder"),
        )

    @property
    def times(self) -> np.ndarray:
        return self.scans.times_from_origin.numpy()

    def moment(self, t: float) -> str:
        """A time from the origin in words, on the file's own clock."""
        return self.scans.rough_moment(t + self.scans.zero)
