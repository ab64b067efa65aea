import math

import pytest
import torch

from coagfrag_torch import Chamber, InputError, evolve
from coagfrag_torch.model import laws


def tensors(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


# From the package particula 0.2.10 (get_brownian_kernel_via_system_state), in 1e-10 cm^3/s.
PARTICULA = {
    (2, 2): 8.888,
    (10, 10): 19.28,
    (10, 100): 242.4,
    (100, 100): 14.59,
    (10, 1000): 3272,
    (100, 1000): 48.74,
    (1000, 1000): 6.811,
    (1000, 10000): 20.83,
}


@pytest.mark.parametrize("pair", PARTICULA)
def test_fuchs_matches_an_independent_implementation(pair):
    found = laws.fuchs(*tensors(*pair, 298.15, 101.325, 1.0))
    assert float(found) == pytest.approx(1e-10 * PARTICULA[pair], rel=0.02)


def test_fuchs_has_the_limits_of_both_regimes():
    kt = laws.BOLTZMANN * 293.0
    continuum = 8 * kt / (3 * 1.8175e-5)
    assert float(laws.fuchs(*tensors(1e5, 1e5, 293.0, 101.3, 1.0))) == pytest.approx(
        1e6 * continuum, rel=0.01
    )
    speed = math.sqrt(2 * 8 * kt / (math.pi * 2000 * math.pi / 6 * 1e-27))
    free = laws.fuchs(*tensors(1.0, 1.0, 293.0, 10.0, 2.0))
    assert float(free) == pytest.approx(1e6 * math.pi * 1e-18 * speed, rel=0.01)


def test_slip_follows_the_free_path_that_a_sizer_reports():
    # An SMPS states 86.5954 nm at 24.1 C and 79.1 kPa.
    knudsen = 2 * 86.5954 / 100
    # That free path is the one of Kim et al. (2005), so the coefficients must be theirs too.
    expected = 1 + knudsen * (1.165 + 0.483 * math.exp(-0.997 / knudsen))
    assert float(laws.slip(*tensors(100.0, 297.25, 79.1))) == pytest.approx(expected, rel=1e-3)


def test_each_loss_of_a_chamber_has_its_rate_at_its_own_size():
    sizes = laws.sphere_volume(*tensors([100.0, 500.0]))
    for name, place in (("dilution", 0), ("wall_loss", 0), ("settling", 1)):
        rates = dict.fromkeys(("coagulation_factor", "dilution", "wall_loss", "settling"), 0.0)
        sink = Chamber(**rates | {name: 3e-4}).given().coefficients["sink"](sizes)
        assert float(sink[place]) == pytest.approx(3e-4)
        assert (
            torch.sign(sink[1] - sink[0]) == {"dilution": 0, "wall_loss": -1, "settling": 1}[name]
        )


@pytest.mark.parametrize("dimension", [2.0, 2.4, 3.0])
def test_merging_keeps_the_diameter_to_the_fractal_dimension(dimension):
    chamber = Chamber(None, None, 1.0, 1.0, 0.0, 0.0, 0.0, dimension)
    found = evolve(chamber, "1e6 * lognormal(v, sphere(80), 1.5**3)", [0, 3600])
    kept = torch.trapezoid(found.density * found.sizes ** (dimension / 3), found.sizes)
    assert found.number[1] < 0.4 * found.number[0]
    assert float(kept[1] / kept[0]) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"temperature": 20}, "in K"),
        ({"pressure": 101325}, "in kPa"),
        ({"density": 1000}, "g/cm"),
        ({"dilution": -1}, "model.dilution"),
        ({"fractal_dimension": 4}, "1 to 3"),
    ],
)
def test_a_chamber_in_other_units_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Chamber(**settings)
