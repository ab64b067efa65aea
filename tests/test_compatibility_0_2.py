"""A program written against release 0.2.0 (a79fdc4). Add to it; never change what is there."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    Chamber,
    Model,
    Observations,
    Refinement,
    Sensor,
    Solver,
    Spectra,
    evolve,
    hold_out,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
    simulate,
    simulate_spectra,
)
from coagfrag_torch.app import inputs, job
from coagfrag_torch.studies.fixed_pivots import solve_on_pivots

EXAMPLE = Path(__file__).parents[1] / "docs" / "chamber.csv"


def test_positional_arguments_keep_their_places():
    model = Model(1, 0, 0, 0, 3.0, "conservative", {"c": 2.0}, 0.1, 0.2, 0.3, 2.5)
    assert (model.sink, model.source, model.growth, model.fractal_dimension) == (0.1, 0.2, 0.3, 2.5)
    chamber = Chamber(300, 90, 1.5, 1.2, 1e-4, 2e-5, 3e-6, 2.5, "k", 0.0, 0.0, {"k": 1e-6})
    assert (chamber.settling, chamber.sink, chamber.unknown) == (3e-6, "k", [])
    assert chamber.given().parameters["temperature"] == 300
    assert Chamber().model(280.0, 80.0).parameters["pressure"] == 80
    assert Refinement("auto", None, None, None, None, None, True, 9, "log").grid == "log"


def test_modules_answer_to_their_names_of_then():
    from coagfrag_torch.data.readers import read_observations, read_truth  # noqa: F401
    from coagfrag_torch.data.spectra_readers import read_spectra as deep
    from coagfrag_torch.model.chamber import Chamber as Deep
    from coagfrag_torch.tables.layout import TableFormat

    from coagfrag_torch.report.metrics import result_metrics, summary_text  # noqa: F401

    assert (deep, Deep, TableFormat().decimal) == (read_spectra, Chamber, "auto")


@pytest.mark.slow
def test_the_chamber_tutorial_of_that_release(tmp_path):
    scans = read_spectra(EXAMPLE, totals=None).select(times=(3600, None), sizes=None, origin=0)
    result = reconstruct(Chamber(fractal_dimension=2.5), scans, priors={"dilution": (1e-6, 1e-3)})
    diameters, values, lower, upper = result.spectrum
    assert len(diameters) == len(values) and (lower <= values).all() and (values <= upper).all()
    assert result.moments["number"].value == pytest.approx(2e5, rel=0.1)
    assert result.rates["dilution"].verdict in ("fixed", "fixed only together", "not fixed")
    assert result.parameters["dilution"].lower > 0 and result.log_evidence < 0
    assert (result.carleman, result.pooled, result.rivals, result.logarithmic) == (
        None,
        None,
        (),
        True,
    )
    assert result.fields["fitted_spectra"].shape == scans.values.shape
    assert result.density(7200.0, [1e6]) > 0 and result.forecast([7200.0], refinement=1).mass > 0
    names = "noise noise_correlation parameters log_evidence prior edges prior_scale model_error"
    assert set(f"{names} explains chi_square systematic gross release_gain".split()) <= set(
        result.each
    )
    assert evolve(result.model, "lognormal(v, 1e6, 2)", [60.0]).number < 1
    save_result(result, tmp_path / "result.npz")
    torch.testing.assert_close(load_result(tmp_path).band, result.band)


def test_sensors_spectra_and_the_check():
    sensors = [
        Sensor.value(0.5),
        Sensor.slope(1),
        Sensor.bin(0.2, 0.4),
        Sensor.number(),
        "total_volume",
    ]
    series = simulate(Model(), "sine", [0.1, 0.2], sensors).series
    assert Observations.measured({"f@0.5": ([0.1, 0.2], series[0, 0])}).names == ["f@0.5"]
    chamber = Chamber(None, None, 1.0, 1.0, 1e-4, 1e-5, 0.0, 3.0)
    times, sizes = torch.linspace(0, 3600, 9), torch.logspace(1.2, 2.8, 20)
    made = simulate_spectra(chamber.given(), "1e4 * lognormal(v, sphere(90), 4)", times, sizes)
    held = hold_out(chamber, Spectra(made.times, made.diameters, made.values), "scans", 0.25)
    assert held.comparison.error < 0.03 < held.comparison.covered and held.comparison.half_width > 0


@pytest.mark.parametrize(
    "overrides",
    [
        """model=chamber task=check check.hide=[scans,sizes] check.share=0.3 model.temperature=300
        model.pressure=90 model.density=1.5 model.coagulation_factor=1 model.dilution=1e-4
        model.wall_loss=1e-5 model.settling=0 model.fractal_dimension=2.5 model.sink=1e-6
        data=file data.path=a.csv data.totals=n.csv data.times=[60,null] data.sizes=[20,null]
        data.origin=0 data.dates=day_first data.time_unit=min data.size_unit=um data.per=L
        data.size_kind=radius data.quantity=counts objective=held_out_error study.folder=x""",
        """unknown=[c,drift] +priors.c=0.2 model.growth=v model.source=1 data.sensors=[f@0.5]
        data.diameters=[10,100,8] solver.smooth=false solver.window=0.5 solver.linearise=false
        solver.refinement.grid=even solver.refinement.prior=peaks model.density=1""",
    ],
    ids=["chamber", "equation"],
)
def test_every_documented_override_is_taken(coagfrag, monkeypatch, overrides):
    def build(run):
        inputs.build_model(run.config), inputs.build_solver(run.config)

    monkeypatch.setattr(job, "_perform", build)
    run = coagfrag(*overrides.split())
    assert (run.code, run.err) == (0, "")


def test_the_fixed_pivots_solve_a_constant_kernel_in_one_call():
    _, counts = solve_on_pivots(
        lambda v, w: np.ones_like(v + w), lambda v: np.exp(-v), (1e-4, 100.0), 2, 2.0
    )
    assert counts.sum() == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_what_that_release_could_do_with_a_chamber():
    scans = read_spectra(EXAMPLE).select(times=(0, 3600))
    result = reconstruct(Chamber(), scans)
    later = result.forecast([7200.0])
    assert 0 <= later.error < 0.01
    still = replace(result, model=Model(0, 0, 0, 0, result.model.length))
    assert float(still.forecast([7200.0]).number) > 1.5 * float(later.number)
    assert result.forecast([1500 * 3600.0]).density.isfinite().all()
    for settings in (Refinement(grid="even"), Refinement(jumps=1)):
        assert reconstruct(Chamber(), scans, Solver(refinement=settings)).converged.all()
