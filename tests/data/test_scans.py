from dataclasses import replace

import pytest
import torch

from coagfrag_torch import Noise, Observations, Spectra
from coagfrag_torch.data.averaging import MOST_TIMES, Averaging
from coagfrag_torch.data.disturbances import disturbed_scans, empty_scans
from coagfrag_torch.data.replicates import Agreement
from coagfrag_torch.data.spikes import screen_spikes


def decay(scans, lifetimes, seed=0):
    times, diameters = torch.linspace(0, 1, scans).double(), torch.logspace(1, 3, 64).double()
    rates = lifetimes * (1 + 50 / diameters)
    mean = 300 * torch.exp(-((diameters / 100).log() ** 2) - rates * times[:, None])
    return Spectra(
        3600 * times, diameters, torch.poisson(mean, torch.Generator().manual_seed(seed))
    )


@pytest.mark.parametrize(("scans", "lifetimes"), [(14, 4), (49, 2), (300, 3), (100, 12)])
def test_a_plain_decay_has_no_disturbed_scan(scans, lifetimes):
    assert not any(disturbed_scans(decay(scans, lifetimes, seed)).any() for seed in range(5))


def test_a_burst_a_dropout_and_a_bad_first_scan_are_found():
    spectra = decay(200, 2)
    spectra.values[0] *= 2
    spectra.values[60:66, :20] += 100
    spectra.values[120] *= 0.3
    assert disturbed_scans(spectra).nonzero()[:, 0].tolist() == [0, *range(60, 66), 120]


def test_averaging_keeps_the_counts_and_bounds_the_size():
    observations = decay(1000, 2).observations()
    averaged = Averaging.of(observations, 0.7).applied(observations)
    assert averaged.series.shape[1] == 22 and averaged.series.shape[2] <= MOST_TIMES
    assert float((averaged.series * averaged.repeats).sum()) == pytest.approx(
        float(observations.series.sum())
    )
    assert float(averaged.times @ averaged.repeats[0]) == pytest.approx(
        float(observations.times.sum())
    )


@pytest.mark.parametrize("count", [2, 3, 8, 100])
@pytest.mark.parametrize("noise", [Noise(0.3), Noise(0.01), Noise(0, 0.03)], ids=str)
def test_good_replicates_agree(gaussian, count, noise):
    assert Agreement.of(replace(noise, realizations=count).apply(gaussian)).agree.all()


@pytest.mark.parametrize("factor", [3, 0.8])
@pytest.mark.parametrize("bad", range(3))
def test_a_replicate_with_another_gain_is_found_in_any_place(gaussian, bad, factor):
    replicates = Noise(0.05, realizations=3).apply(gaussian)
    replicates.series[bad] *= factor
    agreement = Agreement.of(replicates)
    assert (~agreement.agree).nonzero().tolist() == [[bad]]
    torch.testing.assert_close(
        agreement.pooled(replicates).series[0], replicates.series[agreement.agree].mean(0)
    )


def test_a_large_stated_error_is_no_spike(gaussian):
    series, stated = Noise(0.05).draw(gaussian, 0, 1), 0.03 * gaussian.series.abs()
    series[0, 1, 100] *= 3
    stated[0, 1, 100] *= 40
    assert screen_spikes(Observations(gaussian.times, series), drop=True).series.isnan().sum() == 1
    assert (
        screen_spikes(Observations(gaussian.times, series, stated), drop=True)
        .series.isfinite()
        .all()
    )


def test_a_long_record_is_screened_in_blocks_without_a_seam():
    spectra = decay(9000, 2).bins(torch.arange(64) % 8 == 4)
    spectra.values[[3999, 4001, 8500]] *= 10
    spectra.values[6000:6003] = 0
    assert disturbed_scans(spectra).nonzero()[:, 0].tolist() == [3999, 4001, 6000, 6001, 6002, 8500]
    assert empty_scans(spectra).nonzero()[:, 0].tolist() == [6000, 6001, 6002]
