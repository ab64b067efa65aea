"""A program written against release 0.5.0 (13ee284). Add to it; never change what is there."""

import json
from functools import cache
from pathlib import Path

import pytest

from coagfrag_torch import InputError, SpectraResult, load_calibration, load_result, save_result

FOLDER = Path(__file__).parent / "report" / "format_5"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
# That release averaged a slowing mill's rates over the ages in it, which made its product too
# coarse. tests/decisions checks the right value: the batch solution, averaged over the stays.
CORRECTED = {"p80": [550275.3697, 546184.0219, 554397.3649]}


@cache
def stored(name):
    return load_result(FOLDER / f"{name}.npz")


def answers_of(name, result):
    found = {f"parameter {key}": x for key, x in result.parameters.items()}
    found["log_evidence"] = [result.log_evidence]
    if name == "series":
        return found | {f"moment {key}": x for key, x in result.moments.items()}
    halfway = result.statistics(result.observations.horizon / 2)
    found |= {f"statistic {key}": x for key, x in halfway.items()}
    if name == "chamber":
        found["loss"] = result.total_loss_rate(0)
        found["delivery"] = result.total_clean_air_delivery_rate()
        found["lost"] = result.budget("mass")["lost"]
    if name == "mill":
        found["p80"] = result.continuous(60).percentile("p80")
    return found


@pytest.mark.parametrize("name", ["chamber", "mill", "tank", "series"])
def test_a_stored_result_gives_the_answers_of_then_also_when_saved_again(name, tmp_path):
    save_result(stored(name), tmp_path / "again.npz")
    for result in (stored(name), load_result(tmp_path / "again.npz")):
        found = answers_of(name, result)
        assert found.keys() == ANSWERS[name].keys()
        for key, expected in ANSWERS[name].items():
            assert list(found[key]) == pytest.approx(CORRECTED.get(key, expected), rel=1e-6), key


def test_a_stored_calibration_does_too():
    parameters = load_calibration(FOLDER).parameters
    for key, expected in ANSWERS["calibration"].items():
        assert list(parameters[key.removeprefix("parameter ")]) == pytest.approx(expected, rel=1e-6)


def test_any_spectra_can_still_be_asked_for_their_losses():
    mill, chamber = stored("mill"), stored("chamber")
    assert isinstance(mill, SpectraResult) and isinstance(chamber, SpectraResult)
    assert (mill.total_loss_rate(), mill.loss_rate(), mill.loss_history()) == (None, None, None)
    assert (mill.changes, mill.emission_periods, mill.cross_checks) == ([], [], {})
    assert SpectraResult.total_loss_rate(chamber) == chamber.total_loss_rate()
    with pytest.raises(InputError, match="fit a Mill"):
        chamber.continuous(60)
