"""No bin of a wide table is lost without a word."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coagfrag_torch import InputError, Notice, read_spectra

SIZES = [20, 50, 200, 800, 1600, 3200]
LAYOUTS = pytest.mark.parametrize("columns", [False, True])


def read(folder, labels, values=None, columns=False):
    values = values or range(1, len(labels) + 1)
    rows = [["t [min]", *labels], [0, *values], [3, *values]]
    if columns:
        rows = zip(["Dp", *labels], ["0 min", *values], ["3 min", *values], strict=True)
    path = folder / "wide.csv"
    path.write_text("dN/dlogDp [1/cm3]\n" + "".join(",".join(map(str, x)) + "\n" for x in rows))
    return read_spectra(path)


@given(st.permutations(SIZES), st.sets(st.sampled_from(SIZES)), st.booleans())
def test_sizes_may_stand_in_any_order_and_each_in_its_unit(tmp_path_factory, sizes, large, columns):
    labels = [f"{x / 1000} \u00b5m" if x in large else f"{x} nm" for x in sizes]
    spectra = read(tmp_path_factory.mktemp("wide"), labels, sizes, columns)
    assert spectra.diameters.tolist() == pytest.approx(SIZES)
    assert spectra.values[1].tolist() == pytest.approx(SIZES)


@LAYOUTS
@pytest.mark.parametrize("position", [1, 2, 3, 4])
def test_a_mistyped_size_among_the_others_is_refused(tmp_path, position, columns):
    labels = [f"{x} nm" for x in SIZES]
    labels[position] = "3O nm"
    with pytest.raises(InputError, match="'3O nm' stands between two sizes"):
        read(tmp_path, labels, columns=columns)


@LAYOUTS
@pytest.mark.parametrize(
    ("labels", "lost"),
    [
        (["20 nm", "40 nm", "8O nm"], "8O nm"),
        (["20 nm", "40 nm", ">40 nm", "total"], ">40 nm"),
        (["20 nm", "40 nm", "20 nm", "40 nm"], "20 nm"),
        (["20 nm", "40 nm", "total", "remark", "1 nm", "2 nm", "3 nm"], "1 nm"),
        (["<10 nm", "10-40 nm", "40-40.0001 nm"], "<10 nm"),
    ],
)
def test_a_size_that_is_left_out_is_named(tmp_path, labels, lost, columns):
    with pytest.warns(Notice, match=f"from '{lost}' on look like sizes"):
        spectra = read(tmp_path, labels, columns=columns)
    assert spectra.diameters.tolist() == pytest.approx([20, 40], rel=1e-4)


@pytest.mark.parametrize("labels", [["20 nm", "30-40 nm"], ["200 nm", "400", "1 um"]])
def test_sizes_that_are_written_unlike_each_other_are_refused(tmp_path, labels):
    with pytest.raises(InputError, match=f"column 3: '{labels[1]}' is written unlike"):
        read(tmp_path, labels)


@pytest.mark.parametrize(
    "table",
    [
        "dN/dlogDp [1/cm3]\n20 nm,40 nm,t [min]\n1,2,0\n3,4,3\n",
        "dN/dlogDp\nt,20 nm,40 nm\n[min],1/cm3,1/cm3\n0,1,2\n3,3,4\n",
        "dN/dlogDp [1/cm3]\nt,20 nm,40 nm\nmin,,\n0,1,2\n3,3,4\n",
    ],
)
def test_the_time_may_come_last_and_the_units_in_a_row(tmp_path, table):
    (tmp_path / "wide.csv").write_text(table)
    spectra = read_spectra(tmp_path / "wide.csv")
    assert (spectra.times.tolist(), spectra.diameters.tolist()) == ([0, 180], [20, 40])
    assert spectra.values.flatten().tolist() == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize("order", [1, -1])
def test_an_open_bin_is_not_taken_for_the_bin_of_the_same_size(tmp_path, order):
    spectra = read(tmp_path, ["<20 nm", "20 nm", "40 nm"][::order], [1, 2, 3][::order])
    assert spectra.open_bins == 1
    assert spectra.values[0, 1:].tolist() == pytest.approx([2, 3])


def test_a_cell_too_many_cannot_become_the_time(tmp_path):
    (tmp_path / "wide.csv").write_text("dN/dlogDp [1/cm3]\n20 nm,40 nm,t [min]\n1,2,0\n3,4,5,3\n")
    with pytest.raises(InputError, match=r"row 4: 4 cell\(s\) under 3 headings"):
        read_spectra(tmp_path / "wide.csv")
