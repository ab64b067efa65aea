"""Other minima and plainer models, weighed by their evidence: Bayesian model averaging.

All share one vector of unknowns. The result is the most probable one, with the covariance of the
mixture about it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.estimator import Estimate, Estimator, Observer, Point
from coagfrag_torch.inverse.trajectory.outcomes import outcomes_of
from coagfrag_torch.inverse.trajectory.setting import Message
from coagfrag_torch.priors import BreakagePriors
from coagfrag_torch.processes.physics import Rung

_PINNED = 0.02  # the spread of z of a rate that a rung does without
_NEGLIGIBLE = 0.03  # a weight
_ELSEWHERE = 1.0  # in z: two minima that are nearer than this are one
_ALIKE = 2.0  # amplitudes that differ by less than this factor make one model
_HOPELESS = 60.0  # in -2 ln of the evidence: the other errors could not make up for so much


class Candidate(NamedTuple):
    """`score` is -2 ln of its evidence, with any head start."""

    score: float
    estimator: Estimator
    estimate: Estimate


def pinning(estimator: Estimator, rung: Rung) -> Message | None:
    """What narrows the priors of its `pinned` rates."""
    names = [rate.name for rate in estimator.setting.rates]
    if not rung.pinned:
        return None
    precision, shift = (torch.zeros(len(names), dtype=torch.float64) for _ in range(2))
    constant = 0.0
    for name, z in rung.pinned:
        precision[names.index(name)], shift[names.index(name)] = _PINNED**-2 - 1, z / _PINNED**2
        constant += (z / _PINNED) ** 2 + 2 * math.log(_PINNED)
    return Message(precision.diag(), shift, constant)


def _with_rates(estimator: Estimator, x: Tensor, changes: dict[str, float]) -> Tensor:
    x = x.clone()
    for name, z in changes.items():
        x[0, estimator.unknowns.places_read(name)] = z
    return x


def _weighed(estimator: Estimator, estimate: Estimate) -> Candidate:
    rung = estimator.setting.rung
    head_start = 2 * rung.head_start if rung else 0.0
    return Candidate(estimate.posterior.score - head_start, estimator, estimate)


def _with_other_minima(first: Candidate, observer: Observer) -> list[Candidate]:
    estimator, candidates = first.estimator, [first]
    pinned = dict(estimator.setting.rung.pinned if estimator.setting.rung else ())
    for changes in estimator.setting.physics.other_minima:
        leading = next(iter(changes))
        if leading not in estimator.unknowns.fitted:
            continue
        point = min(candidates, key=lambda x: x.score).estimate.point
        (place,) = estimator.unknowns.places_read(leading)
        if abs(point.x[0, place] - changes[leading]) < _ELSEWHERE:
            continue
        other = estimator.fit_from(
            _with_rates(estimator, point.x, changes | pinned), point, observer
        )
        moved = abs(other.point.x[0, place] - point.x[0, place]) > _ELSEWHERE
        if other.status == Status.CONVERGED and moved:
            candidates.append(_weighed(estimator, other))
    return candidates


def _follows_its_law(estimator: Estimator, estimate: Estimate) -> bool:
    """Whether what is left is noise: small, and unlike from one class to the next.

    The evidence takes the samples for independent, and would be bought by a smooth misfit.
    """
    data, samples = estimator.data, estimator.samples
    residuals = (data.values - estimate.posterior.fitted) * data.present
    scaled = samples.spread(residuals * estimate.point.variance.rsqrt(), 0.0)[0]
    alike = float((scaled[1:] * scaled[:-1]).sum() / scaled.square().sum())
    misfit = float(residuals.norm() / data.values.norm())
    most_misfit, most_alike, fewest = BreakagePriors.residuals_of_a_careful_test
    freedom = float(data.present.sum()) - float(estimate.posterior.used.sum())
    return misfit < most_misfit and alike < most_alike and freedom > fewest


def on_rung(estimator: Estimator, point: Point, rung: Rung, observer: Observer) -> Candidate | None:
    """The fit of a plainer model, from a `point` of the usual one; None if it leaves its law."""
    setting = replace(estimator.setting, rung=rung, message=pinning(estimator, rung))
    plainer = Estimator(setting, estimator.samples, estimator.data)
    x = _with_rates(plainer, point.x, dict(rung.pinned))
    x[:, plainer.unknowns.places(lambda block: block.is_error)] = 0.0
    for name in (
        dict(rung.amplitudes).keys() & plainer.unknowns.at.keys() if not rung.is_precise else ()
    ):
        x[:, plainer.unknowns.at[name]] = 0.0
    estimate = plainer.fit_from(x, point, observer)
    is_lawless = rung.is_precise and not _follows_its_law(plainer, estimate)
    if estimate.status != Status.CONVERGED or is_lawless:
        return None
    return _weighed(plainer, estimate)


def _is_worth_a_fit(usual: Candidate, rung: Rung) -> bool:
    """A `rung` that only holds amplitudes may be what was found already, or far less probable.

    The linearised `usual` model tells both.
    """
    if rung.is_precise or rung.pinned:
        return True
    point, posterior = usual.estimate.point, usual.estimate.posterior
    held = {name: x.first for name, x in rung.amplitudes if name in point.amplitudes}
    if all(point.amplitudes[name] < _ALIKE * size for name, size in held.items()):
        return False
    unknowns = usual.estimator.unknowns
    amplitudes = {
        name: held.get(name, size)
        for name, size in point.amplitudes.items()
        if name in unknowns.blocks
    }
    plainer = usual.estimator.posterior(replace(point, amplitudes=amplitudes), posterior.jacobian)
    return plainer.score < posterior.score + _HOPELESS


def _rungs(usual: Candidate, observer: Observer) -> Iterator[Candidate]:
    """Each is plainer than the one before, so the first that leaves its law ends the descent.

    One that cannot predict its own samples is passed over, whatever its evidence.
    """
    estimator, point = usual.estimator, usual.estimate.point
    for rung in estimator.setting.physics.rungs:
        if not dict(rung.pinned).keys() <= estimator.unknowns.fitted.keys():
            continue
        if not _is_worth_a_fit(usual, rung):
            continue
        if not (first := on_rung(estimator, point, rung, observer)):
            return
        candidates = [first] if rung.pinned else _with_other_minima(first, observer)
        point = min(candidates, key=lambda x: x.score).estimate.point
        yield from (x for x in candidates if outcomes_of(x.estimator, x.estimate)["explains"])


def averaged(candidates: list[Candidate]) -> Candidate:
    """The most probable, with the mean square of the mixture about it as its covariance."""
    best = min(candidates, key=lambda x: x.score)
    weights = torch.tensor([-x.score / 2 for x in candidates], dtype=torch.float64).softmax(0)
    weights = weights * (weights > _NEGLIGIBLE)
    covariance = torch.zeros_like(best.estimate.posterior.covariance)
    for weight, (_, _, estimate) in zip(
        (weights / weights.sum()).tolist(), candidates, strict=True
    ):
        away = estimate.point.x - best.estimate.point.x
        covariance += weight * (estimate.posterior.covariance + away.T @ away)
    posterior = replace(best.estimate.posterior, covariance=covariance)
    return best._replace(estimate=replace(best.estimate, posterior=posterior))


def best_fit(
    estimator: Estimator, observer: Observer = lambda *_: None, *, plainer: bool = True
) -> tuple[Estimator, Estimate]:
    """The usual model at its best minimum; or a `plainer` one, if that is more probable."""
    estimate, physics = estimator.fit(observer), estimator.setting.physics
    if estimate.status != Status.CONVERGED or not (physics.other_minima or physics.rungs):
        return estimator, estimate
    candidates = _with_other_minima(_weighed(estimator, estimate), observer)
    if plainer and estimator.setting.settings.model_error:
        candidates += _rungs(min(candidates, key=lambda x: x.score), observer)
    _, estimator, estimate = averaged(candidates)
    observer(estimator, estimate.point)  # the record of steps ends on the result
    return estimator, estimate
