"""Where a search begins: trial rates, each with an f0 that needs no guess from the user."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.trials import sketch
from coagfrag_torch.inverse.fit.unknowns import Unknowns
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.size_range import seen_spectra
from coagfrag_torch.model.stencils import interpolate

STARTS = 8
_FACTOR = 3.0  # trial rates lie up to this factor from the guess


def trial_rates(unknowns: Unknowns) -> Tensor:
    """[start, rate]: the guess, and a fixed design around it."""
    if not unknowns.rates:
        return unknowns.start.expand(STARTS // 2, -1)
    design = (
        2
        * torch.quasirandom.SobolEngine(len(unknowns.rates)).draw(STARTS + 1, dtype=torch.float64)[
            1:
        ]
        - 1
    )
    reach = [
        1.3
        if x.bounded
        else 0.6
        if x.linear
        else min(1.3, max(0.7, 1.3 * math.log(_FACTOR) / x.width))
        for x in unknowns.rates
    ]
    return unknowns.start + design * design.new_tensor(reach)


def _from_scans(problem: ScaledProblem, logs: Tensor, count: int) -> Tensor:
    """The first scan, made larger as if it came late, and with a mode where no sensor looked."""
    first = replace(problem.observations, series=problem.first, deviations=None)
    spans, times, heights = seen_spectra(first)
    centres, heights = spans.mean(1), heights.nan_to_num(0.0)
    early = heights[:, : max(1, len(times) // 16)].mean(1)
    # A rise into the smallest channel is more often the sizer's background than a mode.
    if early[:2].max() < early.max() and early[0] > early[1]:
        trough = int((early.diff() > 0).int().argmax())
        early = early.where(torch.arange(len(early)) > trough, early[trough])
    outside = (logs - logs.clamp(centres[0], centres[-1])).abs()
    seen = interpolate(centres, early, logs) * torch.exp(-(outside**2)) + 1e-4 * early.max()
    half = len(times) // 2
    fall = (heights[:, 0].sum() / heights[:, half].sum().clamp(min=1e-300)).clamp(1, 1e3)
    growth = float(fall ** (times[0] / (times[half] - times[0]).clamp(min=1e-9)).clamp(max=2))
    guesses = (seen * min(growth, 100.0)).repeat(count, 1)
    if "total_number" in first.names:
        totals = first.series[0, first.names.index("total_number")]
        hidden = float(totals[totals.isfinite()][:1].sum() - seen.sum() * (logs[1] - logs[0]))
        side = -1 if early[0] >= early[-1] else 1
        edge = float(centres[0] if side < 0 else centres[-1])
        for row, guess in enumerate(guesses):
            bell = torch.exp(-(((logs - edge - side * (1.0 + row % 4)) / 1.3) ** 2) / 2)
            guess += max(hidden, 0.0) * bell / (bell.sum() * (logs[1] - logs[0]))
    return guesses


def first_guesses(problem: ScaledProblem, unknowns: Unknowns, rates: Tensor) -> Tensor:
    """Heights [start, node] for trial rates [start, rate].

    They come from Carleman-Picard wherever there are boundary series, and else from the scans or
    from a few broad bumps of the size of the data.
    """
    sizes = unknowns.sizes
    if unknowns.grid:
        return _from_scans(problem, sizes.log(), len(rates))
    centres = torch.tensor([0.7, 1.2, 0.4, 1.0], dtype=torch.float64).repeat(STARTS)[: len(rates)]
    heights = torch.exp(-((sizes - centres[:, None]) ** 2) / 0.3)
    if problem.channels:
        for row, z in enumerate(rates if unknowns.rates else rates[:1]):
            found = sketch(replace(problem, given=unknowns.model(problem.given, z)))
            if found is not None:
                heights[row] = interpolate(torch.linspace(0, 2, len(found)).double(), found, sizes)
    return heights + 0.01 * heights.amax(1, keepdim=True)
