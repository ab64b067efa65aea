"""N and epsilon from the data alone, each with the curve that chose it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.model.stencils import trapezoid_weights

HIGHEST_ORDER = 45
_LOWEST_ORDER = 8
_DISCREPANCY = 1.35


@dataclass(frozen=True)
class Choice:
    """`criterion` over `candidates`, and the candidate that it chose."""

    candidates: Tensor
    criterion: Tensor
    chosen: float


def truncate(basis: Basis, times: Tensor, values: Tensor) -> Tensor:
    """The best fit of `basis` to samples [..., time], at the same times."""
    return values @ basis.fit(times)[0].T @ basis.values(times).T


def choose_order(name: Any, times: Tensor, series: Tensor, highest: int) -> Choice:
    """The paper's L-curve for noisy data: misfit against N, in units of its own noise floor.

    Noise makes the curve level off, at a knee that the Bayesian information criterion finds for
    the most demanding series. Inside (0, L) the solution changes faster than at the ends, so N is
    set to three times the knee.
    """
    highest = min(highest, HIGHEST_ORDER)
    orders = torch.arange(min(3, highest), highest + 1)
    curves, knees = [], []
    for row in series:
        t, values = times[row.isfinite()], row[row.isfinite()]
        weights = trapezoid_weights(t)
        misfits = torch.stack(
            [(truncate(Basis(name, n), t, values) - values) ** 2 @ weights for n in orders.tolist()]
        ).clamp(min=1e-12 * float(values**2 @ weights))
        count = t.new_tensor(len(t))
        knees.append(int(orders[(count * misfits.log() + orders * count.log()).argmin()]))
        variances = misfits / (count - orders - 1).clamp(min=1)
        curves.append((variances / variances.min()).sqrt())
    chosen = min(highest, max(_LOWEST_ORDER, 3 * max(knees)))
    return Choice(orders.double(), torch.stack(curves).amax(0), chosen)


def choose_epsilon(epsilons: Tensor, misfits: Tensor, usual: float) -> Choice:
    """The `usual` one, unless it fits clearly worse than a smaller, or a larger fits best of all.

    "Clearly" is the discrepancy principle, with the least squared misfit in place of the noise.
    That least holds the trial grid's error too, so it is no licence to smooth more than usual.
    A misfit is infinite where the iteration failed.
    """
    acceptable = (misfits <= _DISCREPANCY * misfits.min()) & (epsilons <= 1.01 * usual)
    acceptable[misfits.argmin()] = True
    return Choice(epsilons, misfits.sqrt(), float(epsilons[acceptable].max()))
