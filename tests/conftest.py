import csv
import gc
import itertools
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from jaxtyping import install_import_hook
from threadpoolctl import threadpool_limits

# The named axes of these modules are checked whenever a test builds one of their objects.
with install_import_hook(
    ["coagfrag_torch.inverse.series.state", "coagfrag_torch.forward.evolution"], "beartype.beartype"
):
    from coagfrag_torch import BasisSettings, Model, Noise, Solver, read_observations, reconstruct
    from coagfrag_torch.app.main import main
    from coagfrag_torch.readers.series import read_truth

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, and so must not the processes that they start.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.get_num_threads()  # torch sets OpenMP's count when it is first asked
    threadpool_limits(1)


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "ignore::coagfrag_torch.errors.Notice")


def pytest_collection_finish(session):
    gc.freeze()  # or each full collection would walk through all that torch has imported


@pytest.fixture(scope="session")
def reference_folder():
    """Noise-free data of the default model, from a solver that shares nothing with this one."""
    return Path(__file__).parent / "reference"


@pytest.fixture(scope="session")
def reference(reference_folder):
    return lambda name: (
        read_observations(reference_folder / f"{name}.csv"),
        read_truth(reference_folder / f"{name}_truth.csv"),
    )


@pytest.fixture(scope="session")
def gaussian(reference):
    return reference("gaussian")[0]


@pytest.fixture(scope="session")
def gaussian_truth(reference):
    return reference("gaussian")[1]


@pytest.fixture(scope="session")
def small():
    """A preset on a coarse grid with few modes, where accuracy is not the point."""
    coarse = {"nodes": 25, "basis": BasisSettings(order=10), "epsilon": 2e-6}
    return lambda name="carleman", **changes: Solver.named(name, **coarse | changes)


@pytest.fixture(scope="session")
def refined(gaussian):
    """The default solver on one draw of 5 % noise."""
    return reconstruct(Model(), gaussian, noise=Noise(0.05))


@dataclass
class Finished:
    code: int
    out: str
    err: str
    folder: Path

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text())

    def table(self, name):
        with (self.folder / name).open(newline="") as file:
            return list(csv.DictReader(file))

    def column(self, name, column):
        return [float(row[column]) for row in self.table(name)]


@pytest.fixture
def coagfrag(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, from an empty folder."""
    numbers = itertools.count()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def run(*arguments, folder=None):
        folder = folder or tmp_path / f"run_{next(numbers)}"
        places = [f"hydra.run.dir='{folder}'", f"hydra.sweep.dir='{folder}'"]
        monkeypatch.setattr(sys, "argv", ["coagfrag", *arguments, *places])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Finished(code, *capsys.readouterr(), folder)

    return run
