"""Statistics, moments in time, summaries and the page."""

import math

import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure

from coagfrag_torch import Chamber, example_path, read_spectra, reconstruct
from coagfrag_torch.python_terms import in_python_terms


@pytest.fixture(scope="module")
def scans():
    return read_spectra("example:chamber")


@pytest.fixture(scope="module")
def result(scans):
    return reconstruct(Chamber(density=1.5), scans.select(times=(1800, 7200), origin=1800))


def test_the_statistics_are_those_of_the_lognormal_that_was_simulated(result):
    found, spread = result.statistics(-1800), math.log(1.7) ** 2
    volume = 2e5 * math.pi / 6 * 0.09**3 * math.exp(4.5 * spread)
    expected = {  # Hatch and Choate's relations
        "number": 2e5,
        "surface": 2e5 * math.pi * 0.09**2 * math.exp(2 * spread),
        "volume": volume,
        "mass": 1.5 * volume,
        "gmd": 90,
        "gsd": 1.7,
        "d50": 90 * math.exp(3 * spread),
    }
    for name, value in expected.items():
        assert found[name].value == pytest.approx(value, rel=0.05), name
        assert found[name].lower < value < found[name].upper, name


def test_the_band_holds_a_later_scan_and_widens_away_from_the_record(result, scans):
    within, ahead = (result.statistics(t)["number"] for t in (2400, 12600))
    assert ahead.lower < scans.number[-1] < ahead.upper
    assert ahead.upper / ahead.lower > 1.2 * within.upper / within.lower


def test_results_and_spectra_print_briefly_and_plot_themselves(result, scans):
    assert len(str(scans).splitlines()) < 8 and "nm" in str(scans)
    assert all(x in result.summary() for x in ("ug/m3", "GMD", "t = 1800 s in the file"))
    assert "fixed" not in result.summary()
    assert isinstance(result.plot(), Figure) and isinstance(scans.plot(), Figure)


def test_a_result_goes_to_netcdf_with_its_units(result, tmp_path):
    result.to_xarray([0, 600]).to_netcdf(tmp_path / "result.nc")
    data = xr.load_dataset(tmp_path / "result.nc")
    assert (data["spectrum"].dims, data["diameter"].units) == (("time", "diameter"), "nm")
    torch.testing.assert_close(torch.tensor(data["upper"].values[1]), result.spectrum_at(600).upper)
    assert data["mass"].units == "ug/m3"


@pytest.mark.slow
def test_every_table_tells_its_moment_and_the_page_keeps_text_as_text(coagfrag, tmp_path):
    name = "<img src=x onerror=alert(1)>.csv"
    (tmp_path / name).write_bytes(example_path("chamber").read_bytes())
    run = coagfrag(
        "model=chamber",
        "data=file",
        f"data.path='{name}'",
        "data.times=[3600,7200]",
        "data.origin=3600",
        "forecast.times=[600]",
    )
    assert set(run.column("forecast.csv", "time in file [s]")) == {4200}
    assert min(run.column("fitted_spectra.csv", "time from origin [s]")) == 0
    assert set(run.column("initial_spectrum.csv", "time in file [s]")) == {3600}
    page = (run.folder / "report.html").read_text()
    assert "<img src=x" not in page and "&lt;img src=x" in page
    assert page.index("explains the data") < page.index("data:image/png") < page.index("Versions")
    assert 'src="http' not in page and "<script" not in page


def test_the_version_is_the_packages_own(coagfrag):
    assert coagfrag("--version").out.startswith("coagfrag_torch 0.")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("set data.drop_spikes=false.", "set drop_spikes=False."),
        ("add 'unknown=[c,r]'.", 'add unknown=["c", "r"].'),
        ("use model=mill; data.csv is empty", "use Mill(); data.csv is empty"),
    ],
)
def test_advice_in_the_library_is_in_python(message, expected):
    assert in_python_terms(message) == expected
