import csv
import json
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    BasisSettings,
    InputError,
    Mill,
    Model,
    Noise,
    Process,
    load_calibration,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
)
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.report.records import record_of, restored
from coagfrag_torch.report.stored_names import KINDS

STORED = Path(__file__).parent / "format_1"


def test_a_result_comes_back_whole(tmp_path, refined):
    save_result(refined, tmp_path / "result.npz")
    loaded = load_result(tmp_path)
    for found, expected in ((loaded, refined), (loaded.carleman, refined.carleman)):
        assert (found.model, found.solver) == (expected.model, expected.solver)
        for group in ("each", "history", "fields"):
            torch.testing.assert_close(
                getattr(found, group), getattr(expected, group), rtol=0, atol=0, equal_nan=True
            )
    assert loaded.moments == refined.moments
    torch.testing.assert_close(loaded.density(0.7), refined.density(0.7))


def test_tables_choices_and_notices_are_stored(tmp_path, small, gaussian):
    sizes = torch.tensor([0.0, 4.0], dtype=torch.float64)
    model = Model(drift=TabulatedCoefficient(sizes, 1 + sizes / 100))
    result = reconstruct(
        model, gaussian, small(basis=BasisSettings(order="auto")), noise=Noise(0.2)
    )
    save_result(result, tmp_path / "mine.npz")
    loaded = load_result(tmp_path / "mine.npz")
    assert loaded.notices == result.notices != ()
    assert loaded.model.drift.values.tolist() == [1.0, 1.04]
    torch.testing.assert_close(vars(loaded.choices["order"]), vars(result.choices["order"]))


def test_a_callable_is_not_stored_but_can_be_passed_again(tmp_path, refined):
    model = Model(lambda v, w: v + w)
    save_result(replace(refined, model=model), tmp_path / "result.npz")
    with pytest.raises(InputError, match="held a Python callable"):
        load_result(tmp_path).forecast([1.0])
    torch.testing.assert_close(load_result(tmp_path, model).density(1.0), refined.density(1.0))


def test_a_run_stored_in_format_1_still_opens():
    result, metrics = load_result(STORED), json.loads((STORED / "metrics.json").read_text())
    table = np.loadtxt(STORED / "initial_density.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        torch.stack([result.sizes, result.initial_density, *result.band], 1), table, atol=1e-12
    )
    assert result.status == metrics["status"]
    assert result.moments["mass"]._asdict() == pytest.approx(metrics["moments"]["mass"])
    assert result.solver.basis.order == metrics["order"]
    assert result.model.parameters == metrics["config"]["kernel"]["parameters"]
    forecast, modes = (stage.density(0.25, [0.5, 1.5]) for stage in (result, result.carleman))
    torch.testing.assert_close(forecast, modes, rtol=0.05, atol=0)


def test_format_1_comes_back_whole_and_can_be_saved_again(tmp_path):
    result = load_result(STORED)
    assert (
        result.explains_data
        is json.loads((STORED / "metrics.json").read_text())["fit"]["explains_data"]
    )
    assert (result.parameters, result.log_evidence, result.solver.smooth) == ({}, None, False)
    save_result(result, tmp_path / "result.npz")
    with np.load(STORED / "result.npz") as old, np.load(tmp_path / "result.npz") as new:
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(new[name], old[name])


def test_a_run_stored_in_format_2_still_opens():
    folder = STORED.with_name("format_2")
    result, metrics = load_result(folder), json.loads((folder / "metrics.json").read_text())
    table = np.loadtxt(folder / "initial_spectrum.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(torch.stack(result.spectrum, 1), table, rtol=1e-9)
    for name, stored in metrics["parameters"].items():
        assert result.parameters[name] == pytest.approx(
            [stored[x] for x in ("value", "lower", "upper")]
        )
        assert result.rates[name].verdict == stored["verdict"]
    assert (result.log_evidence, result.explains_data) == (
        pytest.approx(metrics["log_evidence"]),
        True,
    )
    assert float(result.forecast([14400.0]).number) == pytest.approx(
        float(result.spectra.totals.values[-1]), rel=0.03
    )


def test_format_2_gives_statistics_and_can_be_saved_again(tmp_path):
    result = load_result(STORED.with_name("format_2"))
    number = result.statistics(sizes="all")["number"]
    assert number.value == pytest.approx(result.moments["number"].value, rel=0.02)
    save_result(result, tmp_path / "result.npz")
    torch.testing.assert_close(load_result(tmp_path).spectrum, result.spectrum)


def test_a_run_stored_in_format_3_still_opens():
    folder = STORED.with_name("format_3")
    result, metrics = load_result(folder), json.loads((folder / "metrics.json").read_text())
    assert result.parameters["dilution"].value == metrics["parameters"]["dilution"]["value"]
    with (folder / "statistics.csv").open() as file:
        for row in csv.DictReader(file):
            found = result.statistics(float(row["time from origin [s]"]))[row["quantity"]]
            stored = [float(row[end]) for end in ("value", "lower", "upper")]
            assert found == pytest.approx(stored, rel=2e-3)


def test_a_result_is_never_overwritten(tmp_path, refined):
    file = tmp_path / "result.npz"
    file.write_text("earlier")
    with pytest.raises(InputError, match="never overwritten"):
        save_result(refined, file)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("result.npz", "earlier")]


@pytest.mark.parametrize("kept", [0, 10, 5000, -30])
def test_a_cut_file_is_refused(tmp_path, kept):
    (tmp_path / "result.npz").write_bytes((STORED / "result.npz").read_bytes()[:kept])
    with pytest.raises(InputError, match="is damaged"):
        load_result(tmp_path)


def test_a_later_format_and_a_pickle_are_refused(tmp_path):
    np.savez(tmp_path / "later.npz", header=json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        load_result(tmp_path / "later.npz")

    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.savez(tmp_path / "pickled.npz", header=np.array(Trap(), dtype=object))
    with pytest.raises(InputError, match="no coagfrag result"):
        load_result(tmp_path / "pickled.npz")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chamber", "chamber_with_totals", "mill", "tank"])
def test_a_course_of_format_3_gives_the_answers_that_it_gave(name, tmp_path):
    folder = STORED.with_name("format_3_courses") / name
    save_result(load_result(folder), tmp_path / "result.npz")
    for result in (load_result(folder), load_result(tmp_path)):
        for stored in json.loads((folder / "answers.json").read_text()):
            sizes, *curves = torch.stack(result.spectrum_at(stored["t"], stored["weight"]))[:, ::6]
            for curve, old, tolerance in zip(
                curves, stored["spectrum"][1:], (1e-3, 1e-2, 1e-2), strict=True
            ):
                assert curve.tolist() == pytest.approx(old, abs=tolerance * max(old))
            assert sizes.tolist() == pytest.approx(stored["spectrum"][0], rel=1e-6)
            statistics = result.statistics(stored["t"])
            for quantity, interval in ((x, statistics[x]) for x in stored["statistics"]):
                assert interval.value == pytest.approx(stored["statistics"][quantity][0], rel=1e-3)
                assert interval == pytest.approx(stored["statistics"][quantity], rel=1e-2)


def test_a_course_of_format_4_gives_the_answers_that_it_gave():
    folder = STORED.with_name("format_4")
    result, stored = load_result(folder), json.loads((folder / "answers.json").read_text())
    found = {"emitted": result.emitted()} | {t: result.statistics(float(t)) for t in stored["at"]}
    for moment, intervals in {"emitted": stored["emitted"], **stored["at"]}.items():
        for quantity, old in intervals.items():
            assert found[moment][quantity] == pytest.approx(old, rel=1e-3)


def test_a_calibration_of_format_4_gives_its_rates_and_serves_a_further_run():
    folder = STORED.with_name("format_4")
    calibration = load_calibration(folder)
    stored = json.loads((folder / "answers.json").read_text())
    for name, old in stored["calibration"].items():
        assert calibration.parameters[name] == pytest.approx(old, rel=1e-6, abs=1e-12)
    further = calibration.predict(read_spectra("example:feed"), {"speed": 1000})
    _, lower, upper = stored["predicted d50"]
    assert lower < further.statistics(60.0)["d50"].value < upper


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_the_format_has_a_name_for_every_attribute(kind):
    if is_dataclass(kind.built):
        attributes = {item.name for item in fields(kind.built) if item.init}
    else:
        attributes = set(kind.built._fields)
    assert set(kind.attributes.values()) == attributes


def test_a_class_called_mill_does_not_replace_the_built_in_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Process, "known", dict(Process.known))
    users = dataclass(frozen=True)(type("Mill", (Mill,), {}))
    assert type(load_calibration(STORED.with_name("format_4")).process) is Mill
    for kind in (Mill, users):
        assert type(restored(record_of(kind(), {}, "process"), {})) is kind
