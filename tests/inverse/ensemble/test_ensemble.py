import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from coagfrag_torch import InputError, Model, Noise, Observations, SolverError, evolve, reconstruct
from coagfrag_torch.inverse.carleman.stage import LINEARISED_FROM

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize(("name", "count"), [("carleman", 7), ("carleman", 150), ("refined", 5)])
def test_a_realization_does_not_depend_on_chunks_parts_or_their_number(
    small, gaussian, name, count
):
    def densities(count, **options):
        noise = Noise(0.05, 0.002, count, seed=3)
        return reconstruct(Model(), gaussian, small(name), noise=noise, **options).densities

    whole = densities(count)
    assert (whole[0] - whole[1]).abs().max() > 1e-3
    parts = torch.cat([densities(count, part=(i, 2), chunk=2 + i) for i in range(2)])
    torch.testing.assert_close(parts, whole, rtol=0, atol=1e-6)
    torch.testing.assert_close(densities(2), whole[:2], rtol=0, atol=1e-5)


@pytest.mark.parametrize("level", [0.05, 0.5])
def test_the_linearised_shortcut_reaches_the_fixed_points_of_plain_picard(small, gaussian, level):
    noise = Noise(level, realizations=LINEARISED_FROM)
    fast, plain = (
        reconstruct(Model(), gaussian, small(acceleration=x), noise=noise) for x in (True, False)
    )
    assert fast.each["iterations"].median() < plain.each["iterations"].median() / 3
    torch.testing.assert_close(fast.densities, plain.densities, rtol=0, atol=1e-5)


@pytest.mark.parametrize("count", [4, LINEARISED_FROM])
@pytest.mark.parametrize("bad", [0, 2])
def test_one_bad_realization_leaves_the_rest_alone(small, gaussian, count, bad):
    measured = Noise(0.05, realizations=count).apply(gaussian)
    expected = reconstruct(Model(), measured, small()).densities
    measured.series[bad] *= 1e4
    result = reconstruct(Model(), measured, small())
    assert result.status == "partly_converged"
    assert (~result.converged).nonzero().tolist() == [[bad]]
    torch.testing.assert_close(result.densities, expected[result.converged], rtol=0, atol=1e-4)
    assert result.density(0.25).max() < 1
    with pytest.raises(SolverError, match=f"in 1 of {count} realizations"):
        result.raise_for_status()


@pytest.mark.parametrize("bad", [0, 2])
def test_one_bad_realization_leaves_the_refined_rest_alone(small, gaussian, bad):
    measured = Noise(0.05, realizations=3).apply(gaussian)
    expected = reconstruct(Model(), measured, small("refined")).densities
    measured.series[bad] *= 1e6
    result = reconstruct(Model(), measured, small("refined"))
    assert (~result.converged).nonzero().tolist() == [[bad]]
    torch.testing.assert_close(result.densities, expected[result.converged], rtol=0, atol=0.02)


def test_replicates_with_their_own_times_are_one_batch(small, gaussian):
    halves = [Observations(gaussian.times[i::2], gaussian.series[..., i::2]) for i in (0, 1)]
    together = reconstruct(Model(), Observations.join(halves), small()).densities
    last = int(halves[1].horizon > halves[0].horizon)
    alone = reconstruct(Model(), halves[last], small()).densities
    assert len(together) == 2
    torch.testing.assert_close(together[last], alone[0], rtol=0, atol=1e-5)


def test_an_ensemble_that_cannot_fit_is_refused(gaussian):
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB .* lower noise.realizations"):
        reconstruct(Model(), gaussian, noise=Noise(0.05, realizations=10**11))


def test_an_absent_gpu_is_a_clear_error(gaussian):
    with pytest.raises(InputError, match="use device=cpu"):
        reconstruct(Model(), gaussian, device=f"cuda:{torch.cuda.device_count()}")


def test_nothing_strays_from_the_device_and_syncs_do_not_grow_with_the_batch():
    script = Path(__file__).with_name("pretend_device.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert max(case["gap"] for case in report.values()) < 1e-9
    assert 0 < report["linearised 512"]["syncs"] <= 1.5 * report["linearised 128"]["syncs"] < 128


@needs_cuda
@pytest.mark.parametrize(("name", "count"), [("paper", 2), ("carleman", 300), ("refined", 4)])
def test_cuda_agrees_with_the_cpu(gaussian, name, count):
    noise = Noise(0.05, realizations=count)
    on_cpu, on_cuda = (
        reconstruct(Model(), gaussian, name, noise=noise, device=x) for x in ("cpu", "cuda")
    )
    torch.testing.assert_close(on_cuda.densities, on_cpu.densities, rtol=0, atol=1e-4)


@needs_cuda
def test_the_forward_solver_on_cuda_agrees_with_the_cpu():
    on_cpu, on_cuda = (evolve(Model(), "v * (2 - v)", [0.5], device=x) for x in ("cpu", "cuda"))
    torch.testing.assert_close(on_cuda.series.cpu(), on_cpu.series)
