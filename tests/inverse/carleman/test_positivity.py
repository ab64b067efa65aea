import pytest
import torch
from scipy.optimize import nnls

from coagfrag_torch import Model, Noise
from coagfrag_torch.inverse.carleman.positivity import NonnegativeProjection, nonnegative_force
from coagfrag_torch.studies.findings import carleman_stage


@pytest.mark.parametrize("name", ["gaussian", "block"])
def test_the_projection_agrees_with_nnls(reference, name):
    stage = carleman_stage(
        Model(), reference(name)[0], Noise(0.05), "cpu", epsilon=2e-6, minimizer="banded"
    )
    minimizer = stage.step.minimizer
    density = minimizer.at_start @ stage.first.state[0, :, : stage.step.nodes]
    compliance = minimizer.compliance / minimizer.compliance.diagonal().mean()
    # The ends are fixed by constraints, where the compliance is singular.
    root = torch.linalg.cholesky(torch.linalg.inv(compliance + 1e-6 * torch.eye(len(density)))).T
    exact = torch.from_numpy(nnls(root, root @ density, maxiter=10**4)[0])
    clipped = (density.clamp(min=0) - exact).norm()
    usual, patient = (NonnegativeProjection(compliance, n)(density[None])[0] for n in (40, 20000))
    assert (usual - exact).norm() < 0.75 * clipped
    assert (patient - exact).norm() < 0.1 * clipped

    inner = compliance[2:-2, 2:-2]
    force = nonnegative_force(inner, density[2:-2])
    pushed = density[2:-2] + inner @ force
    assert force.min() >= 0 and pushed.min() > -1e-4 and (force * pushed).abs().max() < 1e-3
    assert (pushed - exact[2:-2]).norm() < 0.15 * clipped
