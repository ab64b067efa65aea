"""Problems that are small enough for dense NumPy, and for differences in every unknown."""

from dataclasses import dataclass, replace

import pytest
import torch

from coagfrag_torch import Noise, Process, Refinement, Spectra
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.preparation import prepared_scans
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.trajectory.estimator import Estimator
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.processes.rates import Rate


@dataclass(frozen=True)
class PureLoss(Process):
    """Its rates are linear in their z, so their priors add no curvature."""

    def physics(self, summary):
        rates = [
            Rate("level", 1e-3, 5e-4, linear=True),
            Rate("slope", 0.0, 2e-4, linear=True),
        ]
        return replace(
            self.stated(rates, sink="level + slope * tanh(log(d / 100))"), has_edges=False
        )


def decaying_scans(seed=0, scans=5):
    generator = torch.Generator().manual_seed(seed)
    times = torch.linspace(0, 1000, scans, dtype=torch.float64)
    sizes = torch.logspace(1.6, 2.4, 9, dtype=torch.float64)
    logs = (sizes / 100).log()
    values = 1e4 * torch.exp(-2 * logs**2 - (1.2e-3 - 2e-4 * logs) * times[:, None])
    noise = torch.randn(values.shape, generator=generator, dtype=torch.float64)
    return Spectra(times, sizes, values * (1 + 0.03 * noise))


def estimator_for(process, spectra):
    observations = prepared_scans(process, spectra, drop=False).observations
    problem = ScaledProblem.of(process, observations, Noise())
    parts = problem.physics, problem.observations, problem.summary, problem.space
    setting = Setting.of(process, *parts, problem.unknown_rates((), {}), Refinement())
    samples = Samples(problem.observations)
    data = samples.data(problem.first, problem.deviations(torch.tensor([0])))
    return Estimator(setting, samples, data)


@pytest.fixture(scope="session")
def build():
    return estimator_for


@pytest.fixture(scope="session")
def scans():
    return decaying_scans


@pytest.fixture(scope="session")
def pure_loss():
    return PureLoss()


@pytest.fixture(scope="session")
def fitted():
    """The estimator of a pure loss, and its estimate."""
    estimator = estimator_for(PureLoss(), decaying_scans())
    with torch.no_grad():
        return estimator, estimator.fit()
