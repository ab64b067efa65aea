import numpy as np
import pytest
import torch

from coagfrag_torch import InputError, Model
from coagfrag_torch.model.stencils import stencil_matrix

SIZES = torch.linspace(0, 3, 7, dtype=torch.float64)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coagulation": "v + 2*w"}, "kernel.coagulation is not symmetric"),
        ({"fragmentation": "v * w - 1"}, "kernel.fragmentation is negative"),
        ({"coagulation": "1 / abs(v - w)"}, "kernel.coagulation is not finite"),
        ({"fragmentation": float("nan")}, "kernel.fragmentation is not finite"),
        ({"coagulation": None}, "kernel.coagulation is None; give a number"),
        ({"coagulation": lambda v, w: max(v, w)}, "elementwise"),
        ({"drift": "v + w"}, "model.drift.*unknown name 'w'"),
        ({"length": 0}, "model.length is 0"),
        ({"diffusion": -1}, "model.diffusion is -1"),
        ({"loss": "none"}, "conservative, printed"),
        ({"parameters": {"v": 1}}, "parameter v"),
    ],
)
def test_a_bad_model_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        Model(**settings)


@pytest.mark.parametrize(
    "kernel", ["c * sqrt(v*w)", lambda v, w: 2 * (v * w).sqrt(), lambda v, w: np.sqrt(4 * v * w)]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_formulas_and_callables_are_interchangeable(kernel):
    table = Model(kernel, parameters={"c": 2}).coagulation_kernel.table(SIZES)
    torch.testing.assert_close(table, 2 * torch.outer(SIZES, SIZES).sqrt())


def test_a_kernel_may_be_singular_at_zero_size():
    table = Model("1/v + 1/w").coagulation_kernel.table(SIZES)
    assert table.isfinite().all()
    assert table[1, 2] == 3


@pytest.mark.parametrize("derivative", [0, 1])
def test_stencils_are_exact_for_polynomials(derivative):
    nodes, points = SIZES**2, torch.linspace(0, 9, 23, dtype=torch.float64)
    expected = 3 * points**2 - 1 if derivative else points**3 - points
    found = stencil_matrix(nodes, points, 4, derivative) @ (nodes**3 - nodes)
    torch.testing.assert_close(found, expected)
