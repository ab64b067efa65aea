"""Made-up files in the layouts of common counters, and the units and classes of plain tables."""

import math

import pytest
import torch

from coagfrag_torch import InputError, Notice


def test_an_ops_log_is_divided_by_its_flow_and_its_live_time(read):
    spectra = read(
        "Instrument Name,Optical Particle Sizer\nModel Number,3330\n"
        "Test Start Time,09:00:00\nTest Start Date,2021/03/14\nSample Interval [H:M:S],0:1:0\n"
        "Bin 1 Cut Point (um),0.300\nBin 2 Cut Point (um),0.500\nBin 3 Cut Point (um),1.000\n"
        "Bin 4 Cut Point (um),2.500\nDeadTime Correction Factor,1.000\n\n"
        "Elapsed Time [s],Bin 1,Bin 2,Bin 3,Bin 4,Deadtime (s),Errors,\n"
        "60,9000,2000,500,3,6.0,,\n120,8000,1500,300,1,0.0,,\n"
    )
    assert (spectra.kind, spectra.times.tolist()) == ("optical", [0, 60])
    assert spectra.edges.flatten().tolist() == pytest.approx([300, 500, 500, 1e3, 1e3, 2500])
    assert spectra.counts[:, 0].tolist() == pytest.approx([9000 / 900, 8000 / 1000])


def test_an_ops_export_is_optical_with_its_own_edges(read):
    spectra = read(
        "Instrument Model,3330\nUnits,Concentration (dW)\nWeight,Number\n"
        ",,,,,LB,0.3,0.5,1.0,\n,,,,,UB,0.5,1.0,2.5,\n"
        "Sample #,Date,Start Time,Errors,Total Conc. (#/cm3),Midpoint Diameter,0.4,0.75,1.75\n"
        "1,03/14/2021,09:00:00,,35,,20,10,5\n2,03/14/2021,09:01:00,,30,,18,8,4\n"
    )
    assert (spectra.kind, spectra.edges[-1].tolist()) == ("optical", [1000, 2500])
    assert spectra.number.tolist() == pytest.approx([35, 30])


def test_a_nanoscan_file_holds_counts_in_mobility_bins(read):
    spectra = read(
        "TSI NanoScan SMPS Model 3910\nMode,Scan\n\ndN (#/cm3)\n"
        "File Index,Sample #,Date Time,11.5,15.4,20.5,Total Conc,Status\n"
        "1,1,2021/3/14 09:00:00,100,1.5e+3,400,2000,No errors\n"
        "1,2,2021/3/14 09:01:00,90,1.4e+3,310,1800,No errors\n"
    )
    assert (spectra.kind, spectra.flags) == ("mobility", {})
    assert spectra.number.tolist() == pytest.approx([2000, 1800])


GRIMM = (
    "File name:\t run.txt,Mode: Count (particle/litre),Sample interval: 6 seconds,"
    "Calculation: Differential\nDate/time,0.25-0.28 \u00b5m,0.28-0.30 \u00b5m,0.30-0.35 \u00b5m\n"
    "3/14/2021 1:00:00 PM,3000,1500,500\n3/14/2021 1:01:00 PM,2000,1500,500\n"
)


def test_a_grimm_file_counts_in_a_litre(read):
    assert read(GRIMM).number.tolist() == pytest.approx([5, 4])
    assert read(GRIMM.replace("Sample i", "Sample\u00a0i")).kind == "optical"
    with pytest.raises(InputError, match="differential"):
        read(GRIMM.replace("Differential", "Cumulative"))


def test_a_dmps_table_has_metres_and_days(read):
    spectra = read(
        "0.0e+00 0.0e+00 1.0e-08 1.0e-07 1.0e-06\n101.0 600 100 200 300\n101.5 60 10 20 30\n"
    )
    assert spectra.diameters.tolist() == pytest.approx([10, 100, 1000])
    assert (spectra.times.tolist(), spectra.values[0].tolist()) == ([0, 43200], [100, 200, 300])


def long_table(heading, size="Dp [um]"):
    rows = (f"{t},{d},1000" for t in (0, 60) for d in (1, 2, 3))
    return "\n".join([f"t [s],{size},{heading}", *rows, ""])


@pytest.mark.parametrize(
    ("heading", "number"),
    [
        ("dN/dDp [m-3 mm-1]", 3e-6),
        ("dN/dDp [cm-3 um-1]", 3000),
        ("dN/dDp [1e3 cm-3 nm-1]", 3e9),
        ("Counts [10^6 /m3]", 3000),
    ],
)
def test_every_part_of_a_unit_counts(read, heading, number):
    assert float(read(long_table(heading)).number[0]) == pytest.approx(number)


def test_a_part_of_a_unit_that_is_not_known_is_refused(read):
    with pytest.raises(InputError, match="is not understood"):
        read(long_table("dN/dlogDp [1/cm3 furlong]"))


def test_a_concentration_by_volume_is_not_a_count(read):
    spectra = read(long_table("Concentration [uL/L]"))
    assert spectra.weight == "volume"
    assert float(spectra.amounts[0].sum()) == pytest.approx(3000 * 1e-6 * 1e21)


def test_even_classes_have_even_edges(read):
    means = {
        d: 10 * (math.exp(-(d - 50) / 200) - math.exp(-(d + 50) / 200))
        for d in range(50, 3000, 100)
    }
    rows = (f"{t},{d},{mean}" for t in (0, 60) for d, mean in means.items())
    spectra = read("\n".join(["t [s],Dp [nm],dN/dDp [cm-3 nm-1]", *rows, ""]))
    assert float(spectra.number[0]) == pytest.approx(1000, rel=1e-3)


def test_fill_values_are_gaps_and_are_named(read):
    with pytest.warns(Notice, match="-9999"):
        spectra = read("dN/dlogDp [1/cm3]\nt [s],20 nm,40 nm,80 nm\n0,5,-9999,7\n60,4,5,6\n")
    assert spectra.values.isnan().nonzero().tolist() == [[0, 1]]
    assert spectra.values[0, 2] == pytest.approx(7)


def test_a_date_that_may_be_either_is_stated(read):
    text = "dN/dlogDp [1/cm3]\nTime,20 nm,40 nm\n05/02/2026 10:00,5,7\n05/02/2026 10:05,4,6\n"
    with pytest.warns(Notice, match="day or the month first"):
        read(text)
    assert read(text, dates="day_first").clock.start.month == 2


def test_a_quoted_line_break_stays_in_its_cell(read):
    spectra = read('dN/dlogDp [1/cm3]\nt [s],note,20 nm,40 nm\n0,"door\nopen",5,7\n60,,4,6\n')
    torch.testing.assert_close(spectra.values, spectra.values.new_tensor([[5, 7], [4, 6]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dN/dlogDp [1/cm3]\nt [s],20 nm,40 nm,80 nm\n", "no numbers"),
        ("t [s],Dp [nm],dN/dlogDp [1/cm3]\n0,20,5\n0,,6\n60,20,4\n60,40,5\n", "empty"),
        ("Some Other Counter\nchannel a,channel b\n1,2\n3,4\n", "pandas"),
    ],
    ids=["no rows", "an empty cell", "another instrument"],
)
def test_a_refusal_names_the_true_cause(read, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(text)
    assert "phi_L" not in str(refusal.value)
