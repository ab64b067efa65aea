"""A process and an instrument that the package knows nothing of."""

from dataclasses import dataclass, replace

import pytest
import torch

from coagfrag_torch import InputError, Model, Noise, Process, reconstruct, simulate_spectra
from coagfrag_torch.data.instruments import Sizer
from coagfrag_torch.processes.process import NO_TERMS, Physics
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Operator, Term


@dataclass(frozen=True)
class Cyclone(Process):
    """Particles are lost at the rate capture (d / 100 nm)^2."""

    capture: float | None = None

    def physics(self, summary):
        return Physics(
            rates=(Rate("capture", self.capture or summary.decay_rate, 2.0, unit="1/s"),),
            given={} if self.capture is None else {"capture": self.capture},
            terms=(Term(lambda x, mesh: Operator(x["capture"] * (mesh.diameters / 100) ** 2)),),
        )

    def fitted_model(self, summary, values):
        return replace(NO_TERMS, length=1e10, sink="capture * (d / 100)**2", parameters=values)


class Saturating(Sizer):
    def respond(self, readings, present):
        return readings / (1 + readings / 2000)


@pytest.fixture(scope="module")
def scans():
    true = Model(0, 0, 0, 0, 1e10, sink="3e-4 * (d / 100)**2")
    times, sizes = torch.linspace(600, 4200, 7), torch.logspace(1.3, 2.7, 24)
    return simulate_spectra(true, "1e4 * lognormal(v, sphere(100), 1.5**3)", times, sizes)


def test_a_new_process_is_fitted(scans):
    result = reconstruct(Cyclone(), scans, noise=Noise(0.03))
    assert result.parameters["capture"].value == pytest.approx(3e-4, rel=0.03)
    assert result.statistics()["number"].value == pytest.approx(1e4, rel=0.03)


@pytest.mark.slow
def test_the_command_knows_it_once_it_is_imported(coagfrag):
    files = ("data=file", "data.path=example:chamber", "data.times=[0,1800]")
    run = coagfrag("model=mill", "model.name=cyclone", "+model.options.capture=1e-4", *files)
    assert run.metrics["parameters"] == {} and (run.folder / "report.html").exists()


def test_a_new_instrument_has_its_own_response(scans):
    true = scans.observations()
    sensors = tuple(replace(sensor, apparatus="saturating") for sensor in true.sensors)
    read = replace(true, series=true.series / (1 + true.series / 2000), sensors=sensors)
    assert read.series.max() < 0.75 * true.series.max()
    result = reconstruct(Cyclone(), read, noise=Noise(0.01))
    assert result.moments["number"].value == pytest.approx(1e4, rel=0.03)


OWN = """
from dataclasses import dataclass
from coagfrag_torch import Process
from coagfrag_torch.processes.rates import Rate

@dataclass(frozen=True)
class Grower(Process):
    growth: float | None = None

    def physics(self, summary):
        rates = [Rate("growth", self.growth or 1.0, 2.0), Rate("loss", summary.decay_rate, 2.0)]
        return self.stated(rates, growth="growth * d**2 / 3600", sink="loss")
"""


@pytest.mark.slow
def test_a_process_in_a_file_runs_from_the_command_line_with_any_names(coagfrag, tmp_path):
    (tmp_path / "mine.py").write_text(OWN)
    files = ("data=file", "data.path=example:chamber", "data.times=[0,1800]")
    run = coagfrag("model=own", "model.name=mine.py:Grower", *files)
    assert list(run.metrics["parameters"]) == ["growth", "loss"], run.err


def test_a_fitted_model_that_is_not_the_fitted_equation_is_refused(scans):
    class Careless(Cyclone):
        def fitted_model(self, summary, values):
            return replace(NO_TERMS, length=1e10, sink="50 * capture", parameters=values)

    with pytest.raises(InputError, match="fitted_model"):
        reconstruct(Careless(), scans)


def test_a_fitted_rate_inside_a_speed_is_one_for_each_member_of_a_batch():
    class Growing(Process):
        def physics(self, summary):
            moving = Term(lambda x, mesh: mesh.moving(x["speed"] * mesh.diameters**2))
            return Physics(rates=(Rate("speed", 5e-3, 2.0),), given={}, terms=(moving,))

        def fitted_model(self, summary, values):
            return replace(NO_TERMS, length=1e10, growth="speed * d**2", parameters=values)

    times, sizes = torch.linspace(0, 3600, 7), torch.logspace(1.3, 2.7, 24)
    true = Model(0, 0, 0, 0, 1e10, growth="0.012 * d**2")
    grown = simulate_spectra(true, "1e4 * lognormal(v, sphere(100), 1.5**3)", times, sizes)
    result = reconstruct(Growing(), grown, noise=Noise(0.02))
    assert result.parameters["speed"].value == pytest.approx(0.012, rel=0.05)
