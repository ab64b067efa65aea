import warnings

import pytest
import torch

from coagfrag_torch import InputError, Noise, Notice, Observations
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.simulation import PROFILES

NAN = float("nan")


def test_times_are_sorted_with_their_samples():
    observations = Observations.of([3, 1, 2], phi_L=[30, 10, 20])
    assert observations.series[0, 0].tolist() == [10, 20, 30]
    assert observations.series[0, 1:].isnan().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1, 1], [1, 2]), "count them from t = 0"),
        (([1, NAN], [1, 2]), "finite numbers"),
        (([1, 2], [1, 2, 3]), "phi_L and t differ in length"),
        (([1, 2], [1, float("inf")]), "infinite"),
        (([1, 2], ["a", "b"]), "real numbers"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Observations.of(*arguments)


def test_replicates_keep_every_sample_on_the_union_of_their_times():
    joined = Observations.join(
        [Observations.of([1, 2, 2], [10, 20, 21]), Observations.of([2, 3], [22, 30])]
    )
    assert joined.times.tolist() == [1, 2, 2, 3]
    assert joined.series[:, 0].nan_to_num(0).tolist() == [[10, 20, 21, 0], [0, 22, 0, 30]]


def test_a_realization_depends_on_seed_and_number_alone(gaussian):
    noise = Noise(0.05, 0.01, realizations=50, seed=3)
    whole = noise.draw(gaussian, 0, 50)
    assert torch.equal(Noise(0.05, 0.01, seed=3).draw(gaussian, 17, 20), whole[17:20])
    assert not torch.equal(Noise(0.05, 0.01, seed=4).draw(gaussian, 0, 1), whole[:1])


def test_the_noise_laws(gaussian):
    relative = Noise(0.1).draw(gaussian, 0, 200) / gaussian.series - 1
    assert relative.abs().max() <= 0.1
    assert float(relative.std()) == pytest.approx(0.1 / 3**0.5, rel=0.01)
    additive = (Noise(additive=0.02).draw(gaussian, 0, 200) - gaussian.series) / gaussian.peaks
    assert float(additive.std()) == pytest.approx(0.02, rel=0.01)
    assert float((additive.abs() > 0.04).double().mean()) == pytest.approx(0.0455, rel=0.05)


@pytest.mark.parametrize("drop", [True, False])
def test_a_spike_is_flagged(gaussian, drop):
    series = Noise(0.05).draw(gaussian, 0, 1)
    series[0, 2, 149] *= 4
    with pytest.warns(Notice, match=r"psi_L has 1 spike\(s\), at t = 0\.25\."):
        screened = screen_spikes(Observations(gaussian.times, series), drop=drop)
    assert screened.series.isnan().nonzero().tolist() == [[0, 2, 149]] * drop


@pytest.mark.parametrize("name", PROFILES)
@pytest.mark.parametrize("noise", [Noise(), Noise(0.1, 0, 20), Noise(0, 0.02, 20)])
def test_plain_noise_has_no_spikes(reference, name, noise):
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        assert screen_spikes(noise.apply(reference(name)[0]), drop=True).series.isfinite().all()
