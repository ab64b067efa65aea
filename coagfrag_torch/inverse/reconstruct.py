"""`reconstruct`: from data to a result, through one engine for every kind of sensor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, overload

import torch
from torch import Tensor

from coagfrag_torch.compat.keywords import old_keywords
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.replicates import Agreement
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.data.unrelated import Unrelated
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, collected_notices, notify, require_count
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.inverse.advice import (
    report_carleman_failures,
    report_disputes,
    report_on,
    report_on_rows,
)
from coagfrag_torch.inverse.chunks import ChunkStore, solve_chunks
from coagfrag_torch.inverse.heeded import report_unheeded
from coagfrag_torch.inverse.inference.history import Listener
from coagfrag_torch.inverse.laws import largest_miss, with_best_law
from coagfrag_torch.inverse.pipeline import Pipeline, Request
from coagfrag_torch.inverse.preparation import prepared_scans, with_given_periods
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.forecast import fitted_scans
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.breaking import Breaking
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.equation import Equation, as_process
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Priors
from coagfrag_torch.progress import progress_bar
from coagfrag_torch.threads import THREADED_FROM, threads

AnyResult = TypeVar("AnyResult", bound=Result)


@overload
def reconstruct(
    model: Chamber, observations: Spectra, solver: Solver | str = ..., **options: Any
) -> AerosolResult: ...


@overload
def reconstruct(
    model: Breaking, observations: Spectra, solver: Solver | str = ..., **options: Any
) -> PowderResult: ...


@overload
def reconstruct(
    model: Model | Process, observations: Spectra, solver: Solver | str = ..., **options: Any
) -> SpectraResult: ...


@overload
def reconstruct(
    model: Model | Process, observations: Observations, solver: Solver | str = ..., **options: Any
) -> Result: ...


@old_keywords(informed="cavity_prior")  # type: ignore[misc]
@torch.inference_mode(False)  # autograd checks J
@torch.no_grad()
@threads(pay=False)
def reconstruct(
    model: Model | Process,
    observations: Observations | Spectra,
    solver: Solver | str = "refined",
    *,
    noise: Noise | None = None,
    device: str | torch.device = "auto",
    drop_spikes: bool = True,
    progress: bool = False,
    chunk: int | None = None,
    part: tuple[int, int] = (0, 1),
    store: ChunkStore | None = None,
    unknown: Sequence[str] = (),
    priors: Priors | None = None,
    listener: Listener | None = None,
    cavity_prior: CavityPrior | None = None,
    pool: bool = True,
) -> Result:
    """Recover f0 from observations. Whatever deserves attention is warned of as a `Notice`.

    Args:
        model: a `Model`, or a process such as `Chamber()`, `Mill()` or `Tank()`.
        observations: series of any sensors, or the `Spectra` of a sizer.
        solver: settings, or the name of a preset: "refined", "carleman" or "paper".
        noise: synthetic noise to add, and how many realizations of it; by default none.
        device: "auto", "cpu", "cuda" or "cuda:N".
        progress: show progress bars.
        drop_spikes: leave out spikes and disturbed scans, rather than only giving notice of them.
        chunk: realizations to solve at a time; by default chosen from free memory.
        part: (i, n) solves the i-th of n equal parts of the realizations.
        store: where finished chunks are kept and found, such as a `Checkpoints` folder.
        unknown: rates to fit beside f0. The model's values are the first guesses.
        priors: for any of them, bounds (lower, upper) or a spread.
        listener: hears each iteration of the first realization as it ends.
        cavity_prior: what other runs say of the rates; `Calibration.predict` passes this.
        pool: whether the rows of the observations are replicates of one experiment. If false, they
            are unrelated experiments: none is compared or pooled with another, and
            `Result.densities` has a row for each.

    Examples:
        >>> from coagfrag_torch import Model, Noise, Truth, reconstruct, simulate
        >>> model = Model()
        >>> result = reconstruct(model, simulate(model, "gaussian"), noise=Noise(0.05))
        >>> result.status, result.explains_data
        ('converged', True)
        >>> errors = Truth.sampled(model, "gaussian").errors(result.sizes, result.initial_density)
        >>> float(errors["rel_l2"]) < 0.05
        True
    """
    solver = Solver.named(solver) if isinstance(solver, str) else solver
    kinds = ((model, Model | Process), (observations, Observations | Spectra), (solver, Solver))
    for (value, kind), name in zip(kinds, ("Model", "Observations", "Solver"), strict=True):
        if not isinstance(value, kind):
            raise InputError(
                f"expected {name}, not {type(value).__name__}; the call is "
                "reconstruct(model, observations, solver)."
            )
    solver = solver.with_numbers()
    if isinstance(unknown, str):
        raise InputError(f"unknown is {unknown!r}; give a list of names, such as [{unknown}].")
    if not isinstance(pool, bool):
        raise InputError(f"pool is {pool!r}; give true or false.")
    noise = noise or Noise()
    spectra = observations if isinstance(observations, Spectra) else None
    replicates = len(observations.series) if isinstance(observations, Observations) else 1
    count, (index, parts) = noise.realizations * replicates, part
    require_count("ensemble.parts", parts, 1, count)
    require_count("ensemble.part", index, 0, parts - 1)
    if not pool and spectra:
        report_ignored(["pool"], "spectra are the record of one experiment")
    unrelated = replicates > 1 and not pool
    place = resolve_device(device, None, count // parts, work_of(observations, solver, pool))
    if solver.method == "tikhonov" and place.type != "cpu":
        report_ignored(["device"] * (device != "auto"), "the Tikhonov baseline runs on the CPU")
        place = torch.device("cpu")
    if chunk is not None:
        require_count("ensemble.chunk", chunk, 1, 10**9)
    if continued := getattr(store, "continued", None):
        solver = continued(solver)
    process = as_process(model)

    def set_up(request: Request, heard: Listener | None = listener) -> Pipeline:
        shown = None if progress else False
        with progress_bar(shown, desc="fitting", unit=" steps", leave=False) as advance:
            return Pipeline(request, place, chunk, heard, advance)

    with collected_notices() as notices:
        objections: list[str] = []
        if spectra:
            reach = cavity_prior.reach if cavity_prior else 0.0
            spectra, used, data, objections = prepared_scans(
                process, spectra, drop=drop_spikes, reach=reach
            )
        else:
            assert isinstance(observations, Observations)
            data = with_given_periods(process, observations)
        if isinstance(process, Equation):
            process = process.for_fitting(unknown, data.horizon)
        with threads(pay=replicates >= THREADED_FROM):
            data = screen_spikes(data, drop=drop_spikes, device=place if replicates > 1 else "cpu")
            request = Request(process, data, solver, noise, unknown, priors or {}, 0, cavity_prior)
            agreement = None if unrelated else Agreement.of(data)
            request = replace(request, anchor=agreement.anchor) if agreement else _of_rows(request)
        pipeline = set_up(request)
        pipeline.problem.given.check_drift()
        report_unheeded(pipeline)
        if noise.realizations > 1 and not (noise.level or noise.additive):
            notify(
                f"noise.realizations is {noise.realizations}, but no noise is added, so every "
                "realization is the same. Set noise.level, or drop noise.realizations."
            )
        span = range(count * index // parts, count * (index + 1) // parts)
        if spectra and (noise.level or noise.additive):
            spectra = spectra.with_readings(replace(noise, realizations=1).apply(data), used)
        first = None
        if spectra and not cavity_prior and process.alternatives():
            first = with_scans(pipeline.result([pipeline.solve(0, 1)]), process, spectra, used)
            if largest_miss(first):
                pipeline = with_best_law(pipeline, partial(set_up, heard=None))
                process, first = pipeline.request.process, None
        if first and count == 1 and not store:
            result = first
        else:
            result = pipeline.result(
                solve_chunks(pipeline, span, store, progress), len(span), span[0]
            )
            result = with_scans(result, process, spectra, used) if spectra else result
        if agreement:
            agreement.report()
        if agreement and replicates > 1 and agreement.has_majority:
            result, pipeline = _pooled(result, pipeline, agreement, set_up)
        if unrelated:
            report_on_rows(result)
        elif pipeline.fit and agreement:
            report_on(result.best, pipeline.fit, process, objections, list(unknown))
            # Without a majority no one f0 explains the replicates, though the model may be right.
            if objections or not agreement.has_majority:
                result = unexplained(result)
        report_carleman_failures(result)
        result = before_its_witness(result)
    return with_notices(result, notices)


def work_of(observations: Observations | Spectra, solver: Solver, pool: bool) -> str:
    """The kind of work, by which `resolve_device` judges whether a GPU pays."""
    if isinstance(observations, Spectra):
        return "spectra"
    if solver.refine:
        return "refined"
    return "carleman" if pool or len(observations.series) == 1 else "unrelated"


def _of_rows(request: Request) -> Request:
    """The same request, for rows that are unrelated experiments."""
    rows = Unrelated.of(request.observations)
    observations = rows.patched(request.observations)
    return replace(request, observations=observations, anchor=rows.anchor, lacking=rows.lacking)


def with_scans(result: Result, process: Process, spectra: Spectra, used: Tensor) -> Result:
    """With the scans that it was made from, which of them were `used`, and their fit."""
    scans = {"fitted_spectra": fitted_scans(result.trajectory, spectra), "used": used}
    return replace(result, process=process, spectra=spectra, fields={**result.fields, **scans})


def unexplained(result: AnyResult) -> AnyResult:
    return replace(
        result, each={**result.each, "explains": torch.zeros_like(result.each["explains"])}
    )


def with_notices(result: AnyResult, notices: Sequence[str]) -> AnyResult:
    return _keeping_quotes(result, replace(result, notices=tuple(notices)))


def _keeping_quotes(result: AnyResult, copy: AnyResult) -> AnyResult:
    """They take a simulation, and depend on neither the verdict nor the notices."""
    vars(copy).update(
        {name: x for name, x in vars(result).items() if name in ("quotes", "answers")}
    )
    return copy


def before_its_witness(result: AnyResult) -> AnyResult:
    """A disputed number fails the verdict."""
    if isinstance(result, SpectraResult) and report_disputes(result):
        return _keeping_quotes(result, unexplained(result))
    return result


def _pooled(
    result: Result, pipeline: Pipeline, agreement: Agreement, set_up: Callable[..., Pipeline]
) -> tuple[Result, Pipeline]:
    """With added noise, the first draw of each replicate is pooled."""
    request = pipeline.request
    data = request.observations
    if request.noise.level or request.noise.additive:
        data = replace(request.noise, realizations=1).apply(data)
    with collected_notices(repeat=False):
        together = set_up(
            replace(request, observations=agreement.pooled(data), noise=Noise(), anchor=0), None
        )
    pooled = together.result([together.solve(0, 1)])
    if not pooled.converged.all():
        notify(f"The pooled replicates gave no result ({pooled.status}); f0 is the mean of theirs.")
        return result, pipeline
    return replace(
        result, pooled=pooled, model=pooled.model, rates=pooled.rates, trajectory=pooled.trajectory
    ), together
