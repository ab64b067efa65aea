"""Answers that the physics or the input itself settles."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    Chamber,
    Mill,
    Noise,
    Notice,
    read_spectra,
    reconstruct,
    simulate_spectra,
)
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.report.wording import reach_text
from coagfrag_torch.studies import mills

DRUM = Chamber(None, None, 1.0, 1.2, 1e-4, 2e-5, 5e-6, 3.0)


@pytest.fixture(scope="module")
def ground():
    return reconstruct(Mill(), read_spectra("example:mill").select(times=(0, 120)))


def test_a_mill_never_coarsens_and_keeps_its_mass(ground):
    times = [0, *(10 * 2**k for k in range(12))]
    sizes = torch.tensor([ground.statistics(t)["d50"].value for t in times])
    assert (sizes.diff() < 0).all()
    mass = ground.forecast(times).mass
    assert (mass / mass[0]).tolist() == pytest.approx([1] * len(times), rel=1e-3)


@pytest.mark.slow
def test_never_is_said_only_below_a_stable_size():
    samples = read_spectra("example:mill")
    held = reconstruct(Mill(stable_size="20um"), samples).time_to("d50", 500.0)
    assert held.never and reach_text(held._asdict() | vars(held)).startswith("never")
    free = reconstruct(Mill(stable_size=0, slowing_exponent=0), samples).time_to("d50", 1500.0)
    assert 480 < free.value < math.inf
    unreached = {"value": None, "lower": None, "upper": None, "searched": 36000.0, "never": False}
    assert reach_text(unreached) == "not within 10 h"


def test_percentiles_count_what_lies_in_the_pan():
    sieves = 1e3 * torch.tensor([22.5, 45, 63, 90, 125, 180, 250, 355, 500, 710, 1000]).double()
    times, sizes = [0, 30, 60, 120, 240, 480], torch.logspace(2, 6.5, 120).double()
    true = Mill(0.05, 1.0, "power(1.2)", 5e5, slowing_exponent=0.0)
    exact = simulate_spectra(true, "lognormal(v, sphere(3e5), 1.4**3) / v", times, sizes)
    edges = torch.cat([exact.edges[:1, 0], exact.edges[:, 1]]).log()
    passing = torch.stack([interpolate(edges, row, sieves.log()) for row in exact.passing()])
    passing[:, 0], passing[:, -1] = 0, 1
    classes = sieves.unfold(0, 2, 1).clone()
    values = passing.diff() / (classes[:, 1] / classes[:, 0]).log10()
    sieved = replace(
        exact,
        diameters=classes.prod(1).sqrt(),
        edges=classes,
        values=values,
        open_ends=(True, True),
    )
    assert passing[-1, 1] > 0.5
    with pytest.warns(Notice, match="D50.*extrapolation"):
        d50 = reconstruct(Mill(), sieved, noise=Noise(0.02)).statistics(480)["d50"]
    assert d50.value == pytest.approx(float(exact.percentile_sizes([0.5])[-1]), rel=0.1)


def test_a_closed_drum_may_empty():
    times, sizes = torch.linspace(0, 7200, 13), torch.logspace(1.1, 2.9, 30)
    aerosol = "2e4 * lognormal(v, sphere(90), 1.7**3)"
    result = reconstruct(
        Chamber(), simulate_spectra(DRUM, aerosol, times, sizes), noise=Noise(0.03)
    )
    true = float(simulate_spectra(DRUM, aerosol, [0, 72000], sizes).number[-1])
    _, lower, upper = result.statistics(72000)["number"]
    assert lower < true < upper and result.parameters["outside_air"].lower == 0


def test_the_model_of_a_result_holds_its_outside_air():
    times, sizes = torch.linspace(0, 14400, 17), torch.logspace(1.1, 2.9, 30)
    room = replace(DRUM, dilution=4e-4, source="0.8 * lognormal(v, sphere(150), 1.6**3)")
    profile = "2e4 * lognormal(v, sphere(60), 1.6**3) + 1900 * lognormal(v, sphere(150), 1.6**3)"
    scans = simulate_spectra(room, profile, times, sizes)
    result = reconstruct(Chamber(), scans, noise=Noise(0.02))
    alone = replace(result, trajectory=None).forecast([14400.0])
    assert float(alone.number) == pytest.approx(float(scans.number[-1]), rel=0.06)
    assert result.model_gap < 0.05


def test_the_small_mode_of_an_optical_counter_is_no_background():
    profile = "70 * lognormal(v, sphere(280), 1.4**3) + 30 * lognormal(v, sphere(1800), 1.4**3)"
    times, sizes = torch.linspace(0, 7200, 25), torch.logspace(2.45, 4, 20)
    scans = simulate_spectra(DRUM, profile, times, sizes)
    number = reconstruct(Chamber(), scans, noise=Noise(0.03)).statistics()["number"]
    assert number.value == pytest.approx(float(scans.number[0]), rel=0.03)


@pytest.mark.slow
def test_flocs_are_continuous_at_the_origin():
    draw = np.random.default_rng(0)
    problem = mills.tank(draw)
    result = reconstruct(replace(problem.process, detection_limit=None), problem.measured(draw))
    at_once, soon = (result.density(t) * result.sizes**2 for t in (0.0, 1e-6 * 7200))
    assert (at_once - soon).norm() < 1e-3 * soon.norm()


def test_doubtful_settings_are_questioned():
    with pytest.warns(Notice, match="hPa"):
        Chamber(pressure=1013)
    with pytest.warns(Notice, match="reference_size is 500,"):
        Mill(reference_size=500).prepared(read_spectra("example:mill"))
