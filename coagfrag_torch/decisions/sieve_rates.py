"""The rates of a mill on a series of sieves, as simulators of circuits take them.

With the masses m of the classes, the batch equation is dm/dt = -S m + b (S m). Each rate is all
the mass that went its way in the test, over the integral of its class's mass in time. So it holds
the shape within that class, and any slowing while the class was there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.decisions.basis import listed, positive_size, report_verdict
from coagfrag_torch.decisions.linear_mill import LinearMill
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.trajectory.measured import either_sign
from coagfrag_torch.model.grid import cell_quadrature

_EMPTY = 1e-9  # of all mass: an empty class counts as evenly filled
_OVERSIZE = 0.01
_MOST_SIEVES = 100  # the memory goes as their square, and the fit resolves far fewer
_REFINEMENT = 2  # a class between sieves would hold only two or three of the fit's own cells


class Intervals(NamedTuple):
    """Estimates with their 90 % intervals, as arrays."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class SieveRates(NamedTuple):
    """`selection` [class] in 1/s, and `breakage` [to, from], whose columns add up to 1."""

    selection: Intervals
    breakage: Intervals


def sieve_sizes(sieves: Sequence[float | str]) -> Tensor:
    """In nm, the coarsest first."""
    sizes = [positive_size(x, "a sieve") for x in listed(sieves, "sieves", _MOST_SIEVES)]
    if len(sizes) < 2 or len(set(sizes)) < len(sizes):
        raise InputError("give two or more sieves, each a different positive size.")
    return torch.tensor(sorted(sizes, reverse=True), dtype=torch.float64)


def sieve_rates(result: SpectraResult, sieves: Sequence[float | str]) -> SieveRates:
    """See `PowderResult.sieve_rates`."""
    view, sizes = result.answers.view, sieve_sizes(sieves)
    mill = LinearMill.of(result, result.answers.horizon, _REFINEMENT)
    report_verdict(result)
    low, high = view.size_of(mill.sizes[[1, -1]]).tolist()
    covered = f"fit covers {low:.3g} to {high:.3g} nm"
    if not ((sizes > low) & (sizes < high)).any():
        raise InputError(f"the {covered}; give sieves there, in nm or as in 75um.")
    if sizes[-1] < low or sizes[1] > high:
        notify(f"The {covered}. Classes beyond that get no rate, and all fines go to the pan.")
    first = result.answers.required_trajectory().setting.times[:1]
    steps = mill.trajectory.dynamics.breakpoints.clamp(float(first), result.answers.horizon)
    times, spans = cell_quadrature(steps.unique(), 2)
    masses = mill.trajectory.densities(times).clamp(min=0) * mill.masses
    held = spans[:, None] * (masses / masses.sum(1, keepdim=True) + _EMPTY)

    passing = mill.below(view.volume_of(sizes))  # [node, class], under the class's own sieve
    if (oversize := 1 - masses[0] @ passing[:, 0] / masses[0].sum()) > _OVERSIZE:
        notify(f"{oversize:.0%} of the feed is over the top sieve, and counts as the first class.")
    passing[:, 0] = passing[0] = 1.0
    inside = -passing.diff(append=torch.zeros_like(passing[:, :1]))
    # What a node sends through a sieve comes from the part of its cell that lies above that sieve.
    crossing = mill.rates(times, held) @ passing / (1 - passing).clamp(min=1e-9)
    finer = torch.ones(len(sizes), len(sizes), dtype=torch.float64).tril(-1)
    through = (crossing.mT @ inside * finer).clamp(min=0)  # [.., sieve, from class]
    flows = (through - torch.nn.functional.pad(through[:, 1:], (0, 0, 0, 1))).clamp(min=0) * finer

    broken = flows.sum(1)
    selection = mill.trajectory.measured(broken / (held.sum(0) @ inside).clamp(min=1e-300))
    breakage = either_sign(mill.trajectory.measured(flows / broken[:, None].clamp(min=1e-300)))
    ends = factor_band(*selection).nan_to_num(0.0)
    return SieveRates(
        Intervals(selection.values.numpy(), *ends.numpy()), Intervals(*breakage.clamp(0, 1).numpy())
    )
