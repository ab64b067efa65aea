import numpy as np
import pytest
import torch
from scipy import integrate, special

from coagfrag_torch import Model
from coagfrag_torch.inverse.carleman.basis import Basis, ProjectedCollision
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.grid import SizeGrid

RATES = {"legendre_exponential": 1.0, "legendre": 0.0}


def psi(n, t, rate):
    return np.exp(rate * t) * np.sqrt((2 * n + 1) / 0.5) * special.eval_legendre(n, 4 * t - 1)


def integral(function):
    return integrate.fixed_quad(function, 0, 0.5, n=60)[0]


@pytest.mark.parametrize(("name", "rate"), RATES.items())
def test_values_and_stiffness_match_their_definitions(name, rate):
    basis, times = Basis(name, 7), torch.linspace(0, 0.5, 9, dtype=torch.float64)
    expected = psi(np.arange(8), times.numpy()[:, None], rate)
    np.testing.assert_allclose(basis.values(times), expected, atol=1e-12)
    for m, n in np.ndindex(8, 8):

        def integrand(t, m=m, n=n):
            slope = (psi(n, t + 1e-6, rate) - psi(n, t - 1e-6, rate)) / 2e-6
            return np.exp(-2 * rate * t) * slope * psi(m, t, rate)

        assert float(basis.stiffness[m, n]) == pytest.approx(integral(integrand), abs=1e-6)


@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("seed", range(3))
def test_modes_come_back_from_irregular_and_repeated_times(name, seed):
    generator, basis = torch.Generator().manual_seed(seed), Basis(name, 12)
    times = torch.rand(90, generator=generator, dtype=torch.float64) / 2
    times = torch.cat([times, times[:9]]).sort().values
    modes = torch.randn(13, generator=generator, dtype=torch.float64)
    torch.testing.assert_close(basis.fit(times)[0] @ basis.values(times) @ modes, modes)


def projected(order):
    grid = SizeGrid(0.25, 12)
    collision = Collision(Model("1 + v*w", "sqrt(v + w)"), grid)
    generator = torch.Generator().manual_seed(0)
    modes = torch.randn(2, order + 1, len(grid), generator=generator, dtype=torch.float64)
    return collision, ProjectedCollision(collision, Basis("legendre_exponential", order)), modes


def test_projected_collision_matches_a_loop_over_times_and_modes():
    collision, module, modes = projected(5)
    expected = torch.zeros_like(modes)
    for x, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
        t = (x + 1) / 4
        for row, own in enumerate(modes):
            rate = collision(sum(own[n] * psi(n, t, 1.0) for n in range(6)))
            for m in range(6):
                expected[row, m] += weight / 4 * np.exp(-2 * t) * psi(m, t, 1.0) * rate
    torch.testing.assert_close(module(modes), expected, rtol=1e-9, atol=1e-9)


def test_projected_collision_has_right_gradients():
    _, module, modes = projected(2)
    assert torch.autograd.gradcheck(module, modes.requires_grad_())
