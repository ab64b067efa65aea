"""A program written against release 0.4.0 (cda2dd7). Add to it; never change what is there."""

from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from coagfrag_torch import InputError, Process, load_calibration, read_spectra, reconstruct
from coagfrag_torch.processes.process import Amplitude, Physics
from coagfrag_torch.processes.rates import Rate


@dataclass(frozen=True)
class Scrubber(Process):
    capture: float | None = None

    def physics(self, outline):
        rate = Rate("capture", self.capture or outline.decay_rate, 2.0, unit="1/s")
        physics = self.stated([rate], sink="capture * (d / 100)**2")
        return replace(physics, slips=Amplitude(0.2, 0.01, 2.0), haste=0.1)


def test_a_process_in_the_words_of_that_release():
    scans = read_spectra("example:chamber").select(times=(0, 1800))
    result = reconstruct(Scrubber(), scans, informed=None)
    physics = result.course.setting.physics
    assert (physics.slips.first, physics.haste, Physics(slips=None).slips) == (0.2, 0.1, None)
    assert result.course.setting.outline.horizon == 1800 and result.modes_until == 0


def test_a_calibration_in_the_words_of_that_release():
    calibration = load_calibration(Path(__file__).parent / "report" / "format_4")
    assert calibration.strangers == () and calibration.informed.rates[0].name == "breakage_rate"


def test_series_still_refuse_the_questions_of_spectra(refined):
    with pytest.raises(InputError, match="only a result on a logarithmic grid"):
        refined.statistics()
    assert (refined.model_gap, refined.emission_periods, refined.prediction) == (None, [], None)


def test_modules_answer_to_their_names_of_then():
    from coagfrag_torch.data.outline import Outline
    from coagfrag_torch.inverse.answers import Interval
    from coagfrag_torch.inverse.basis import Basis, ProjectedCollision  # noqa: F401
    from coagfrag_torch.inverse.course.course import Course  # noqa: F401
    from coagfrag_torch.inverse.ensemble.chunks import ChunkStore  # noqa: F401
    from coagfrag_torch.inverse.result import Result  # noqa: F401

    assert Outline().horizon == 1 and Interval(1, 0, 2).upper == 2
