import json
import os
import subprocess
import sys

import pytest

from coagfrag_torch.app.main import CONFIG_FOLDER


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
