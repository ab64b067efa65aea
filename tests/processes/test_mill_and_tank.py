import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    InputError,
    Mill,
    Model,
    Noise,
    Tank,
    evolve,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
    simulate,
    simulate_spectra,
)
from coagfrag_torch.studies import mills

TRUE = Mill(0.02, 1.3, "power(2)", reference_size=5e5, slowing_time=120.0, slowing_exponent=0.5)
FEED = "lognormal(v, sphere(5e5), 1.5**3) / v"


@pytest.fixture(scope="module")
def samples():
    return read_spectra("example:mill")


@pytest.fixture(scope="module")
def early(samples):
    return reconstruct(Mill(reference_size=5e5), samples.select(times=(0, 120)))


def breaking(selection, daughters, **more):
    return Model(0, 0, 0, 0, selection=selection, daughters=daughters, **more)


def test_a_selection_of_v_with_two_uniform_pieces_is_ziff_and_mcgradys_solution():
    found = evolve(breaking("v", "uniform(2)", length=20), "exp(-v)", [2.0])
    exact = 9 * torch.exp(-3 * found.sizes)
    gap = torch.trapezoid((found.density[0] - exact).abs() * found.sizes, found.sizes)
    assert gap < 0.005 and float(found.number) == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize(
    ("daughters", "pieces"),
    [
        ("uniform(5)", 5),
        ("bell(0.1)", 2),
        ("erosion(0.05)", 2),
        ("power(9)", 1.5),
        ("austin(0.5, 6, 9)", 1.75),
    ],
)
def test_each_law_keeps_the_mass_and_makes_its_number_of_fragments(daughters, pieces):
    found = evolve(breaking(1.0, daughters), "lognormal(v, 0.5, 1.3)", [0.0, 0.5])
    assert float(found.mass[1] / found.mass[0]) == pytest.approx(1, abs=2e-3)
    assert float(found.number[1]) == pytest.approx(math.exp((pieces - 1) / 2), rel=0.01)


@pytest.mark.slow
def test_both_stages_take_a_selection_function():
    model = Model(fragmentation=0, selection="v", daughters="uniform(3)")
    result = reconstruct(model, simulate(model, "gaussian"), noise=Noise(0.02))
    for stage in (result.carleman, result):
        assert stage.moments["mass"].value == pytest.approx(0.7, rel=0.03)


def test_early_samples_give_the_rates(early):
    assert early.explains_data
    for name, true in {"breakage_rate": 0.02, "size_exponent": 1.3, "fragment_exponent": 2}.items():
        value, lower, upper = early.parameters[name]
        assert lower < true < upper and value == pytest.approx(true, rel=0.15)
    assert "500 um" in early.rates["breakage_rate"].note


def test_they_give_a_later_distribution_and_the_time_to_a_size(early, samples):
    later = float(simulate_spectra(TRUE, FEED, [480], samples.diameters).percentile_sizes([0.5]))
    d50, reached = early.statistics(480)["d50"], early.time_to("d50", later)
    # Four times the record ahead. Bands of a factor 1.6 held under half of the random mills there.
    assert d50.lower < later < d50.upper < 2.2 * d50.lower
    assert reached.lower < 480 < reached.upper
    sizes, values, *_ = early.spectrum_at(480, "volume")
    assert float(torch.trapezoid(values, sizes.log10())) == pytest.approx(1, abs=0.02)


def test_a_mill_forecasts_the_same_after_storage(early, tmp_path):
    save_result(early, tmp_path / "result.npz")
    loaded = load_result(tmp_path)
    torch.testing.assert_close(loaded.spectrum_at(900, "volume"), early.spectrum_at(900, "volume"))
    assert loaded.summary() == early.summary()


def test_the_units_of_size_and_time_do_not_change_the_answer(early, samples):
    given = samples.select(times=(0, 120))
    other = replace(
        given, times=60 * given.times, diameters=given.diameters / 100, edges=given.edges / 100
    )
    found = reconstruct(Mill(reference_size=5e3), other).statistics(60 * 240)["d50"]
    assert [100 * x for x in found] == pytest.approx(early.statistics(240)["d50"], rel=0.01)


def test_a_hidden_feed_is_found_by_volume(samples):
    result = reconstruct(Mill(), samples.select(times=(15, None)))
    assert result.statistics()["d50"].value == pytest.approx(5e5, rel=0.05)


@pytest.mark.slow
def test_a_tank_takes_its_shear_rate_from_a_table(tmp_path):
    draw = np.random.default_rng(0)
    problem = mills.tank(draw)
    (tmp_path / "shear.csv").write_text("t [min],G\n0,20\n80,40\n")
    tank = replace(problem.process, shear_rate=str(tmp_path / "shear.csv"))
    result = reconstruct(tank, problem.measured(draw))
    for name, true in problem.rates.items():
        assert result.parameters[name].value == pytest.approx(true, rel=0.08)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mill(daughters="halves"), "give one of"),
        (lambda: Mill(daughters="austin(1)"), "fine_share, fine_exponent"),
        (lambda: Mill(breakage_rate=-1), "model.breakage_rate"),
        (lambda: Tank(shear_rate=[1]), "model.shear_rate"),
    ],
)
def test_a_bad_setting_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
