"""What the tests of the readers share."""

import pytest

from coagfrag_torch import read_spectra


@pytest.fixture
def read(tmp_path):
    """Reads a text as a file of spectra."""

    def run(text, **layout):
        (tmp_path / "file.txt").write_text(text, encoding="utf-8")
        return read_spectra(tmp_path / "file.txt", **layout)

    return run
