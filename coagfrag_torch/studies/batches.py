"""Each kind of batch on the chosen device, beside the CPU and beside a plain way to do the same."""

import math
import tempfile
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.inverse.carleman.picard import iterate
from coagfrag_torch.inverse.module import CarlemanPicard
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.simulation import simulate
from coagfrag_torch.studies.findings import Check, Findings, Options, Row, carleman_stage
from coagfrag_torch.studies.speed import timed, watched

Job = Callable[[], Tensor]
"""The work that is timed. It returns an answer for each row."""

_PLAIN_ROWS = {"cpu": 64}  # of a plain batched iteration; on a GPU it takes `_PLAIN_ROWS_ON_GPU`
_PLAIN_ROWS_ON_GPU = 4096
_FEW = 256  # draws of the command, whose time is taken off


@cache
def _gaussian() -> Observations:
    return simulate(Model(), "gaussian")


def bumps(count: int) -> Tensor:
    """[count, node]: Gaussians of random heights, widths and centres, from one seed."""
    sizes = torch.linspace(0, 2, 129, dtype=torch.float64)
    random = torch.rand(count, 3, 1, dtype=sizes.dtype, generator=torch.Generator().manual_seed(0))
    height, width, centre = 0.5 + 1.5 * random[:, 0], 0.12 + 0.1 * random[:, 1], random[:, 2]
    return height * torch.exp(-(((sizes - 0.6 - 0.7 * centre) / width) ** 2))


def _draws(device: str, count: int) -> Job:
    noise = Noise(0.05, realizations=count)
    return lambda: (
        reconstruct(Model(), _gaussian(), "carleman", noise=noise, device=device).densities
    )


def _command(device: str, count: int) -> Job:
    def run() -> Tensor:
        with tempfile.TemporaryDirectory() as folder:
            settings = ["solver=carleman", f"noise.realizations={count}", f"device={device}"]
            watched(["-m", "coagfrag_torch", *settings, f"hydra.run.dir={folder}"])
        return torch.ones(1)

    return run


def _forward(device: str, count: int) -> Job:
    profiles = bumps(count)
    return lambda: evolve(Model(), profiles, _gaussian().times, device=device).series


def _unrelated(device: str, count: int) -> Job:
    times = _gaussian().times
    rows = evolve(Model(), bumps(32), times, refinement=1).series[torch.arange(count) % 32]
    data = Observations(times, rows)
    return lambda: reconstruct(Model(), data, "carleman", pool=False, device=device).densities


def _kernels(device: str, count: int) -> Job:
    strengths = nn.Parameter(0.8 + 0.4 * torch.arange(count, dtype=torch.float64).sin() ** 2)
    model = Model(coagulation="k * (v + w)", parameters={"k": strengths})
    layer = CarlemanPicard(model, _gaussian()).to(device)
    series = Noise(0.05).draw(_gaussian(), 0, count).to(device)

    @torch.enable_grad()
    def run() -> Tensor:
        return torch.autograd.grad(layer(series).square().sum(), list(layer.parameters()))[0]

    return run


def _mill(device: str, count: int) -> Job:
    samples, noise = read_spectra("example:mill"), Noise(0.05, realizations=count)
    return lambda: reconstruct(Mill(), samples, noise=noise, device=device).densities


def _plain_iteration(job: Callable[[str, int], Job], device: str, count: int) -> float:
    """Seconds: the set-up, and Picard with mixing on ready data, extrapolated from one batch."""
    rows, noise = _PLAIN_ROWS.get(torch.device(device).type, _PLAIN_ROWS_ON_GPU), Noise(0.05)
    stage, set_up = timed(lambda: carleman_stage(Model(), _gaussian(), noise, device))
    series = stage.problem.series(0, rows, stage.device)
    data = stage.projection(series, torch.arange(rows, device=device))
    return set_up + count / rows * timed(lambda: iterate(stage.step, data, stage.guess))[1]


def _row_by_row(job: Callable[[str, int], Job], device: str, count: int) -> float:
    return count * timed(job(device, 1))[1]


class BatchKind(NamedTuple):
    """Attributes:
    counts: of rows on a GPU, on a CPU, and in a quick run.
    plain: the seconds that the plain way would take.
    agreement: how far the first rows may lie from those of the CPU.
    goal: the seconds that are aimed at on an H100.
    """

    job: Callable[[str, int], Job]
    counts: tuple[int, int, int]
    plain: Callable[..., float] | None
    agreement: float
    goal: float | None


KINDS = {
    "draws": BatchKind(_draws, (2**20, 2**14, 128), _plain_iteration, 1e-6, 2.5),
    "command": BatchKind(_command, (2**20, 2**16, 0), None, 0.0, 10),
    "forward": BatchKind(_forward, (4096, 64, 2), _row_by_row, 2e-3, 4),
    "unrelated": BatchKind(_unrelated, (4096, 256, 4), _plain_iteration, 0.05, 3),
    "kernels": BatchKind(_kernels, (4096, 32, 2), _row_by_row, 1e-4, 2),
    "mill": BatchKind(_mill, (64, 64, 0), _row_by_row, 1e-3, None),
}


def _busy_seconds(job: Job) -> float:
    """For how long the GPU computes or copies. Profiling slows the host, so this is a run apart."""
    with profile(activities=[ProfilerActivity.CUDA]) as profiler:
        job()
        torch.cuda.synchronize()
    return 1e-6 * sum(event.self_device_time_total for event in profiler.key_averages())


def _measured(name: str, device: str, count: int) -> tuple[Job, Tensor, float]:
    job = KINDS[name].job(device, count)
    answer, seconds = timed(job)
    if name == "command":
        seconds -= timed(_command(device, _FEW))[1]
    return job, answer.cpu(), seconds


def batches(options: Options) -> Findings:
    """The CPU solves fewer rows than a GPU, so the two are compared by their time for a row."""
    on_gpu, findings = options.device != "cpu", Findings(tables={"batches": []})
    for name, kind in KINDS.items():
        on_device, on_cpu = kind.counts[:2] if not options.quick else kind.counts[2:] * 2
        if not on_cpu:
            continue
        _, expected, seconds = _measured(name, "cpu", on_cpu)
        row: Row = {"batch": name, "rows on the CPU": on_cpu, "CPU, s": seconds}
        count = on_cpu
        if on_gpu:
            kind.job(
                options.device, min(on_device, _FEW)
            )()  # CUDA loads its libraries at first use
            count, for_a_row = on_device, seconds / on_cpu
            job, answer, seconds = _measured(name, options.device, count)
            busy = math.nan if name == "command" else _busy_seconds(job) / seconds
            row |= {"rows on the GPU": count, "GPU, s": seconds, "busy share": busy}
            row["CPU over GPU, for a row"] = for_a_row * count / seconds
            row["goal on an H100, s"] = kind.goal or math.nan
            gap = float((answer[:on_cpu] - expected).norm() / expected.norm())
            findings.checks.append(Check(f"{name}: differs from the CPU by", gap, kind.agreement))
        if kind.plain:
            row["the plain way over ours"] = kind.plain(kind.job, options.device, count) / seconds
        findings.tables["batches"].append(row)
    return findings
