import struct

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from coagfrag_torch import InputError, read_observations


@pytest.fixture
def times(tmp_path):
    def read(heading, *cells, **options):
        rows = [f"{heading};phi_L", *(f"{cell};1" for cell in cells), ""]
        (tmp_path / "data.csv").write_text("\n".join(rows))
        return read_observations(tmp_path / "data.csv", **options).times.tolist()

    return read


@pytest.mark.parametrize(
    "columns",
    [
        ("t", "2024-02-29T23:59:00", "2024-03-01T00:00:30"),
        ("Timestamp", "2024-03-01T00:59:00+01:00", "2024-03-01 00:00:30Z"),
        ("Date;Time", "29.02.2024;23:59", "01.03.2024;00:00:30"),
        ("Date;Time", "1/2/24;11:59:00 PM", "1/3/24;12:00:30 AM"),
        ("Date;Time", "01/02/24;23:59:00", "02/02/24;00:00:30"),
        ("Date", "29-Feb-2024 23:59:00", "1-Mar-2024 00:00:30"),
        ("time", "23:59:00", "00:00:30"),
        ("time [mm:ss]", "59:00", "60:30"),
        ("t", "1709251140", "1709251230"),
        ("DateTime", "45351.999305556", "45352.000347222"),
        ("t;Date", "0;1/2/24", "90;2/2/24"),
    ],
    ids=lambda columns: columns[1],
)
def test_times_as_people_have_them(times, columns):
    assert times(*columns) == pytest.approx([0, 90], abs=2e-3)


def test_dates_that_the_data_do_not_settle_are_asked_for(times):
    cells = ("Date", "01/02/2024", "02/02/2024", "03/02/2024")
    with pytest.raises(InputError, match=r"data\.dates=day_first"):
        times(*cells)
    assert times(*cells, dates="day_first")[1] == 86400
    assert times(*cells, dates="month_first")[1] == 31 * 86400


def test_a_span_and_an_origin_apply_to_series_too(times):
    cells = ("t", "2024-03-01 10:00", "2024-03-01 10:01", "2024-03-01 10:03")
    assert times(*cells, times=(60, None)) == [0, 120]
    assert times(*cells, times=(60, None), origin="2024-03-01T09:59") == [120, 240]


RUN = {"t": np.array([1.0, 2.0]), "phi_L": np.array([3.0, 4.0])}


def test_structs_with_the_same_fields(tmp_path):
    path = tmp_path / "data.mat"
    savemat(path, {"run1": RUN, "run2": RUN | {"t": np.array([5.0, 6.0])}})
    with pytest.raises(InputError, match=r"\['run1', 'run2'\] all hold the columns"):
        read_observations(path)
    assert read_observations(path, sheet="run1").times.tolist() == [1, 2]
    savemat(path, {"run": RUN, "temperature": {"t": np.array([7.0, 8.0]), "T": np.ones(2)}})
    assert read_observations(path).times.tolist() == [1, 2]


def test_a_scalar_beside_a_matrix(tmp_path):
    savemat(tmp_path / "data.mat", {"gain": 2.0, "table": np.array([[1.0, 3], [2, 4]])})
    assert read_observations(tmp_path / "data.mat", {"t": 1, "phi_L": 2}).series[0, 0].tolist() == [
        3,
        4,
    ]


def test_a_matlab_object_does_not_spoil_the_file(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    reference = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    savemat(tmp_path / "data.mat", RUN)
    with (tmp_path / "data.mat").open("ab") as file:
        file.write(element(14, flags(17) + names + element(14, reference)))
    assert read_observations(tmp_path / "data.mat").times.tolist() == [1, 2]


def test_a_formula_without_a_value_is_no_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "phi_L"], [1, "=2*A2"], [2, 4]):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(InputError, match=r"row 2, column 2 .*'=2\*A2' has no stored value"):
        read_observations(tmp_path / "data.xlsx")
