from dataclasses import replace

import pytest
import torch

from coagfrag_torch import (
    Chamber,
    InputError,
    Model,
    Noise,
    hold_out,
    load_result,
    reconstruct,
    save_result,
    simulate_spectra,
)
from coagfrag_torch.inverse.holdout import Comparison
from coagfrag_torch.studies.chambers import DIAMETERS, cases

CASE = cases()["drum, late start"]


@pytest.fixture(scope="module")
def scans():
    return replace(CASE, first=0.0).measured(CASE.exact(), 0)


@pytest.fixture(scope="module")
def late(scans):
    return reconstruct(Chamber(), scans.select(times=(3600, None)))


def test_a_late_start_gives_f0_and_the_rates(late):
    found = Comparison.of(late, DIAMETERS, CASE.truth())
    assert (late.status, late.explains_data, late.carleman) == ("converged", True, None)
    # A half-width under 0.25 held 71 % of the measured scans across such gaps. Fresh aerosols
    # change faster than their records show, and the band cannot know that this one did not.
    assert found.error < 0.05 and found.covered > 0.9 and found.half_width < 0.4
    for name, value in {
        "coagulation_factor": 1.2,
        "dilution": 3e-5,
        "fractal_dimension": 2.5,
    }.items():
        assert late.parameters[name].lower < value < late.parameters[name].upper
    assert late.parameters["outside_air"].lower == 0  # the drum is closed
    assert late.moments["number"].lower < 2e5 < late.moments["number"].upper


def test_the_forecast_and_the_fitted_map_follow_the_scans(late, scans):
    assert float(late.forecast([14400.0]).number) == pytest.approx(
        float(scans.number[-1]), rel=0.04
    )
    gap = late.fields["fitted_spectra"] - late.spectra.values
    assert gap.norm() < 0.06 * late.spectra.values.norm()


def test_such_a_result_is_stored_whole(late, tmp_path):
    save_result(late, tmp_path / "result.npz")
    loaded = load_result(tmp_path)
    assert (loaded.parameters, loaded.rates, loaded.model) == (
        late.parameters,
        late.rates,
        late.model,
    )
    assert loaded.observations.sensors == late.observations.sensors
    torch.testing.assert_close(loaded.spectrum, late.spectrum)
    torch.testing.assert_close(loaded.spectra.values, late.spectra.values)


def test_given_rates_are_held_and_disturbed_scans_left_out(scans):
    chamber = Chamber(None, None, 1.0, 1.2, 3e-5, 2e-5, 1e-5, 2.5, condensation=0, outside_air=0)
    spoiled = replace(scans, values=scans.values.clone())
    spoiled.values[20:23, :30] += 5e4
    # An end has neighbours on one side only. A jump of a quarter there may be a real change of
    # the rate, and is fitted.
    spoiled.values[-1] *= 1.4
    # The wall exponent is a rate too. It was once held at 0.74 unasked, and now has to be given.
    result = reconstruct(replace(chamber, wall_exponent=0.74), spoiled)
    assert result.parameters == {}
    assert (~result.fields["used"]).nonzero()[:, 0].tolist() == [20, 21, 22, 48]
    assert "t = 6000 to 6600, 14400 s" in result.notices[0]
    assert Comparison.of(result, DIAMETERS, CASE.truth()).error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("hide", ["scans", "sizes"])
def test_the_check_without_a_truth(scans, hide):
    held = hold_out(Chamber(), scans, hide)
    given = held.result.spectra
    assert given.times[0] > 3000 if hide == "scans" else given.diameters[0] > 55
    assert held.comparison.error < min(0.12, held.rule_of_thumb)
    # Against the truth: the hidden bins hold few counts, and the band is not that of their noise.
    assert Comparison.of(held.result, DIAMETERS, CASE.truth(), held.judged).covered > 0.75


@pytest.mark.slow
def test_realizations_of_scans_are_a_batch(scans):
    result = reconstruct(
        Chamber(settling=1e-5), scans.select(times=(3600, None)), noise=Noise(0.1, 0, 4)
    )
    assert result.status == "converged"
    assert 0 < result.each["moments"][:, 0, 0].std() < 0.03 * 2e5


@pytest.mark.slow
def test_sizes_that_cannot_tell_f0_give_a_band_that_says_so(scans):
    result = reconstruct(Chamber(), scans.select(times=(10800, None), sizes=(300, None)))
    assert any("barely determine" in text for text in result.notices)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two modes, 100 to 1", "three charges from a classifier"])
def test_faint_modes_are_recovered_beside_a_strong_one(name):
    case = cases()[name]
    result = reconstruct(Chamber(), case.measured(case.exact(), 0))
    # The third charge has a GSD of 1.06, a twentieth of the number, and some 100 counts a bin.
    limit = 0.08 if "charges" in name else 0.06
    assert Comparison.of(result, DIAMETERS, case.truth(), DIAMETERS > 170).error < limit


@pytest.mark.slow
def test_a_steep_tail_and_totals_give_the_mode_below_the_sizes_seen():
    case = cases()["narrow, its tail and totals"]
    result = reconstruct(Chamber(), case.measured(case.exact(), 0))
    assert Comparison.of(result, DIAMETERS, case.truth()).error < 0.1
    assert result.explains_data and 0.3 < result.each["chi_square"] < 3


@pytest.mark.slow
def test_a_background_in_the_smallest_channels_is_not_taken_for_a_mode(scans):
    late = scans.select(times=(5400, None))
    fading = 0.2 * late.values.amax(1, keepdim=True) * (DIAMETERS[0] / DIAMETERS) ** 10
    result = reconstruct(Chamber(), replace(late, values=late.values + fading))
    assert Comparison.of(result, DIAMETERS, CASE.truth()).error < 0.15
    assert any("background" in notice for notice in result.notices)


def test_a_model_in_other_units_is_refused(scans):
    with pytest.raises(InputError, match="use model=chamber"):
        reconstruct(Model(), scans)


def test_a_given_wall_loss_leaves_its_exponent_to_the_data():
    true = Chamber(None, None, 1.0, 0.0, 1e-5, 1e-4, 0.0, wall_exponent=0.55, condensation=0)
    sizes = torch.logspace(1.2, 2.6, 20, dtype=torch.float64)
    scans = simulate_spectra(
        true, "1e4 * lognormal(v, sphere(80), 1.7**3)", range(0, 3601, 600), sizes
    )
    result = reconstruct(replace(true, wall_exponent=None, outside_air=0), scans)
    assert result.parameters["wall_exponent"].value == pytest.approx(0.55, abs=0.03)
