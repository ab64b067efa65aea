"""What a sweep shows first, and that neither a failure nor a retry loses anything."""

import errno
import io
import os
import subprocess
import sys

import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from coagfrag_torch import InputError, Model, evolve, load_result
from coagfrag_torch.app import console, reconstruct
from coagfrag_torch.app.schema import keys_of_mixed_type
from coagfrag_torch.report.events import EventFile
from coagfrag_torch.report.sweep_figures import sweep_figures


def hparams_in(folder):
    content = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
    return parse_session_start_info_plugin_data(content["_hparams_/session_start_info"]).hparams


@pytest.mark.slow
def test_runs_are_named_by_what_is_swept_and_log_only_what_applies(coagfrag, quick):
    run = coagfrag("-m", *quick, "noise.level=0.02", "kernel=constant,sum_power", "plot=[mass]")
    boards = sorted(file.parent for file in run.folder.rglob("events.out.*"))
    assert [x.name for x in boards] == ["000_kernel=constant", "001_kernel=sum_power"]
    logged = hparams_in(boards[1])
    assert logged["kernel"].string_value == "sum_power"
    assert logged["error (rel_l2)"].number_value == float(run.table("summary.csv")[1]["rel_l2"])
    idle = ("circuit", "plan", "check", "tail", "solver.refinement", "profile", "data.samples")
    assert "solver.lam" in logged and not [x for x in logged if x.startswith(idle)]
    assert (run.folder / "sweep.png").exists() and "no effect" not in run.err
    assert "model.rollover_size" in keys_of_mixed_type()


@pytest.mark.slow
def test_each_step_has_a_picture_and_a_batch_its_margins(coagfrag, quick):
    run = coagfrag(*quick, "noise.level=0.05", "noise.realizations=130")
    board = EventAccumulator(str(run.folder), {"images": 0}).Reload()
    pictures = board.Images("Accuracy/carleman_f0")
    assert [x.step for x in pictures] == [x.step for x in board.Scalars("carleman/J")]
    assert Image.open(io.BytesIO(pictures[0].encoded_image_string)).size == (350, 230)
    assert pictures[0].encoded_image_string != pictures[-1].encoded_image_string
    assert board.Scalars("Result/contraction")[0].value == pytest.approx(0.3, abs=0.03)
    assert "custom_scalars__config__" in board.Tags()["tensors"]
    assert (
        f"{len(pictures)} Picard steps with Anderson mixing, 129 draws by the shortcut" in run.out
    )


def test_a_figure_marks_a_failed_job_and_takes_logs_where_they_are_needed():
    rows = [
        {"job": i, "x": 10.0**-i, "status": "converged", "mass [ug]": 10.0**i} for i in range(3)
    ]
    rows.append({"job": 3, "x": 1e-3, "status": "stalled", "mass [ug]": None})
    (axis,) = sweep_figures(rows, ["x"], ["mass [ug]"])["sweep"].axes
    assert (axis.get_xscale(), axis.get_yscale()) == ("log", "log")
    assert [list(x.get_xdata()) for x in axis.lines if x.get_marker() == "x"] == [[1e-3]]
    assert axis.get_xlim()[0] < 1e-3


@pytest.mark.parametrize(("answers", "notices"), [(40, 0), (40, 30), (3, 30), (12, 6)])
def test_the_terminal_takes_at_most_twenty_lines(capsys, tmp_path, answers, notices):
    console.conclude([("name", "text")] * answers, ["a\nnote"] * notices, tmp_path, "a failure")
    out, err = capsys.readouterr()
    assert len((out + err).splitlines()) == 20
    assert out.count("name") >= min(answers, 11) and ("more notes" in err) == (notices == 30)


def test_an_objective_that_no_job_can_have_stops_the_sweep_before_it_begins(coagfrag, quick):
    run = coagfrag("-m", *quick, "seed=0,1", "objective=held_out_error")
    assert run.code == 1 and "needs task=check" in run.err
    assert not (run.folder / "0").exists()


def interrupting(real, when=lambda *_: True):
    def interrupted(*arguments):
        real(*arguments)
        if when(*arguments):
            raise KeyboardInterrupt

    return interrupted


@pytest.mark.slow
def test_ctrl_c_in_a_sweep_leaves_the_summary(coagfrag, quick, monkeypatch):
    stop = interrupting(reconstruct.save_result, lambda _, path: path.parent.name == "1")
    monkeypatch.setattr(reconstruct, "save_result", stop)
    run = coagfrag("-m", *quick, "seed=0,1,2")
    assert run.code == 130 and (run.folder / "report.html").exists()
    assert [row["status"] for row in run.table("summary.csv")] == ["converged", "interrupted"]


@pytest.mark.slow
def test_a_retry_works_after_ctrl_c_just_as_the_result_appears(coagfrag, quick, monkeypatch):
    command = (*quick, "noise.level=0.05", "noise.realizations=4")
    with monkeypatch.context() as patch:
        patch.setattr(reconstruct, "save_result", interrupting(reconstruct.save_result))
        cut = coagfrag(*command)
    (cut.folder / "notes.txt").write_text("mine")
    assert coagfrag(*command, "solver.nodes=2", folder=cut.folder).code == 1
    assert [len(list(cut.folder.rglob(x))) for x in ("result.npz", "report.html")] == [1, 1]
    again = coagfrag(*command, f"ensemble.resume='{cut.folder}'", folder=cut.folder)
    assert (again.code, again.metrics["resumed"]) == (0, 4)
    assert len(list(cut.folder.rglob("result.npz"))) == 1 and (cut.folder / "notes.txt").exists()


def test_a_dashboard_that_cannot_be_written_costs_no_result(coagfrag, quick, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(EventFile, "_write", full)
    run = coagfrag(*quick)
    assert run.code == 0 and run.err.count("No space left") == 1
    assert load_result(run.folder).status == "converged"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs the shell's ulimit")
@pytest.mark.parametrize(
    ("limit", "more", "cause"),
    [
        ("-f 8", "seed=0", "File too large"),
        ("-v 5000000", "noise.realizations=20000000", "GB is free"),
    ],
)
def test_a_limit_of_the_process_is_named(quick, tmp_path, limit, more, cause):
    words = [sys.executable, "-m", "coagfrag_torch", *quick, more, f"hydra.run.dir={tmp_path}"]
    command = ["sh", "-c", f'ulimit {limit}; exec "$@"', "sh", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and cause in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr and "bug" not in done.stderr


@pytest.mark.slow
def test_ones_own_kernel_and_profile_and_their_faults(coagfrag, quick, tmp_path):
    mine = tmp_path / "Größe (1).py"
    mine.write_text(
        "def kernel(v, w):\n    return v + w\n"
        "def profile(v):\n    return v * (2 - v)**3\n"
        "def broken(v):\n    return {}['key']\n"
    )
    small = [x for x in quick if not x.startswith("data")]
    own = coagfrag(*small, f"kernel.coagulation={mine}:kernel", f"profile={mine}:profile")
    plain = coagfrag(*small, "profile='v * (2 - v)**3'")
    assert own.metrics["rel_l2"] == pytest.approx(plain.metrics["rel_l2"], rel=1e-4)
    for setting in ("weight.name", "profile", "tail.name", "regulariser.name"):
        run = coagfrag(*small, "tail=exponential", f"{setting}={mine}:broken")
        assert "your own code raised KeyError ('key') at Größe (1).py, line 6" in run.err
        assert "bug" not in run.err
    assert evolve(Model(f"{mine}:kernel"), f"{mine}:profile", [0.01], refinement=1).error < 0.01


def test_a_stored_file_cannot_name_code_to_run(coagfrag, quick, tmp_path):
    (tmp_path / "mine.py").write_text("open('ran', 'w')\ndef k(v, w):\n    return v + w\n")
    result = load_result(coagfrag(*quick).folder)
    vars(result.model)["coagulation"] = "mine.py:k"
    reconstruct.save_result(result, tmp_path / "named.npz")
    with pytest.raises(InputError, match="names code"):
        load_result(tmp_path / "named.npz")
    assert not (tmp_path / "ran").exists()


def test_lambda_without_a_weight_is_said_to_have_no_effect(coagfrag, quick):
    assert "solver.lam has no effect" in coagfrag(*quick, "weight=none", "solver.lam=9").err


@pytest.mark.slow
def test_stored_fits_in_odd_places(coagfrag, tmp_path):
    fit = tmp_path / "Mühle (neu)"
    coagfrag("model=mill", "data=file", "data.path=example:mill", folder=fit)
    command = ("task=circuit", f"circuit.fit={fit}", "circuit.residence_time=60")
    refused = coagfrag(*command, "circuit.sieves=[1]")
    assert refused.code == 1 and (refused.folder / "product.csv").exists()
    assert coagfrag(*command, folder=refused.folder).code == 0

    runs = coagfrag("task=calibrate", "model=mill", "data=file", "data.path=example:runs")
    (runs.folder / "calibration.npz").rename(tmp_path / "mine.npz")
    asked = ("plan.quantity=breakage_rate", "plan.conditions=[{speed:800}]")
    assert coagfrag("task=plan", "plan.fit=mine.npz", *asked).code == 0
