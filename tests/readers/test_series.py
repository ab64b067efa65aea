import math

import pytest
import torch

from coagfrag_torch import InputError, Model, Notice, evolve
from coagfrag_torch.forward.profiles import Profile
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.readers.series import read_drift, read_kernel, read_profile

GRID = SizeGrid(2 / 48, 60)
TIMES = [0.0, 0.05, 0.5]


@pytest.fixture
def table(tmp_path):
    def written(header, rows):
        path = tmp_path / "table.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
        return path

    return written


def lognormal(v):
    """Three particles in all."""
    return 3 * math.exp(-(math.log(v / 0.6) ** 2) / 0.18) / (v * 0.3 * math.sqrt(2 * math.pi))


def smaller_than(v):
    return 1.5 * math.erfc(-math.log(v / 0.6) / (0.3 * math.sqrt(2)))


SIZES = [k / 40 for k in range(1, 81)]
FORMS = {
    "v,dN/dv": [(v, lognormal(v)) for v in SIZES],
    "v_lower,v_upper,count": [
        (v, v + 0.025, smaller_than(v + 0.025) - smaller_than(v)) for v in SIZES[:-1]
    ],
    "Dp [um],dN/dlogDp": [
        ((6 * v / math.pi) ** (1 / 3), 3 * math.log(10) * v * lognormal(v))
        for v in (1.9 * 0.95**k for k in range(60))
    ],
}


@pytest.mark.parametrize("header", FORMS)
def test_each_form_of_a_profile_keeps_the_number_and_gives_the_same_data(table, header):
    profile = read_profile(table(header, FORMS[header]))
    assert profile.number == pytest.approx(3, rel=1e-4)
    found = evolve(Model(), profile, TIMES, refinement=1)
    on_grid = Profile.define(Model(), profile).on(GRID)
    assert float(on_grid @ GRID.weights) == pytest.approx(profile.number, rel=1e-9)
    formula = "3 * exp(-log(v/0.6)**2 / 0.18) / (v * 0.3 * sqrt(2*pi))"
    expected = evolve(Model(), formula, TIMES, refinement=1)
    torch.testing.assert_close(found.series[:, 1:], expected.series[:, 1:], rtol=0.01, atol=0)


def test_bins_far_narrower_than_the_grid_keep_their_count(table):
    profile = read_profile(table("v_lower,v_upper,count", [(0.5, 0.500001, 2), (1, 1.5, 1)]))
    assert float(Profile.define(Model(), profile).on(GRID) @ GRID.weights) == pytest.approx(3)


def test_a_profile_past_the_length_is_refused(table):
    with pytest.raises(InputError, match=r"50.0% of the profile's particles are larger than L"):
        evolve(Model(), read_profile(table("v,f0", [(0, 1), (4, 1)])), TIMES)


def test_tabulated_kernels_and_drift_match_their_formulas(table):
    sizes = [0, 0.5, 3, 40, 1000]
    pairs = [(v, w, 1 + v * w / 10) for v in sizes for w in sizes if v <= w]
    kernel = read_kernel(table("v,w,K", pairs))
    drift = read_drift(table("size,growth rate", [(v, 1 - v / 4) for v in reversed(sizes)]))
    found, expected = (
        evolve(model, "v * (2 - v)", TIMES, refinement=1).series
        for model in (Model(kernel, kernel, drift), Model("1 + v*w/10", "1 + v*w/10", "1 - v/4"))
    )
    torch.testing.assert_close(found, expected)


def test_a_short_table_is_warned_of(table):
    with pytest.warns(Notice, match="drift table ends at v = 2"):
        Model(drift=read_drift(table("v,b", [(0, 1), (2, 0)])))


@pytest.mark.parametrize(
    ("reader", "header", "rows", "message"),
    [
        (read_kernel, "v,w,rate", [(0, 0, 1), (0, 1, 2), (1, 0, 3), (1, 1, 1)], "not symmetric"),
        (read_kernel, "v,w,rate", [(0, 0, 1), (1, 1, 1)], r"no rate for \(v, w\) = \(0, 1\)"),
        (read_kernel, "v,w,rate", [(0, 0, 1), (0, 1, -1)], "row 3, column rate"),
        (read_drift, "v,b", [(0, 1), (1, 1), (0, 2)], "row 4, column v: this size is there twice"),
        (read_drift, "v,b", [(0, 1), (1, "")], "row 3, column b: the cell is empty"),
        (read_profile, "v,count", [(0, 1), (1, 1)], "exactly one of these sets"),
        (read_profile, "v_lower,v_upper,count", [(0, 2, 1), (1, 3, 1)], "row 3.*overlaps"),
        (read_profile, "Dp,dNdlogDp", [(0, 1), (1, 1)], "diameter must be positive"),
    ],
)
def test_bad_tables_are_refused(table, reader, header, rows, message):
    with pytest.raises(InputError, match=message):
        reader(table(header, rows))
