import pytest
import torch

from coagfrag_torch import Model, Noise, SolverError, reconstruct
from coagfrag_torch.inverse.carleman import least_squares
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.functional import CarlemanFunctional
from coagfrag_torch.inverse.carleman.minimizers import (
    BandedMinimizer,
    Minimizer,
    ReusedMinimizer,
    checked_lstsq,
)

MODEL, BASIS = Model(drift="1 - v", diffusion=0.7), Basis("legendre_exponential", 6)


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


@pytest.mark.parametrize("kind", [Minimizer, ReusedMinimizer, BandedMinimizer])
@pytest.mark.parametrize("boundary", ["constraint", "penalty"])
@pytest.mark.parametrize("channels", [[0, 1, 2], [0, 2]])
def test_each_minimizer_matches_an_svd_solve_and_zeroes_the_gradient(
    small, kind, boundary, channels
):
    solver = small(boundary=boundary, v0=-1.0)
    system = least_squares.StackedSystem(MODEL, solver, BASIS, channels)
    source, data = random(3, 7, solver.nodes - 2), random(3, 7, len(channels))
    found = kind(system, BASIS)(source, data)
    solution = torch.linalg.lstsq(system.block(), system.right_side(source, data), driver="gelsd")
    torch.testing.assert_close(found, system.modes(solution.solution, data))
    functional = CarlemanFunctional(MODEL, solver, BASIS, channels)
    assert functional.relative_gradient(found, source, data).max() < 1e-7
    assert functional.relative_gradient(1.001 * found, source, data).min() > 1e-4


@pytest.mark.parametrize(("minimizer", "a_step"), [("reused", 0), ("each_step", 1)])
def test_lstsq_is_called_once_or_once_a_step(monkeypatch, small, gaussian, minimizer, a_step):
    shapes, real = [], torch.linalg.lstsq

    def counted(matrix, columns, driver):
        shapes.append(matrix.shape)
        return real(matrix, columns, driver=driver)

    monkeypatch.setattr(torch.linalg, "lstsq", counted)
    solver = small("paper", minimizer=minimizer, bound=None, max_iterations=7)
    reconstruct(Model(), gaussian, solver)
    assert len(shapes) == (7 if a_step else 1)
    assert all(rows > columns for rows, columns in shapes)


def test_whole_runs_agree_whatever_the_minimizer(small, gaussian):
    noise = Noise(0.05, realizations=2)
    first, *others = (
        reconstruct(Model(), gaussian, small(minimizer=name), noise=noise).densities
        for name in ("reused", "each_step", "banded", "reused_banded")
    )
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=1e-7)


@pytest.mark.parametrize("boundary", ["constraint", "penalty"])
@pytest.mark.parametrize("fault", ["weight", "cross_mode", "source_weight", "data_same"])
def test_a_wrong_weight_or_sign_in_the_stacked_system_is_caught(
    monkeypatch, small, gaussian, boundary, fault
):
    solver = small(boundary=boundary, check_every_step=True)
    assert reconstruct(Model(), gaussian, solver).status == "converged"
    weight, build = least_squares.carleman_weight, least_squares.StackedSystem.__init__

    def with_wrong_sign(self, *arguments):
        build(self, *arguments)
        getattr(self, fault).neg_()

    if fault == "weight":
        monkeypatch.setattr(least_squares, "carleman_weight", lambda *x: 1 / weight(*x))
    else:
        monkeypatch.setattr(least_squares.StackedSystem, "__init__", with_wrong_sign)
    result = reconstruct(Model(), gaussian, solver)
    assert result.status == "gradient_check_failed"
    assert result.each["iterations"].max() <= 2  # the first step has no source


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_a_lost_rank_is_noticed(scale):
    matrix = random(30, 8)
    torch.testing.assert_close(checked_lstsq(matrix, matrix), torch.eye(8, dtype=torch.float64))
    matrix[:, 5] = scale * (matrix[:, 0] + matrix[:, 1])
    with pytest.raises(SolverError, match="rank deficient"):
        checked_lstsq(matrix, random(30, 1))
