import math

import pytest
import torch

from coagfrag_torch import Model
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.grid import SizeGrid

KERNELS = {
    "sum": lambda v, w: v + w,
    "product": lambda v, w: 0.2 * (1 + v * w),
    "full rank": lambda v, w: abs(v - w) + 0.1,
    "zero": lambda v, w: 0 * v,
}
STRETCHED = SizeGrid.reaching(0.1, 20, 40.0, 1.2)


def random_densities(grid, *batch):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(*batch, len(grid), generator=generator, dtype=torch.float64)


def trapezoid(values, step):
    return step * (sum(values) - (values[0] + values[-1]) / 2)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_coagulation_equals_plain_loops(kernel):
    grid = SizeGrid(0.25, 24)
    density = random_densities(grid)
    density[0] = 0
    v, f, h = grid.sizes.tolist(), density.tolist(), grid.spacing
    expected = [
        trapezoid([kernel(v[i - j], v[j]) * f[i - j] * f[j] for j in range(i + 1)], h) / 2
        - f[i] * trapezoid([kernel(v[i], v[j]) * f[j] for j in range(len(v))], h)
        for i in range(len(v) - 1)
    ]
    found = Collision(Model(kernel, 0), grid)(density)
    assert found[:-1].tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("loss", ["conservative", "printed"])
def test_fragmentation_approaches_plain_loops_at_second_order(loss):
    kernel = KERNELS["product"]

    def density(v):
        return v * math.exp(-v * v)

    def expected(v, steps=2000):
        far, near = ([k * end / steps for k in range(steps + 1)] for end in (8, v))
        gain = 2 * trapezoid([kernel(v, w) * density(v + w) for w in far], 8 / steps)
        rates = [kernel(v - w, w if loss == "conservative" else v) for w in near]
        return gain - density(v) * trapezoid(rates, v / steps)

    errors = []
    for per_unit in (8, 16):
        grid = SizeGrid(1 / per_unit, 8 * per_unit)
        values = grid.sizes * torch.exp(-(grid.sizes**2))
        found = Collision(Model(0, kernel, loss=loss), grid)(values)
        errors.append(max(abs(found[v * per_unit] - expected(v)) for v in (1, 2, 3)))
    assert errors[1] < 1e-4
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_mass_is_conserved_to_rounding(kernel):
    density = random_densities(STRETCHED, 3) * (STRETCHED.sizes < 10)
    change = Collision(Model(kernel, kernel), STRETCHED)(density)
    mass = STRETCHED.sizes * STRETCHED.weights
    assert ((change @ mass).abs() <= 1e-12 * (change.abs() @ mass)).all()


def test_the_printed_loss_destroys_mass_at_the_known_rate():
    grid = SizeGrid(0.02, 300)
    density = torch.exp(-((grid.sizes - 2) ** 2) / 0.5)
    change = Collision(Model(0, "v + w", loss="printed"), grid)(density)
    lost = (grid.sizes**3 * density) @ grid.weights / 2
    assert float((change * grid.sizes) @ grid.weights) == pytest.approx(-float(lost), rel=1e-3)


def test_each_merger_removes_one_particle():
    density = random_densities(STRETCHED) * (STRETCHED.sizes < 10)
    change = Collision(Model(3, 0), STRETCHED)(density)
    torch.testing.assert_close(
        change @ STRETCHED.weights, -1.5 * (density @ STRETCHED.weights) ** 2
    )


def test_a_batch_equals_its_members():
    collision, batch = Collision(Model(), STRETCHED), random_densities(STRETCHED, 2, 3)
    torch.testing.assert_close(collision(batch)[1, 2], collision(batch[1, 2]))


def test_gradcheck():
    grid = SizeGrid.reaching(0.25, 8, 8.0, 1.4)
    density = random_densities(grid, 2).requires_grad_()
    assert torch.autograd.gradcheck(Collision(Model(), grid), density)


def test_all_its_tensors_move_with_the_module():
    collision = Collision(Model(), STRETCHED).to("meta")
    assert collision(random_densities(STRETCHED, 4).to("meta")).shape == (4, len(STRETCHED))
