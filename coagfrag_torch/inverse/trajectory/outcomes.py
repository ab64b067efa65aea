"""From the estimate of a trajectory to the numbers that a result keeps."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.forward.stepper import STAGES
from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.inference.identifiability import rate_intervals
from coagfrag_torch.inverse.inference.outcome import Outcomes
from coagfrag_torch.inverse.inference.prediction import predicted_blocks, predicts
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.inference.verdict import (
    Misfits,
    exceeds_stated_noise,
    residual_misfits,
)
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.estimator import Estimate, Estimator, Point
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.unknowns import Unknowns, jacobian_of

MOST_UNEXPLAINED = 0.3
"""Of all number or volume in a record: what no term explains fails the verdict from here."""


def _predictable(setting: Setting, times: Tensor) -> Tensor:
    """The rest of a record cannot foretell what a source does, or what was there before it."""
    judged = torch.ones_like(times, dtype=torch.bool)
    for number, emission in enumerate(setting.summary.emissions):
        on, off = emission.knots[0] if number else -math.inf, emission.knots[-1]
        judged &= (times < on) | (times > off)
    for episode in setting.summary.episodes:
        if episode.knots[0] > setting.summary.start:
            judged &= times > episode.knots[-1]
    return judged


def without_errors(estimator: Estimator, estimate: Estimate, x: Tensor, values: Tensor) -> Tensor:
    """[batch, sample]: the nearest that the process's own equation comes to the fitted `values`.

    Its random errors are set to zero, and the other unknowns make up for that as far as they can.
    """
    posterior, errors = estimate.posterior, estimator.unknowns.places(lambda block: block.is_error)
    rows = posterior.covariance[errors]
    return values - x[:, errors] @ linear.solve(rows[:, errors], rows) @ posterior.jacobian


def largest_error(unknowns: Unknowns, amplitudes: dict[str, float]) -> float:
    """The amplitude of the process noise, whether that acts on f or on a rate."""
    on_rates = [f"field {x.name}" for x in unknowns.fields.values() if x.over == "both"]
    names = [name for name in ("process noise", *on_rates) if unknowns.blocks[name].length]
    return max((amplitudes[name] for name in names), default=0.0)


def unexplained_share(estimator: Estimator, point: Point) -> Tensor:
    """The number or volume that the process noise adds or takes, over all there ever is."""
    dynamics, sizes = point.dynamics, estimator.unknowns.mesh.sizes
    if not estimator.setting.accounting.has_unexplained:
        return sizes.new_zeros(())
    low, high = estimator.setting.summary.main.spans.exp().aminmax()
    weights = (
        torch.stack([sizes, sizes**2], dim=1)
        * ((sizes > float(low)) & (sizes < float(high)))[:, None]
    )
    lengths = dynamics.breakpoints.diff().to(sizes).repeat_interleave(STAGES) / STAGES
    densities = point.run.trials[0]
    added = lengths[:, None] * (dynamics.right_side.noise_rates(point.x)[0] * densities @ weights)
    totals = densities[::STAGES] @ weights
    ever = totals[0] + totals.diff(dim=0).clamp(min=0).sum(0)
    return (added.cumsum(0).abs().amax(0) / ever).max()


def _misfits(
    estimator: Estimator, estimate: Estimate, data: Data, x: Tensor, values: Tensor
) -> Misfits:
    """The systematic misfit is what the equation without its random errors would leave.

    Each scan is taken over its own peak, so that late, thin scans count as much as early ones.
    """
    point, samples, peaks = estimate.point, estimator.samples, data.peaks
    noise = estimator.noise.variance(point.law, data, values) if point.law else point.variance
    variance = noise + estimator.floor + point.excess
    relative = replace(data, values=data.values / peaks)
    plain = without_errors(estimator, estimate, x, values)
    with_errors, without = (
        residual_misfits(
            samples, relative, fit / peaks, (values - fit) / peaks, variance / peaks**2
        )
        for fit in (values, plain)
    )
    return replace(with_errors, systematic=without.systematic, gross=without.gross)


def outcomes_of(
    estimator: Estimator, estimate: Estimate, others: tuple[Data, Tensor, Tensor] | None = None
) -> Batch:
    """For the `estimate` itself, or for `others` near it: their data, their x and its samples.

    The others share its relative spreads, its noise and its amplitudes.
    """
    unknowns, point, posterior = estimator.unknowns, estimate.point, estimate.posterior
    setting, samples = estimator.setting, estimator.samples
    data, x, values = others or (estimator.data, point.x, point.values)

    def f0(x: Tensor) -> Tensor:
        return unknowns.initial_density(x) * estimator.readings.channel_gains.factors(
            x, unknowns.mesh.sizes
        )

    def for_each(value: Tensor | float) -> Tensor:
        row = value if isinstance(value, Tensor) else x.new_tensor([value])
        return row.expand(len(x), *row.shape[1:]).clone()

    density, logged = f0(x), jacobian_of(lambda x: f0(x).log(), point.x, slice(None))
    relative = logged.T @ posterior.covariance @ logged
    noise = x.new_zeros(1, len(samples.instruments), 2)
    lasting = x.new_zeros(1, 2)
    if point.law:
        noise, lasting = (
            estimator.noise.levels(point.law),
            estimator.noise.lasting_levels(point.law),
        )
    places = unknowns.rate_places()
    rate_covariance = posterior.covariance[places][:, places].expand(len(x), -1, -1)

    def objective(data: Data, x: Tensor, values: Tensor) -> Tensor:
        squares = (data.values - values) ** 2 / point.variance * data.present
        return squares.sum(1) + (x / posterior.spreads).square().sum(1)

    worse = objective(data, x, values) - objective(estimator.data, point.x, point.values)
    misfits = _misfits(estimator, estimate, data, x, values)
    prediction = predicted_blocks(
        samples,
        data,
        values + posterior.fitted - point.values,
        point.variance,
        posterior.jacobian,
        posterior.held_covariance,
        _predictable(setting, samples.times.cpu()),
    )
    unexplained = unexplained_share(estimator, point)
    explains = (
        predicts(prediction) & ~exceeds_stated_noise(misfits) & (unexplained < MOST_UNEXPLAINED)
    )
    family = "smooth" if setting.settings.prior == "smooth" else "peaks"
    process_noise = largest_error(unknowns, point.amplitudes)
    outcomes = Outcomes(
        status=for_each(float(estimate.status)).long(),
        iterations=for_each(estimate.iterations).long(),
        density=density,
        deviation=density * (relative.diagonal() + lasting[0, 0] ** 2).sqrt(),
        moments=setting.space.moments(density, relative * density[:, None] * density[..., None]),
        parameters=rate_intervals(setting.rates, x[:, places], rate_covariance),
        noise=for_each(noise),
        noise_correlation=x.new_zeros(len(x), len(samples.instruments)),
        model_error=torch.stack([for_each(lasting[:, 0]), for_each(process_noise)], dim=1),
        prior=for_each(PRIOR_FAMILIES.index(family)).long(),
        prior_scale=for_each(len(setting.f0[0].modes)),
        log_evidence=-(posterior.score + worse) / 2,
        explains=explains & (estimate.status != Status.REFINEMENT_DIVERGED),
        misfits=misfits,
    )
    return outcomes.batch() | {
        "unknowns": x,
        "unexplained": for_each(unexplained[None]),
        "shared": for_each(others is not None).bool(),
        "predicted_error": prediction.error,
        "predicted_covered": prediction.covered,
    }
