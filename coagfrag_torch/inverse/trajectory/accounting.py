"""How the random gains and losses of a trajectory enter the numbers that people quote.

A process chooses between the two ways by `Physics.noise_is_loss`.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.trajectory.measured import Measured, either_sign, widened
from coagfrag_torch.processes.physics import Physics

Measuring = Callable[[Tensor], Measured]
"""From values at the points of `nudged` to their estimate and its uncertainty."""


class Accounting(Protocol):
    """Attributes: `has_unexplained`, whether the noise is reported, and bears on the verdict."""

    has_unexplained: ClassVar[bool]

    def booked(self, added: dict[str, Tensor]) -> dict[str, Tensor]:
        """The lines of the budget, from those in which the noise is "unexplained"."""

    def budget_end(self, last_step: float, last_scan: float) -> float:
        """The two times differ where the fit has averaged the last scan with those before."""

    def typical_nodes(self, measured: Tensor) -> Tensor:
        """[node]: where a typical particle may lie, if these nodes are `measured`."""

    def loss_rate(
        self, measure: Measuring, sinks: Tensor, noise: Tensor, drift: Tensor
    ) -> Measured:
        """From the rates of the `sinks`, the `noise`'s rate of gain, and the sizer's `drift`."""

    def sizer_error(self, lasting: float) -> float:
        """How much of the sizer's `lasting` relative error belongs to an emitted amount."""

    def ends(self, measured: Measured) -> Tensor:
        """[3, ...]: a loss or a mass, and the ends of its interval."""

    def blind_periods(self, physics: Physics) -> list[tuple[float, ...]]:
        """The knots of each period in which the record cannot vouch for a wandering rate."""

    def beside_vanishing(self, variances: Tensor, fall: Tensor) -> Tensor:
        """The other errors' `variances` [2, ...], where a rate of zero changes ln f by `fall`."""


class NoiseAsLoss:
    """Whatever goes is a loss. This suits a process whose sink is only a rough law."""

    has_unexplained: ClassVar[bool] = False

    def booked(self, added: dict[str, Tensor]) -> dict[str, Tensor]:
        noise = added["unexplained"]
        return added | {"lost": added.get("lost", 0.0) + noise, "unexplained": 0 * noise}

    def budget_end(self, last_step: float, last_scan: float) -> float:
        return last_step

    def typical_nodes(self, measured: Tensor) -> Tensor:
        return torch.ones_like(measured)

    def loss_rate(
        self, measure: Measuring, sinks: Tensor, noise: Tensor, drift: Tensor
    ) -> Measured:
        values, deviations = measure(sinks - noise)
        return Measured(values, deviations.hypot(drift))

    def sizer_error(self, lasting: float) -> float:
        return lasting

    def ends(self, measured: Measured) -> Tensor:
        return either_sign(measured)

    def blind_periods(self, physics: Physics) -> list[tuple[float, ...]]:
        return []

    def beside_vanishing(self, variances: Tensor, fall: Tensor) -> Tensor:
        return variances


class NoiseUnexplained:
    """A loss is what the sinks take. The noise is a line of its own, and widens the intervals."""

    has_unexplained: ClassVar[bool] = True

    def booked(self, added: dict[str, Tensor]) -> dict[str, Tensor]:
        return added

    def budget_end(self, last_step: float, last_scan: float) -> float:
        return last_scan

    def typical_nodes(self, measured: Tensor) -> Tensor:
        return measured

    def loss_rate(
        self, measure: Measuring, sinks: Tensor, noise: Tensor, drift: Tensor
    ) -> Measured:
        """The noise could be a loss, or a gain that hides one. A rate that was given stays."""
        is_fitted = (sinks != sinks[0]).any()
        return widened(measure(sinks), -noise[0] * is_fitted)

    def sizer_error(self, lasting: float) -> float:
        """None of it: amounts are as this sizer counts them."""
        return 0.0

    def ends(self, measured: Measured) -> Tensor:
        return torch.cat([measured.values[None], factor_band(*measured)])

    def blind_periods(self, physics: Physics) -> list[tuple[float, ...]]:
        """While a source is on, the record cannot tell a rate from it."""
        return physics.emission_knots

    def beside_vanishing(self, variances: Tensor, fall: Tensor) -> Tensor:
        """Downwards, the other errors act on the smaller amount that is then left."""
        return variances * torch.stack([(-fall).exp(), torch.ones_like(fall)])


def accounting_of(physics: Physics) -> Accounting:
    return NoiseAsLoss() if physics.noise_is_loss else NoiseUnexplained()
