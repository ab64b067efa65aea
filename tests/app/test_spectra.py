import json
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from coagfrag_torch import load_result, read_spectra
from coagfrag_torch.app import job

EXAMPLE = Path(__file__).parents[2] / "docs" / "chamber.csv"


@pytest.mark.slow
def test_scans_in_other_units_give_results_in_them(coagfrag, tmp_path):
    scans = read_spectra(EXAMPLE)
    rows = [
        f"{t / 60},{d / 1e3},{y * 1e6}"
        for t, row in zip(scans.times.tolist(), scans.values.tolist(), strict=True)
        for d, y in zip(scans.diameters.tolist(), row, strict=True)
    ]
    (tmp_path / "si.csv").write_text("\n".join(["t [min],Dp [um],dN/dlogDp [1/m3]", *rows, ""]))
    files = ("data=file", "data.path=si.csv", "data.truth=si.csv", "hydra.job.chdir=true")
    run = coagfrag("model=chamber", *files, "data.times=[3600,null]", "model.settling=5e-6")
    assert run.code == 0, run.err
    table, parameters = run.table("initial_spectrum.csv"), run.metrics["parameters"]
    assert list(table[0])[:4] == ["Dp", "dN/dlogDp", "lower", "upper"]
    peak = max(table, key=lambda row: float(row["dN/dlogDp"]))
    assert float(peak["Dp"]) == pytest.approx(0.09, rel=0.1)
    assert float(peak["dN/dlogDp"]) == pytest.approx(1e6 * float(scans.values[0].max()), rel=0.1)
    assert run.metrics["rel_l2"] < 0.08
    assert list(parameters) == [
        "coagulation_factor",
        "dilution",
        "wall_loss",
        "fractal_dimension",
        "condensation",
        "wall_exponent",
        "outside_air",
    ]
    outside = parameters.pop("outside_air")  # the drum is closed, and this rate stops at zero
    assert outside["lower"] == 0 <= outside["value"] < outside["upper"]
    assert all(x["lower"] < x["value"] < x["upper"] for x in parameters.values())
    assert {file.stem for file in run.folder.glob("*.png")} == {
        "reconstruction",
        "fit",
        "rates",
        "loss_rate",
        "mass_balance",
        "forecast",
    }
    assert EventAccumulator(str(run.folder)).Reload().Scalars("parameters/dilution")
    assert load_result(run.folder).spectra.units == ("um", "m3")


def test_inspect_shows_what_was_read(coagfrag):
    run = coagfrag("task=inspect", f"data.path='{EXAMPLE}'")
    assert (run.code, run.metrics["scans"], run.metrics["disturbed"]) == (0, 49, [9000, 9300])
    assert (run.folder / "inspection.png").exists()


@pytest.mark.slow
def test_simulated_scans_and_totals_are_read_back(coagfrag):
    made = coagfrag("task=simulate", "model=chamber", "data.sensors=[total_number]")
    files = (
        f"data.{key}='{made.folder / name}.csv'"
        for key, name in (("path", "observations"), ("totals", "totals"), ("truth", "truth"))
    )
    run = coagfrag("model=chamber", "data=file", *files, "data.sizes=[170,null]")
    assert run.metrics["rel_l2"] < 0.1


def test_simulate_writes_the_solution_without_diffusion(coagfrag):
    box = ("kernel.fragmentation=0", "model.drift=0", "model.diffusion=0", "data.horizon=4")
    run = coagfrag(
        "task=simulate", *box, "profile='lognormal(v, 0.01, 1.5)'", "kernel.coagulation='100*(v+w)'"
    )
    mass, number = run.column("moments.csv", "mass"), run.column("moments.csv", "number")
    assert (run.code, run.err) == (0, "")
    assert mass[-1] == pytest.approx(mass[0], rel=1e-3)
    assert number[-1] == pytest.approx(2.718281828 ** (-400 * mass[0]), rel=0.01)
    assert (
        list(run.table("field.csv")[0]) == ["t", "v", "f"] and (run.folder / "field.png").exists()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=chamber", "model.drift=1"], "model.drift would be ignored"),
        (["model=chamber", "kernel=brownian"], "kernel.coagulation would be ignored"),
        (["model.dilution=1"], "add model=chamber"),
        (["data=file", f"data.path='{EXAMPLE}'"], "use model=chamber"),
        (["task=inspect", f"data.path='{EXAMPLE}'", "data.times=5"], "give [from,to]"),
        (
            ["task=inspect", f"data.path='{EXAMPLE}'", "data.times=[noon,null]"],
            "or a date and time",
        ),
        (["task=check"], "needs spectra"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_mistake_gets_its_remedy(coagfrag, overrides, message):
    run = coagfrag(*overrides)
    assert (run.code, json.loads((run.folder / "metrics.json").read_text())["status"]) == (
        1,
        "invalid_input",
    )
    assert message in run.err.splitlines()[-1]


def test_a_file_of_totals_alone_is_refused_as_such(coagfrag, tmp_path):
    path = tmp_path / "totals.csv"
    path.write_text("t [s],N [1/cm3]\n0,900\n60,800\n")
    run = coagfrag("model=chamber", "data=file", f"data.path='{path}'")
    assert run.code == 1 and "totals alone do not determine f0" in run.err


@pytest.mark.slow
def test_draws_say_what_they_share_and_the_outputs_show_what_was_fitted(coagfrag):
    files = ("model=mill", "data=file", "data.path=example:mill", "data.times=[0,60]")
    run = coagfrag(*files, "noise.level=0.1", "noise.realizations=3")
    assert run.column("realizations.csv", "shares the first draw's errors") == [0, 1, 1]
    assert "2 draws have their own estimates" in run.err
    shown, read = load_result(run.folder).spectra.values, read_spectra("example:mill").values
    assert 0.02 < (shown - read[: len(shown)]).norm() / shown.norm() < 0.1
    changes = EventAccumulator(str(run.folder)).Reload().Scalars("refined/consecutive_linf")
    assert changes[0].value == 1 and 1e-3 < changes[1].value < 1


def test_a_crash_leaves_its_traceback(coagfrag, monkeypatch):
    monkeypatch.setattr(job, "_perform", lambda run: 1 / 0)
    run = coagfrag()
    assert run.metrics["status"] == "crashed"
    assert "ZeroDivisionError" in (run.folder / "traceback.txt").read_text()
