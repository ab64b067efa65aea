"""How time and memory grow. Each case runs in a process of its own, as a user's would."""

import json
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.speed import watched

_SOLVE = """
import json, sys, time
from coagfrag_torch import Model, Noise, Solver, reconstruct, simulate
from coagfrag_torch.simulation import Sampling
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
    ("realizations", ("carleman", 10**4, 300, 49), ("carleman", 10**5, 300, 49), 10, 1),
    ("samples", ("carleman", 10**4, 300, 49), ("carleman", 10**4, 3000, 49), 1.6, 1),
    ("samples, refined", ("refined", 16, 300, 49), ("refined", 16, 3000, 49), 2.5, 1),
    ("nodes", ("carleman", 32, 300, 49), ("carleman", 32, 300, 490), 5, 1.2),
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


def _quoted(path: Path) -> str:
    return json.dumps(path.as_posix(), ensure_ascii=False)


def _command(overrides: list[str], folder: Path) -> list[str]:
    return ["-m", "coagfrag_torch", *overrides, f"hydra.run.dir={_quoted(folder)}"]


def _commands(commands: dict[str, list[str]], repeats: int) -> tuple[dict[str, float], list[Row]]:
    """Whole runs of `coagfrag`, figures and all, each in turn with importing torch."""
    runs: dict[str, list[tuple[str, float, float]]] = {
        name: [] for name in ("import torch", *commands)
    }
    with tempfile.TemporaryDirectory() as scratch:
        for repeat, (name, overrides) in enumerate([*commands.items()] * repeats):
            runs["import torch"].append(watched(["-c", "import torch"]))
            runs[name].append(watched(_command(overrides, Path(scratch, str(repeat)))))
    seconds = {
        name: statistics.median(run[1] for run in repeats_of) for name, repeats_of in runs.items()
    }
    ratios = {name: x / seconds["import torch"] for name, x in seconds.items()}
    return ratios, [
        {
            "command": name,
            "seconds": seconds[name],
            "over import torch": ratios[name],
            "GB": max(run[2] for run in repeats_of),
        }
        for name, repeats_of in runs.items()
    ]


def default_run(options: Options) -> Findings:
    ratios, rows = _commands({"default run": []}, options.draws(5, 1))
    checks = [
        Check("default run over import torch", ratios["default run"], 4.5, goal=3),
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
        Check("chamber run over import torch", ratios["49 scans"], 6),
        Check("ten times the scans: time ratio", ratios["490 scans"] / ratios["49 scans"], 2),
        Check("chamber run: GB", max(float(row["GB"]) for row in rows), 2),
    ]
    return Findings(checks, {"chamber_run": rows})


def _write_long_record(path: Path, scans: int) -> None:
    """A decay over eleven hours, in 16 bins of Poisson counts."""
    times, sizes = np.linspace(0, 40_000, scans), np.geomspace(20, 500, 16)
    mean = 3000 * np.exp(-(np.log(sizes / 100) ** 2) - 4e-5 * (1 + 30 / sizes) * times[:, None])
    table = np.column_stack([times, np.random.default_rng(0).poisson(mean)])
    heading = "dN/dlogDp [1/cm3]\nt [s]," + ",".join(f"{size:.5g} nm" for size in sizes)
    np.savetxt(path, table, "%.8g", ",", header=heading, comments="")


def long_record(options: Options) -> Findings:
    with tempfile.TemporaryDirectory() as scratch:
        commands = {}
        for scans in (1000, options.draws(100_000, 10_000)):
            _write_long_record(path := Path(scratch, f"{scans}.csv"), scans)
            commands[f"{scans} scans"] = [
                "model=chamber",
                "data=file",
                f"data.path={_quoted(path)}",
            ]
        _, (_, short, long) = _commands(commands, 1)
    checks = [
        Check("long record: time ratio", float(long["seconds"]) / float(short["seconds"]), 5),
        Check("long record: GB", float(long["GB"]), 1.5),
    ]
    return Findings(checks, {"long_record": [short, long]})


def breakage_runs(options: Options) -> Findings:
    """Whole runs on files, which a run of task=simulate writes beforehand."""
    with tempfile.TemporaryDirectory() as scratch:
        commands = {}
        for name in ("mill", "tank"):
            folder = Path(scratch, name)
            watched(_command(["task=simulate", f"model={name}"], folder))
            path = _quoted(folder / "observations.csv")
            commands[name] = [f"model={name}", "data=file", f"data.path={path}"]
        ratios, rows = _commands(commands, options.draws(3, 1))
    checks = [Check(f"{name} run over import torch", ratios[name], 6) for name in commands]
    return Findings(checks, {"breakage_runs": rows})


def two_at_once(options: Options) -> Findings:
    """Chamber runs side by side, which must not fight over the cores."""

    def seconds_for(count: int) -> float:
        with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(count) as pool:
            commands = [_command(["model=chamber"], Path(scratch, str(k))) for k in range(count)]
            return max(seconds for _, seconds, _ in pool.map(watched, commands))

    one, two = (
        statistics.median(seconds_for(count) for _ in range(options.draws(3, 1)))
        for count in (1, 2)
    )
    row: Row = {"one run, s": one, "two at once, s": two}
    return Findings([Check("two runs at once over one", two / one, 1.5)], {"two_at_once": [row]})
