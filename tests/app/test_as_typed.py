"""Settings as people type them, and a report that begins with the answer."""

import html
import re
import shlex
import shutil

import pytest

from coagfrag_torch import example_path, hold_out
from coagfrag_torch.inverse.status import Status

MILL = ("model=mill", "data=file", "data.path=example:mill")


@pytest.mark.slow
def test_an_odd_file_name_is_read_and_the_reported_command_runs_again(coagfrag, tmp_path):
    name = "M\u00fchle (2) [neu], it's.csv"
    shutil.copy(example_path("mill"), tmp_path / name)
    settings = ("forecast.d50=0.15mm", "forecast.times=[10min]", "figures=[svg,pdf]")
    run = coagfrag(*MILL[:2], f"data.path={name}", "data.times=[0,4min]", *settings)
    assert run.code == 0, run.err
    assert set(run.column("forecast.csv", "t [s]")) == {600}
    assert (run.folder / "passing.svg").exists() and (run.folder / "passing.pdf").exists()
    page = (run.folder / "report.html").read_text()
    assert page.index("explains the data") < page.index("D50 = 150 um") < page.index("<img")
    command = shlex.split(html.unescape(re.search("<code>(.*?)</code>", page)[1]))
    assert coagfrag(*command[1:]).metrics["time_to"] == run.metrics["time_to"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("model.dillution=1", "model.dilution"),
        ("+data.orign=0", "data.origin"),
        ("volume=3", "model.volume"),
    ],
)
def test_a_misspelt_key_suggests_the_right_one(coagfrag, typed, meant):
    assert f"Did you mean {meant}?" in coagfrag(typed).err


@pytest.mark.slow
def test_settings_without_effect_are_named(coagfrag):
    idle = ("solver.nodes=31", "basis.order=12", "profile=block", "+conditions.speed=1")
    notices = " ".join(coagfrag(*MILL, *idle).metrics["notices"])
    assert all(text.lstrip("+").partition("=")[0] in notices for text in idle)


@pytest.mark.slow
def test_a_check_says_when_the_band_does_not_hold(coagfrag, tmp_path):
    lines = example_path("mill").read_text().splitlines()
    cells = [line.split(",") for line in lines[3:]]
    mixed_up = [",".join([*row[:-1], row[1]]) for row in cells]  # the feed in the last place
    (tmp_path / "mixed.csv").write_text("\n".join([*lines[:3], *mixed_up]))
    run = coagfrag("task=check", *MILL[:2], "data.path=mixed.csv", "check.hide=[last]")
    assert re.search('class="bad">The 90 % band DOES NOT', (run.folder / "report.html").read_text())


@pytest.mark.slow
def test_a_fit_that_fails_is_named_and_hides_no_other_part_of_a_check(coagfrag, monkeypatch):
    def stalling(model, spectra, hide, share, **options):
        held = hold_out(model, spectra, hide, share, **options)
        if hide == "last":
            held.result.each["status"].fill_(Status.REFINEMENT_STALLED)
        return held

    monkeypatch.setattr("coagfrag_torch.app.check.hold_out", stalling)
    metrics = coagfrag("task=check", *MILL).metrics
    assert len(metrics["check"]) == 1 and not metrics["check_verdict"]["holds"]
    assert "the last" in metrics["check_verdict"]["text"]
