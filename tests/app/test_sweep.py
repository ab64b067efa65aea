import csv
import json
import os
import subprocess
import sys

import pytest

from coagfrag_torch.app import main
from coagfrag_torch.app.main import CONFIG_FOLDER


@pytest.mark.slow
def test_a_failed_job_is_listed_and_stops_no_other(coagfrag, quick):
    run = coagfrag("-m", *quick, "solver.max_iterations=0,2,50")
    rows = run.table("summary.csv")
    assert run.code == 1
    assert [(row["solver.max_iterations"], row["status"]) for row in rows] == [
        ("0", "invalid_input"),
        ("2", "stalled"),
        ("50", "converged"),
    ]
    assert "did not reach solver.tolerance" in rows[1]["cause"]
    assert "never overwritten" in coagfrag("-m", *quick, "seed=1,2", folder=run.folder).err


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [
        ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"),
        ("hydra/launcher=submitit_local",),
    ],
    ids=["joblib", "submitit"],
)
def test_parts_on_a_launcher_merge_to_the_result_of_one_run(coagfrag, quick, tmp_path, launcher):
    ensemble = (*quick, "noise.level=0.05", "noise.realizations=9")
    split = ("ensemble.parts=2", "ensemble.part=0,1", "hydra.sweep.dir=split")
    done = subprocess.run(
        [sys.executable, "-m", "coagfrag_torch", "-m", *ensemble, *split, *launcher],
        capture_output=True,
        text=True,
        env={name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"},
    )
    assert done.returncode == 0, done.stderr
    part, merged = (
        json.loads((tmp_path / "split" / job / "metrics.json").read_text())
        for job in ("1", "merged")
    )
    assert part["threads"] <= max(1, os.cpu_count() // 2)
    assert (part["realizations"], merged["resumed"]) == (5, 9)
    whole = coagfrag(*ensemble).metrics
    assert merged["rel_l2_range"] == pytest.approx(whole["rel_l2_range"], rel=1e-6)
    assert merged["moments"]["mass"] == pytest.approx(whole["moments"]["mass"], rel=1e-6)


KILLER = """
import os, signal, sys, time
from coagfrag_torch.app import reconstruct
perform = reconstruct.perform
def dying(run):
    if run.config["seed"] == 1:
        {}
    perform(run)
reconstruct.perform = dying
"""


def sweep_with(fault, quick, tmp_path, *launcher):
    """Every process of the sweep starts with the fault in its second job."""
    (tmp_path / "sitecustomize.py").write_text(KILLER.format(fault))
    command = [
        sys.executable,
        "-m",
        "coagfrag_torch",
        "-m",
        *quick,
        "seed=0,1,2",
        *launcher,
        "hydra.sweep.dir=s",
    ]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    with (tmp_path / "s" / "summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher",
    [("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"), ("hydra/launcher=submitit_local",)],
    ids=["joblib", "submitit"],
)
def test_a_killed_job_costs_no_other(quick, tmp_path, launcher):
    rows = sweep_with("os.kill(os.getpid(), signal.SIGKILL)", quick, tmp_path, *launcher)
    assert [(row["seed"], row["status"], row["device"]) for row in rows] == [
        ("0", "converged", "cpu"),
        ("1", "killed", ""),
        ("2", "converged", "cpu"),
    ]


@pytest.mark.slow
def test_a_launchers_time_limit_is_an_interruption(quick, tmp_path):
    fault = "time.time = lambda now=time.time: now() + 3600; "
    fault += "os.kill(os.getpid(), signal.SIGUSR2); time.sleep(5)"
    rows = sweep_with(fault, quick, tmp_path, "hydra/launcher=submitit_local")
    assert [row["status"] for row in rows] == ["converged", "interrupted", "converged"]
    assert "ensemble.resume" in rows[1]["cause"]


def test_the_slurm_preset_asks_for_a_gpu(coagfrag):
    assert "gpus_per_node: 1" in coagfrag("--cfg=hydra", "cluster=slurm_gpu").out
    assert "device: cuda" in coagfrag("--cfg=job", "cluster=slurm_gpu").out


@pytest.mark.slow
def test_a_job_returns_an_objective(coagfrag, quick, monkeypatch):
    returned, real = [], main.hydra_job
    monkeypatch.setattr(main, "hydra_job", lambda config: returned.append(real(config)))
    run = coagfrag("-m", *quick, "solver.max_iterations=2,50")
    assert returned == [float("inf"), float(run.table("summary.csv")[1]["rel_l2"])]


@pytest.mark.slow
def test_the_summary_ranks_kernels_by_their_evidence(coagfrag, from_file):
    run = coagfrag("-m", *from_file, "noise.level=0.05", "kernel=constant,sum_power", "unknown=[c]")
    assert [(row["kernel"], row["rank"]) for row in run.table("summary.csv")] == [
        ("constant", "2"),
        ("sum_power", "1"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "jobs"), [("profiles", 12), ("order", 7), ("lambda_epsilon", 12), ("kernels", 0)]
)
def test_each_experiment_expands_to_valid_jobs(coagfrag, monkeypatch, experiment, jobs):
    from coagfrag_torch.app import inputs, reconstruct

    def build_only(run):
        inputs.build_model(run.config), inputs.build_solver(run.config)

    monkeypatch.setattr(reconstruct, "perform", build_only)
    run = coagfrag(f"experiment={experiment}")
    kernels = len(list((CONFIG_FOLDER / "kernel").glob("*.yaml"))) - 1
    assert (run.code, len(run.table("summary.csv"))) == (0, jobs or kernels)


@pytest.mark.slow
def test_ones_own_weight_runs_in_a_sweep_that_ends_in_its_figures(coagfrag, quick, tmp_path):
    (tmp_path / "mine.py").write_text("def falling(sizes):\n    return (-sizes).exp()\n")
    own = ("weight=own", "weight.name=mine.py:falling", "noise.realizations=4")
    run = coagfrag("-m", *quick, *own, "noise.level=0.02,0.2", "solver.epsilon=1e-6,1e-5")
    assert run.code == 0, run.err
    rows = run.table("summary.csv")
    assert all(float(x["rel_l2 q10"]) < float(x["rel_l2"]) < float(x["rel_l2 q90"]) for x in rows)
    assert all(0 < float(row["contraction"]) < 1 for row in rows)
    assert len(list(run.folder.glob("*.png"))) == 2
