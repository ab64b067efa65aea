"""The field's short scripts. They share nothing with the fit but its scans and its periods."""

import math
from typing import NamedTuple

import numpy as np

from coagfrag_torch.data.spectra import Spectra

_FEWEST_SCANS = 3
_FAINTEST = 2e-3  # of the highest total; below it a logarithm is mostly noise
_TAIL = 0.3  # of the scans: the usual method takes the loss of mass from the last ones


class ScanTotals(NamedTuple):
    """Of each scan: its time from the origin, its number, and its volume in um^3/cm^3."""

    times: np.ndarray
    number: np.ndarray
    volume: np.ndarray

    @staticmethod
    def of(spectra: Spectra) -> "ScanTotals":
        volumes = spectra.counts.nan_to_num(0.0) @ spectra.volumes(spectra.diameters) * 1e-9
        return ScanTotals(
            (spectra.times - spectra.zero).numpy(), spectra.number.numpy(), volumes.numpy()
        )


Span = tuple[float, float]


def decay_rate(times: np.ndarray, totals: np.ndarray, span: Span) -> float:
    """The slope of a line through the logarithm, with the weights of counts; NaN for few scans."""
    rows = (times >= span[0]) & (times <= span[1]) & (totals > _FAINTEST * totals.max())
    if rows.sum() < _FEWEST_SCANS:
        return math.nan
    return float(-np.polyfit(times[rows], np.log(totals[rows]), 1, w=np.sqrt(totals[rows]))[0])


def quiet_span(within: Span, busy: list[Span]) -> Span:
    """The longest part of a span that follows a `busy` period, or all of it if it has none."""
    inside = sorted((on, off) for on, off in busy if on < within[1] and off > within[0])
    if not inside:
        return within
    ends = [*(on for on, _ in inside[1:]), within[1]]
    return max(
        ((off, end) for (_, off), end in zip(inside, ends, strict=True)), key=lambda x: x[1] - x[0]
    )


def corrected_volume(totals: ScanTotals) -> float:
    """The last volume, plus what its own late rate of loss has taken all along."""
    tail = slice(-max(_FEWEST_SCANS, round(_TAIL * len(totals.times))), None)
    times, logs = totals.times[tail] - totals.times[-1], np.log(totals.volume[tail].clip(1e-300))
    slope, level = np.polyfit(times, logs, 1)
    held = np.diff(totals.times) @ (totals.volume[1:] + totals.volume[:-1]) / 2
    return float(np.exp(level) + max(-slope, 0.0) * held)


def emitted_number(totals: ScanTotals, periods: list[Span], loss: float) -> float:
    """The rise of the total in each period, plus what a steady `loss` took meanwhile."""
    emitted = 0.0
    for on, off in periods:
        inner = totals.times[(totals.times > on) & (totals.times < off)]
        times = np.r_[on, inner, off]
        numbers = np.interp(times, totals.times, totals.number)
        emitted += (
            numbers[-1] - numbers[0] + loss * np.diff(times) @ (numbers[1:] + numbers[:-1]) / 2
        )
    return float(emitted)
