"""Where all is linear and Gaussian, the evidence and the posterior are known in closed form."""

import math

import pytest
import torch

from coagfrag_torch import Refinement
from coagfrag_torch.inverse.inference.evidence import scores
from coagfrag_torch.inverse.series.laplace import find_modes
from coagfrag_torch.inverse.series.likelihood import (
    Likelihood,
    gaussian_estimate,
    without_f0,
)
from coagfrag_torch.inverse.series.priors.edges import EdgePrior
from coagfrag_torch.inverse.series.priors.family import PriorFamily
from coagfrag_torch.inverse.series.priors.peaks import PeakPrior
from coagfrag_torch.inverse.series.priors.smooth import SmoothPrior

GENERATOR = torch.Generator().manual_seed(0)
JACOBIAN, NUISANCES, FACTOR, CENTRE, DATA, SPREADS = (
    torch.randn(shape, generator=GENERATOR, dtype=torch.float64)
    for shape in ((6, 20), (3, 20), (4, 6), (1, 6), (1, 20), (1, 3))
)
SPREADS = SPREADS.abs()
ROWS = torch.cat([JACOBIAN, DATA - CENTRE @ JACOBIAN, NUISANCES])
GRAM = (ROWS @ ROWS.T)[None]
LOADINGS = torch.cat([FACTOR @ JACOBIAN, SPREADS.T * NUISANCES])
COVARIANCE = torch.eye(20) + LOADINGS.T @ LOADINGS


class Linear(PriorFamily):
    penalty = 0.0

    def forward(self, z):
        return z @ FACTOR

    def derivatives(self, z, pull):
        return FACTOR.expand(*z.shape[:-1], -1, -1), z.new_zeros(*z.shape, 4)


def test_the_evidence_is_the_density_of_the_data():
    exact = torch.distributions.MultivariateNormal(0 * DATA[0], COVARIANCE).log_prob(DATA[0])
    likelihood = Likelihood.of(GRAM, CENTRE, SPREADS)
    modes = find_modes(Linear(), likelihood.misfit, CENTRE.new_zeros(1, 1, 4), 12)
    found = -(modes.total_score + likelihood.volume + 20 * math.log(math.tau)) / 2
    assert float(found) == pytest.approx(float(exact), rel=1e-9)

    reduced = without_f0(GRAM, CENTRE, torch.cat([FACTOR, 0 * CENTRE])[None])
    without = torch.distributions.MultivariateNormal(
        0 * DATA[0], torch.eye(20) + LOADINGS[:4].T @ LOADINGS[:4]
    )
    gain = scores(reduced, torch.stack([SPREADS, 0 * SPREADS], dim=1)).diff()
    assert float(gain) == pytest.approx(2 * float(exact - without.log_prob(DATA[0])), rel=1e-9)


@pytest.mark.parametrize("actual", [1.0, 0.0, 3.0])
def test_the_covariance_is_that_of_the_estimates_error(actual):
    """The last nuisance has `actual` times the size allowed for; the first is a rate."""
    likelihood = Likelihood.of(GRAM, CENTRE, SPREADS)
    modes = find_modes(Linear(), likelihood.misfit, CENTRE.new_zeros(1, 1, 4), 12)
    gain = torch.linalg.solve(COVARIANCE, LOADINGS.T)
    estimate = gaussian_estimate(likelihood.misfit, torch.cat([FACTOR, 0 * CENTRE])[None])
    torch.testing.assert_close(estimate, (DATA @ gain)[:, :4] @ FACTOR)

    sizes = CENTRE.new_tensor([1, 1, 1, 1, 1, 1, actual])
    missed = sizes[:, None] * (LOADINGS @ gain - torch.eye(7))
    exact = missed.T @ missed + gain.T @ gain
    of_f0, of_rate = likelihood.covariances(
        *modes.scatter(estimate, modes.weights), 1, sizes[None, 4:]
    )
    torch.testing.assert_close(of_f0[0], FACTOR.T @ exact[:4, :4] @ FACTOR)
    torch.testing.assert_close(of_rate[0, 0, 0], exact[4, 4])


NODES = torch.linspace(0, 2, 65, dtype=torch.float64)
FAMILIES = {
    "smooth": lambda: SmoothPrior(NODES, Refinement()),
    "edges": lambda: EdgePrior(NODES, Refinement()),
    "peaks": lambda: PeakPrior.on_even(NODES),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_familys_derivatives_match_differences(name):
    family = FAMILIES[name]()
    z = family.start(torch.exp(-((NODES - 0.9) ** 2) / 0.2)[None])
    z = z + 0.05 * torch.randn(z.shape, generator=torch.Generator().manual_seed(1), dtype=z.dtype)
    nudge = 1e-6 * torch.randn(z.shape, generator=torch.Generator().manual_seed(2), dtype=z.dtype)
    found = (nudge[..., None, :] @ family.derivatives(z, 0 * family(z))[0])[..., 0, :]
    torch.testing.assert_close(
        found, (family(z + nudge) - family(z - nudge)) / 2, rtol=1e-3, atol=1e-10
    )
