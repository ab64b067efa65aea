"""The fit that an earlier task left in its folder."""

from pathlib import Path

from coagfrag_torch.app.run import Run, read_metrics
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.decisions.basis import verdict_on
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.report.calibration_storage import CALIBRATION_FILE, load_calibration
from coagfrag_torch.report.storage import RESULT_FILE, load_result, opened


def _opened(place: Path) -> Result | Calibration:
    if place.is_dir():
        is_calibration = (place / CALIBRATION_FILE).is_file()
    else:
        with opened(place, RESULT_FILE, "fit") as (header, _):
            is_calibration = "runs" in header
    return load_calibration(place) if is_calibration else load_result(place)


def stored_fit(run: Run, section: str) -> Result | Calibration:
    """That which this `section` of the config names: a task's folder, or a file of either kind.

    Its verdict and its data go into the metrics of the `run`.
    """
    if (path := run.config[section]["fit"]) is None:
        raise InputError(f"name the folder of a fit, as in {section}.fit=outputs/mill.")
    place = Path(path).expanduser()
    fit = _opened(place)
    is_sound, text = verdict_on(fit)
    earlier = read_metrics(place if place.is_dir() else place.parent).get("config")
    data = earlier["data"]["path"] if earlier else str(place)
    run.metrics["rests_on"] = {"explains_data": is_sound, "text": text, "data": data}
    return fit
