"""The fit of a trajectory as a stage: set up on one realization, then applied to batches."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, collected_notices
from coagfrag_torch.inverse.batch import Batch, join_batches, take_rows
from coagfrag_torch.inverse.inference.evidence import release_gains
from coagfrag_torch.inverse.inference.history import History, Listener
from coagfrag_torch.inverse.inference.identifiability import correlations, rate_findings
from coagfrag_torch.inverse.inference.outcome import Account
from coagfrag_torch.inverse.inference.samples import Data, Samples
from coagfrag_torch.inverse.inference.verdict import SIGNIFICANT_GAIN
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.draws import Draws
from coagfrag_torch.inverse.trajectory.estimator import Estimate, Estimator, Point
from coagfrag_torch.inverse.trajectory.ladder import Candidate, best_fit, on_rung
from coagfrag_torch.inverse.trajectory.operators import check_operators
from coagfrag_torch.inverse.trajectory.outcomes import largest_error, outcomes_of, without_errors
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory, fitted_model
from coagfrag_torch.processes.physics import Rung
from coagfrag_torch.processes.rates import GAIN, Rate, gain_of

_NOTICEABLE_GAIN = 0.05  # instruments that differ by less than this agree


class TrajectoryStage:
    """Attributes:
    estimate: the anchor's, with its outcomes `first` and its `history`.
    disagreement: if one instrument reads more than the others allow, its name and its gain.
    """

    serves_any_replicate = True

    def __init__(
        self,
        problem: ScaledProblem,
        rates: tuple[Rate, ...],
        settings: Refinement,
        device: torch.device,
        listener: Listener | None,
        tick: Callable[[], object],
        cavity_prior: CavityPrior | None = None,
    ) -> None:
        assert isinstance(problem.space, LogSpace)
        self.problem, self.device = problem, device
        setting = Setting.of(
            problem.process,
            problem.physics,
            problem.observations,
            problem.summary,
            problem.space,
            rates,
            settings,
        )
        self.setting = cavity_prior.applied(setting) if cavity_prior else setting
        self._first_setting = self.setting  # before this fit has chosen its model
        check_operators(self.setting)
        self.samples = Samples(problem.observations).to(device)
        self.history = History("refined", problem.space.sizes, problem.scales, listener)

        def observe(estimator: Estimator, point: Point) -> None:
            self._record(estimator, point)
            tick()

        anchor = torch.tensor([problem.anchor])
        usual = Estimator(self.setting, self.samples, self._data(problem.first, anchor))
        # The runs of a calibration choose their model together, by `tried` and `adopt`.
        self.estimator, estimate = best_fit(usual, observe, plainer=cavity_prior is None)
        self.setting = self.estimator.setting
        self.estimate = replace(estimate, iterations=len(self.history.rows))
        self.disagreement = self._disagreement()

    @cached_property
    def first(self) -> Batch:
        return self._outcomes(self.estimator, self.estimate)

    def tried(self, rung: Rung) -> Candidate | None:
        """The fit on that `rung`, if it is more probable than the present one and explains."""
        if self.estimate.status != Status.CONVERGED or not self.setting.settings.model_error:
            return None
        plainer = on_rung(self.estimator, self.estimate.point, rung, lambda *_: None)
        if not plainer or plainer.score >= self.estimate.posterior.score:
            return None
        return plainer if outcomes_of(plainer.estimator, plainer.estimate)["explains"] else None

    def adopt(self, candidate: Candidate) -> None:
        _, self.estimator, self.estimate = candidate
        self.setting = self.estimator.setting
        vars(self).pop("first", None)

    def inform(self, cavity_prior: CavityPrior) -> None:
        """Go on from the present estimate, with what other runs now say of the rates."""
        if self.estimate.status == Status.REFINEMENT_DIVERGED:
            return
        self.estimator.message = cavity_prior.message(self.setting.rates)
        vars(self).pop("first", None)
        estimate = self.estimator.fit(self._record, self.estimate)
        self.estimate = replace(estimate, iterations=len(self.history.rows))

    def _data(self, series: Tensor, numbers: Tensor) -> Data:
        return self.samples.data(series.to(self.device), self.problem.deviations(numbers))

    def _record(self, estimator: Estimator, point: Point) -> None:
        data, rates = estimator.data, estimator.unknowns.rates(point.x)
        squares = (data.values - point.values) ** 2 / point.variance * data.present
        misfit = ((data.values - point.values) / data.peaks * data.present).norm()
        levels = estimator.noise.levels(point.law)[0, :, 0] if point.law else squares.new_zeros(1)
        values = {
            "chi_square": squares.sum() / data.present.sum(),
            "misfit": misfit / (data.values / data.peaks).norm(),
            "relative_noise": levels.mean(),
            "model_error": squares.new_tensor(largest_error(estimator.unknowns, point.amplitudes)),
            **{f"parameters/{rate.name}": rates[rate.name][0, 0] for rate in self.setting.rates},
        }
        density = point.run.rows[0, 0]
        before = self.history.rows[-1]["density"].to(density) if self.history.rows else 0.0
        self.history.add(density, density - before, values, point.dynamics.amounts)

    def _outcomes(
        self,
        estimator: Estimator,
        estimate: Estimate,
        others: tuple[Data, Tensor, Tensor] | None = None,
    ) -> Batch:
        outcomes = outcomes_of(estimator, estimate, others)
        if self.disagreement:
            outcomes["explains"] = torch.zeros_like(outcomes["explains"])
        return outcomes

    def _released(self, held: list[Rate]) -> list[tuple[float, float]]:
        """For each held rate: the fall in -2 log evidence if it alone were free, and its value."""
        point, posterior = self.estimate.point, self.estimate.posterior
        wider = Estimator(self.setting.releasing(held), self.samples, self.estimator.data)
        places = wider.unknowns.rate_places()[-len(held) :]
        x = point.x.new_zeros(1, wider.unknowns.count)
        x[:, wider.unknowns.places_of(self.estimator.unknowns)] = point.x
        x[0, places] = x.new_tensor([rate.start for rate in held])
        with collected_notices(repeat=False):
            jacobian = wider.jacobian(wider.begin(x, point.dynamics.breakpoints))[places]
        # What the other unknowns cannot imitate of each rate's effect is what the data can judge.
        weights = self.estimator.data.present[0] / point.variance[0]
        shared = posterior.jacobian * weights @ jacobian.T
        information = jacobian**2 @ weights - (posterior.covariance @ shared * shared).sum(0)
        pull = jacobian * weights @ (self.estimator.data.values - posterior.fitted)[0]
        information = information.clamp(min=0)
        grams = torch.stack([torch.zeros_like(pull), pull, pull, information], 1).view(-1, 2, 2)
        gains = release_gains(grams, pull.new_tensor([[[0.0], [1.0]]]))[:, 1]
        moves = (pull / (1 + information)).cpu()
        values = [float(rate.value(rate.start + z)) for rate, z in zip(held, moves, strict=True)]
        return list(zip(gains.nan_to_num(0.0).tolist(), values, strict=True))

    def _disagreement(self) -> tuple[str, float] | None:
        names, fitted = self.samples.instruments, {rate.name for rate in self.setting.rates}
        held = [gain_of(name) for name in names[1:] if GAIN + name not in fitted]
        if not held or self.estimate.status != Status.CONVERGED:
            return None
        point, data = self.estimate.point, self.estimator.data
        residuals = (data.values - self.estimate.posterior.fitted) * data.present
        squares = self.samples.by_instrument(residuals**2 / point.variance)[0].tolist()
        counts = self.samples.by_instrument(data.present)[0].tolist()
        gains = {}
        for rate, (gain, value) in zip(held, self._released(held), strict=True):
            # The instrument's noise has swallowed the disagreement, and would shrink without it.
            name = rate.name.removeprefix(GAIN)
            explained = min(gain / max(squares[names.index(name)], 1e-9), 0.999)
            gain = max(gain, -counts[names.index(name)] * math.log1p(-explained))
            if gain > SIGNIFICANT_GAIN and abs(value - 1) > _NOTICEABLE_GAIN:
                gains[name, value] = gain
        return max(gains, key=gains.__getitem__, default=None)

    def suggestion(self) -> list[str]:
        """The held rate whose release would help most, if significantly."""
        setting, fitted = self.setting, {rate.name for rate in self.setting.rates}
        held = [
            rate
            for rate in setting.physics.releasable(setting.summary)
            if rate.name not in fitted and self._is_held_at_its_guess(rate)
        ]
        try:
            gains = [gain for gain, _ in self._released(held)] if held else []
        except CoagfragError:  # a formula that is invalid right beside its given values
            return []
        best = max(gains, default=0.0)
        return [held[gains.index(best)].name] if best > SIGNIFICANT_GAIN else []

    def _is_held_at_its_guess(self, rate: Rate) -> bool:
        """A positive rate that is held at zero is no small step away from its prior."""
        physics = self.setting.physics
        value = (
            physics.given[rate.name]
            if rate.name in physics.given
            else physics.models[-1].value_of(rate.name)
        )
        return bool(value or rate.linear)

    def _near_anchor(self, data: Data) -> tuple[Tensor, Tensor, Tensor]:
        """x and its samples for draws that differ from the anchor by noise, and which settled."""
        return Draws(self.estimator, self.estimate)(data.values)

    def _alone(self, data: Data) -> Batch:
        setting = self._first_setting
        with collected_notices(repeat=False):
            return self._outcomes(
                *best_fit(Estimator(setting, self.samples, data), plainer=not setting.message)
            )

    def solve(self, series: Tensor, numbers: Tensor, guesses: Tensor | None = None) -> Batch:
        """The realizations with these `numbers`. Each further replicate is fitted anew."""
        is_anchor = numbers == self.problem.anchor
        if is_anchor.all():
            return self.first
        data, replicates = self._data(series, numbers), len(self.problem.raw.series)
        is_near = (numbers % replicates == self.problem.anchor) & ~is_anchor
        parts = [self.first for _ in range(int(is_anchor.sum()))]
        places, done = [is_anchor.nonzero()[:, 0]], is_anchor.clone()
        if is_near.any() and self.estimate.status == Status.CONVERGED:
            rows = is_near.nonzero()[:, 0]
            near = take_rows(data, rows)
            x, values, settled = self._near_anchor(near)
            outcomes = self._outcomes(self.estimator, self.estimate, (near, x, values))
            parts.append(take_rows(outcomes, settled))
            places.append(rows[settled])
            done[places[-1]] = True
        for row in (~done).nonzero():
            parts.append(self._alone(take_rows(data, row)))
            places.append(row)
        return take_rows(join_batches(parts), torch.cat(places).argsort())

    def trajectory(self, each: Batch) -> Trajectory | None:
        """That of the mean of the realizations in `each` that converged; None if none did."""
        good = each["status"] == Status.CONVERGED
        if not good.any():
            return None
        return Trajectory.of(
            self.estimator, self.estimate, each["unknowns"][good].mean(0, keepdim=True)
        )

    def account(self, each: Batch) -> Account:
        """Of the anchor alone, whatever the other realizations in `each` gave."""
        point, posterior, unknowns = (
            self.estimate.point,
            self.estimate.posterior,
            self.estimator.unknowns,
        )
        places = unknowns.rate_places()
        covariance = posterior.covariance[places][:, places].cpu()
        series = {
            "predicted": point.values,
            "noise_deviation": point.variance.sqrt(),
            "without_process_noise": without_errors(
                self.estimator, self.estimate, point.x, point.values
            ),
        }
        return Account(
            model=fitted_model(unknowns, point.x.nan_to_num(0.0)),
            fields={name: self.samples.spread(x)[0].cpu() for name, x in series.items()}
            | {"correlations": correlations(covariance)},
            rates=rate_findings(self.setting.rates, point.x[0, places].cpu(), covariance),
        )
