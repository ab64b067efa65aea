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


def _commands(commands: dict[str, list[str]], repeats: int) -> tuple[dict[str, float], list[Row]]:
    """Whole runs of `coagfrag`, figures and all, each in turn with importing torch."""
    runs: dict[str, list[tuple[str, float, float]]] = {
        name: [] for name in ("import torch", *commands)
    }
    with tempfile.TemporaryDirectory() as scratch:
        for repeat, (name, overrides) in enumerate([*commands.items()] * repeats):
            folder = json.dumps(Path(scratch, str(repeat)).as_posix(), ensure_ascii=False)
            runs["import torch"].append(watched(["-c", "import torch"]))
            runs[name].append(
                watched(["-m", "coagfrag_torch", *overrides, f"hydra.run.dir={folder}"])
            )
    seconds = {name: statistics.median(run[1] for run in own) for name, own in runs.items()}
    ratios = {name: x / seconds["import torch"] for name, x in seconds.items()}
    return ratios, [
        {
            "command": name,
            "seconds": seconds[name],
            "over import torch": ratios[name],
            "GB": max(run[2] for run in own),
        }
        for name, own in runs.items()
    ]


def default_run(options: Options) -> Findings:
    ratios, rows = _commands({"default run": []}, options.draws(5, 1))
    checks = [
        Check("default run over import torch", ratios["default run"], 3.5),
        Check("default run: GB", float(rows[1]["GB"]), 1.5),
    ]
    return Findings(checks, {"default_run": rows})


def chamber_run(options: Options) -> Findings:
    """Simulating the scans is part of each run."""
    late = ["model=chamber", "data.times=[3600,null]"]
    ratios, rows = _commands(
        {"49 scans": late, "490 scans": [*late, "data.samples=489"]}, options.draws(3, 1)
    )
    checks = [
        Check("chamber run over import torch", ratios["49 scans"], 12),
        Check("ten times the scans: time ratio", ratios["490 scans"] / ratios["49 scans"], 12),
        Check("chamber run: GB", max(float(row["GB"]) for row in rows), 2),
    ]
    return Findings(checks, {"chamber_run": rows})
