"""A check that needs no truth: hide part of the scans, and see how well the rest recover it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data.disturbances import scans_to_fit
from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import InputError, collected_notices, require_choice
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.equation import as_process

HIDDEN_PARTS = ("scans", "sizes")
HIDDEN_SHARE = 0.25


@dataclass(frozen=True)
class Comparison:
    """A result against a measured scan.

    Attributes:
        error: the relative L2 error of dN/dlogDp. The scan's own noise is part of it.
        covered: the share of sizes at which the band holds the scan, where it is above 5 % of
            its peak. `half_width` is the band's median half-width there, over the scan.
    """

    error: float
    covered: float
    half_width: float

    @staticmethod
    def of(
        result: Result, diameters: Tensor, values: Tensor, judged: Tensor | None = None
    ) -> "Comparison":
        spectrum, logs = result.spectrum, diameters.log()
        inside = (diameters >= spectrum.diameters[0]) & (diameters <= spectrum.diameters[-1])
        found, lower, upper = (
            interpolate(spectrum.diameters.log(), torch.stack(spectrum[1:]), logs) * inside
        )
        judged = values.isfinite() if judged is None else values.isfinite() & judged
        large = judged & (values > 0.05 * values[judged].max())
        return Comparison(
            float((found - values)[judged].norm() / values[judged].norm()),
            float(((lower <= values) & (values <= upper))[large].double().mean()),
            float(((upper - lower) / 2 / values)[large].median()),
        )


@dataclass(frozen=True)
class HeldOut:
    """What was `hidden`, in words; the `result` without it; the first scan, `judged` in part."""

    hidden: str
    result: Result
    diameters: Tensor
    values: Tensor
    judged: Tensor

    @property
    def comparison(self) -> Comparison:
        return Comparison.of(self.result, self.diameters, self.values, self.judged)


def hold_out(
    model: Model | Chamber,
    spectra: Spectra,
    hide: str = "scans",
    share: float = HIDDEN_SHARE,
    **options: Any,
) -> HeldOut:
    """Recover the first scan given, without the first scans or without the smallest sizes.

    Args:
        share: of the scans, or of the first scan's particles, to hide. With sizes hidden, the fit
            gets total counts: those given, or else the scans' sums.
        options: as for `reconstruct`.
    """
    require_choice("check.hide", hide, HIDDEN_PARTS)
    if not (isinstance(share, float) and 0 < share < 1):
        raise InputError(f"check.share is {share!r}; give a number between 0 and 1.")
    with collected_notices(repeat=False):
        spectra = as_process(model).prepared(spectra)
        spectra, used = scans_to_fit(spectra, drop=options.get("drop_spikes", True))
    spectra = replace(spectra.scans(used), origin=float(spectra.times[used][0]), flags={})
    judged = torch.ones_like(spectra.diameters, dtype=torch.bool)
    if hide == "scans":
        count = math.ceil(share * len(spectra.times))
        if len(spectra.times) - count < 2:
            raise InputError("too few scans would be left to fit; lower check.share.")
        rest = spectra.select(times=(float(spectra.times[count]), None))
        hidden = f"the first {count} scans ({rest.times[0] - spectra.times[0]:.6g} s)"
    else:
        below = spectra.counts[0].nan_to_num(0.0).cumsum(0)
        judged = below - spectra.counts[0].nan_to_num(0.0) < share * below[-1]
        if (~judged).sum() < 2:
            raise InputError("too few sizes would be left to fit; lower check.share.")
        rest = replace(
            spectra.bins(~judged), totals=spectra.totals or Totals(spectra.times, spectra.number)
        )
        hidden = f"the sizes below {rest.edges[0, 0]:.4g} nm"
    result = reconstruct(model, rest, **options)
    return HeldOut(hidden, result, spectra.diameters, spectra.values[0], judged)
