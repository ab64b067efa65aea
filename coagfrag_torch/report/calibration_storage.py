"""A `Calibration` as one .npz file of plain arrays, like a `Result`."""

from pathlib import Path
from typing import cast

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.calibration.conditions import Conditions
from coagfrag_torch.compat import format_4
from coagfrag_torch.compat.format_5 import with_held_wall_exponent
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.batch import under_prefix, with_prefix
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers.layout import PathLike
from coagfrag_torch.report import storage
from coagfrag_torch.report.records import record_of, restored

CALIBRATION_FILE = "calibration.npz"

_ARRAYS = ("mean", "covariance", "departures")
_LISTS = ("names", "outlying_runs", "notices")


def save_calibration(calibration: Calibration, path: PathLike) -> None:
    """Write a file that `load_calibration` reads back whole, with the result of each run.

    Args:
        calibration: what `calibrate` returned.
        path: of the new file; an existing one is refused.
    """
    arrays, runs = {name: getattr(calibration, name) for name in _ARRAYS}, []
    if calibration.present is not None:
        arrays["present"] = calibration.present
    for index, result in enumerate(calibration.runs):
        run_header, run_arrays = storage.result_record(result)
        runs.append(run_header)
        arrays |= with_prefix(f"run {index}", run_arrays)
    header = {
        "process": record_of(calibration.process, arrays, "process"),
        "cavity_prior": record_of(calibration.cavity_prior, arrays, "cavity_prior"),
        "conditions": calibration.conditions.values,
        "runs": runs,
        "settings": record_of(calibration.settings, arrays, "settings"),
        "sharing": calibration.sharing,
        **{name: getattr(calibration, name) for name in _LISTS},
    }
    storage.write_archive(Path(path), header, arrays)


def load_calibration(path: PathLike, process: Process | None = None) -> Calibration:
    """Read the folder of task=calibrate, or a file from `save_calibration`.

    Args:
        path: of either.
        process: needed only if the calibration's own held a Python callable.
    """
    with storage.opened(path, CALIBRATION_FILE, "calibration") as (header, arrays):
        if header["format_version"] == 4:
            header = format_4.calibration_header(header)
        process = restored(header["process"], arrays) or process
        if process is None:
            raise InputError(
                f"the process of {path} held a Python callable, or is not imported; import it, "
                "name it in model.name, or pass it to load_calibration."
            )
        runs = tuple(
            cast(
                SpectraResult,
                storage.rebuilt_result(
                    run, under_prefix(f"run {index}", arrays), process, header["format_version"]
                ),
            )
            for index, run in enumerate(header["runs"])
        )
        if header["format_version"] == 4:
            process = format_4.with_pivots(process, runs[0])
        if header["format_version"] <= 5:
            process = with_held_wall_exponent(process)
        values = {name: tuple(listed) for name, listed in header["conditions"].items()}
        return Calibration(
            process,
            Conditions(values, len(runs)),
            runs,
            tuple(header["names"]),
            restored(header["cavity_prior"], arrays),
            arrays["mean"],
            arrays["covariance"],
            arrays["departures"],
            tuple(header["outlying_runs"]),
            tuple(header["notices"]),
            arrays.get("present"),
            restored(header["settings"], arrays),
            header["sharing"],
        )
