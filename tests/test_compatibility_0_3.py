"""A program written against release 0.3.0 (44bf903). Add to it; never change what is there."""

from dataclasses import dataclass, replace

import pytest

from coagfrag_torch import Chamber, Mill, Process, Tank, hold_out, read_spectra, reconstruct
from coagfrag_torch.processes.process import NO_TERMS, Physics
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Operator, Term


@dataclass(frozen=True)
class Separator(Process):
    capture: float | None = None

    def physics(self, outline):
        rate = Rate("capture", self.capture or outline.decay_rate, 2.0, unit="1/s")
        loss = Term(lambda x, mesh: Operator(sink=x["capture"] * (mesh.diameters / 100) ** 2))
        given = {} if self.capture is None else {"capture": self.capture}
        return Physics(rates=(rate,), given=given, terms=(loss,))

    def fitted_model(self, outline, values):
        return replace(NO_TERMS, length=1e10, sink="capture * (d / 100)**2", parameters=values)


def test_the_process_of_that_manual():
    result = reconstruct(Separator(), read_spectra("example:chamber").select(times=(0, 1800)))
    value, lower, upper = result.parameters["capture"]
    assert 0 < lower < value < upper and result.model.parameters["capture"] == pytest.approx(value)


def test_positional_arguments_keep_their_places():
    mill = Mill(0.02, 1.3, "austin", 5e5, 2.0, 0.0, {}, 60.0, 0.5)
    assert (mill.density, mill.slowing_time, mill.slowing_exponent) == (2.0, 60.0, 0.5)
    chamber = Chamber(None, None, 1.0, 1, 1e-4, 1e-5, 0, 3, 0, 0, 0, {}, 2.0, 0.5, 0.0)
    assert (chamber.condensation, chamber.wall_exponent, chamber.outside_air) == (2.0, 0.5, 0.0)
    assert Tank(shear_rate="20 + 30 * (t > 60)", detection_limit=0.0).merging is None


@pytest.mark.slow
def test_the_mill_tutorial_of_that_release():
    samples = read_spectra("example:mill")
    result = reconstruct(Mill(), samples.select(times=(0, 120)))
    d50 = result.statistics(480)["d50"]
    value, lower, upper = result.time_to("d50", d50.value)
    assert lower < value < upper and value == pytest.approx(480, rel=0.02)
    assert len(result.spectrum_at(480, "volume")) == 4 and len(result.modes()) == 1
    assert result.loss_rate() is None and "D50" in result.summary()
    assert set(result.to_xarray([0, 60]).data_vars) >= {"spectrum", "lower", "upper", "d50"}
    assert hold_out(Mill(), samples, "last", 0.2).comparison.error < 0.2


def test_modules_answer_to_their_names_of_then():
    from coagfrag_torch.data.synthetic import simulate_spectra  # noqa: F401

    from coagfrag_torch.data.instruments import Instrument, Sizer
    from coagfrag_torch.report.summaries import verdict_text  # noqa: F401

    assert issubclass(Sizer, Instrument)
