import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    Chamber,
    InputError,
    Mill,
    Model,
    Noise,
    Observations,
    SolverError,
    evolve,
    read_spectra,
    reconstruct,
)
from coagfrag_torch.inverse.batch import SHORTCUT_FROM
from coagfrag_torch.inverse.carleman.shortcut import Shortcut
from coagfrag_torch.inverse.series import shortcut
from coagfrag_torch.inverse.trajectory.draws import Draws
from coagfrag_torch.studies.accuracy import covered_share, median_error
from coagfrag_torch.studies.batches import batches
from coagfrag_torch.studies.findings import Options

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [("carleman", 7), ("carleman", 150), pytest.param("refined", 5, marks=pytest.mark.slow)],
)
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
    noise = Noise(level, realizations=SHORTCUT_FROM)
    fast, plain = (
        reconstruct(Model(), gaussian, small(acceleration=x), noise=noise) for x in (True, False)
    )
    assert fast.each["iterations"].median() < plain.each["iterations"].median() / 3
    torch.testing.assert_close(fast.densities, plain.densities, rtol=0, atol=1e-5)


def test_the_audit_catches_a_wrong_shortcut_and_skipped_checks_are_nan(
    small, gaussian, monkeypatch
):
    noise = Noise(0.05, realizations=SHORTCUT_FROM)
    sound = reconstruct(Model(), gaussian, small(), noise=noise)
    assert sound.each["gradient"].isnan().sum() == SHORTCUT_FROM - 1
    right = Shortcut.linear_part
    monkeypatch.setattr(Shortcut, "linear_part", lambda self, data: 1.01 * right(self, data) + 1e-4)
    audited = reconstruct(Model(), gaussian, small(), noise=noise)
    assert audited.each["gradient"].max() < 1e-6
    torch.testing.assert_close(audited.densities, sound.densities, rtol=0, atol=1e-5)


def test_which_draws_are_audited_does_not_depend_on_the_batches(small, gaussian):
    noise = Noise(0.05, realizations=300)
    for chunk in (16, 300):
        result = reconstruct(Model(), gaussian, small(), noise=noise, chunk=chunk)
        assert result.each["gradient"].isfinite().nonzero()[:, 0].tolist() == [0, 256]


def test_statistics_of_an_ensemble_are_those_of_numpy(small, gaussian, gaussian_truth):
    result = reconstruct(Model(), gaussian, small(), noise=Noise(0.05, realizations=37), chunk=10)
    densities = result.densities.numpy()
    np.testing.assert_allclose(
        result.band, np.quantile(densities, [0.05, 0.95], axis=0), atol=1e-14
    )
    np.testing.assert_allclose(result.ensemble.spread, densities.std(0, ddof=1), atol=1e-14)
    gaps = (
        np.interp(gaussian_truth.sizes, result.sizes, densities[20]) - gaussian_truth.values.numpy()
    )
    errors = result.ensemble.errors(gaussian_truth)
    assert errors["rel_l2"][20] == pytest.approx(
        np.linalg.norm(gaps) / gaussian_truth.values.norm()
    )
    assert errors["rel_linf"][20] == pytest.approx(abs(gaps).max() / gaussian_truth.values.max())


@pytest.mark.slow
def test_draws_of_spectra_that_overshoot_are_fitted_together(monkeypatch):
    samples, noise, seen = read_spectra("example:mill"), Noise(0.05, realizations=64), []
    real = Draws.with_own_jacobians

    def compared(draws, measured):
        x, values, settled = real(draws, measured)
        estimator, posterior = draws.estimator, draws.posterior
        for row, its_x, its_values in zip(measured, x, values, strict=True):
            # What one more step with the true Jacobian would gain, in chi-square.
            run = draws.point.dynamics.run(its_x[None])
            jacobian = estimator.jacobian(replace(draws.point, run=run))
            white = jacobian * posterior.spreads[:, None] * draws.whitening
            gradient = white @ ((its_values - row) * draws.whitening)[0] + its_x / posterior.spreads
            seen.append(
                gradient @ torch.linalg.solve(white @ white.T + torch.eye(len(white)), gradient)
            )
        return x, values, settled

    monkeypatch.setattr(Draws, "with_own_jacobians", compared)
    result = reconstruct(Mill(), samples, noise=noise, device="cpu")
    assert result.each["shared"][1:].all()
    assert len(seen) > 1 and max(seen) < 3


@pytest.mark.slow
def test_a_large_refined_batch_is_as_accurate_and_is_audited(
    small, gaussian, gaussian_truth, monkeypatch
):
    def solve(count, **options):
        return reconstruct(
            Model(), gaussian, small("refined"), noise=Noise(0.05, 0, count), **options
        )

    fast, plain = solve(SHORTCUT_FROM, part=(0, 4)), solve(SHORTCUT_FROM // 4)
    assert fast.each["iterations"].median() < plain.each["iterations"].median()
    assert median_error(fast, gaussian_truth) < 1.15 * median_error(plain, gaussian_truth)
    assert covered_share(fast, gaussian_truth) == pytest.approx(
        covered_share(plain, gaussian_truth), abs=0.05
    )
    right = shortcut._Tangent.forward
    monkeypatch.setattr(
        shortcut._Tangent, "forward", lambda self, heights, z: right(self, 1.02 * heights, z)
    )
    torch.testing.assert_close(
        solve(SHORTCUT_FROM, part=(0, 32)).densities, plain.densities[:4], rtol=0, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "bad"), [(4, 0), (SHORTCUT_FROM, 2)])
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


@pytest.mark.slow
def test_one_bad_realization_leaves_the_refined_rest_alone(small, gaussian, bad=0):
    measured = Noise(0.05, realizations=3).apply(gaussian)
    expected = reconstruct(Model(), measured, small("refined")).densities
    measured.series[bad] *= 1e6
    result = reconstruct(Model(), measured, small("refined"))
    sound = result.converged & result.each["explains"]
    assert (~sound).nonzero().tolist() == [[bad]]
    torch.testing.assert_close(result.each["density"][sound], expected[sound], rtol=0, atol=0.02)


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


def on_the_pretend_device(part):
    script = Path(__file__).with_name("pretend_device.py")
    done = subprocess.run([sys.executable, script, part], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout).values()


@pytest.mark.slow
def test_the_traffic_of_each_kind_of_batch_does_not_grow_with_it():
    sized, others = on_the_pretend_device("batches")
    for name, (few, many) in sized.items():
        assert max(few["gap"], many["gap"]) < 1e-6, name
        assert many["transfers"] <= 1.2 * few["transfers"], name
        assert many["waits"] <= 1.2 * few["waits"], name
    assert sized["noise"][1]["gap"] == 0
    assert sized["draws"][1]["uploaded"] <= sized["draws"][0]["uploaded"] + 100
    assert max(case["gap"] for case in others.values()) < 1e-4


@pytest.mark.slow
def test_nothing_strays_from_the_device_and_syncs_do_not_grow_with_the_batch():
    report, fits = on_the_pretend_device("stages")
    for name, most in {"chamber": 40, "mill": 20, "series": 80}.items():
        assert 0 < fits[name]["transfers"] <= most and 0 < fits[name]["waits"] <= 50, name
    assert max(case["gap"] for case in report.values()) < 1e-6
    assert 0 < report["shortcut 512"]["syncs"] <= 1.5 * report["shortcut 128"]["syncs"] < 200
    # The same card takes fewer realizations at once of a kernel that needs more memory.
    assert 1 < report["high rank"]["batch"] < report["low rank"]["batch"] / 1.5
    assert report["high rank"]["overflows"] == 0 < report["a card that fills up"]["overflows"]


@needs_cuda
@pytest.mark.parametrize(("name", "count"), [("paper", 2), ("carleman", 300), ("refined", 4)])
def test_cuda_agrees_with_the_cpu(gaussian, name, count):
    noise = Noise(0.05, realizations=count)
    on_cpu, on_cuda = (
        reconstruct(Model(), gaussian, name, noise=noise, device=x) for x in ("cpu", "cuda")
    )
    torch.testing.assert_close(on_cuda.densities, on_cpu.densities, rtol=0, atol=1e-4)


@needs_cuda
@pytest.mark.parametrize(("process", "name"), [(Chamber(), "chamber"), (Mill(), "mill")])
def test_a_course_on_cuda_agrees_with_the_cpu(process, name):
    data, noise = read_spectra(f"example:{name}"), Noise(0.05, realizations=8)
    on_cpu, on_cuda = (reconstruct(process, data, noise=noise, device=x) for x in ("cpu", "cuda"))
    gaps = (on_cuda.densities - on_cpu.densities) * on_cpu.sizes
    assert gaps.norm() < 0.01 * (on_cpu.densities * on_cpu.sizes).norm()


@needs_cuda
def test_the_forward_solver_on_cuda_agrees_with_the_cpu():
    on_cpu, on_cuda = (evolve(Model(), "v * (2 - v)", [0.5], device=x) for x in ("cpu", "cuda"))
    torch.testing.assert_close(on_cuda.series.cpu(), on_cpu.series)


@needs_cuda
def test_cuda_draws_the_noise_of_the_cpu(gaussian):
    noise = Noise(0.05, seed=7)
    on_cuda = noise.added_to(gaussian.series.cuda(), 5, 300).cpu()
    assert torch.equal(on_cuda, noise.draw(gaussian, 5, 300))


@needs_cuda
def test_each_kind_of_batch_on_cuda_agrees_with_the_cpu():
    checks = batches(Options(quick=True, device="cuda")).checks
    assert checks and [check.name for check in checks if not check.passed] == []
