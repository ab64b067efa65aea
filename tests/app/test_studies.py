from pathlib import Path

import pytest

from coagfrag_torch.app import verify
from coagfrag_torch.studies.findings import Check, Findings

QUICK = ("collision", "basis", "manufactured", "autograd")
# tests/test_docs.py runs the sections that this page names, by the page's own commands.
RESEARCH = (Path(__file__).parents[2] / "docs" / "research.md").read_text("utf-8")
SECTIONS = [
    x for x in verify.SECTIONS if x not in verify.MEASURED and f"study.only=[{x}]" not in RESEARCH
]


@pytest.mark.parametrize(
    "section", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in SECTIONS]
)
def test_the_quick_form_of_each_verification_passes(coagfrag, section):
    run = coagfrag("task=verify", "study.quick=true", f"study.only=[{section}]")
    assert run.code == 0, run.out
    assert run.metrics["tables"]["checks"] or run.metrics["tables"][section][0]["failed"] == 0


@pytest.mark.parametrize("measured", [2.0, float("nan")])
def test_a_failed_check_fails_the_run(coagfrag, monkeypatch, measured):
    monkeypatch.setitem(verify.SECTIONS, "basis", lambda _: Findings([Check("x", measured, 1.0)]))
    run = coagfrag("task=verify", "study.only=[basis]")
    assert (run.code, run.metrics["status"]) == (1, "checks_failed")
    assert "FAIL" in run.out


@pytest.mark.slow
def test_reproduce_writes_the_figures_and_the_table(coagfrag):
    run = coagfrag("task=reproduce", "study.quick=true", "study.only=[block]")
    assert run.code == 0
    assert {file.stem for file in run.folder.glob("*.png")} == {
        "truncation",
        "choices",
        "tests_5_percent",
        "tests_10_percent",
        "test_3_field",
    }
    assert run.column("truncation.csv", "N") == list(range(15, 46))
    assert run.column("errors.csv", "published") == [0.3106, 0.3154, 0.4631, 0.4692]


@pytest.mark.slow
def test_the_rivals_of_the_benchmark_agree_with_ours(coagfrag):
    run = coagfrag("task=benchmark", "study.quick=true", "study.only=[race]")
    assert run.code == 0, run.out
    assert max(run.column("checks.csv", "measured")) < 1e-5


@pytest.mark.slow
def test_fixed_pivots_converge_to_our_forward_solution(coagfrag):
    run = coagfrag("task=benchmark", "study.quick=true", "study.only=[forward]")
    rows = [
        x
        for x in run.table("forward_speed.csv")
        if x["case"] == "lognormal" and "SciPy" in x["method"]
    ]
    assert run.code == 0, run.out
    assert float(rows[-1]["error"]) < 0.01 < float(rows[0]["error"])
