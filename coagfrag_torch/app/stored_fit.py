"""The fit that an earlier task left in its folder."""

from pathlib import Path

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.report.calibration_storage import CALIBRATION_FILE, load_calibration
from coagfrag_torch.report.storage import RESULT_FILE, load_result, opened


def stored_fit(path: str | None, setting: str) -> Result | Calibration:
    """From the folder of task=reconstruct or task=calibrate, or from a file of either kind."""
    if path is None:
        raise InputError(f"name the folder of a fit, as in {setting}=outputs/mill.")
    place = Path(path).expanduser()
    if place.is_dir():
        is_calibration = (place / CALIBRATION_FILE).is_file()
    else:
        with opened(place, RESULT_FILE, "fit") as (header, _):
            is_calibration = "runs" in header
    return load_calibration(place) if is_calibration else load_result(place)
