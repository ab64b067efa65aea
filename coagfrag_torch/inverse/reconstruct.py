"""`reconstruct`: from data to a result, through one engine for every kind of sensor."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from tqdm import tqdm

from coagfrag_torch.data import disturbances
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.replicates import Agreement
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, collected_notices, notify, require_count
from coagfrag_torch.inverse.advice import report_on
from coagfrag_torch.inverse.ensemble.chunks import ChunkStore, solve_chunks
from coagfrag_torch.inverse.fit.rates import Priors
from coagfrag_torch.inverse.history import Listener
from coagfrag_torch.inverse.pipeline import Pipeline, Request
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.scans import fitted_spectra, scans_for
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.chamber import Chamber


@torch.no_grad()
def reconstruct(
    model: Model | Chamber,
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
) -> Result:
    """Recover f0 from observations. Whatever deserves attention is warned of as a `Notice`.

    Args:
        solver: settings, or the name of a preset: "refined", "carleman" or "paper".
        noise: synthetic noise to add, and how many realizations of it; by default none.
        drop_spikes: leave out spikes and disturbed scans, rather than only giving notice of them.
        chunk: realizations to solve at a time; by default chosen from free memory.
        part: (i, n) solves the i-th of n equal parts of the realizations.
        store: where finished chunks are kept and found, such as a `Checkpoints` folder.
        unknown: rates to fit beside f0. The model's values are the first guesses.
        priors: for any of them, bounds (lower, upper) or a spread.
        listener: hears each iteration of the first realization as it ends.
    """
    solver = Solver.named(solver) if isinstance(solver, str) else solver
    kinds = ((model, Model | Chamber), (observations, Observations | Spectra), (solver, Solver))
    for (value, kind), name in zip(kinds, ("Model", "Observations", "Solver"), strict=True):
        if not isinstance(value, kind):
            raise InputError(
                f"expected {name}, not {type(value).__name__}; the call is "
                "reconstruct(model, observations, solver)."
            )
    if isinstance(unknown, str):
        raise InputError(f"unknown is {unknown!r}; give a list of names, such as [{unknown}].")
    noise, place = noise or Noise(), resolve_device(device)
    spectra = observations if isinstance(observations, Spectra) else None
    replicates = len(observations.series) if isinstance(observations, Observations) else 1
    count, (index, parts) = noise.realizations * replicates, part
    require_count("ensemble.parts", parts, 1, count)
    require_count("ensemble.part", index, 0, parts - 1)
    if chunk is not None:
        require_count("ensemble.chunk", chunk, 1, 10**9)
    if continued := getattr(store, "continued", None):
        solver = continued(solver)
    named = list(unknown)
    if isinstance(model, Chamber):
        unknown = list(dict.fromkeys([*model.unknown, *unknown]))
        model = model.model(*((spectra.temperature, spectra.pressure) if spectra else ()))

    def set_up(request: Request, heard: Listener | None = listener) -> Pipeline:
        with tqdm(desc="fitting", unit=" steps", leave=False, disable=not progress) as bar:
            return Pipeline(request, place, chunk, heard, bar.update)

    with collected_notices() as notices:
        model.check_drift()
        if spectra:
            spectra, used = scans_for(model, spectra, drop=drop_spikes)
            solver = replace(solver, refinement=replace(solver.refinement, grid="log"))
            data = spectra.scans(used).observations()
        else:
            assert isinstance(observations, Observations)
            data = observations
        data = screen_spikes(data, drop=drop_spikes)
        agreement = Agreement.of(data)
        request = Request(model, data, solver, noise, unknown, priors or {}, agreement.anchor)
        if spectra:
            pipeline, used = _without_misfits(request, spectra, used, set_up, drop=drop_spikes)
        else:
            pipeline = set_up(request)
        span = range(count * index // parts, count * (index + 1) // parts)
        result = pipeline.result(list(solve_chunks(pipeline, span, store, progress)))
        if spectra:
            extra = {"fitted_spectra": fitted_spectra(pipeline, spectra), "used": used}
            result = replace(result, spectra=spectra, fields={**result.fields, **extra})
        agreement.report()
        if replicates > 1 and agreement.has_majority:
            result, pipeline = _pooled(result, pipeline, agreement, set_up)
        if pipeline.fit:
            report_on(result.best, pipeline.fit.summary.suggestion, named)
            if not agreement.has_majority:  # no one f0 explains them, though the model may be right
                unexplained = torch.zeros_like(result.each["explains"])
                result = replace(result, each={**result.each, "explains": unexplained})
    return replace(result, notices=tuple(notices))


def _without_misfits(
    request: Request,
    spectra: Spectra,
    used: torch.Tensor,
    set_up: Callable[..., Pipeline],
    *,
    drop: bool,
) -> tuple[Pipeline, torch.Tensor]:
    """A disturbed scan at either end, or a long disturbance, shows only against a fit."""
    pipeline = set_up(request)
    misfits = torch.zeros_like(used)
    if pipeline.fit and pipeline.fit.first["status"] == 0:
        fitted = fitted_spectra(pipeline, spectra)[used]
        misfits[used] = disturbances.misfitting_scans(spectra.scans(used), fitted)
    if not misfits.any() or 4 * misfits.sum() > used.sum():  # so many: the model is at fault
        return pipeline, used
    disturbances.report_disturbed(spectra, misfits, drop=drop, how="lie far from the fit")
    if not drop:
        return pipeline, used
    data = screen_spikes(spectra.scans(used & ~misfits).observations(), drop=True)
    return set_up(replace(request, observations=data)), used & ~misfits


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
    return replace(result, pooled=pooled, model=pooled.model, rates=pooled.rates), together
