"""Gauss-Newton on the data themselves, with noise, model error and prior chosen along the way.

Each iteration linearises the forward model once. Everything else then happens in the 65 nodal
values of f0, where a solve is cheap enough to try every hypothesis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.discretisation import Discretisation
from coagfrag_torch.inverse.ensemble.batch import Batch, join_batches, take_rows
from coagfrag_torch.inverse.fit.forward_map import NODES, ForwardMap, profile_nodes
from coagfrag_torch.inverse.fit.laplace import Misfit, find_modes
from coagfrag_torch.inverse.fit.model_error import ModelError
from coagfrag_torch.inverse.fit.noise_levels import estimate_levels, noise_variance
from coagfrag_torch.inverse.fit.priors import RANK, EdgePrior, SmoothPrior, matern_factor
from coagfrag_torch.inverse.fit.verdict import fit_statistics, moment_estimates
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.status import Status

_WARM_UP = 2
_FIRST_NEWTON_STEPS, _NEWTON_STEPS = 14, 5
_EDGE_MARGIN = 4.0
_MOST_EDGE_SHARE = 0.75
_FORWARD_ACCURACY = 2e-4
_DAMPED_FROM = 7
_NEAR = 0.01
# The last move allowed, over the posterior's spread. The way from zero to a dense f0 crosses flat
# stretches, where moves fall to 0.06 while f0 still has a false peak.
_LAST_MOVE, _LAST_MOVE_FROM_ZERO = 0.5, 0.03
# Where the data show no model error, the allowance for one makes the 90 % band cover about 98 %
# of random smooth profiles. This factor on its width was fitted to five families of them.
_CALIBRATION = 0.7


@dataclass(frozen=True)
class _Prediction:
    series: Tensor
    floor: Tensor
    slope: Tensor


class GaussNewton(nn.Module):
    given_levels: Tensor
    warm_up_prior: Tensor
    positive_time: Tensor
    nodes: Tensor

    def __init__(
        self, problem: ScaledProblem, settings: Refinement, discretisation: Discretisation
    ) -> None:
        super().__init__()
        times = problem.observations.times
        self.settings = settings
        self.predict = ForwardMap(problem.model, discretisation, times)
        self.model_error = ModelError(times, problem.model.diffusion, allowed=settings.model_error)
        self.smooth, self.edges = SmoothPrior(settings), EdgePrior(settings)
        given = times.new_full((3, 2), torch.nan)
        if settings.relative_noise is not None:
            given[:, 0] = times.new_tensor(settings.relative_noise)
        if settings.absolute_noise is not None:
            units = times.new_tensor(problem.scales.channels)
            given[:, 1] = times.new_tensor(settings.absolute_noise) / units
        self.register_buffer("given_levels", given)
        self.register_buffer("warm_up_prior", nn.functional.pad(matern_factor(0.2), (0, 0, 0, 1)))
        # At t = 0 itself the slopes say nothing that a grid could resolve.
        self.register_buffer("positive_time", times > 0)
        self.register_buffer("nodes", profile_nodes())

    def begin(self, series: Tensor, stated: Tensor, start: Tensor) -> Batch:
        present = series.isfinite() & self.positive_time
        data = torch.where(present, series, 0.0)
        peaks = data.abs().amax(-1, keepdim=True)
        return {
            "row": torch.arange(len(series), device=series.device),
            "data": data,
            "present": present,
            "stated": stated,
            "peaks": peaks + 0.01 * peaks.amax(1, keepdim=True),
            "density": start,
            "from_zero": (start == 0).all(1),
            "reach": start.new_ones(len(start), 1),
            "held": start.new_zeros(len(start), 2),
            "far": torch.ones_like(start[:, :1], dtype=torch.bool),
        }

    def evaluate(self, work: Batch) -> _Prediction:
        series, gap, slope = self.predict(work["density"])
        return _Prediction(series, (_FORWARD_ACCURACY * work["peaks"]) ** 2 + gap**2, slope)

    def _levels(self, work: Batch, fitted: Tensor, floor: Tensor) -> Tensor:
        counted = work["present"] & ~work["stated"].isfinite()
        return estimate_levels(work["data"] - fitted, fitted, floor, counted, self.given_levels)

    def step(self, work: Batch, now: _Prediction, iteration: int) -> Batch:
        """One linearisation: the next estimate, with all that is needed to judge it."""
        centre, present, data = work["density"], work["present"], work["data"]
        if iteration == 0:
            work = work | {
                "fitted": now.series,
                "levels": self._levels(work, now.series, now.floor),
            }
        noise = noise_variance(work["levels"], work["fitted"], work["stated"])
        understated = _understatement(data - work["fitted"], noise + now.floor, present)
        noise, variance = understated * noise, understated * (noise + now.floor)
        relative = ((noise * present).sum(-1) / data.square().sum(-1).clamp(min=1e-300)).sqrt()
        relative = relative.masked_fill(~present.any(-1), torch.inf).amin(1)
        prior = work.get("prior")
        if prior is None:
            size = torch.maximum(centre.amax(1), work["peaks"].amax((1, 2)) / 4)
            prior = size[:, None, None] * self.warm_up_prior

        far = work["far"]
        if iteration >= _WARM_UP:
            far = far & (_remainder(work, now) > _NEAR)[:, None]
        jacobian = self.predict.jacobian(centre)
        likelihood = self.model_error.likelihood(
            torch.cat([jacobian, (data - now.series)[:, :, None]], dim=2),
            self.model_error.shapes(now.series, now.slope, work["peaks"]),
            present * variance.rsqrt(),
            centre,
            prior,
            relative,
            work["held"],
            far,
        )
        held = work["held"]
        if iteration > _WARM_UP:
            # A model error that shows only once f0 has bent to imitate it would hide again as soon
            # as f0 relaxed, and so on for ever. It is kept.
            held = torch.where(work["detected"] | work["far"], held, likelihood.detected)
        if iteration < _WARM_UP:
            found = {"estimate": likelihood.linear_estimate}
        else:
            steps = _FIRST_NEWTON_STEPS if iteration == _WARM_UP else _NEWTON_STEPS
            found = self._posterior(work, likelihood.misfit, steps)

        def linear(density: Tensor) -> Tensor:
            return now.series + ((density - centre)[:, None, None] @ jacobian)[:, :, 0]

        estimate = found["estimate"]
        error = likelihood.error(estimate)
        fitted = linear(estimate) + error
        levels = self._levels(work, fitted, now.floor)
        renewed = noise_variance(levels, fitted, work["stated"]) + now.floor
        trusted = renewed * _understatement(data - fitted, renewed, present)
        move = estimate.clamp(min=0) - centre
        reach = work["reach"]
        if iteration >= _DAMPED_FROM:
            turned = (move * work["move"]).sum(1, keepdim=True) < 0
            reach = torch.where(turned, reach / 2, (1.5 * reach).clamp(max=1.0))
        density = centre + reach * move
        return work | found | {
            "density": density,
            "move": move,
            "reach": reach,
            "expected": linear(density),
            "fitted": fitted,
            "error": error,
            "levels": levels,
            "variance": renewed,
            "total_variance": trusted + likelihood.variance,
            "noise_change": _mean((trusted / variance).log().square(), present).sqrt() / 2,
            "model_error": likelihood.amplitudes,
            "detected": likelihood.detected.any(1, keepdim=True),
            "held": held,
            "far": far,
            "gain": likelihood.gain,
        }  # fmt: skip

    def _posterior(self, work: Batch, misfit: Misfit, steps: int) -> Batch:
        """Evidence-weighted means of both priors, and the choice between them."""
        height = work.get("smooth_height", misfit.centre.amax(1, keepdim=True)).clamp(min=1e-6)
        peak = work.get("peak", torch.zeros_like(height))
        stale = (height > 1.5 * peak) | (peak > 1.5 * height)
        peak = torch.where(stale, height, peak)
        misfit = misfit.in_units_of(peak)

        def resumed(name: str, start: Tensor) -> Tensor:
            return torch.where(stale[..., None], start, work.get(name, start))

        smooth = find_modes(
            self.smooth, misfit, resumed("smooth_z", self.smooth.start(misfit.centre)), steps
        )
        smooth_mean = smooth.average(smooth.density)
        edges = find_modes(
            self.edges, misfit, resumed("edge_z", self.edges.start(smooth_mean)), steps
        )
        bias = {"auto": -_EDGE_MARGIN, "smooth": -torch.inf, "edges": torch.inf}[
            self.settings.prior
        ]
        odds = (smooth.total_score - edges.total_score + bias)[:, None]
        edgy = odds > 0
        mean = torch.where(edgy, edges.average(edges.density), smooth_mean)
        # Steps may win and still be wrong in detail, so the smooth family always widens the band.
        share = torch.sigmoid(odds / 2).clamp(max=_MOST_EDGE_SHARE)[..., None]
        scatter = torch.lerp(smooth.scatter(mean), edges.scatter(mean), share)

        def chosen(of_edges: Tensor, of_smooth: Tensor) -> Tensor:
            if_edgy, if_smooth = (
                m.average(x.expand_as(m.score)[..., None])
                for m, x in ((edges, of_edges), (smooth, of_smooth))
            )
            return torch.where(edgy, if_edgy, if_smooth)[:, 0]

        return {
            "estimate": peak * mean,
            "scatter": peak[..., None] ** 2 * scatter,
            "prior": peak[..., None]
            * torch.where(edgy[..., None], edges.tangent_prior(RANK), smooth.tangent_prior(RANK)),
            "peak": peak,
            "smooth_height": peak * smooth_mean.amax(1, keepdim=True),
            "smooth_z": smooth.z,
            "edge_z": edges.z,
            "edges": edgy[:, 0],
            "prior_scale": chosen(self.edges.scale, self.smooth.scale),
            "progress": chosen(edges.progress, smooth.progress),
        }

    def _settled(self, work: Batch, now: _Prediction) -> Tensor:
        """The linearisation held at the new estimate, and it and the noise have stopped moving."""
        spread = work["scatter"].diagonal(dim1=1, dim2=2).sum(1).sqrt()
        allowed = spread * torch.where(work["from_zero"], _LAST_MOVE_FROM_ZERO, _LAST_MOVE)
        return (
            (_remainder(work, now) < 1e-3)
            & ~work["far"][:, 0]
            & (work["noise_change"] < 0.05 / work["reach"][:, 0])
            & (work["progress"] < 0.05)
            & (work["move"].norm(dim=1) * work["reach"][:, 0] < allowed)
        )

    def _summary(self, work: Batch, now: _Prediction) -> Batch:
        density = work["density"]
        scatter = work.get("scatter", density.new_zeros(len(density), NODES, NODES))
        scatter = torch.where(work["detected"][..., None], scatter, _CALIBRATION**2 * scatter)
        blank = torch.zeros_like(density[:, 0])
        return {
            "density": density,
            "deviation": scatter.diagonal(dim1=1, dim2=2).sqrt(),
            "moments": moment_estimates(self.nodes, density, scatter),
            "noise": work["levels"],
            "model_error": work["model_error"],
            "edges": work.get("edges", blank.bool()),
            "prior_scale": work.get("prior_scale", blank),
            "predicted": now.series,
            "noise_deviation": work["variance"].sqrt(),
            **fit_statistics(
                work["data"], now.series, work["error"], work["variance"], work["present"]
            ),
            "evidence_gain": work["gain"],
        }

    def forward(
        self,
        series: Tensor,
        stated: Tensor,
        start: Tensor,
        observer: Callable[[Batch], None] | None = None,
    ) -> Batch:
        """Refine `start` [batch, node] against `series`; each realization stops by itself."""
        work = self.begin(series, stated, start)
        now = self.evaluate(work)
        parts = []
        for iteration in range(self.settings.max_iterations):
            work = self.step(work, now, iteration)
            now = self.evaluate(work)
            if observer:
                observer(self._summary(work, now))
            broken = ~now.series.isfinite().flatten(1).all(1)
            settled = self._settled(work, now) if iteration > _WARM_UP else torch.zeros_like(broken)
            done = settled | broken | (iteration + 1 == self.settings.max_iterations)
            if not done.any():
                continue
            status = torch.where(settled, Status.CONVERGED, Status.REFINEMENT_STALLED)
            part = self._summary(work, now) | {
                "row": work["row"],
                "status": status.masked_fill(broken, Status.REFINEMENT_DIVERGED),
                "iterations": torch.full_like(status, iteration + 1),
            }
            parts.append(take_rows(part, done))
            if done.all():
                break
            work = take_rows(work, ~done)
            now = _Prediction(now.series[~done], now.floor[~done], now.slope[~done])
        merged = join_batches(parts)
        order = merged.pop("row").argsort()
        return take_rows(merged, order)


def _remainder(work: Batch, now: _Prediction) -> Tensor:
    """What the last linearisation missed, as a mean square in units of the variance."""
    return _mean((now.series - work["expected"]).square() / work["total_variance"], work["present"])


def _understatement(residual: Tensor, variance: Tensor, present: Tensor) -> Tensor:
    """The factor [batch, 3, 1] by which a stated variance is clearly too small, else 1.

    Taken at its word, it would turn noise into spikes. The verdict on the fit still uses it.
    """
    squares = (residual.square() / variance * present).sum(-1, keepdim=True)
    excess = squares / present.sum(-1, keepdim=True).clamp(min=1)
    return torch.where(excess > 2, excess, 1.0)


def _mean(values: Tensor, present: Tensor) -> Tensor:
    return (values * present).sum((1, 2)) / present.sum((1, 2))
