"""Simulated data files that are installed with the package."""

from pathlib import Path

from coagfrag_torch.errors import require_choice

PREFIX = "example:"
"""Any reader takes "example:chamber" for the path of that example."""

_FOLDER = Path(__file__).parent


def example_path(name: str) -> Path:
    """Where an example's file is. The readers also take its name, as in "example:mill".

    Args:
        name: "chamber", "emission", "cleaner", "smog", "mill", "runs", "feed", "gaussian" or
            "spreadsheet".
    """
    require_choice("the example", name, sorted(file.stem for file in _FOLDER.glob("*.csv")))
    return _FOLDER / f"{name}.csv"
