"""Rows that are different experiments, with pool=False."""

import pickle
import warnings

import pytest
import torch

from coagfrag_torch import (
    InputError,
    Model,
    Noise,
    Notice,
    Observations,
    load_result,
    reconstruct,
    save_result,
    simulate,
)
from coagfrag_torch.data.gaps import bridged, widest_gap
from coagfrag_torch.data.spikes import spikes_in

NAMES = ("sine", "gaussian", "beta")


@pytest.fixture(scope="module")
def rows(reference):
    return Noise(0.02).apply(Observations.join([reference(name)[0] for name in NAMES]))


@pytest.fixture(scope="module")
def together(small, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return reconstruct(Model(), rows, small(), pool=False)


def test_each_row_gets_what_it_gets_alone(small, rows, together):
    alone = [reconstruct(Model(), rows.replicates([i]), small()).densities for i in range(3)]
    torch.testing.assert_close(together.densities, torch.cat(alone), rtol=0, atol=1e-4)
    assert together.pooled is None
    torch.testing.assert_close(together.row(2).initial_density, together.densities[2])


def test_there_is_no_common_estimate(together, tmp_path):
    save_result(together, tmp_path / "rows.npz")
    for result in (load_result(tmp_path / "rows.npz"), pickle.loads(pickle.dumps(together))):
        assert torch.equal(result.densities, together.densities)
        assert "3 unrelated experiments" in result.summary()
        for name in ("initial_density", "band", "moments"):
            with pytest.raises(InputError, match=r"result\.row\(i\)"):
                getattr(result, name)


def test_a_row_that_fails_has_its_own_status(small, rows, together):
    series = rows.series.repeat(3, 1, 1)[:7]
    series[3], series[4, :, 150:] = 0.0, torch.nan
    series[5] *= -1
    series[6, 0, 100:104], series[6, 1, 200] = torch.nan, 50.0
    with pytest.warns(Notice, match=r"2 row\(s\) \(3, 4, counting from 0\) have no f0"):
        result = reconstruct(Model(), Observations(rows.times, series), small(), pool=False)
    assert result.converged.tolist() == [True] * 3 + [False] * 3 + [True]
    assert result.statuses[3:5] == ["too_few_samples"] * 2
    assert result.densities[3:6].isnan().all()
    torch.testing.assert_close(result.densities[:3], together.densities, rtol=0, atol=1e-4)
    torch.testing.assert_close(result.densities[6], together.densities[0], rtol=0, atol=0.02)


@pytest.mark.slow
def test_a_dense_row_among_thin_ones_gets_the_step_for_dense_populations(small, rows):
    dense = simulate(Model(), "12 * v * (2 - v)**3", rows.times)
    result = reconstruct(Model(), Observations.join([rows, dense]), small(), pool=False)
    alone = reconstruct(Model(), dense, small())
    assert alone.solver.linearise and not result.solver.linearise
    torch.testing.assert_close(result.densities[3], alone.densities[0], rtol=0, atol=0.02)


@pytest.mark.slow
def test_refined_rows_have_their_own_estimates_and_bands(reference, rows):
    result = reconstruct(Model(), rows, pool=False)
    for index, name in enumerate(NAMES):
        one = result.row(index)
        assert reference(name)[1].errors(one.sizes, one.initial_density)["rel_l2"] < 0.03
        assert one.explains_data and (one.upper > one.lower).all()


@pytest.mark.slow
def test_the_command_line_takes_a_list_of_profiles(coagfrag):
    quick = ("solver=carleman", "solver.nodes=25", "basis.order=16", "solver.epsilon=1e-6")
    run = coagfrag(
        *quick, "profile=[sine,gaussian]", "pool=false", "noise.realizations=2", "noise.level=0.02"
    )
    assert run.code == 0 and "2 unrelated experiments" in run.out and not run.err
    assert run.column("realizations.csv", "row") == [0, 1, 0, 1]
    assert max(run.column("realizations.csv", "rel_l2")) < 0.15
    assert len(run.table("densities.csv")) == 4 * 25
    assert "needs pool=false" in coagfrag(*quick, "profile=[sine,gaussian]").err


def test_a_batch_is_screened_as_its_rows_are(rows):
    series = rows.series.repeat(2, 1, 1)
    series[0, 0, 70], series[4, 2, [30, 31, 200]], series[4, 2, 100:140] = 9.0, -7.0, torch.nan
    found = spikes_in(rows.times, series, 0 * rows.series[:1].expand_as(series))
    assert found.nonzero().tolist() == [[0, 0, 70], [4, 2, 30], [4, 2, 31], [4, 2, 200]]
    kept = series[4, 2].isfinite()
    alone = spikes_in(rows.times[kept], series[4, 2, kept], torch.zeros(260).double())
    assert torch.equal(alone, found[4, 2, kept])


def test_gaps_are_bridged_by_straight_lines():
    times, nan = torch.tensor([1.0, 2, 4, 5, 9]), torch.nan
    series = torch.tensor([[nan, 2, nan, 8, nan], [1, nan, nan, nan, 17]])
    assert bridged(times, series, hold_ends=True).tolist() == [[2, 2, 6, 8, 8], [1, 3, 7, 9, 17]]
    assert bridged(times, series)[0].isnan().tolist() == [True, False, False, False, True]
    assert widest_gap(times, series.isfinite()).tolist() == [4, 8]
