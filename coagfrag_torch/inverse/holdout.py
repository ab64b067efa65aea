"""A check that needs no truth: hide part of the scans, and see how well the rest recover it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import InputError, collected_notices, require_choice
from coagfrag_torch.inverse import rules_of_thumb
from coagfrag_torch.inverse.inference.prediction import MAIN
from coagfrag_torch.inverse.preparation import prepared_scans
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.process import Process

HIDDEN_PARTS = ("scans", "sizes", "last")
HIDDEN_SHARE = 0.25


@dataclass(frozen=True)
class Comparison:
    """A result against a measured scan.

    Attributes:
        error: the relative L2 error of the spectrum. The scan's own noise is part of it.
        covered: the share of sizes at which the band holds the scan, where it is above 5 % of
            its peak. `half_width` is the band's median half-width there, over the scan.
    """

    error: float
    covered: float
    half_width: float

    @staticmethod
    def of(
        result: SpectraResult,
        diameters: Tensor,
        values: Tensor,
        judged: Tensor | None = None,
        t: float = 0.0,
    ) -> "Comparison":
        """Of the `result` at the time `t`, with `values` at those `diameters` that are `judged`."""
        predicted, lower, upper = on_bins(result, t, diameters)
        judged = values.isfinite() if judged is None else values.isfinite() & judged
        large = judged & (values > MAIN * values[judged].max())
        return Comparison(
            relative_error(predicted[judged], values[judged]),
            float(((lower <= values) & (values <= upper))[large].double().mean()),
            float(((upper - lower) / 2 / values)[large].median()),
        )


def relative_error(predicted: Tensor, measured: Tensor) -> float:
    return float((predicted - measured).norm() / measured.norm())


def on_bins(result: SpectraResult, t: float, diameters: Tensor) -> Tensor:
    """[(value, lower, upper), bin] at the time `t`, in the form of `Spectra.values`."""
    spectra = result.spectra
    spectrum = result.spectrum_at(t, spectra.weight if spectra and spectra.relative else "number")
    inside = (diameters >= spectrum.diameters[0]) & (diameters <= spectrum.diameters[-1])
    return (
        interpolate(spectrum.diameters.log(), torch.stack(spectrum[1:]), diameters.log()) * inside
    )


@dataclass(frozen=True)
class HeldOut:
    """What `hold_out` recovered, beside what was hidden.

    Attributes:
        hidden: what the fit was not given, in words.
        result: of the fit without it.
        diameters, values: of the hidden scan, of which some bins are `judged`.
        t: that scan's time from the result's origin.
        thumb: what a rule of thumb gives for `values`.
    """

    hidden: str
    result: SpectraResult
    diameters: Tensor
    values: Tensor
    judged: Tensor
    t: float = 0.0
    thumb: Tensor | None = None

    @property
    def comparison(self) -> Comparison:
        return Comparison.of(self.result, self.diameters, self.values, self.judged, self.t)

    @property
    def rule_of_thumb(self) -> float:
        """The error of the rule of thumb, measured as that of the `comparison` is."""
        judged = self.judged & self.values.isfinite()
        return (
            math.nan
            if self.thumb is None
            else relative_error(self.thumb[judged], self.values[judged])
        )


def _without_scans(spectra: Spectra, share: float, *, last: bool) -> tuple[Spectra, str]:
    count, times = math.ceil(share * len(spectra.times)), spectra.times
    if len(times) - count < 2:
        raise InputError("too few scans would be left to fit; lower check.share.")
    rest = spectra.select((None, float(times[-count - 1])) if last else (float(times[count]), None))
    gap = times[-1] - rest.times[-1] if last else rest.times[0] - times[0]
    return rest, f"the {'last' if last else 'first'} {count} scans ({gap:.6g} s)"


def without_sizes(spectra: Spectra, first: int) -> Spectra:
    """The bins from `first` on, with total counts: those given, or else the scans' sums."""
    if spectra.relative:
        raise InputError("hidden sizes are recovered from total counts, which fractions lack.")
    if len(spectra.diameters) - first < 2:
        raise InputError("too few sizes would be left to fit; lower check.share.")
    ends = float(spectra.edges[0, 0]), float(spectra.edges[-1, 1])
    totals = spectra.totals or Totals(spectra.times, spectra.number, sizes=ends)
    return replace(spectra.bins(torch.arange(len(spectra.diameters)) >= first), totals=totals)


def usable_scans(model: Model | Process, spectra: Spectra, *, drop: bool) -> Spectra:
    """Those that a fit would use, with the origin at the first of them."""
    with collected_notices(repeat=False):
        spectra, used, *_ = prepared_scans(as_process(model), spectra, drop=drop)
    return replace(spectra.scans(used), origin=float(spectra.times[used][0]), flags={})


def hold_out(
    model: Model | Process,
    spectra: Spectra,
    hide: str = "scans",
    share: float = HIDDEN_SHARE,
    **options: Any,
) -> HeldOut:
    """Fit without a part of the scans, and recover that part.

    Args:
        model, spectra: as for `reconstruct`.
        hide: "scans" hides the first scans, and "last" the last ones; the outermost is recovered.
            "sizes" hides the smallest sizes of all scans, and recovers those of the first.
        share: of the scans, or of the first scan's particles, to hide.
        options: as for `reconstruct`.
    """
    require_choice("check.hide", hide, HIDDEN_PARTS)
    if not (isinstance(share, float) and 0 < share < 1):
        raise InputError(f"check.share is {share!r}; give a number between 0 and 1.")
    spectra = usable_scans(model, spectra, drop=options.get("drop_spikes", True))
    judged, scan = torch.ones_like(spectra.diameters, dtype=torch.bool), -(hide == "last")
    if hide == "sizes":
        counts = spectra.counts[0].nan_to_num(0.0)
        judged = counts.cumsum(0) - counts < share * counts.sum()
        rest = without_sizes(spectra, int(judged.sum()))
        hidden = f"the sizes below {rest.edges[0, 0]:.4g} nm"
        thumb = rules_of_thumb.below_the_sizes(spectra, int(judged.sum()))
    else:
        rest, hidden = _without_scans(spectra, share, last=hide == "last")
        thumb = rules_of_thumb.at_another_time(rest, float(spectra.times[scan]))
    result, t = reconstruct(model, rest, **options), float(spectra.times[scan]) - spectra.zero
    return HeldOut(hidden, result, spectra.diameters, spectra.values[scan], judged, t, thumb)
