"""The loss rate, its steps, and the growth rate, as people quote them."""

import math
from itertools import pairwise

from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.inverse.results.answers import Answers, Curve, Interval
from coagfrag_torch.inverse.trajectory.losses import (
    WHOLE_RECORD,
    Losses,
    extra_loss,
    growth_rates,
    loss_rates,
)
from coagfrag_torch.inverse.trajectory.measured import either_sign

HOUR = 3600.0


class AerosolRates:
    """All are over the measured sizes."""

    def __init__(self, answers: Answers) -> None:
        self.trajectory, view = answers.required_trajectory(), answers.view
        self.physics = self.trajectory.setting.physics
        self._ends = self.trajectory.setting.accounting.ends
        (low, high), sizes = view.measured_sizes, view.size_of(view.grid.sizes)
        self.inside = (sizes >= low) & (sizes <= high)
        self.sizes = sizes[self.inside]
        self.changes = [t for t, _ in self.physics.extra_losses[1:]]
        self._losses: dict[int | None, Losses | None] = {}

    def _losses_in(self, stretch: int | None) -> Losses | None:
        if stretch is not None:
            require_count("stretch", stretch, 0, len(self.changes))
        if stretch not in self._losses:
            spans = list(pairwise([-math.inf, *self.changes, math.inf]))
            span = WHOLE_RECORD if stretch is None else spans[stretch]
            self._losses[stretch] = loss_rates(self.trajectory, self.inside, span)
        return self._losses[stretch]

    def typical_loss(self, stretch: int | None) -> Interval | None:
        losses = self._losses_in(stretch)
        return Interval(*self._ends(losses.typical).tolist()) if losses else None

    def loss_by_size(self, stretch: int | None) -> Curve | None:
        losses = self._losses_in(stretch)
        return Curve(self.sizes, *self._ends(losses.by_size)[:, self.inside]) if losses else None

    def loss_in_time(self) -> Curve | None:
        losses = self._losses_in(None)
        if not (losses and losses.in_time):
            return None
        return Curve(losses.times, *self._ends(losses.in_time))

    def delivery_rates(self, stretch: int | None) -> tuple[Curve, Interval]:
        """In m^3/h: against size, and for all particles."""
        if not self.changes:
            raise InputError(
                "the loss does not step in this record; if a cleaner was switched, say when with "
                "model.changes=[t]. Separate runs are compared by task=calibrate."
            )
        if stretch is not None:
            require_count("stretch", stretch, 0, len(self.changes))
        by_size, overall = extra_loss(self.trajectory, self.inside, stretch)
        if self.physics.volume is None:
            raise InputError("a flow needs the volume of the room; give model.volume, in m3.")
        to_flow = HOUR * self.physics.volume
        curve = Curve(self.sizes, *to_flow * either_sign(by_size)[:, self.inside].clamp(min=0))
        return curve, Interval(*(to_flow * either_sign(overall).clamp(min=0)).tolist())

    def mean_growth(self) -> Interval:
        """In nm/h, over the episodes of condensation."""
        spans = [(x.knots[0], x.knots[-1]) for x in self.trajectory.setting.summary.episodes]
        speed = growth_rates(self.trajectory, self.inside, spans)[1]
        return Interval(*(HOUR * either_sign(speed)).tolist())

    def growth_history(self) -> Curve:
        times, speeds = growth_rates(self.trajectory, self.inside)
        return Curve(times, *HOUR * either_sign(speeds))
