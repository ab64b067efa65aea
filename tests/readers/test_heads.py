"""What a file says of itself is used, or the file is refused."""

import math
from datetime import datetime, timedelta

import pytest
import torch

from coagfrag_torch import InputError, read_spectra
from coagfrag_torch.data.periods import sorted_out
from coagfrag_torch.errors import Notice

SIZES = "10 nm,100 nm,1000 nm"
CUBIC_FOOT = 30.48**3


@pytest.fixture
def written(tmp_path):
    def write(*lines, name="table.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def read(written):
    return lambda *lines, **layout: read_spectra(written(*lines), **layout)


def scans(times, totals=None):
    totals = totals or [1000 * math.exp(-0.1 * i) for i in range(len(times))]
    return [f"{t},{0.2 * n},{0.5 * n},{0.3 * n}" for t, n in zip(times, totals, strict=True)]


@pytest.mark.parametrize(
    "line",
    [
        "Outer radius (cm),1.96",
        "Tube radius: 3 mm",
        "Nozzle of large radius",
        "Chamber diameter 2 m",
        "RH (%),45",
        "Aerodynamic lens,on",
    ],
)
def test_the_preamble_does_not_speak_for_the_table(read, line):
    spectra = read("dN/dlogDp [1/cm3]", line, f"t [s],{SIZES}", *scans([0, 60]))
    assert spectra.diameters.tolist() == [10, 100, 1000]
    assert (spectra.kind, float(spectra.number[0])) == ("mobility", pytest.approx(1000))


def test_a_title_about_the_sizes_still_counts(read):
    spectra = read("dN/dlogDp [1/cm3]; particle radius in nm", "t [s],10,100,1000", *scans([0, 60]))
    assert spectra.diameters.tolist() == [20, 200, 2000]


def test_words_without_effect_are_named(read):
    with pytest.warns(Notice, match="no effect: 'undiluted', 'Dilution factor 10'"):
        read("Dilution factor,10", "dN undiluted [1/cm3]", f"t [s],{SIZES}", *scans([0, 60]))


@pytest.mark.parametrize(
    ("heading", "first_class"),
    [
        ("Size (lower edge) [um]", [10, 20]),
        ("Lower size limit [um]", [10, 20]),
        ("Diameter upper bound [um]", [5, 10]),
        ("Upper edge [um]", [5, 10]),
    ],
)
def test_sizes_may_be_edges(read, heading, first_class):
    spectra = read("Volume (%)", f"{heading},0 s,60 s", "10,20,30", "20,50,50", "40,30,20")
    assert (spectra.edges[0] / 1000).tolist() == pytest.approx(first_class)


def test_phi_sizes_may_be_zero_or_negative(read):
    spectra = read("Volume (%)", "Size (phi),0 s,60 s", "-1,20,10", "0,50,50", "1,30,40")
    assert (spectra.diameters / 1e6).tolist() == pytest.approx([0.5, 1, 2])
    assert spectra.counts[0].tolist() == pytest.approx([0.3, 0.5, 0.2])


def test_a_scale_that_is_not_known_is_named(read):
    with pytest.raises(InputError, match="scale 'mesh'"):
        read("Volume (%)", "Size (mesh),0 s,60 s", "10,20,30", "20,50,50", "40,30,20")


@pytest.mark.parametrize(
    ("title", "air"),
    [
        ("Counts [1/0.1L]", 100),
        ("Counts per 0.1 L", 100),
        ("Counts (#/2.83 L)", 2830),
        ("Counts [1/dL]", 100),
        ("Counts [1/ft3]", CUBIC_FOOT),
        ("Counts per cubic foot", CUBIC_FOOT),
        ("Counts [1/0.01 ft\u00b3]", CUBIC_FOOT / 100),
    ],
)
def test_any_volume_of_air(read, title, air):
    spectra = read(title, f"t [s],{SIZES}", *scans([0, 60]))
    assert float(spectra.number[0]) == pytest.approx(1000 / air)


@pytest.mark.parametrize("title", ["Counts [1/gallon]", "Counts per gallon"])
def test_a_volume_that_is_not_known_is_named(read, title):
    with pytest.raises(InputError, match="'gallon'"):
        read(title, f"t [s],{SIZES}", *scans([0, 60]))


@pytest.mark.parametrize(
    "title",
    ["Number size distribution [1/cm3]", "number_size_distribution_of_aerosol_particles [cm-3]"],
)
def test_a_size_distribution_is_per_decade_unless_it_is_said_not_to_be(read, title):
    lines = title, "t [s],10 nm,20 nm,40 nm", *scans([0, 60])
    with pytest.warns(Notice, match="taken as dN/dlogDp"):
        assert float(read(*lines).number[0]) == pytest.approx(1000 * math.log10(2))
    assert float(read(*lines, quantity="counts").number[0]) == pytest.approx(1000)


@pytest.mark.parametrize(
    "lines",
    [
        ("Cumulative counts [1/cm3]", "t [s],0.3 um,0.5 um,1 um", "0,10,3,1", "9,5,2,0"),
        ("Counts [1/L]", "t [s],>0.3 um,>0.5 um,>1 um", "0,10000,3000,1000", "9,5000,2000,0"),
        ("t [s],>0.3um/0.1L,>0.5um/0.1L,>1.0um/0.1L", "0,1000,300,100", "9,500,200,0"),
        ("Counts [1/cm3]", "t [s],<0.3 um,<0.5 um,<1 um", "0,1,8,10", "9,0,3,5"),
        ("time [s],mPM1.0,nPM0.5,nPM1.0,rh", "0,4,7,9,50", "9,4,3,5,50"),
    ],
)
def test_cumulative_channels_become_classes(read, lines):
    spectra = read(*lines)
    assert spectra.edges.flatten().tolist() == pytest.approx([300, 500, 500, 1000])
    assert spectra.counts.flatten().tolist() == pytest.approx([7, 2, 3, 2])


def stamps(start, minutes):
    return [datetime.fromisoformat(start) + timedelta(minutes=x) for x in minutes]


@pytest.mark.parametrize("order", [1, -1])
def test_the_end_of_summer_time(read, order):
    rows = scans(stamps("2024-11-03 01:20", [0, 10, 20, 30, -20, -10, 0, 10]))[::order]
    with pytest.warns(Notice, match="goes back by an hour"):
        spectra = read("dN/dlogDp [1/cm3]", f"time,{SIZES}", *rows)
    assert spectra.times.tolist() == [600 * i for i in range(8)]
    assert (spectra.number.diff() < 0).all()
    assert spectra.clock.start == datetime(2024, 11, 3, 1, 20)


def test_a_notice_on_the_clock_names_the_whole_file(tmp_path):
    rows = scans(stamps("2024-11-03 01:20", [0, 10, 20, 30, -20, -10, 0, 10]))
    path = tmp_path / "rack 2, row 5.csv"
    path.write_text("\n".join(["dN/dlogDp [1/cm3]", f"time,{SIZES}", *rows]))
    with pytest.warns(Notice, match="rack 2, row 5.csv goes back"):
        read_spectra(path)


@pytest.mark.parametrize("last_day", [365, 366])
def test_the_end_of_the_year(read, last_day):
    days = [last_day + 0.7, last_day + 0.8, last_day + 0.9, 1.0, 1.1, 1.2]
    spectra = read("dN/dlogDp [1/cm3]", f"t [days],{SIZES}", *scans(days))
    assert spectra.times.tolist() == pytest.approx([8640 * i for i in range(6)])
    assert (spectra.number.diff() < 0).all()


def test_any_other_jump_back_is_refused(read):
    rows = scans(stamps("2024-06-03 14:00", [0, 10, 20, 30, 40, 5, 15, 25, 35]))
    with pytest.raises(InputError, match="goes back by 2100 s"):
        read("dN/dlogDp [1/cm3]", f"time,{SIZES}", *rows)


def test_scans_at_a_ceiling_are_left_out_even_if_they_are_most(read):
    totals = [min(4000.0, 20000 * math.exp(-0.2 * i)) for i in range(16)]
    with pytest.warns(Notice, match="ceiling"):
        spectra = read("dN/dlogDp [1/cm3]", f"t [s],{SIZES}", *scans(range(0, 9600, 600), totals))
    kept = sorted_out(spectra, None, None, condenses=False).spectra
    assert kept.times.tolist() == list(range(5400, 9600, 600))


def test_one_channel_at_its_ceiling_becomes_gaps(read):
    decay = [20000 * math.exp(-0.21 * i) for i in range(12)]
    rows = [f"{60 * i},{n / 9},{min(n, 6553.5)},{n / 7}" for i, n in enumerate(decay)]
    gaps = read("dN/dlogDp [1/cm3]", f"t [s],{SIZES}", *rows).values.isnan()
    assert gaps.sum(0).tolist() == [0, 6, 0]


def test_a_steady_record_has_no_ceiling(read):
    totals = [1000 * (1 - math.exp(-i)) for i in range(1, 20)]
    assert not read("dN/dlogDp [1/cm3]", f"t [s],{SIZES}", *scans(range(19), totals)).flags


def ops_log(start, elapsed):
    return (
        "Instrument Name,Optical Particle Sizer",
        "Model Number,3330",
        f"Test Start Time,{start}",
        "Test Start Date,2024/03/25",
        "Sample Interval [H:M:S],0:1:0",
        *(f"Bin {i + 1} Cut Point (um),{cut}" for i, cut in enumerate((0.3, 0.5, 1.0))),
        "DeadTime Correction Factor,1.0",
        "Elapsed Time [s],Bin 1,Bin 2,Bin 3,Deadtime (s),Temperature (C),Ambient Pressure (kPa)",
        *(f"{t},{5000 - t},1000,1,0,31.5,99.0" for t in elapsed),
    )


def test_an_ops_gives_the_pressure_of_the_air_but_not_its_temperature(read):
    spectra = read(*ops_log("10:00:00", (60, 120)))
    assert (spectra.temperature, spectra.pressure) == (None, 99.0)


def test_a_record_in_two_files_is_joined_and_two_records_are_not(written):
    first, second, other = (
        written(*ops_log(start, (60, 120)), name=f"{i}.csv")
        for i, start in enumerate(("10:00:00", "10:02:00", "15:00:00"))
    )
    spectra = read_spectra([second, first])
    assert spectra.times.tolist() == [0, 60, 120, 180]
    assert spectra.clock.start == datetime(2024, 3, 25, 10, 1)
    with pytest.raises(InputError, match="one at a time"):
        read_spectra([first, other])


def test_blank_columns_between_scans(read):
    lines = ["Units,dw/dlogDp", "Weight,Number", "Sample #,1,,2,", "Date,03/25/24,,03/25/24,"]
    lines += ["Start Time,10:00:00,,10:02:00,", "Diameter Midpoint", "10,1,,4,", "100,2,,5,"]
    spectra = read(*lines, "1000,3,,6,")
    assert spectra.times.tolist() == [0, 120]
    assert torch.allclose(spectra.values, torch.tensor([[1.0, 2, 3], [4, 5, 6]]).double())


def test_a_block_of_side_scatter_is_left_out(read):
    header = "Sample #,Date,Start Time,Aerodynamic Diameter,0.542,0.583,0.626,Side Scatter,1,2,3"
    rows = [f"{i},03/25/24,10:0{i}:00,dN,1,2,3,dN,7,8,9" for i in (1, 2)]
    with pytest.warns(Notice, match="side scatter"):
        assert read(header, *rows).number.tolist() == pytest.approx([6, 6])


HORIBA = ("Median size\t20(\u00b5m)", "Diameter(\u00b5m)\tq(%)\tUnderSize(%)")
HORIBA += ("10\t0\t0", "20\t50\t50", "40\t50\t100")


def test_laser_exports_are_told_what_they_lack(read):
    with pytest.raises(InputError, match=r"Horiba.*sample_times"):
        read(*HORIBA)
    with pytest.raises(InputError, match=r"Mastersizer 2000.*edges"):
        read(
            "Sample Name,d (0.5),Result Between User Sizes (Sizes in um),,", ",,1,2,4", "A,2,50,50"
        )


def test_horiba_samples_are_read_by_volume_only(written):
    files = [written(*HORIBA, name=f"{t}min.txt") for t in (0, 5)]
    assert read_spectra(files).percentile_sizes([0.5])[0].item() == pytest.approx(2e4)
    by_number = written("Distribution base\tNumber", *HORIBA, name="9min.txt")
    with pytest.raises(InputError, match="base number"):
        read_spectra([*files, by_number])


def test_inspect_shows_how_the_head_was_understood(coagfrag, written):
    table = written("Operator,7", "Counts [1/0.1L]", f"t [s],{SIZES}", *scans(range(8)))
    run = coagfrag("task=inspect", f"data.path={table}")
    assert all(x in run.out for x in ("per 100 cm3", "number in each class", "'Operator 7'"))


def test_a_point_that_groups_thousands_is_no_decimal_mark(read):
    spectra = read("Volume (%)", "Size [um];0 s", "724,08;20", "1.024;50", "1.448,2;30")
    assert (spectra.diameters / 1000).tolist() == pytest.approx([724.08, 1024, 1448.2])
    spectra = read("Volume (%)", "Size [um];0 s", "11.314;20", "724.08;50", "1,024;30")
    assert (spectra.diameters / 1000).tolist() == pytest.approx([11.314, 724.08, 1024])
    with pytest.raises(InputError, match="group thousands"):
        read("dN [1/cm3]", "t [s];10 nm;20 nm", "0;1,5;2", "600;1;2", "1.200;1;2")
