"""Made-up tables of the kinds that sieves, laser diffraction and chromatographs give."""

import pytest
import torch

from coagfrag_torch import InputError, read_spectra
from coagfrag_torch.data.disturbances import disturbed_scans

SHARES = [[0.1, 0.2, 0.4, 0.3], [0.4, 0.3, 0.2, 0.1]]
SIEVES = {
    "Mass retained (%)": "500,30,10\n250,40,20\n125,20,30\nPan,10,40\n",
    "Cumulative passing (%)": "500,70,90\n250,30,70\n125,10,40\n",
    "Cumulative retained (%)": "500,30,10\n250,70,30\n125,90,60\n",
}


@pytest.mark.parametrize("title", SIEVES)
def test_sieves_keep_their_pan_and_their_open_top(read, title):
    spectra = read(f"{title}\nSize [um],0 min,2 min\n{SIEVES[title]}")
    torch.testing.assert_close(spectra.counts, spectra.counts.new_tensor(SHARES))
    assert (spectra.weight, spectra.open_ends) == ("volume", (True, True))
    assert (spectra.times.tolist(), spectra.edges[1].tolist()) == ([0, 120], [125e3, 250e3])


@pytest.mark.parametrize(
    ("title", "factor"), [("Volume (%)", 100), ("Volume fraction", 1), ("q3* [%]", 100 / 0.30103)]
)
def test_fractions_are_the_same_in_any_form(read, title, factor):
    rows = (f"{d},{a * factor},{b * factor}" for d, a, b in zip((1, 2, 4, 8), *SHARES, strict=True))
    spectra = read("\n".join([title, "Size [um],0 s,9 s", *rows, ""]))
    assert spectra.relative and spectra.weight == "volume"
    torch.testing.assert_close(spectra.counts, spectra.counts.new_tensor(SHARES))


@pytest.mark.parametrize("title", ["Volume (%)", "Cumulative passing (%)"])
def test_a_setting_cannot_turn_shares_into_counts(read, title):
    with pytest.raises(InputError, match=r"data\.quantity"):
        read(f"{title}\nSize [um],0 s,9 s\n1,10,40\n2,30,50\n4,60,100\n", quantity="counts")


def test_a_column_of_remarks_is_passed_over(read):
    spectra = read("Volume (%)\nSize [um],0 s,9 s,Remarks\n1,10,40,\n2,30,50,wet\n4,60,10,\n")
    assert spectra.counts[1].tolist() == pytest.approx([0.4, 0.5, 0.1])


def test_percentiles_against_time(read):
    spectra = read("t [min],D10 [um],D50 [um],D90 [um]\n0,100,300,600\n5,40,150,350\n")
    assert spectra.percentiles[1].tolist() == [40e3, 150e3, 350e3]
    assert spectra.percentile_sizes([0.5])[:, 0].tolist() == pytest.approx([3e5, 1.5e5], rel=0.02)


def test_one_file_a_sample_takes_its_time_from_its_name(tmp_path):
    paths = [tmp_path / "ground_2min.csv", tmp_path / "ground_0min.csv"]
    for path, shares in zip(paths, reversed(SHARES), strict=True):
        rows = (f"{d},{100 * share}" for d, share in zip((1, 2, 4, 8), shares, strict=True))
        path.write_text("\n".join(["Size [um],Volume (%)", *rows, ""]))
    spectra = read_spectra(paths)
    assert spectra.times.tolist() == [0, 120]
    torch.testing.assert_close(spectra.counts, spectra.counts.new_tensor(SHARES))


def test_a_molar_mass_adds_up_by_itself(read):
    spectra = read("Mass fraction\nM [kg/mol],0 s,9 s\n10,0.1,0.5\n20,0.3,0.3\n40,0.6,0.2\n")
    assert (spectra.kind, spectra.dimension) == ("molar mass", 1)
    assert spectra.volumes(spectra.diameters).tolist() == [1e4, 2e4, 4e4]


def test_samples_at_times_spaced_by_factors_are_not_disturbed():
    assert not disturbed_scans(read_spectra("example:mill")).any()
