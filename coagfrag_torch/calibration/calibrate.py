"""`calibrate`: each run is fitted in the light of the others, until all agree.

This is expectation propagation (Minka, 2001) with one site a run, and Laplace's approximation in
each. A run's fit takes its cavity prior, which is what all other runs expect of its rates. Its
posterior divided by that prior is its site, and `hierarchy.py` pools the sites.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.calibration.calibration import Calibration, default_names
from coagfrag_torch.calibration.conditions import Conditions, one_for_each
from coagfrag_torch.calibration.effects import check_sharing, expected_of
from coagfrag_torch.calibration.hierarchy import Gaussian, Likelihoods, pooled
from coagfrag_torch.calibration.settings import split_settings, with_settings
from coagfrag_torch.calibration.sites import common_error, site_of, weight_of_hardly_seen
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, SolverError, collected_notices, notify
from coagfrag_torch.inverse.advice import report_on
from coagfrag_torch.inverse.heeded import report_unheeded
from coagfrag_torch.inverse.inference import history
from coagfrag_torch.inverse.laws import largest_miss
from coagfrag_torch.inverse.pipeline import Pipeline, Request
from coagfrag_torch.inverse.preparation import Prepared, prepared_scans
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.reconstruct import (
    before_its_witness,
    reconstruct,
    unexplained,
    with_notices,
    with_scans,
)
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.stage import TrajectoryStage
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.physics import Rung
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Priors, Rate
from coagfrag_torch.progress import progress_bar
from coagfrag_torch.threads import threads

_MOST_ROUNDS = 4
_SEEN = 0.7  # the variance of a rate in one run, over that of its prior
_SETTLED, _UNSETTLED = 0.3, 1.0  # changes in a round, in standard deviations of the coefficients

Listener = Callable[[int, Mapping[str, float]], None]
"""Hears each round as it ends: its number from 1, and the shared rates."""


@dataclass
class _Run:
    """Its notices are kept apart, and given with its name at the end."""

    name: str
    notices: list[str]
    prepared: Prepared = None  # type: ignore[assignment]
    pipeline: Pipeline = None  # type: ignore[assignment]
    expected: tuple[Tensor, Tensor] | None = None  # the shared z, as the other runs expect them

    @contextmanager
    def listening(self) -> Iterator[None]:
        try:
            with collected_notices(repeat=False) as notices:
                yield
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.notices += [notice for notice in notices if notice not in self.notices]

    @property
    def stage(self) -> TrajectoryStage:
        assert isinstance(self.pipeline.fit, TrajectoryStage)
        return self.pipeline.fit

    @cached_property
    def seen(self) -> Tensor:
        """[rate]: those that the run narrows by itself, in the fit that no other has informed."""
        places = self.stage.estimator.unknowns.rate_places()
        return self.stage.estimate.posterior.covariance.diagonal()[places].cpu() < _SEEN

    def inform(self, cavity_prior: CavityPrior, mean: Tensor, covariance: Tensor) -> None:
        self.expected = mean, covariance
        with self.listening():
            self.stage.inform(replace(cavity_prior, mean=mean, covariance=covariance))


def _as_stage(name: str, listener: history.Listener | None) -> history.Listener | None:
    return listener and (lambda _, *iteration: listener(name, *iteration))


def _shared_rates(each: Sequence[Sequence[Rate]], sharing: Mapping[str, str]) -> tuple[Rate, ...]:
    """Priors follow a run's summary. Each shared rate takes the middle one of all runs."""
    check_sharing(sharing, list(dict.fromkeys(rate.name for rates in each for rate in rates)))
    by_name: dict[str, list[Rate]] = {}
    for rate in (rate for rates in each for rate in rates):
        if sharing.get(rate.name, "shared" if rate.shared else "own") == "shared":
            by_name.setdefault(rate.name, []).append(replace(rate, shared=True, may_vanish=False))
    if not by_name:
        raise InputError(
            "no rate is left to calibrate; leave one out of the model, or name it in unknown."
        )
    return tuple(
        sorted(rates, key=lambda rate: rate.centre)[len(rates) // 2] for rates in by_name.values()
    )


def _common_rung(runs: Sequence[_Run]) -> Rung | None:
    """The runs share one model. They move to the first plainer one only if each prefers it."""
    rung = next(
        (x for x in runs[0].stage.setting.physics.rungs if x.is_precise and not x.pinned), None
    )
    if rung is None:
        return None
    candidates = []
    for run in runs:
        with run.listening():
            if not (candidate := run.stage.tried(rung)):
                return None
        candidates.append(candidate)
    for run, candidate in zip(runs, candidates, strict=True):
        run.stage.adopt(candidate)
    return rung


def _other_law(
    members: Sequence[_Run], runs: Sequence[Spectra], options: Mapping[str, Any]
) -> Process | None:
    """If the usual law misses percentiles, the process that the worst run prefers by itself."""
    if not members[0].pipeline.problem.process.alternatives():
        return None
    with collected_notices(repeat=False):
        misses = [largest_miss(_bare_result(member)) for member in members]
        if not max(misses):
            return None
        worst = misses.index(max(misses))
        process = members[worst].pipeline.problem.process
        chosen = reconstruct(process, runs[worst], **options).process
    return None if chosen == process else chosen


def _likelihoods(runs: Sequence[_Run], cavity_prior: CavityPrior) -> Likelihoods:
    """Each is a weighted mean of the run's whole site, and of its site for the rates it sees."""
    count, of_whole = len(cavity_prior.rates), weight_of_hardly_seen(len(runs))
    precisions = torch.zeros(len(runs), count, count, dtype=torch.float64)
    shifts = torch.zeros(len(runs), count, dtype=torch.float64)
    for run, precision, shift in zip(runs, precisions, shifts, strict=True):
        if run.stage.estimate.status == Status.REFINEMENT_DIVERGED:
            continue
        here, there = cavity_prior.places_in(run.stage.estimator.setting.rates)
        places = torch.tensor(run.stage.estimator.unknowns.rate_places())[there]
        seen = run.seen[there]
        for weight, chosen in ((of_whole, torch.ones_like(seen)), (1 - of_whole, seen)):
            rates = here[chosen]
            cavity = run.expected and (run.expected[0][rates], run.expected[1][rates][:, rates])
            site = site_of(run.stage.estimate.posterior, places[chosen], cavity)
            precision[rates[:, None], rates] += weight * site[0]
            shift[rates] += weight * site[1]
    return Likelihoods(precisions.numpy(), shifts.numpy())


def _with_common_error(coefficients: Gaussian, likelihoods: Likelihoods) -> Tensor:
    """The covariance of the `coefficients`, whose first are the shared rates themselves."""
    covariance = torch.from_numpy(coefficients.covariance).clone()
    common = common_error(torch.from_numpy(likelihoods.precision))
    covariance[: len(common), : len(common)] += common
    return covariance


def _typical_errors(runs: Sequence[_Run], cavity_prior: CavityPrior) -> CavityPrior:
    """With the sizes that the runs had of their errors, and of what does not carry over."""
    sizes: dict[str, list[float]] = {}
    for run in runs:
        unknowns, point = run.stage.estimator.unknowns, run.stage.estimate.point
        for name, block in unknowns.blocks.items():
            rate = unknowns.fitted.get(name.removeprefix("rate "))
            if rate and rate.one_sided:
                level = math.hypot(float(point.x[0, unknowns.at[name]]), block.amplitude.least)
                sizes.setdefault(name, []).append(level * unknowns.setting.summary.remaining)
            elif block.is_error or name == "scatter" or (rate and rate.may_vanish):
                sizes.setdefault(name, []).append(point.amplitudes[name])
    amplitudes = {name: float(np.exp(np.log(values).mean())) for name, values in sizes.items()}
    reach = statistics.median(run.stage.setting.summary.horizon for run in runs)
    return replace(cavity_prior, amplitudes=amplitudes, reach=reach)


def _bare_result(run: _Run) -> SpectraResult:
    pipeline, prepared = run.pipeline, run.prepared
    result = pipeline.result([pipeline.solve(0, 1)])
    result = with_scans(result, pipeline.problem.process, prepared.spectra, prepared.used)
    assert isinstance(result, SpectraResult)
    return result


def _result(run: _Run, unknown: Sequence[str]) -> SpectraResult:
    pipeline, prepared = run.pipeline, run.prepared
    with run.listening():
        result = _bare_result(run)
        if not result.converged.all():
            notify(f"Its fit ended as {result.status}, so it says little of the rates.", grave=True)
        report_on(result, run.stage, pipeline.problem.process, prepared.objections, unknown)
        result = before_its_witness(unexplained(result) if prepared.objections else result)
    return with_notices(result, run.notices)


def _report_runs(
    runs: Sequence[_Run], results: Sequence[Result], outlying_runs: Sequence[int]
) -> None:
    for index in outlying_runs:
        notify(
            f"{runs[index].name} does not belong with the other runs: its rates lie far outside "
            "their spread, so it is given little weight. Check that run, or give the condition "
            "that differed.",
            grave=True,
        )
    if misfits := [
        run.name for run, result in zip(runs, results, strict=True) if not result.explains_data
    ]:
        notify(
            f"The model does not explain {', '.join(misfits)}; see the notices of those runs.",
            grave=True,
        )


@torch.no_grad()
@threads(pay=False)
def calibrate(
    process: Model | Process,
    runs: Sequence[Spectra],
    conditions: Mapping[str, Sequence[object]] | None = None,
    *,
    names: Sequence[str] | None = None,
    solver: Solver | str = "refined",
    unknown: Sequence[str] = (),
    priors: Priors | None = None,
    device: str | torch.device = "auto",
    drop_spikes: bool = True,
    progress: bool = False,
    listener: Listener | None = None,
    run_listener: history.Listener | None = None,
    sharing: Mapping[str, str] | None = None,
) -> Calibration:
    """Fit several runs of one apparatus together.

    Args:
        process: such as `Chamber()` or `Mill()`.
        runs: two or more. They may have different sizes, times and instruments.
        conditions: for each, its value in every run: a number or a label. One that is named
            after a setting of the process, such as `shear_rate`, sets that for each run.
        names: of the runs, for messages.
        solver, unknown, priors, device, drop_spikes, progress: as for `reconstruct`.
        listener: hears each round.
        run_listener: hears each iteration of each run's first fit, as the stages "run 1" and on.
        sharing: for any rate, "shared" if it is the very same in all runs, or "own" if the runs
            say nothing of each other's. A rate that is known is given in the `process`.

    Examples:
        >>> from coagfrag_torch import Mill, calibrate, read_spectra
        >>> speeds = [500, 1000, 2000]
        >>> runs = [read_spectra(f"example:run_{speed}") for speed in speeds]
        >>> calibration = calibrate(Mill(), runs, conditions={"speed": speeds})
        >>> round(calibration.effects_on("d50")["speed"].value)  # D50 goes as 1 / speed
        -1
    """
    if isinstance(runs, Spectra) or len(runs) < 2 or not all(isinstance(x, Spectra) for x in runs):
        raise InputError("a calibration needs a list of two or more Spectra; use read_spectra.")
    if len({id(run) for run in runs}) < len(runs):
        raise InputError("one run is listed twice, so it would count twice; drop one.")
    names = tuple(names or default_names(runs))
    if len(names) != len(runs):
        raise InputError(f"there are {len(runs)} runs and {len(names)} names; give one for each.")
    solver, place = (
        Solver.named(solver) if isinstance(solver, str) else solver,
        resolve_device(device, batch=1),
    )
    process, members = as_process(process), [_Run(name, []) for name in names]
    shown = None if progress else False
    with (
        collected_notices() as notices,
        progress_bar(shown, desc="calibrating", unit=" fits", leave=False) as advance,
    ):
        conditions, given = split_settings(process, conditions or {})
        settings = {name: tuple(one_for_each(name, x, len(runs))) for name, x in given.items()}
        design, problems, sharing = Conditions.of(conditions, len(runs)), [], sharing or {}

        def process_of(index: int) -> Process:
            return with_settings(
                as_process(process), {name: x[index] for name, x in settings.items()}
            )

        for index, (run, spectra) in enumerate(zip(members, runs, strict=True)):
            with run.listening():
                prepared = prepared_scans(process_of(index), spectra, drop=drop_spikes)
                data = screen_spikes(prepared.observations, drop=drop_spikes)
                run.prepared = prepared._replace(observations=data)
                problems.append(ScaledProblem.of(process_of(index), data, Noise()))
        if len({(x.summary.is_relative, x.summary.dimension) for x in problems}) > 1:
            raise InputError(
                "the runs mix fractions and concentrations, or kinds of size; give one kind."
            )
        # The first run's settings serve as references, such as its shear rate.
        process = (
            process.as_calibrated(process_of(0).for_runs([x.summary for x in problems]))
            if settings
            else process.for_runs([x.summary for x in problems])
        )
        pinned = (
            replace(x, physics=process_of(i).physics(x.summary)) for i, x in enumerate(problems)
        )
        cavity_prior = CavityPrior(
            _shared_rates([x.unknown_rates(unknown, priors or {}) for x in pinned], sharing)
        )
        expected = expected_of(cavity_prior.rates, design, sharing)
        for number, run in enumerate(members, 1):
            request = Request(
                process_of(number - 1),
                run.prepared.observations,
                solver,
                Noise(),
                unknown,
                priors or {},
                0,
                cavity_prior,
            )
            with run.listening():
                run.pipeline = Pipeline(
                    request, place, None, _as_stage(f"run {number}", run_listener)
                )
            advance()
        report_unheeded(members[0].pipeline)
        if sum(run.stage.estimate.status != Status.REFINEMENT_DIVERGED for run in members) < 2:
            raise SolverError(f"in all runs but one at most, {Status.REFINEMENT_DIVERGED.advice}.")

        options: dict[str, Any] = {
            "solver": solver,
            "unknown": unknown,
            "priors": priors,
            "device": place,
        }
        if chosen := _other_law(members, runs, options | {"drop_spikes": drop_spikes}):
            again = calibrate(
                process.with_law_of(chosen),
                runs,
                {**conditions, **settings},
                names=names,
                drop_spikes=drop_spikes,
                progress=progress,
                listener=listener,
                sharing=sharing,
                **options,
            )
            notify(remark := chosen.law_remark())
            return replace(again, notices=(*again.notices, remark))
        cavity_prior = replace(cavity_prior, rung=_common_rung(members))
        pool = pooled(_likelihoods(members, cavity_prior), design.rows, expected)
        for round_ in range(1, _MOST_ROUNDS + 1):
            for run, mean, covariance in zip(
                members, *map(torch.from_numpy, pool.from_others), strict=True
            ):
                run.inform(cavity_prior, mean, covariance)
                advance()
            likelihoods, before = _likelihoods(members, cavity_prior), pool.coefficients
            pool = pooled(likelihoods, design.rows, expected)
            now, covariance = pool.coefficients, _with_common_error(pool.coefficients, likelihoods)
            variances = np.maximum(covariance.diagonal().numpy(), before.covariance.diagonal())
            change = float((abs(now.mean - before.mean) / np.sqrt(variances)).max())
            if listener:
                values = {
                    x.name: float(x.value(torch.tensor(z)))
                    for x, z in zip(cavity_prior.rates, now.mean, strict=False)
                }
                listener(round_, values | {"change": change})
            if change < _SETTLED:
                break
        if change > _UNSETTLED:
            notify(
                f"The shared rates still moved by {change:.1f} standard deviations in the last "
                "round, so their intervals are too narrow. Set any rate that you know in the "
                "model, so that fewer are fitted.",
                grave=True,
            )
        results = tuple(_result(run, unknown) for run in members)
        outlying_runs = tuple(np.flatnonzero(pool.outlying_runs > 0.5).tolist())
        _report_runs(members, results, outlying_runs)
    kept = [run for index, run in enumerate(members) if index not in outlying_runs] or members
    return Calibration(
        process,
        design,
        results,
        names,
        _typical_errors(kept, cavity_prior),
        torch.from_numpy(pool.coefficients.mean),
        covariance,
        torch.from_numpy(pool.spreads),
        outlying_runs,
        tuple(notices),
        torch.from_numpy(np.stack(pool.present)),
        settings,
        dict(sharing),
    )
