import csv
import errno
import json
import math
from pathlib import Path

import pytest
import torch

from coagfrag_torch import InputError
from coagfrag_torch.report.files import json_text, write_bytes, write_columns, write_rows


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    cells = ["=1+1", "-v*w", "@x", "-1.5", 'a,"b"\nc', -2.0, math.nan]
    write_rows(tmp_path / "table.csv", [{"cell": cell, "n": 1} for cell in cells])
    with (tmp_path / "table.csv").open(newline="") as file:
        found = [row["cell"] for row in csv.DictReader(file)]
    assert found == ["'=1+1", "'-v*w", "'@x", "-1.5", 'a,"b"\nc', "-2.0", ""]


def test_json_has_no_nan():
    assert json.loads(json_text({"x": [math.nan, math.inf, 1.0]})) == {"x": [None, None, 1.0]}


def test_a_failed_write_leaves_nothing_behind(tmp_path, monkeypatch):
    def half_written(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(InputError, match="No space left on device"):
        write_bytes(tmp_path / "result.npz", b"whole")
    assert not list(tmp_path.iterdir())


def test_a_long_table_is_written_as_a_short_one_is(tmp_path):
    column = torch.tensor([0.1, torch.nan, -2e-30], dtype=torch.float64)
    for name, repeats in (("short", 1), ("long", 20_000)):
        write_columns(tmp_path / name, {"=a": column.repeat(repeats), "b": -column.repeat(repeats)})
    heading, *rows = (tmp_path / "short").read_text().splitlines()
    assert (tmp_path / "long").read_text().splitlines() == [heading, *rows * 20_000]
