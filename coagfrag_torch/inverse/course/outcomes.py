"""From the estimate of a course to the numbers that a result keeps."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.inverse.course.estimator import Estimate, Estimator
from coagfrag_torch.inverse.course.unknowns import slopes_of
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.fit.identifiability import rate_intervals
from coagfrag_torch.inverse.fit.outcome import Outcomes
from coagfrag_torch.inverse.fit.samples import Data
from coagfrag_torch.inverse.fit.verdict import (
    DIRECT_MISFIT,
    Misfits,
    exceeds_stated_noise,
    residual_misfits,
)
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES
from coagfrag_torch.inverse.status import Status


def without_slips(estimator: Estimator, estimate: Estimate, x: Tensor, values: Tensor) -> Tensor:
    """[batch, sample]: the nearest that the process's own equation comes to the fitted `values`.

    The slips are set to zero, and the other unknowns make up for that as far as they can.
    """
    posterior, slips = estimate.posterior, estimator.unknowns.at["slips"]
    covariance = posterior.covariance
    response = torch.linalg.solve_ex(covariance[slips, slips], covariance[slips]).result
    return values - x[:, slips] @ response @ posterior.slopes


def _misfits(
    estimator: Estimator, estimate: Estimate, data: Data, x: Tensor, values: Tensor
) -> Misfits:
    """The systematic misfit is what the equation without its slips would leave.

    Each scan is taken over its own peak, so that late, thin scans count as much as early ones.
    """
    point, samples, peaks = estimate.point, estimator.samples, data.peaks
    noise = estimator.noise.variance(point.law, data, values) if point.law else point.variance
    variance = noise + estimator.floor
    relative = replace(data, values=data.values / peaks)
    plain = without_slips(estimator, estimate, x, values)
    shapes = [(own / peaks, (values - own) / peaks, variance / peaks**2) for own in (values, plain)]
    with_slips, without = (residual_misfits(samples, relative, *own) for own in shapes)
    return replace(with_slips, systematic=without.systematic, gross=without.gross)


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
        return unknowns.initial_density(x) * estimator.readings.ripple.factors(
            x, unknowns.mesh.sizes
        )

    def for_each(value: Tensor | float) -> Tensor:
        own = value if isinstance(value, Tensor) else x.new_tensor([value])
        return own.expand(len(x), *own.shape[1:]).clone()

    density, logged = f0(x), slopes_of(lambda x: f0(x).log(), point.x, slice(None))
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
    tolerated = max(kind.tolerated_misfit for kind in samples.kinds)
    explains = (misfits.systematic <= max(tolerated, DIRECT_MISFIT)) & ~exceeds_stated_noise(
        misfits
    )
    family = "smooth" if setting.settings.prior == "smooth" else "peaks"
    slips = point.amplitudes["slips"] if unknowns.blocks["slips"].length else 0.0
    outcomes = Outcomes(
        status=for_each(float(estimate.status)).long(),
        iterations=for_each(estimate.iterations).long(),
        density=density,
        deviation=density * (relative.diagonal() + lasting[0, 0] ** 2).sqrt(),
        moments=setting.space.moments(density, relative * density[:, None] * density[..., None]),
        parameters=rate_intervals(setting.rates, x[:, places], rate_covariance),
        noise=for_each(noise),
        noise_correlation=x.new_zeros(len(x), len(samples.instruments)),
        model_error=torch.stack([for_each(lasting[:, 0]), for_each(slips)], dim=1),
        prior=for_each(PRIOR_FAMILIES.index(family)).long(),
        prior_scale=for_each(len(unknowns.shape.modes)),
        log_evidence=-(posterior.score + worse) / 2,
        explains=explains & (estimate.status != Status.REFINEMENT_DIVERGED),
        misfits=misfits,
    )
    return outcomes.batch() | {"unknowns": x, "shared": for_each(others is not None).bool()}
