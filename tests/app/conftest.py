import csv
import itertools
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from coagfrag_torch.app.main import main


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


@pytest.fixture
def from_file(reference_folder):
    return (
        "data=file",
        f"data.path='{reference_folder / 'gaussian.csv'}'",
        f"data.truth='{reference_folder / 'gaussian_truth.csv'}'",
    )


@pytest.fixture
def quick(from_file):
    return (*from_file, "solver=carleman", "solver.nodes=25", "basis.order=10")
