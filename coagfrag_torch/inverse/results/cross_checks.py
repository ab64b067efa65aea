"""Each quoted number beside the simple method's, with the reason why they differ."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from coagfrag_torch.inverse.results import simple_methods as simple
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.budget import Budget
from coagfrag_torch.inverse.results.rates import HOUR, AerosolRates
from coagfrag_torch.inverse.results.simple_methods import ScanTotals, Span
from coagfrag_torch.model.stencils import interpolate

_NOTICEABLE = 0.1


class CrossCheck(NamedTuple):
    """A number by the `fit`, and by the `simple` method.

    Attributes:
        why: one line on what the simple method leaves out.
        expected: what that method would give on the scans of the model's named terms.
    """

    fit: Interval
    simple: float
    unit: str
    why: str
    expected: float

    @property
    def is_accounted_for(self) -> bool:
        """Whether the terms of the model give the simple method its own number."""
        reach = ((self.fit.upper or 0.0) - (self.fit.lower or 0.0)) / 2
        return not abs(self.simple - self.expected) > max(_NOTICEABLE * abs(self.simple), reach)


class _Question(NamedTuple):
    fit: Interval
    unit: str
    why: str
    method: Callable[[ScanTotals], float]


def _coagulated_share(budget: Budget, span: Span) -> float:
    """Of the particles that went within that `span`."""
    times = budget.flows.times

    def gone(line: str) -> float:
        if line not in budget.added:
            return 0.0
        return -float(
            interpolate(times, budget.added[line][0, :, 0], times.new_tensor(span)).diff()
        )

    return max(gone("coagulated"), 0.0) / (gone("coagulated") + gone("lost") or math.inf)


def _questions(
    budget: Budget, rates: AerosolRates, emitted: Interval | None
) -> Iterator[tuple[str, _Question]]:
    physics, summary = budget.physics, rates.trajectory.setting.summary
    periods = [(knots[0], knots[-1]) for knots in physics.emission_knots]
    busy = [*periods, *((x.knots[0], x.knots[-1]) for x in summary.episodes)]
    stretches = pairwise([summary.start, *rates.changes, summary.horizon])
    spans = [simple.quiet_span(span, busy) for span in stretches]
    calmest = next((i for i, (_, text) in enumerate(physics.extra_losses) if text == "0"), 0)

    def slope(totals: ScanTotals, stretch: int = calmest) -> float:
        return simple.decay_rate(totals.times, totals.number, spans[stretch])

    if loss := rates.typical_loss(calmest if rates.changes else None):
        share = _coagulated_share(budget, spans[calmest])
        why = f"the total's slope includes coagulation, which takes {share:.0%} of those that go"
        yield "loss_rate", _Question(loss.times(HOUR), "1/h", why, lambda x: HOUR * slope(x))
    if rates.changes and (volume := physics.volume):
        step, why = (
            rates.step[0],
            "the two slopes of the total hold different shares of coagulation",
        )
        yield (
            "clean_air_delivery_rate",
            _Question(
                rates.delivery_rates()[1],
                "m3/h",
                why,
                lambda x: HOUR * volume * abs(slope(x, step + 1) - slope(x, step)),
            ),
        )
    if summary.episodes:
        corrected = Interval(*(float(x[-1]) for x in budget.mass_balance().corrected[1:]))
        density, why = (
            budget.answers.view.density or 1.0,
            "it takes the last rate of loss for all sizes and times",
        )
        yield (
            "corrected_mass",
            _Question(corrected, "ug/m3", why, lambda x: density * simple.corrected_volume(x)),
        )
    if emitted:
        share = _coagulated_share(budget, (periods[0][0], periods[-1][1]))
        why = f"it takes the decay's loss; coagulation took {share:.0%} of those that went"
        if not summary.shows_decay:
            why = "with no decay to go by, it takes the loss for zero"

        def method(totals: ScanTotals) -> float:
            loss = slope(totals)
            return simple.emitted_number(totals, periods, loss if loss > 0 else 0.0)

        yield "emitted_number", _Question(emitted, "1/cm3", why, method)


def cross_checks(
    budget: Budget, rates: AerosolRates, emitted: Interval | None, measured: ScanTotals
) -> dict[str, CrossCheck]:
    """Those that the `measured` totals allow. `emitted` is the fit's number, if it has a source."""
    flows = budget.flows
    airborne = interpolate(
        flows.times,
        flows.airborne[0].T.clamp(min=1e-300).log(),
        flows.times.new_tensor(measured.times),
    )
    # The random errors are taken off as the relative change that they have made.
    changes = budget.added["unexplained"][0].diff(dim=0) / (
        (flows.airborne[0, 1:] + flows.airborne[0, :-1]) / 2
    )
    drift = interpolate(
        flows.times[1:], changes.nan_to_num(0.0).cumsum(0).T, flows.times.new_tensor(measured.times)
    )
    number, mass = (airborne - drift).exp().numpy()
    modelled = ScanTotals(measured.times, number, mass / (budget.answers.view.density or 1.0))
    checks = {
        name: CrossCheck(fit, method(measured), unit, why, method(modelled))
        for name, (fit, unit, why, method) in _questions(budget, rates, emitted)
    }
    return {name: check for name, check in checks.items() if math.isfinite(check.simple)}
