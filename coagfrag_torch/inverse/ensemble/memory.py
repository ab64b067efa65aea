"""Chunk sizes from free memory, and the refusal of a request that cannot fit."""

from dataclasses import dataclass

import torch

from coagfrag_torch.devices import free_memory
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.carleman.anderson import DEPTH
from coagfrag_torch.inverse.carleman.data_projection import supported_order
from coagfrag_torch.inverse.carleman.minimizers import BandedMinimizer, minimizer_type
from coagfrag_torch.inverse.carleman.tuning import HIGHEST_ORDER
from coagfrag_torch.inverse.fit.forward_map import NODES
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver

_FAR_NODES = 35
_CPU_WORKSPACE = 400e6
# On the CPU larger chunks fall out of cache and run slower.
_CPU_CHUNK, _CPU_ITERATED, _CPU_REFINED = 256, 64, 32


@dataclass(frozen=True)
class Chunks:
    """How many realizations are drawn and stored, Picard-iterated, and refined at a time."""

    drawn: int
    iterated: int
    refined: int


def plan_chunks(
    problem: ScaledProblem, solver: Solver, device: torch.device, drawn: int | None = None
) -> Chunks:
    """Estimates count the large float64 arrays of each stage, with their working copies."""
    times = problem.observations.times
    order = HIGHEST_ORDER if solver.basis.order == "auto" else int(solver.basis.order)
    modes = 1 + min(order, supported_order(times, problem.present[:, problem.channels]))
    nodes, samples = solver.nodes, len(times)
    state = modes * (nodes + _FAR_NODES)
    if minimizer_type(solver, modes) is BandedMinimizer:
        system = nodes * (45 * modes**2 + 8 * nodes * modes + 60 * nodes)
    else:
        system = 14 * (nodes * modes) ** 2
    patterns = len(problem.present.unique(dim=0))
    each_drawn = 8 * (12 * state + 3 * samples * (6 + modes * (patterns > 1)))
    each_iterated = 8 * state * (4 * DEPTH + 40)
    each_refined = 8 * (1200 * samples + 600_000) * solver.refine
    kept = 8 * 3 * (nodes + 10 + (2 * NODES + 30) * solver.refine)
    needs = {
        "lower solver.nodes or basis.order, or set solver.minimizer=banded": each_iterated
        + 8 * (system + 3 * (modes * _FAR_NODES) ** 2),
        "use fewer time samples": 8 * samples * modes * (3 * patterns + 8) + 3 * each_refined,
        "lower noise.realizations": kept * problem.count,
        "lower ensemble.chunk": each_drawn * min(drawn or 1, problem.count),
    }
    host, free = free_memory(torch.device("cpu")), free_memory(device)
    total = sum(needs.values())
    working = total - kept * problem.count
    if total > host or working > free:
        need, room = (total, host) if total > host else (working, free)
        raise InputError(
            f"this run needs about {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            f"free; {max(needs, key=lambda remedy: needs[remedy])}."
        )

    on_cpu = device.type == "cpu"
    workspace = min((free - working) / 2, _CPU_WORKSPACE if on_cpu else float("inf"))

    def fitting(each: int, on_cpu_most: int) -> int:
        return max(1, min(int(workspace / max(each, 1)), on_cpu_most if on_cpu else 2**15))

    return Chunks(
        drawn or fitting(each_drawn, _CPU_CHUNK),
        fitting(each_iterated, _CPU_ITERATED),
        fitting(each_refined, _CPU_REFINED),
    )
