"""The numbers that people quote of a powder or of flocs: percentiles, now and ahead."""

from functools import partial

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.witness import percentiles
from coagfrag_torch.inverse.witness.experiment import ScannedExperiment
from coagfrag_torch.inverse.witness.quotes import Question, SimpleMethod

PERCENTILES = {"d10": 0.1, "d50": 0.5, "d90": 0.9}
FORECAST = 2.0
"""The forecast that is quoted is for so many lengths of the record."""

_MOST_SAMPLES = 12  # of a longer record, so many are checked


def size_unit_of(spectra: Spectra | None) -> str:
    return "g/mol" if spectra and spectra.kind == "molar mass" else "nm"


def _of_sample(
    experiment: ScannedExperiment, name: str, sample: int, when: str, shown: bool
) -> Question:
    scans, level, method = experiment.scans, PERCENTILES[name], None
    if percentiles.is_told(scans, level):
        read = partial(percentiles.read_off, level=level, sample=sample)
        method = SimpleMethod("read off the sample", read, is_of_one_moment=True)
    t = float(experiment.times[sample])
    return Question(f"{name.upper()} {when}", size_unit_of(scans), method, shown, (name, t))


def at_the_origin(experiment: ScannedExperiment) -> dict[str, Question]:
    """No simple method goes back before the first sample."""
    if experiment.times[0] == 0:
        return {x: _of_sample(experiment, x, 0, "at the origin", True) for x in PERCENTILES}
    unit = size_unit_of(experiment.scans)
    return {
        x: Question(f"{x.upper()} at the origin", unit, percentile=(x, 0.0)) for x in PERCENTILES
    }


def _of_the_forecast(experiment: ScannedExperiment) -> dict[str, Question]:
    scans, t = experiment.scans, FORECAST * float(experiment.times[-1])
    trend = partial(percentiles.by_trend, level=PERCENTILES["d50"], t=t)
    method = SimpleMethod("a power of time through the later samples", trend)
    label = f"forecast of D50 for {experiment.moment(t)}"
    return {"forecast d50": Question(label, size_unit_of(scans), method, True, ("d50", t))}


def powder_questions(experiment: ScannedExperiment) -> dict[str, Question]:
    """By name, the most important first."""
    questions, times = at_the_origin(experiment), experiment.times
    if not (last := len(times) - 1):
        return questions
    for name in PERCENTILES:
        questions[f"final {name}"] = _of_sample(
            experiment, name, last, "at the last sample", name == "d50"
        )
    questions |= _of_the_forecast(experiment)
    for sample in range(int(times[0] == 0), last, -(-last // _MOST_SAMPLES)):
        when = f"at {experiment.moment(float(times[sample]))}"
        for name in PERCENTILES:
            questions[f"{name} {when}"] = _of_sample(experiment, name, sample, when, False)
    return questions
