import shutil

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from coagfrag_torch import Notice, example_path
from coagfrag_torch.readers.runs import lists_runs, read_runs

RUNS = ("model=mill", "data=file")


@pytest.fixture
def table(tmp_path):
    def write(*rows):
        for speed in (500, 1000, 2000):
            shutil.copy(example_path(f"run_{speed}"), tmp_path / f"{speed}.csv")
        (tmp_path / "runs.csv").write_text("\n".join(rows))
        return "data.path=runs.csv"

    return write


@pytest.mark.slow
def test_a_calibration_is_reported_and_serves_a_further_run(coagfrag, table):
    path = table(
        "File;speed [rpm];who", "500.csv;500;<b>$x", "1000.csv;1000;=y", "2000.csv;2000;=y"
    )
    run = coagfrag("task=calibrate", *RUNS, path)
    assert run.code == 0, run.err
    page = (run.folder / "report.html").read_text()
    assert "explains 3 of its 3 runs" in page and "<b>" not in page and page.count("<img") == 4
    logged = EventAccumulator(str(run.folder)).Reload()
    assert logged.Scalars("Calibration/breakage_rate") and logged.Scalars("run 3/misfit")
    further = ("data=file", "data.path=example:feed", f"model.calibration={run.folder}")
    later = coagfrag(
        *further, "+conditions.speed=900", "+conditions.who='=y'", "forecast.p80=0.3mm"
    )
    assert later.code == 0, later.err
    assert later.metrics["time_to"]["p80"]["size"] == 300
    assert 100 < later.metrics["time_to"]["p80"]["value"] < 400
    assert "knows" in coagfrag(*further, "+conditions.speed=900", "+conditions.who=z").err


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (("file,speed", "500.csv,500", "lost.csv,900"), "The run lost.csv cannot be read"),
        (("file,speed", "500.csv,500", "1000.csv,"), "row 3: give one cell"),
        (("file,speed", "500.csv,500", "500.csv,900"), "twice"),
        (("file;speed", "500.csv;500", "1000.csv;1,000"), "two ways"),
        # A condition of 0 was refused here. It is a valid one, such as no dose at all.
        (("file,speed", "500.csv,slow", "1000.csv,900"), "mixes numbers and labels"),
        (("name,speed", "500.csv,500"), "no table of runs"),
    ],
)
def test_a_faulty_table_is_refused_before_any_fit(coagfrag, table, rows, cause):
    run = coagfrag("task=calibrate", *RUNS, table(*rows))
    assert run.code == 1 and cause in run.err and not list(run.folder.glob("events*"))


@pytest.mark.slow
def test_the_check_leaves_out_each_run(coagfrag, table):
    path = table("file,speed", "500.csv,500", "1000.csv,1000", "2000.csv,2000")
    rows = coagfrag("task=check", *RUNS, path).metrics["check"]
    assert [row["hidden"] for row in rows] == ["500.csv", "1000.csv", "2000.csv"]
    assert all(row["error"] < row["rule_of_thumb"] for row in rows) and rows[1]["error"] < 0.15


def test_a_title_above_a_table_of_runs_is_named_and_a_preamble_is_no_such_table(tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("Sample,sugar\nFile,sugar.mes\nOperator,1\n")
    (tmp_path / "runs.csv").write_text("Trials in May\nspeed;file\n500;a.csv\n700;b.csv\n")
    with pytest.warns(Notice, match="1 row.* above the headings"):
        assert read_runs(tmp_path / "runs.csv").conditions == {"speed": [500, 700]}
    assert not lists_runs(tmp_path / "a.csv")
