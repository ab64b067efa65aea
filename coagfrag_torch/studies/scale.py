"""How time and memory grow. Each case runs in a process of its own, as a user's would."""

import json
import statistics
import tempfile
from pathlib import Path

from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.speed import watched

_SOLVE = """
import json, sys, time
from coagfrag_torch import Model, Noise, Solver, reconstruct, simulate
from coagfrag_torch.data.synthetic import Sampling
name, count, samples, nodes, device = json.loads(sys.argv[1])
observations = simulate(Model(), "gaussian", Sampling(samples=samples).times())
started = time.perf_counter()
solver, noise = Solver.named(name, nodes=nodes), Noise(0.05, realizations=count)
reconstruct(Model(), observations, solver, noise=noise, device=device).raise_for_status()
print(time.perf_counter() - started)
"""
_COLUMNS = ("solver", "realizations", "samples", "nodes")
# What grows tenfold, from which case to which, and the limits on time ratio and memory in GB.
_GROWTHS = (
    ("realizations", ("carleman", 10**4, 300, 49), ("carleman", 10**5, 300, 49), 12, 2),
    ("samples", ("carleman", 10**4, 300, 49), ("carleman", 10**4, 3000, 49), 12, 2),
    ("samples, refined", ("refined", 16, 300, 49), ("refined", 16, 3000, 49), 12, 2),
    ("nodes", ("carleman", 32, 300, 49), ("carleman", 32, 300, 490), 30, 4),
)


def scale(options: Options) -> Findings:
    measured: dict[tuple[str, int, int, int], tuple[float, float]] = {}
    checks = []
    for name, small, large, most_ratio, most_memory in _GROWTHS[-1 if options.quick else 0 :]:
        for case in (small, large):
            if case not in measured:
                output, _, memory = watched(["-c", _SOLVE, json.dumps([*case, options.device])])
                measured[case] = float(output.split()[-1]), memory
        ratio = measured[large][0] / measured[small][0]
        checks += [
            Check(f"ten times the {name}: time ratio", ratio, most_ratio),
            Check(f"ten times the {name}: GB", measured[large][1], most_memory),
        ]
    rows: list[Row] = [
        {**dict(zip(_COLUMNS, case, strict=True)), "seconds": seconds, "GB": memory}
        for case, (seconds, memory) in measured.items()
    ]
    return Findings(checks, {"scale": rows})


def default_run(options: Options) -> Findings:
    """`coagfrag` with no overrides, figures and all, against importing torch."""
    imports, runs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for repeat in range(options.draws(3, 1)):
            folder = json.dumps(Path(scratch, str(repeat)).as_posix(), ensure_ascii=False)
            imports.append(watched(["-c", "import torch"])[1])
            runs.append(watched(["-m", "coagfrag_torch", f"hydra.run.dir={folder}"]))
    base, seconds = statistics.median(imports), statistics.median(run[1] for run in runs)
    memory = max(run[2] for run in runs)
    return Findings(
        [
            Check("default run over import torch", seconds / base, 8),
            Check("default run: GB", memory, 1.5),
        ],
        {"default_run": [{"import torch, s": base, "default run, s": seconds, "GB": memory}]},
    )
