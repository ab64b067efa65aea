"""Speed, as ratios measured in one run."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import psutil
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.synthetic import simulate
from coagfrag_torch.inverse.carleman.picard import iterate
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.studies.findings import Check, Findings, Options, Row, carleman_stage
from coagfrag_torch.studies.scipy_baseline import ScipyPicard

T = TypeVar("T")

_PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}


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


class _ProductCounter(TorchDispatchMode):
    """Counts the operations in matrix products; one in float32 counts half."""

    operations = 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        outcome = func(*args, **(kwargs or {}))
        if (name := func.overloadpacket.__name__) in _PRODUCTS:
            depth = args[_PRODUCTS[name]].shape[-1]
            self.operations += 2 * outcome.numel() * depth * outcome.element_size() / 8
        return outcome


def race(options: Options) -> Findings:
    """The rivals solve only the first few realizations; their time for all is extrapolated."""
    model, count, repeats = Model(), options.draws(4096, 256), options.draws(3, 1)
    observations, noise = simulate(model, "gaussian"), Noise(0.05, 0, count, options.seed)
    square = torch.ones(2048, 2048, dtype=torch.float64, device=options.device)
    ceiling = 2 * len(square) ** 3 / timed(lambda: square @ square, 5)[1]
    ours, seconds = timed(
        lambda: reconstruct(model, observations, "carleman", noise=noise, device=options.device),
        repeats,
    )

    # Both rivals are given their operators for free.
    stage = carleman_stage(model, observations, noise, "cpu", minimizer="banded")
    dense = stage.picard_map(replace(stage.solver, minimizer="each_step"), stage.step.grid.reach)
    baseline, factoring = timed(lambda: ScipyPicard(stage.step))
    rivals: dict[str, tuple[int, float, Callable[[Tensor], Tensor]]] = {
        "(a) dense lstsq each step": (
            options.draws(3, 1),
            0.0,
            lambda data: iterate(dense, data[None], stage.guess).state[0, :, : dense.nodes],
        ),
        "(b) SciPy, banded and FFT": (
            options.draws(256, 16),
            factoring,
            lambda data: torch.from_numpy(baseline.modes(data.numpy())),
        ),
    }
    rows: list[Row] = []
    checks = []
    for (name, (solved, set_up, solve)), target in zip(rivals.items(), (500, 3), strict=True):
        data = stage.projection(stage.problem.series(0, solved))
        modes, took = timed(lambda: torch.stack([solve(one) for one in data]))  # noqa: B023
        theirs = stage.density(stage.step, modes) * stage.problem.scales.density
        gap = float((theirs - ours.densities[:solved]).abs().max() / theirs.max())
        total = set_up + took * count / solved
        rows.append(
            {"method": name, "solved": solved, "seconds": total, "over ours": total / seconds}
        )
        checks.append(Check(f"{name[:3]} differs from ours by", gap, 1e-5))
        if not options.quick:
            checks.append(
                Check(f"{name[:3]} takes, in multiples of ours", total / seconds, None, target)
            )
    rows.append({"method": "(c) ours", "solved": count, "seconds": seconds, "over ours": 1.0})

    own = carleman_stage(model, observations, noise, options.device)
    series = own.problem.series(0, 256).to(options.device)
    took = timed(lambda: own.solve(series, 0), 9)[1]
    with _ProductCounter() as counter:
        own.solve(series, 0)
    share: Row = {
        "float64 product rate, GFLOP/s": ceiling / 1e9,
        "ours after set-up, GFLOP/s": counter.operations / took / 1e9,
        "share of the ceiling": counter.operations / took / ceiling,
        "microseconds a realization": 1e6 * took / len(series),
    }
    return Findings(checks, {"race": rows, "ceiling": [share]})


def refined_batch(options: Options) -> Findings:
    model, count = Model(), options.draws(256, 4)
    observations = simulate(model, "gaussian")

    def solve(realizations: int) -> None:
        noise = Noise(0.05, 0, realizations, options.seed)
        reconstruct(model, observations, noise=noise, device=options.device)

    single, batch = timed(lambda: solve(1), options.draws(3, 1))[1], timed(lambda: solve(count))[1]
    row: Row = {"one solve, s": single, "batch": count, "each in the batch, s": batch / count}
    checks = [Check("refined: one in the batch over one alone", batch / count / single, 0.1)]
    return Findings([] if options.quick else checks, {"refined_batch": [row]})
