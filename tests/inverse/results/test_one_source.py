"""A class for each kind of result, and one interval for each question."""

import pytest
import torch

from coagfrag_torch import (
    AerosolResult,
    Chamber,
    InputError,
    Result,
    SeriesResult,
    SpectraResult,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
)


@pytest.fixture(scope="module")
def late():
    return reconstruct(Chamber(), read_spectra("example:chamber").select(times=(1800, 7200)))


def test_each_kind_has_its_class_also_after_storage(refined, late, tmp_path):
    for result, kind in ((refined, SeriesResult), (late, AerosolResult)):
        save_result(result, path := tmp_path / f"{kind.__name__}.npz")
        assert type(result) is type(load_result(path)) is kind and isinstance(result, Result)
    assert isinstance(late, SpectraResult)
    assert not hasattr(refined, "statistics") and "statistics" not in dir(refined)


def test_moments_and_statistics_give_one_interval(late):
    statistics = late.statistics(0, "all")
    assert late.moments["number"] == pytest.approx(statistics["number"], rel=1e-3)
    assert late.moments["mass"].times(1e-9) == pytest.approx(statistics["volume"], rel=1e-3)


def test_an_answer_does_not_depend_on_the_other_times_asked(late):
    alone = [late.to_xarray([t]) for t in (-300, 3000)]
    together = late.to_xarray([3000, -900, 40000, -300])
    for dataset in alone:
        same = together.sel(time=dataset.time)
        for name in ("spectrum", "upper", "number"):
            torch.testing.assert_close(
                torch.tensor(same[name].values),
                torch.tensor(dataset[name].values),
                rtol=1e-6,
                atol=1e-6,
            )


def test_a_time_before_the_origin_is_an_explicit_refit(late):
    assert late.refit_from(-300).statistics(-300) == late.statistics(-300)
    with pytest.raises(InputError, match="before the origin"):
        late.refit_from(300)
