import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from coagfrag_torch import InputError, read_spectra

VALUES = np.array([[5.0, 7.0, 3.0], [4.0, np.nan, 2.0]])
DATES = pd.date_range("2024-03-14 09:00", periods=2, freq="3min")


def test_a_frame_with_dates_in_its_index_and_sizes_as_its_columns():
    frame = pd.DataFrame(VALUES, DATES, [20.0, 40.0, 80.0])
    spectra = read_spectra(frame, quantity="dN/dlogDp", size_unit="nm", per="cm3")
    assert (spectra.times.tolist(), spectra.clock.start.day) == ([0, 180], 14)
    np.testing.assert_allclose(spectra.values, VALUES)


def test_a_frame_that_does_not_say_what_it_holds_is_asked():
    with pytest.raises(InputError, match="quantity"):
        read_spectra(pd.DataFrame(VALUES, DATES, [20.0, 40.0, 80.0]), size_unit="nm")


def test_a_dataset_gives_its_units_in_its_attributes(tmp_path):
    sizes = ("diameter", [0.02, 0.04, 0.08], {"units": "um"})
    about = {"units": "m-3", "long_name": "dN/dlogDp"}
    data = xr.Dataset(
        {"pnsd": (("diameter", "time"), VALUES.T, about)}, {"time": DATES, "diameter": sizes}
    )
    data.to_netcdf(tmp_path / "theirs.nc")
    for source in (data, data["pnsd"], tmp_path / "theirs.nc"):
        spectra = read_spectra(source)
        assert spectra.diameters.tolist() == pytest.approx([20, 40, 80])
        np.testing.assert_allclose(spectra.values, VALUES / 1e6)


@pytest.mark.parametrize("name", ["chamber", "mill"])
def test_spectra_come_back_whole_from_netcdf(tmp_path, name):
    spectra = read_spectra(f"example:{name}")
    spectra.to_xarray().to_netcdf(tmp_path / "ours.nc")
    back = read_spectra(tmp_path / "ours.nc")
    for field, value in vars(spectra).items():
        if torch.is_tensor(value):
            torch.testing.assert_close(getattr(back, field), value)
        else:
            assert getattr(back, field) == value, field
