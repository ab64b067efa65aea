"""Speed, as ratios measured in one run."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.carleman.picard import iterate
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.process import Process
from coagfrag_torch.simulation import simulate
from coagfrag_torch.studies import chambers, mills
from coagfrag_torch.studies.findings import Check, Findings, Options, Row, carleman_stage
from coagfrag_torch.studies.scipy_baseline import ScipyPicard
from coagfrag_torch.studies.unknown_rates import NAMES, model_with

T = TypeVar("T")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """What `work` returns, and the median of its times in seconds."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        outcome = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - started)
    return outcome, sorted(seconds)[repeats // 2]


def watched(arguments: list[str]) -> tuple[str, float, float]:
    """Output, seconds and peak memory in GB of a new Python process."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen([sys.executable, *arguments], stdout=output, stderr=output)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        seconds = time.perf_counter() - started
        output.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(output.read())
        return output.read(), seconds, peak / 1e9


def _our_times(
    observations: Observations, noise: Noise, minimizer: str, options: Options
) -> tuple[Result, float, float, float]:
    """The result, and seconds: in all, of the set-up, and of the part that the rivals need too."""
    model, repeats = Model(), options.draws(3, 1)
    solver = Solver.named("carleman", minimizer=minimizer)
    result, seconds = timed(
        lambda: reconstruct(model, observations, solver, noise=noise, device=options.device),
        repeats,
    )
    stage, shared = timed(
        lambda: carleman_stage(model, observations, noise, "cpu", minimizer=minimizer), repeats
    )
    return result, seconds, shared + timed(lambda: stage.shortcut)[1], shared


def race(options: Options) -> Findings:
    """Every method needs our set-up: the choice of epsilon, and the operators.

    The rivals solve only the first few realizations; their time for all is extrapolated.
    """
    model, count = Model(), options.draws(4096, 256)
    observations, noise = simulate(model, "gaussian"), Noise(0.05, 0, count, options.seed)
    square = torch.ones(2048, 2048, dtype=torch.float64, device=options.device)
    ceiling = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[1]
    ours, seconds, ours_set_up, shared = _our_times(observations, noise, "auto", options)
    stage = carleman_stage(model, observations, noise, "cpu")
    baseline, factoring = timed(lambda: ScipyPicard(stage.step))

    def by_scipy(data: Tensor) -> Tensor:
        return torch.stack([torch.from_numpy(baseline.modes(one.numpy())) for one in data])

    def batched(data: Tensor) -> Tensor:
        return torch.cat([iterate(stage.step, part, stage.guess).state for part in data.split(64)])

    def row(method: str, set_up: float, solving: float) -> Row:
        return {
            "method": method,
            "set-up, s": set_up,
            "solving, s": solving,
            "over ours, with set-up": (set_up + solving) / seconds,
            "over ours, without": solving / (seconds - ours_set_up),
        }

    rivals = (
        ("SciPy, one at a time", options.draws(256, 16), shared + factoring, by_scipy, 6),
        ("a plain batched iteration", options.draws(512, 64), shared, batched, 3),
    )
    rows: list[Row] = []
    checks = []
    for name, solved, set_up, solve, target in rivals:
        data = stage.projection(stage.problem.series(0, solved), torch.arange(solved))
        modes, took = timed(partial(solve, data))
        theirs = stage.step.initial_density(modes) * stage.problem.scales.density
        gap = float((theirs - ours.densities[:solved]).abs().max() / theirs.max())
        rows.append(row(name, set_up, took * count / solved))
        checks.append(Check(f"{name}: differs from ours by", gap, 1e-5))
        if not options.quick:
            ratio = float(rows[-1]["over ours, with set-up"])
            checks.append(Check(f"{name}: time over ours", ratio, at_least=target))
    rows.append(row("ours, with the shortcut", ours_set_up, seconds - ours_set_up))

    banded, least, set_up, shared = _our_times(observations, noise, "reused_banded", options)
    rows.append(row("ours, with minimizer=reused_banded", set_up, least - set_up))
    gap = float((banded.densities - ours.densities).abs().max() / ours.densities.max())
    checks.append(Check("minimizer=reused_banded: differs from ours by", gap, 1e-5))
    if not options.quick:
        ratio = (shared + factoring + float(rows[0]["solving, s"])) / least
        checks.append(Check("SciPy: time over ours with minimizer=reused_banded", ratio, None, 10))

    stage_alone = carleman_stage(model, observations, noise, options.device)
    series = stage_alone.problem.series(0, 256).to(options.device)
    took = timed(lambda: stage_alone.solve(series, torch.arange(256)), 9)[1]
    with FlopCounterMode(display=False) as counter:
        stage_alone.solve(series, torch.arange(256))
    share: Row = {
        "float64 product rate, GFLOP/s": ceiling / 1e9,
        "ours after set-up, mostly float32, GFLOP/s": counter.get_total_flops() / took / 1e9,
        "microseconds a realization": 1e6 * took / len(series),
    }
    return Findings(checks, {"race": rows, "ceiling": [share]})


def refined_batch(options: Options) -> Findings:
    model, count = Model(), options.draws(1024, 4)
    observations = simulate(model, "gaussian")

    def solve(realizations: int) -> None:
        noise = Noise(0.05, 0, realizations, options.seed)
        reconstruct(model, observations, noise=noise, device=options.device)

    single, batch = timed(lambda: solve(1), options.draws(3, 1))[1], timed(lambda: solve(count))[1]
    row: Row = {"one solve, s": single, "batch": count, "each in the batch, s": batch / count}
    checks = [Check("refined: one in the batch over one alone", batch / count / single, 0.015)]
    return Findings([] if options.quick else checks, {"refined_batch": [row]})


def _batch_row(name: str, process: Process, spectra: Spectra, options: Options) -> Row:
    def solve(realizations: int) -> Result:
        noise = Noise(0.05, 0, realizations, options.seed)
        return reconstruct(process, spectra, noise=noise, device=options.device)

    count, single = options.draws(512, 4), timed(lambda: solve(1), options.draws(3, 1))[1]
    result, batch = timed(lambda: solve(count))
    return {
        "model": name,
        "one fit, s": single,
        "batch": count,
        "failed": int((~result.converged).sum()),
        "each over one": batch / count / single,
    }


def trajectory_batches(options: Options) -> Findings:
    """The time of the batch includes that of its first, full fit."""
    case, ground = chambers.cases()["drum, late start"], mills.mill(np.random.default_rng(0))
    rows = [
        _batch_row("chamber", Chamber(), case.exact().select(times=(case.first, None)), options),
        _batch_row("mill", ground.process, ground.exact, options),
    ]
    checks = [Check(f"{x['model']}: failures in the batch", float(x["failed"]), 0) for x in rows]
    for row in () if options.quick else rows:
        name = f"{row['model']}: one in the batch over one alone"
        checks.append(Check(name, float(row["each over one"]), 0.02))
    return Findings(checks, {"course_batches": rows})


def unknown_rates(options: Options) -> Findings:
    observations, noise = simulate(Model(), "gaussian"), Noise(0.05, seed=options.seed)
    solve = partial(reconstruct, observations=observations, noise=noise, device=options.device)
    none, four = (
        timed(partial(solve, model, unknown=names), options.draws(3, 1))[1]
        for model, names in ((Model(), ()), (model_with(2, 0.5, 2, 0.5), NAMES))
    )
    row: Row = {"known rates, s": none, "four unknown, s": four}
    return Findings(
        [Check("four unknown rates over none", four / none, 6)], {"unknown_rates": [row]}
    )
