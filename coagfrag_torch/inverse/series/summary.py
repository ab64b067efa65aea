"""From the last state of a fit to the numbers that a result keeps."""

import torch
from torch import Tensor

from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.inference.identifiability import rate_intervals
from coagfrag_torch.inverse.inference.outcome import Outcomes
from coagfrag_torch.inverse.inference.verdict import (
    DIRECT_MISFIT,
    Misfits,
    explains,
    residual_misfits,
)
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.gauss_newton import Ended, GaussNewton
from coagfrag_torch.inverse.series.release import Release
from coagfrag_torch.inverse.series.state import FitState
from coagfrag_torch.inverse.status import Status


def _with_interpolation_error(state: FitState) -> tuple[Tensor, Tensor]:
    """The variance of f0 at each node, and the covariance for its moments.

    Between its nodes f0 is a straight line, which misses by about a twelfth of its bend. Those
    misses cancel in a moment, except in the first cell, which no sensor resolves.
    """
    curvatures = state.heights.diff(2)
    variance = state.covariance.diagonal(dim1=1, dim2=2)
    variance = variance + torch.nn.functional.pad(curvatures / 12, (1, 1)) ** 2
    covariance = state.covariance.clone()
    covariance[:, 0, 0] += (curvatures[:, 0] / 2) ** 2
    return variance, covariance


class Summary:
    """Attributes: `release`, which probes the held rates about the anchor's estimate."""

    def __init__(self, problem: ScaledProblem, method: GaussNewton, anchor: FitState) -> None:
        self.method, self.unknowns, self.samples = method, method.unknowns, method.predict.samples
        self.release = Release(problem, method, anchor)
        units = sensor_units(problem.observations.sensors, problem.scales)[:, 0]
        self.log_units = units.log().to(anchor.heights.device)[self.samples.sensor]
        tolerances = [kind.tolerated_misfit for kind in self.samples.kinds]
        has_scans = any(kind.has_channels for kind in self.samples.kinds)
        # Scans see f0 directly, and so does any sensor where nothing diffuses.
        self.is_indirect = problem.model.has("diffusion") and not has_scans
        self.tolerated = min(tolerances) if self.is_indirect else max(*tolerances, DIRECT_MISFIT)

    def _misfits(self, state: FitState) -> Misfits:
        gain, shift, _ = self.release.best(state)
        of_residuals = residual_misfits(
            self.samples, state.data, state.now.values, state.error, state.variance
        )
        return of_residuals.with_evidence(state.sizes.gain, gain, shift)

    def __call__(self, ended: Ended) -> Outcomes:
        """For realizations that ended together."""
        state, posterior = ended.state, ended.state.posterior
        variance, covariance = _with_interpolation_error(state)
        misfits, blank = self._misfits(state), torch.zeros_like(state.remainder)
        finished = ended.status != Status.REFINEMENT_DIVERGED
        # The evidence is a density of the data, so it changes with their units.
        units = state.data.present.to(blank.dtype) @ self.log_units
        return Outcomes(
            status=ended.status,
            iterations=torch.full_like(ended.status, ended.iterations),
            density=state.heights,
            deviation=variance.clamp(min=0).sqrt(),
            moments=self.unknowns.space.moments(state.heights, covariance),
            parameters=rate_intervals(self.unknowns.rates, state.rates, state.rate_covariance),
            noise=self.method.noise.levels(state.law),
            noise_correlation=state.law.correlation,
            model_error=state.sizes.allowed,
            prior=blank.long() if posterior is None else posterior.family,
            prior_scale=blank if posterior is None else posterior.scale,
            log_evidence=state.log_evidence - units,
            explains=explains(misfits, self.tolerated, indirect=self.is_indirect) & finished,
            misfits=misfits,
        )
