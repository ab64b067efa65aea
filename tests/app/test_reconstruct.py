import json
import subprocess
import sys

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from coagfrag_torch import load_result
from coagfrag_torch.inverse.pipeline import Pipeline


def events(run):
    return EventAccumulator(str(run.folder)).Reload()


def hparams(run):
    content = events(run).PluginTagToContent("hparams")["_hparams_/session_start_info"]
    return parse_session_start_info_plugin_data(content).hparams


@pytest.mark.slow
def test_an_ensemble_from_a_file(coagfrag, from_file):
    run = coagfrag("solver=carleman", *from_file, "noise.level=0.05", "noise.realizations=32")
    metrics = run.metrics
    assert (run.code, metrics["status"], metrics["format_version"]) == (0, "converged", 6)
    errors = sorted(run.column("realizations.csv", "rel_l2"))
    assert metrics["rel_l2"] == pytest.approx((errors[15] + errors[16]) / 2)
    assert metrics["rel_l2"] < 0.1
    assert metrics["gradient"] < 1e-7
    assert metrics["config"]["noise"]["realizations"] == 32
    assert "torch" in metrics["versions"]
    assert list(run.table("initial_density.csv")[0]) == ["v", "f0", "lower", "upper"]
    assert run.column("initial_density.csv", "f0") == run.column("ensemble.csv", "mean")
    assert {"spread", "bias", "q05", "q95"} <= run.table("ensemble.csv")[0].keys()
    assert "carleman_realizations/rel_l2" in events(run).Tags()["histograms"]
    assert not (run.folder / "chunks").exists()


@pytest.mark.slow
def test_the_default_run_reports_both_stages(coagfrag, quick):
    run = coagfrag()
    metrics, board = run.metrics, events(run)
    assert run.code == 0
    assert "the model explains the data" in run.out
    assert metrics["rel_l2"] < metrics["carleman"]["rel_l2"] < 0.15
    assert max(run.column("forecast.csv", "v")) > 2
    assert max(run.column("forecast.csv", "t")) == 1
    assert load_result(run.folder).upper.tolist() == run.column("initial_density.csv", "upper")
    names = ("consecutive_linf", "consecutive_carleman", "rel_l2", "J", "J_equation", "gradient")
    for name in names:
        assert len(board.Scalars(f"carleman/{name}")) == metrics["carleman"]["iterations"]
    assert board.Scalars("refined/rel_l2")[-1].value == pytest.approx(metrics["rel_l2"], rel=1e-5)
    ended = board.Scalars("carleman/rel_l2")[-1].value
    assert ended == pytest.approx(metrics["carleman"]["rel_l2"], rel=1e-5)
    assert set(board.Tags()["images"]) == {
        "Accuracy/carleman_f0",
        "Accuracy/refined_f0",
        "Accuracy/reconstruction",
        "reconstruction",
        "fit",
        "forecast",
    }
    assert min(board.Tags()["scalars"]).startswith("Accuracy/")
    other = hparams(coagfrag(*quick, "model.drift=1+0*v", "kernel.fragmentation=1"))
    assert other["model.drift (text)"].string_value == "1+0*v"
    for name in other.keys() & hparams(run).keys():
        assert other[name].WhichOneof("kind") == hparams(run)[name].WhichOneof("kind"), name


def test_a_crashed_run_keeps_the_iterations_that_it_made(coagfrag, quick, monkeypatch, tmp_path):
    seen = []

    def crash(self, *arguments):
        seen.append(len(EventAccumulator(str(tmp_path / "mine")).Reload().Scalars("carleman/J")))
        raise ZeroDivisionError

    monkeypatch.setattr(Pipeline, "result", crash)
    assert coagfrag(*quick, folder=tmp_path / "mine").metrics["status"] == "crashed"
    assert seen[0] > 5


@pytest.mark.slow
def test_simulated_observations_are_read_back(coagfrag):
    made = coagfrag("task=simulate", "profile='v * (2 - v)**3'", "seed=4")
    read = coagfrag(
        "solver=paper",
        "data=file",
        f"data.path='{made.folder}/observations.csv'",
        f"data.truth='{made.folder}/truth.csv'",
    )
    direct = coagfrag("solver=paper", "profile='v * (2 - v)**3'", "seed=4")
    assert read.metrics["rel_l2"] == pytest.approx(direct.metrics["rel_l2"], rel=1e-9)


@pytest.mark.slow
def test_own_headings_and_odd_units_reach_the_figures(coagfrag, quick, reference_folder, tmp_path):
    rows = (reference_folder / "gaussian.csv").read_text().splitlines()
    header = rows[0].replace("t,", "Zeit [$\\s_$],", 1).replace("phi_L", "Sensor A")
    (tmp_path / "my run.csv").write_text("\n".join([header, *rows[1:]]))
    names = ("data.columns.t=Zeit", "data.columns.phi_L='Sensor A'", "data.path='my run.csv'")
    run = coagfrag(*quick, *names, "solver.refine=true")
    assert (run.code, run.err) == (0, "")
    assert load_result(run.folder).observations.units == {"t": "$\\s_$"}


def test_a_stalled_run_fails_without_an_estimate(coagfrag, quick):
    run = coagfrag(*quick, "solver.max_iterations=2")
    assert (run.code, run.metrics["status"]) == (1, "stalled")
    assert "raise solver.max_iterations" in run.err
    assert not (run.folder / "initial_density.csv").exists()


def test_an_earlier_run_is_not_overwritten(coagfrag, quick):
    first = coagfrag(*quick)
    before = {file: file.read_bytes() for file in first.folder.rglob("*") if file.is_file()}
    second = coagfrag(*quick, "seed=1", folder=first.folder)
    assert second.code == 1
    assert "never overwritten" in second.err
    assert before == {file: file.read_bytes() for file in first.folder.rglob("*") if file.is_file()}


@pytest.mark.slow
def test_an_interrupted_ensemble_resumes(coagfrag, quick, monkeypatch):
    command = (*quick, "noise.level=0.05", "noise.realizations=10", "ensemble.chunk=3")
    whole, solve = coagfrag(*command), Pipeline.solve

    def until_six(self, start, stop):
        if start == 6:
            raise KeyboardInterrupt
        return solve(self, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(Pipeline, "solve", until_six)
        cut = coagfrag(*command)
    assert (cut.code, cut.metrics["status"]) == (130, "interrupted")
    assert f"ensemble.resume={cut.folder}" in cut.err
    resume = f"ensemble.resume='{cut.folder}'"
    assert "other data or settings" in coagfrag(*command, resume, "model.drift=2").err
    for resumed in (coagfrag(*command, resume), coagfrag(*command, folder=cut.folder)):
        assert resumed.metrics["resumed"] == 6
        assert resumed.table("ensemble.csv") == whole.table("ensemble.csv")


@pytest.mark.slow
def test_a_closed_pipe_costs_no_files(quick, tmp_path):
    command = [sys.executable, "-m", "coagfrag_torch", *quick, f"hydra.run.dir='{tmp_path}'"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["status"] == "converged"
    assert (tmp_path / "initial_density.csv").exists()
