"""Sieve sheets and counters as people save them. The right values are worked out by hand."""

import math

import pytest
import torch

from coagfrag_torch import InputError, Mill, Notice, read_spectra, reconstruct
from coagfrag_torch.readers.words import size_column, split_unit

EDGES, SHARES = (100, 200, 400, 800, 1600), (10, 30, 40, 20)
D50 = 400e3 * 2**0.25  # 40 % pass 400 um, and 80 % pass 800 um
CLASSES = list(zip(EDGES, EDGES[1:], SHARES, strict=False))


def medians(spectra):
    return spectra.percentile_sizes([0.5])[:, 0].tolist()


def table(header, row):
    return "\n".join([header, *(row.format(a=a, b=b, x=x, mm=a / 1e3) for a, b, x in CLASSES)])


@pytest.fixture
def samples(tmp_path):
    def write(*texts, **layout):
        paths = [tmp_path / f"ground_{3 * i}min.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return read_spectra(paths, **layout)

    return write


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Aperture [um],Weight [g]", "{a},{x}"),
        ("Grain size [mm],Retained [%]", "{mm},{x}"),
        ("Sieve_um,Mass retained_g", "{a},{x}"),
        ("Lower size in um,Upper size in um,Volume in class (%)", "{a},{b},{x}"),
        ("Upper [um],Lower [um],Volume (%)", "{b},{a},{x}"),
        ("Size [um],,Volume (%)", "{a},{b},{x}"),
        ("Sieve,Retained\num,%", "{a},{x}"),
        ("Sieve,Mass\nsize,retained\n(um),(g)", "{a},{x}"),
    ],
)
def test_headings_are_known_by_their_words(samples, header, row):
    assert medians(samples(*[table(header, row)] * 2)) == pytest.approx([D50] * 2, rel=0.03)


@pytest.mark.parametrize("heading", ["t [s]", "t (s)", "t / s", "t_s", "t in s"])
def test_a_unit_is_split_off(heading):
    assert split_unit(heading) == ("t", "s")


def test_a_statistic_is_no_column_of_sizes():
    headings = ("Grain size [mm]", "LowerEdge_um", "Mean size [um]", "Lower limit [%]")
    assert [size_column(x) for x in headings] == ["Dp", "Dp_lower", None, None]


def test_any_rectangular_table_is_read_by_its_columns(samples):
    text = table("Nr,Korn,Anteil", "1,{a},{x}")
    with pytest.raises(InputError, match=r"'Nr', 'Korn', 'Anteil'.*data\.columns"):
        samples(text, text)
    named = {"columns": {"Dp": "Korn", "share": 3}, "size_unit": "um", "quantity": "retained (%)"}
    assert medians(samples(text, text, **named)) == pytest.approx([D50] * 2, rel=0.03)


def test_a_cumulative_column_settles_edges_against_centres(samples):
    rows = zip(EDGES[1:], SHARES, (10, 40, 80, 100), strict=True)
    text = "Size [um],Volume (%),Passing (%)\n" + "\n".join(f"{b},{x},{s}" for b, x, s in rows)
    with pytest.warns(Notice, match="upper edges"):
        assert medians(samples(text, text)) == pytest.approx([D50] * 2, rel=0.03)
    with pytest.warns(Notice, match="miss its own 'Passing"):
        samples(text, text.replace("40,80", "40,55"))


def own_sieves():
    """A lognormal whose median halves twice, each time on a stack that follows it."""
    rows = ["Time [min],Sieve [um],Passing [%]"]
    for t, median, shift in ((0, 600, 1.0), (5, 300, 1.13), (10, 150, 0.9)):
        for size in (median * shift * 2 ** (k / 2) for k in range(-4, 4)):
            rows += [f"{t},{size:.1f},{50 * (1 + math.erf(math.log(size / median) / 0.8)):.2f}"]
    return "\n".join(rows)


def test_each_sample_may_have_its_own_sieves(read):
    assert medians(read(own_sieves())) == pytest.approx([6e5, 3e5, 1.5e5], rel=0.02)


@pytest.mark.slow
def test_the_fit_takes_each_sample_on_its_own_sieves(read):
    result = reconstruct(Mill(), read(own_sieves()))
    assert result.percentile("d50", 0).value == pytest.approx(6e5, rel=0.1)


def test_the_times_of_a_stopwatch_get_a_notice(read):
    text = "Volume (%)\nDp [um],0:00,0:15,1:30\n100,20,30,40\n200,50,50,50\n400,30,20,10"
    with pytest.warns(Notice, match='time_unit="min"'):
        assert read(text).times.tolist() == [0, 900, 5400]
    assert read(text, time_unit="min").times.tolist() == [0, 15, 90]


@pytest.mark.parametrize("code", ["999.99", "9999.9", "6553.5", "65535"])
def test_a_single_fill_value_is_a_gap(read, code):
    text = f"dN/dlogDp [1/cm3]\nt [s],10 nm,20 nm,40 nm\n0,5,8,2\n60,4,{code},2\n120,4,7,1"
    with pytest.warns(Notice, match="fill value"):
        assert read(text).values.isnan().nonzero().tolist() == [[1, 1]]


def test_nines_among_like_values_are_data(read):
    text = "dN/dlogDp [1/cm3]\nt [s],10 nm,20 nm,40 nm\n0,5,9800,2\n60,4,9999,2\n120,4,9700,1"
    assert read(text).values.isfinite().all()


def test_the_headings_of_a_grimm_counter_are_lower_edges(read):
    spectra = read(
        "<Header>\nModel: 11-D\nUnit: Counts, dN [1/l]\n<Data>\n"
        "[d&t31.12.2035 11:50:55]\t0,250 um\t0,500 um\t1,000 um\n"
        "02.03.2024 10:00:00\t4000\t2000\t1000\n02.03.2024 10:00:06\t3000\t2000\t1000\n"
    )
    assert spectra.edges[:2].flatten().tolist() == pytest.approx([250, 500, 500, 1000])
    assert spectra.counts[0].tolist() == pytest.approx([4, 2, 1])


@pytest.mark.parametrize(
    "header",
    [
        "time\tnc0p5\tnc1p0\tnc2p5\tnc4p0\tnc10p",
        "# EdfVersion=4.0\nEpoch_UTC\t"
        + "\t".join(f"NumbConc_{x}_SPS3x_0A1B" for x in ("0p5", "1p0", "2p5", "4p0", "10p")),
    ],
)
def test_a_sensirion_sensor_keeps_its_top_class(read, header):
    spectra = read(f"{header}\n1700000000\t10\t15\t18\t20\t21\n1700000060\t9\t14\t17\t19\t20\n")
    assert spectra.edges[-1].tolist() == pytest.approx([4000, 10000])
    assert spectra.counts[0].tolist() == pytest.approx([10, 5, 3, 2, 1])


def test_an_unknown_counter_is_read_by_its_channels_and_edges(read):
    text = "Time [s],Site,Ch A,Ch B,Ch C\n0,1,3000,2000,1000\n60,1,2500,1500,500"
    layout = {"edges": [0.3, 0.5, 1, 5], "size_unit": "um", "quantity": "counts [1/L]"}
    spectra = read(text, channels=["Ch A", 4, 5], **layout)
    assert torch.allclose(spectra.counts, torch.tensor([[3, 2, 1], [2.5, 1.5, 0.5]]).double())
    assert spectra.edges[-1].tolist() == pytest.approx([1000, 5000])
    with pytest.raises(InputError, match="edges"):
        read(text, channels=[3, 4], **layout)


def test_passes_are_refused_with_the_way_to_a_nominal_time(read):
    with pytest.raises(InputError, match="nominal time"):
        read("Retained (%)\nSieve [um],pass 1,pass 2\n400,50,20\n200,30,40\nPan,20,40")


def test_a_second_edge_without_a_heading_is_found_in_any_column(samples):
    text = table("Volume (%),,Size [um]", "{x},{b},{a}")
    assert medians(samples(text, text)) == pytest.approx([D50] * 2, rel=0.03)
    with pytest.warns(Notice, match=r"column\(s\) 3 are left out"):
        samples(text, table("Sieve [um],Weight [g],", "{a},{x},7"))


@pytest.mark.parametrize("damaged", ["100,#DIV/0!", "100,about 10", "n/a,10"])
def test_a_damaged_first_row_is_no_part_of_the_heading(samples, damaged):
    text = table("Sieve [um],Weight [g]", "{a},{x}")
    with pytest.raises(InputError, match="row 2"):
        samples(text, text.replace("100,10", damaged))


def test_percentiles_with_their_units_after_an_underscore(read):
    text = "Time_min,D10_micron,D50_micron,D90_micron\n0,100,300,600\n  \n5,60,200,420"
    assert read(text).percentiles[:, 1].tolist() == pytest.approx([3e5, 2e5])
