"""The fit that an earlier task left in its folder."""

from pathlib import Path

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.report.calibration_storage import CALIBRATION_FILE, load_calibration
from coagfrag_torch.report.storage import load_result


def stored_fit(path: str | None, setting: str) -> Result | Calibration:
    """From the folder of task=reconstruct or task=calibrate, or from the file in it."""
    if path is None:
        raise InputError(f"name the folder of a fit, as in {setting}=outputs/mill.")
    place = Path(path).expanduser()
    if place.name == CALIBRATION_FILE or (place / CALIBRATION_FILE).is_file():
        return load_calibration(place)
    return load_result(place)
