"""Made-up files in the layouts that instruments and people use."""

import math
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from coagfrag_torch import InputError, Notice, read_spectra
from coagfrag_torch.data.periods import scans_to_fit
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.series import read_data, read_profile, read_truth

D = 20 * 10 ** (np.arange(6) / 4)
VALUES = np.outer([1.0, 0.8, 0.5], [100.0, 900, 2500, 1800, 300, 20])
CLOCK = ["23:57:00", "00:00:00", "00:03:00"]
DATES = ["01/02/20", "01/03/20", "01/03/20"]
WEIGHTS = {
    "Number": (1.0, "#/cm\u00b3"),
    "Diameter": (1e-6 * D, "mm/cm\u00b3"),
    "Surface Area": (math.pi * D**2, "nm\u00b2/cm\u00b3"),
    "Volume": (math.pi / 6 * D**3, "nm\u00c2\u00b3/cm\u00c2\u00b3"),
    "Mass": (1.5e-9 * math.pi / 6 * D**3, "\u00b5g/m\u00b3"),
}


def text(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def smps(weight="Number", flags=("Normal Scan",) * 3, columns=False):
    factor, unit = WEIGHTS[weight]
    above = [
        ["Sample File", "C:\\run.S80"],
        ["Channels/Decade", 4],
        ["Units", "dw/dlogDp"],
        ["Weight", weight],
    ]
    labels = [
        "Sample #",
        "Date",
        "Start Time",
        "Sample Temp (C)",
        "Sample Pressure (kPa)",
        "Diameter Midpoint",
    ]
    table = [
        [
            *labels,
            *(f" {d:.1f}" for d in D),
            "Density(g/cc)",
            "Status Flag",
            "Median(nm)",
            f"Total Conc.({unit})",
        ]
    ]
    for i, row in enumerate(VALUES * factor):
        table.append(
            [i + 1, DATES[i], CLOCK[i], 25.0, 80.0, "", *row, 1.5, flags[i], 70, row.sum() / 4]
        )
    return [*above, *(zip(*table, strict=True) if columns else table)]


@pytest.fixture
def saved(tmp_path):
    def written(content, name="scans.txt", encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return tmp_path / name

    return written


def assert_is_the_example(spectra):
    assert spectra.times.tolist() == [0, 180, 360]
    np.testing.assert_allclose(spectra.diameters, D, rtol=2e-3)
    np.testing.assert_allclose(spectra.values, VALUES, rtol=5e-3)


@pytest.mark.filterwarnings("error::coagfrag_torch.errors.Notice")
@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize("weight", WEIGHTS)
def test_an_smps_export_in_any_weighting_and_layout(saved, weight, columns):
    delimiter, encoding = ("\t", "utf-8") if columns else (",", "cp1252")
    spectra = read_spectra(saved(text(smps(weight, columns=columns), delimiter), encoding=encoding))
    assert_is_the_example(spectra)
    assert (spectra.temperature, spectra.pressure) == (298.15, 80.0)
    assert (spectra.clock.start, spectra.kind) == (datetime(2020, 1, 2, 23, 57), "mobility")


def test_flagged_scans_are_left_out_unless_most_have_the_flag(saved):
    flags = ("Incomplete Scan", "Incomplete Scan;Flow error", "Incomplete Scan")
    spectra = read_spectra(saved(text(smps(flags=flags))))
    with pytest.warns(Notice, match=r"'Flow error', at 00:00:00 \(t = 180 s"):
        assert scans_to_fit(spectra, None, drop=True)[0].spectra.times.tolist() == [0, 360]


def test_an_aps_export_with_its_open_bin(saved):
    sizes = 0.542 * 10 ** (np.arange(5) / 32)
    rows = [["Density", 1], ["Stokes Correction", "off"]]
    rows.append(
        [
            "Sample #",
            "Date",
            "Start Time",
            "Aerodynamic Diameter",
            "<0.523",
            *sizes.round(3),
            "Status Flags",
            "Total Conc.",
        ]
    )
    rows += [
        [i, DATES[i], CLOCK[i], "dN/dlogDp", 40, *[32] * 5, "0000 0000", "15(#/cm\u00b3)"]
        for i in range(3)
    ]
    spectra = read_spectra(saved(text(rows)))
    assert spectra.number.tolist() == pytest.approx([15] * 3, rel=5e-3)
    assert (spectra.kind, spectra.flags, float(spectra.diameters[1])) == ("aerodynamic", {}, 542)
    assert len(scans_to_fit(spectra, None, drop=True)[0].spectra.diameters) == 5
    dense = spectra.as_mobility(4.0, 293.0, 101.3)
    assert 0.4 < dense.diameters[1] / 542 < 0.5  # slip takes it below one over the root of 4
    torch.testing.assert_close(dense.number, spectra.number)


FORMS = {
    "dN/dlogDp": VALUES,
    "dN/dlnDp": VALUES / math.log(10),
    "dN/dDp": VALUES / 4 / (D * (10**0.125 - 10**-0.125)),
    "counts": VALUES / 4,
}


@given(
    st.sampled_from(list(FORMS)),
    st.sampled_from([("nm", 1), ("\u00b5m", 1e3), ("m", 1e9)]),
    st.sampled_from([("1/cm3", 1), ("m-3", 1e6), ("#/cm\u00b3", 1)]),
    st.sampled_from([("s", 1), ("min", 60), ("h", 3600)]),
    st.sampled_from(["long", "rows", "columns"]),
    st.booleans(),
)
def test_plain_tables_in_any_units(tmp_path_factory, form, size, air, clock, layout, radius):
    radius &= form != "dN/dDp"
    sizes, times = D / size[1] / (1 + radius), np.array([0, 180, 360]) / clock[1]
    values = FORMS[form] * air[1] * (size[1] if form == "dN/dDp" else 1)
    t, d, y = (
        f"time [{clock[0]}]",
        f"{'radius' if radius else 'Dp'} [{size[0]}]",
        f"{form} [{air[0]}]",
    )
    rows = {
        "long": [[t, d, y], *([times[i], sizes[j], values[i, j]] for j, i in np.ndindex(6, 3))],
        "rows": [[y], [d], [t, *sizes], *([x, *row] for x, row in zip(times, values, strict=True))],
        "columns": [
            [y],
            [d, *(f"{x} {clock[0]}" for x in times)],
            *([x, *row] for x, row in zip(sizes, values.T, strict=True)),
        ],
    }[layout]
    path = tmp_path_factory.mktemp("plain") / "table.csv"
    path.write_text(text(rows), encoding="utf-8")
    assert_is_the_example(read_data([path], TableFormat()))


def test_a_workbook_with_excels_own_dates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([None, "dN/dlogDp [1/cm3]"])
    book.active.append([None, "Date", "Time", *(f"{d} nm" for d in D)])
    for day, clock, row in zip((2, 3, 3), CLOCK, VALUES, strict=True):
        book.active.append([None, datetime(2020, 1, day), time.fromisoformat(clock), *row])
    book.save(tmp_path / "scans.xlsx")
    assert_is_the_example(read_spectra(tmp_path / "scans.xlsx"))


LONG = [
    [t, d, y]
    for t, row in zip((0, 180, 360), VALUES, strict=True)
    for d, y in zip(D, row, strict=True)
]
HEADER = ["t [s]", "Dp [nm]", "dN/dlogDp [1/cm3]"]


@pytest.mark.parametrize(
    ("column", "setting", "value"),
    [(0, "time_unit", "s"), (1, "size_unit", "nm"), (2, "per", "cm3")],
)
def test_a_missing_unit_is_asked_for_and_a_clash_refused(saved, column, setting, value):
    header = [name.partition(" [")[0] if i == column else name for i, name in enumerate(HEADER)]
    with pytest.raises(InputError, match=f"is not stated.*data.{setting}"):
        read_spectra(saved(text([header, *LONG])))
    assert_is_the_example(read_spectra(saved(text([header, *LONG])), **{setting: value}))
    with pytest.raises(InputError, match=f"but data.{setting} is"):
        read_spectra(saved(text([HEADER, *LONG])), **{setting: ("h", "um", "m3")[column]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text([HEADER, *LONG, LONG[3]]), "row 20, column Dp: this size is there twice"),
        (text(smps())[:-90], "row 8: .*cut off"),
        (text(smps()).replace("2500.0", "25oo"), "row 6, column 9: '25oo'"),
        (text(smps()).replace("dw/dlogDp", "Raw Counts"), "no concentration"),
        (text(smps()).replace("00:03:00", "soon"), "row 8, column 3"),
        (text([["t [s]", "10 nm", "20 nm"], [0, 1, 2]]), "data.quantity"),
        (text([[*HEADER[::2], "Dp [m]"], [0, 1, 10], [0, 1, 20]]), "which no particles do"),
    ],
    ids=range(7),
)
def test_refusals_name_the_place_and_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_spectra(saved(content))


def test_totals_on_another_clock_line_up_and_selections_include_their_ends(saved):
    totals = saved(
        "timestamp,N [1/m3]\n2020-01-02T23:58:00,2e9\n2020-01-03T00:01:00,1e9\n", "n.csv"
    )
    spectra = read_spectra(saved(text(smps())), totals=totals)
    assert (spectra.totals.times.tolist(), spectra.totals.values.tolist()) == (
        [60, 240],
        [2e3, 1e3],
    )
    chosen = spectra.select(times=("2020-01-03 00:00", 360), sizes=(20, 63.2))
    assert (chosen.times.tolist(), len(chosen.diameters), chosen.zero) == ([180, 360], 3, 180)
    assert chosen.observations().times.tolist() == [0, 60, 180]
    with pytest.raises(InputError, match="leaves no scan: the data run from 0 to 360 s"):
        spectra.select(times=(400, None))


def test_the_same_forms_serve_as_profile_and_truth(saved):
    assert read_profile(saved("Dp,dN\n0.05,500\n0.1,1000\n0.2,250\n")).number == pytest.approx(1750)
    assert read_profile(saved(text(smps("Mass")))).number == pytest.approx(
        VALUES[0].sum() / 4, rel=5e-3
    )
    truth = read_truth(saved(text([HEADER, *LONG])), physical=True, moment=180)
    np.testing.assert_allclose(truth.values * truth.sizes * 3 * math.log(10), VALUES[1])
