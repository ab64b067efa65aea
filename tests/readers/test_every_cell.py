"""Every row, column and label of a table is understood, named as left out, or refused."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from coagfrag_torch import (
    Chamber,
    InputError,
    Notice,
    Tank,
    read_observations,
    read_spectra,
)

SIEVES = [1000, 500, 250, 125, 45]
GRAMS = np.array([[5, 20, 30, 25, 10, 10], [0, 5, 15, 20, 20, 40], [0, 1, 5, 10, 24, 60]]) * 2.0


def written(tmp_path, rows, name="data.csv", delimiter=";"):
    path = tmp_path / name
    path.write_text("\n".join(delimiter.join(map(str, row)) for row in rows), encoding="utf-8")
    return path


def sieving(labels=(*SIEVES, "Pan"), times=("0 s", "60 s", "120 s"), extra=()):
    body = [[label, *column] for label, column in zip(labels, GRAMS.T, strict=True)]
    return [["Mass retained (g)"], ["Size [um]", *times], *body, *extra]


def assert_is_the_sieving(spectra):
    assert spectra.times.tolist() == [0, 60, 120]
    assert spectra.edges[1:, 0].tolist() == pytest.approx([1e3 * x for x in SIEVES[::-1]])
    assert np.allclose(spectra.counts, GRAMS[:, ::-1] / 200)
    assert spectra.open_ends == (True, True)


@pytest.mark.parametrize("seed", range(60))
def test_known_data_in_random_layouts_come_back_right_or_are_refused_with_the_cause(tmp_path, seed):
    pick = random.Random(seed).choice
    top = pick([1000, "1,000", "1,000.0", ">1000", "+1000", "1000 um"])
    pan = pick(["Pan", "Tray", "-45", "<45", "Pan (<45)", 0, "Fines", "Rest of it"])
    times = pick(
        [("0 s", "60 s", "120 s"), ("Feed", "1 min", "2 min"), ("10:00", "10:01", "10:02")]
    )
    total = pick([[], [["Total", 200, 200, 200]]])
    title, *table = sieving((top, *SIEVES[1:], pan), times, total)
    if pick([True, False]):
        table = [table[0], *table[6:0:-1], *table[7:]]
    arrangement = pick(["sizes first", "sizes last", "scans as rows"])
    if arrangement == "sizes last":
        table = [[*row[1:], row[0]] for row in table]
    elif arrangement == "scans as rows":
        title, table = ["Mass retained (g); size in um"], list(map(list, zip(*table, strict=True)))
        title, table[0][0] = [title[0].replace(";", " by")], "time"
    path = written(tmp_path, [title, *table], delimiter=pick(";\t"))
    if pan == "Rest of it":
        with pytest.raises(InputError, match="Rest of it"):
            read_spectra(path)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_is_the_sieving(read_spectra(path))


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ((*SIEVES, "Pan (<63)"), "the pan ends at 63"),
        ((*SIEVES, "<32"), "the pan ends at 32"),
        ((">500", *SIEVES[1:], "Pan"), "overlap"),
    ],
)
def test_open_classes_that_do_not_meet_their_neighbours_are_refused(tmp_path, labels, cause):
    with pytest.raises(InputError, match=cause):
        read_spectra(written(tmp_path, sieving(labels)))


def test_a_stated_total_is_checked_and_other_rows_are_named(tmp_path):
    with pytest.warns(Notice, match=r"add up to 0\.8 times its own 'Total'"):
        read_spectra(written(tmp_path, sieving(extra=[["Total", 250, 250, 250]])))
    with pytest.warns(Notice, match="'Temperature'.*left out"):
        spectra = read_spectra(written(tmp_path, sieving(extra=[["Temperature", 20, 21, 22]])))
    assert_is_the_sieving(spectra)


def laser_rows(median, stated, heading="SizeClasses(\u03bcm)"):
    edges = torch.logspace(0, 3.5, 64, dtype=torch.float64)
    shares = 100 * torch.special.ndtr((edges / median).log() / 0.6).diff()
    settings = [["Number Of Measurements", 1], ["Result Units", "Volume"], ["Dx (50)", stated]]
    body = [[f"{size:.6g}", f"{share:.4f}"] for size, share in zip(edges, shares, strict=False)]
    return [*settings, [heading, "VolumeDensity(%)"], *body]


def test_a_laser_export_is_by_volume_with_lower_edges_and_agrees_with_its_own_median(tmp_path):
    files = [
        written(tmp_path, laser_rows(median, median), f"sugar_{name}.csv", ",")
        for name, median in {"3min": 285.5, "10min": 124.6}.items()
    ]
    spectra = read_spectra(files)
    assert spectra.weight == "volume"
    assert spectra.percentile_sizes([0.5])[:, 0].tolist() == pytest.approx([285.5e3, 124.6e3], 1e-3)
    with pytest.warns(Notice, match="taken as lower edges"):
        plain = read_spectra(written(tmp_path, laser_rows(200, 200, "Size [um]"), "a_1min.csv"))
    assert float(plain.percentile_sizes([0.5])) == pytest.approx(200e3, 1e-3)
    with pytest.raises(InputError, match="D50 that is 100% off"):
        read_spectra(written(tmp_path, laser_rows(200, 100), "b_1min.csv"))


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        *[(name, 150) for name in ("a_2p5min", "a_2,5min", "a 2.5 min", "run7_2min30s")],
        *[("a_1h30", 5400), ("a_1h30min", 5400), ("a_1m30s", 90), ("lot12_45s", 45)],
        *[("feed", 0), ("a_10m", None), ("a_5min_10min", None), ("a_30s15", None)],
    ],
)
def test_times_in_file_names(tmp_path, name, seconds):
    files = [written(tmp_path, laser_rows(200, 200), f"{x}.csv") for x in (name, "z_9h")]
    if seconds is None:
        with pytest.raises(InputError, match="does not tell when"):
            read_spectra(files)
    else:
        assert read_spectra(files).offset == seconds


@pytest.mark.parametrize(
    ("title", "heading", "kind"),
    [
        ("dN/dlogDp [1/cm3]", "Aerodynamic diameter [um]", "aerodynamic"),
        ("Mass fraction (%)", "Length [nt]", "length"),
    ],
)
def test_headings_of_sizes(tmp_path, title, heading, kind):
    rows = [[title], [heading, "0 s", "9 s"], [1, 20, 50], [2, 30, 30], [4, 50, 20]]
    spectra = read_spectra(written(tmp_path, rows))
    assert (spectra.kind, spectra.values.shape) == (kind, (2, 3))


def test_a_filtered_frame_keeps_its_column_of_times():
    frame = pd.DataFrame({"t [s]": [0, 60, 120, 300], "10 nm": [1, None, 3, 4], "20 nm": [5] * 4})
    spectra = read_spectra(frame.dropna(), quantity="dN/dlogDp", per="cm3")
    assert spectra.times.tolist() == [0, 120, 300]
    series = pd.DataFrame({"t": [0.1, 0.2, 0.3, 0.4], "total_number": [4, 3, 2, 1], "f@1": [1] * 4})
    assert read_observations(series[series["t"] != 0.2]).times.tolist() == [0.1, 0.3, 0.4]


def test_a_changed_dataset_of_our_own_is_read_as_any_other():
    spectra = read_spectra("example:chamber")
    data = spectra.to_xarray()
    in_minutes = data.assign_coords(time=(data["time"] / 60).assign_attrs(units="min"))
    per_cubic_metre = data.assign(spectrum=(1e6 * data["spectrum"]).assign_attrs(units="1/m3"))
    per_cubic_metre["spectrum"].attrs["long_name"] = "dN/dlogDp"
    for changed in (in_minutes, per_cubic_metre, data.transpose()):
        again = read_spectra(changed)
        assert torch.allclose(again.times, spectra.times)
        assert torch.allclose(again.values, spectra.values)
    coarse = read_spectra(data.coarsen(diameter=2, boundary="trim").mean(keep_attrs=True))
    assert torch.allclose(coarse.number, spectra.number, rtol=0.02)


def test_cf_bounds_and_standard_names():
    name = "number_size_distribution dN/dlogDp"
    data = xr.Dataset(
        {
            "psd": (("when", "d"), np.ones((2, 3)), {"units": "cm-3", "long_name": name}),
            "d_bounds": (("d", "side"), [[10, 20], [20, 25], [25, 100]]),
        },
        {
            "when": ("when", [0, 2], {"units": "min", "standard_name": "time"}),
            "d": ("d", [14, 22, 50], {"units": "nm", "bounds": "d_bounds"}),
        },
    )
    spectra = read_spectra(data)
    assert (spectra.times.tolist(), spectra.edges[:, 1].tolist()) == ([0, 120], [20, 25, 100])


def test_a_shear_table_without_a_unit_is_asked_about_unless_the_data_are_in_seconds(tmp_path):
    tank = Tank(shear_rate=str(written(tmp_path, [["t", "G"], [0, 50], [1, 20]], "shear.csv")))
    assert tank.prepared(read_spectra(written(tmp_path, sieving()))).relative
    in_minutes = read_spectra(written(tmp_path, sieving(times=("0 min", "1 min", "2 min"))))
    with pytest.raises(InputError, match="no unit for t"):
        tank.prepared(in_minutes)


def scans(title):
    return [[title], ["t [s]", "100 nm", "200 nm", "400 nm"], [0, 3, 2, 1], [60, 2, 1, 1]]


def test_a_spoilt_unit_is_read_or_settled_by_the_user(tmp_path):
    resaved = read_spectra(written(tmp_path, scans("dN/dlogDp [#/cm\u2265]")))
    assert float(resaved.values[0, 0]) == pytest.approx(3)
    spoilt = written(tmp_path, scans("dN/dlogDp [#/cm?]"))
    with pytest.raises(InputError, match="not understood"):
        read_spectra(spoilt)
    with pytest.warns(Notice, match="not understood"):
        assert float(read_spectra(spoilt, per="L").values[0, 0]) == pytest.approx(3e-3)


def test_masses_in_a_chamber_take_its_density(tmp_path):
    spectra = read_spectra(written(tmp_path, scans("dM/dlogDp [ug/m3]")))
    with pytest.warns(Notice, match="masses"):
        prepared = Chamber(density=2.0).prepared(spectra)
    grams_each = 2.0 * np.pi / 6 * 1e-5**3
    assert float(prepared.values[0, 0]) == pytest.approx(3e-12 / grams_each)


def test_a_mini_wras_file(tmp_path):
    rows = [
        *[["<Header>"], ["Model: MINI-WRAS"], ["Unit: [1/cm3] "], ["<Data>"]],
        ["[d&t31/12/2035 11:50:55]", "total counts", 10, 14, 19],
        ["01/07/2023 10:25:38", "6.0E+0", 1, 2, 3],
        ["01/07/2023 10:26:38", "3.0E+0", 1, 1, 1],
    ]
    spectra = read_spectra(written(tmp_path, rows, "a.dat", "\t"))
    assert spectra.number.tolist() == pytest.approx([6, 3])
    assert (spectra.clock.start.month, spectra.times.tolist()) == (7, [0, 60])


def test_one_sample_may_have_its_sizes_last_and_a_second_amount_is_named(tmp_path):
    rows = [(10, 20, 100), (50, 30, 200), (40, 50, 400)]
    paths = [tmp_path / f"powder_{minutes}min.csv" for minutes in (1, 2)]
    for path in paths:
        lines = ["Volume (%),Number (%),Size [um]", *(",".join(map(str, row)) for row in rows)]
        path.write_text("\n".join(lines))
    with pytest.warns(Notice, match=r"'Number \(%\)' are left out"):
        samples = read_spectra(paths)
    assert samples.diameters.tolist() == pytest.approx([1e5, 2e5, 4e5])
    assert (samples.values[0] / samples.values[0].sum()).tolist() == pytest.approx([0.1, 0.5, 0.4])


@pytest.mark.parametrize("cell", ["\u22125", "1d0"])
def test_a_column_beside_the_sizes_may_write_numbers_as_the_others_may(tmp_path, cell):
    heading = ["t [s]", "10 nm", "20 nm", "40 nm", "Temp"]
    rows = [["dN/dlogDp [1/cm3]"], heading, [0, 1, 2, 3, cell], [60, 1, 2, 3, cell]]
    with pytest.warns(Notice, match="'Temp'.*left out"):
        spectra = read_spectra(written(tmp_path, rows))
    assert spectra.values.flatten().tolist() == pytest.approx([1, 2, 3, 1, 2, 3])
