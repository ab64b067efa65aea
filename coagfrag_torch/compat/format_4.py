"""Format 4 named its records after the classes and fields of release 0.4.0. These are the names."""

from dataclasses import replace
from typing import Any

from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.processes.breaking import Breaking
from coagfrag_torch.processes.process import Process

Header = dict[str, Any]

SOLVER_OF_FORMAT_4 = {"weight": "power", "tail_rate": 1.0, "tail_cut": None, "method": "carleman"}
"""Settings that did not exist then, at the values that its solver had."""

_KINDS = {
    "Amplitude": "amplitude",
    "Conventions": "conventions",
    "Course": "trajectory",
    "Curve": "measured distribution",
    "Emission": "emission",
    "Field": "random function",
    "Informed": "cavity prior",
    "LogSpace": "grid",
    "Message": "message",
    "Mode": "mode",
    "Model": "equation",
    "Observations": "observations",
    "Outline": "data summary",
    "Physics": "physics",
    "Rate": "rate",
    "Refinement": "fit settings",
    "Sensor": "sensor",
    "Setting": "problem",
    "Spline": "curve",
    "TabulatedCoefficient": "table",
}
_ENTRIES = {
    "Conventions": {"slip_length": "noise_length", "slip_rank": "noise_rank"},
    "Course": {"setting": "problem", "x": "mean", "marks": "breakpoints"},
    "Physics": {"slips": "process_noise", "haste": "early_speedup"},
    "Setting": {"outline": "summary", "space": "grid"},
}
_BLOCKS = {"slips": "process noise"}
# A further run is fitted with today's process, while a stored run keeps its formulas.
_BLOCKS_OF_FURTHER_RUNS = _BLOCKS | {"field breakage_slips": "field breakage_noise"}


def _with_keys(entries: Header, names: dict[str, str]) -> Header:
    return {names.get(key, key): value for key, value in entries.items()}


def _record(record: Any) -> Any:
    if isinstance(record, list):
        return [_record(item) for item in record]
    if not isinstance(record, dict) or "entries" not in record:
        return record
    entries = {name: _record(item) for name, item in record["entries"].items()}
    if "process" in record:
        return {"process": record["process"].lower(), "entries": entries}
    if "kind" not in record:
        return {"entries": entries}
    kind = record["kind"]
    if "amplitudes" in entries:
        blocks = _BLOCKS_OF_FURTHER_RUNS if kind == "Informed" else _BLOCKS
        entries["amplitudes"] = {"entries": _with_keys(entries["amplitudes"]["entries"], blocks)}
    return {"kind": _KINDS[kind], "entries": _with_keys(entries, _ENTRIES.get(kind, {}))}


def result_header(header: Header) -> Header:
    return header | {
        "model": _record(header["model"]),
        "trajectory": _record(header["course"]),
        "pooled": header["pooled"] and result_header(header["pooled"]),
    }


def calibration_header(header: Header) -> Header:
    return header | {
        "process": _record(header["process"]),
        "cavity_prior": _record(header["informed"]),
        "outlying_runs": header["strangers"],
        "settings": {"entries": {}},
        "sharing": {},
        "runs": [result_header(run) for run in header["runs"]],
    }


def with_pivots(process: Process, first_run: Result) -> Process:
    """Its breakage rate referred to the reference size, and to the first run's first shear rate."""
    if not (isinstance(process, Breaking) and process.reference_size and first_run.trajectory):
        return process
    summary = first_run.trajectory.setting.summary
    pinned = process.for_runs([summary])
    return replace(
        pinned, pivots={**pinned.pivots, "volume": summary.volume_of(process.reference_size)}
    )


def renamed_arrays(arrays: Batch) -> Batch:
    """Format 3 has the same name."""
    old, new = ".fields.without_slips", ".fields.without_process_noise"
    return {name.replace(old, new): values for name, values in arrays.items()}
