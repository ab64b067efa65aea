"""Keeps the modules of earlier releases importable under the names that they had."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TABLES = (
    *("arrays", "cells", "clocks", "columns", "headers", "instruments", "layout", "numerals"),
    *("size_labels", "sources", "wide"),
)
_SHARED = ("descent", "identifiability", "noise", "outcome", "samples", "verdict")
_SERIES = (
    *("forward_map", "gauss_newton", "laplace", "likelihood", "model_error", "release", "search"),
    *("shortcut", "stage", "starts", "state", "summary", "unknowns", "priors", "priors.edges"),
    *("priors.family", "priors.mixture", "priors.peaks", "priors.smooth"),
)
_RESULTS = ("answers", "distributions", "emissions", "result")
_TRAJECTORY = (
    *("dynamics", "equation", "estimator", "forecast", "gains", "operators", "outcomes"),
    *("readings", "setting", "shape", "stage", "starts", "timeline", "unknowns"),
)
MOVED = {
    "tables": "readers",
    **{f"tables.{name}": f"readers.{name}" for name in _TABLES},
    "tables.units": "data.units",
    "readers.units": "data.units",
    "inverse.queries": "inverse.results.answers",
    "inverse.basis": "inverse.carleman.basis",
    **{f"inverse.{name}": f"inverse.results.{name}" for name in _RESULTS},
    "inverse.ensemble": "inverse",
    **{f"inverse.ensemble.{name}": f"inverse.{name}" for name in ("batch", "chunks", "memory")},
    "inverse.course": "inverse.trajectory",
    "inverse.course.budget": "inverse.trajectory.losses",
    "inverse.course.course": "inverse.trajectory.trajectory",
    "inverse.course.informed": "inverse.trajectory.cavity_prior",
    **{f"inverse.course.{name}": f"inverse.trajectory.{name}" for name in _TRAJECTORY},
    "data.outline": "data.summary",
    "moved": "compat.modules",
    "report.course_figures": "report.trajectory_figures",
    "report.format_3": "compat.format_3",
    "report.migration": "compat.formats_1_2",
    "data.bins": "readers.bins",
    "data.profile_readers": "readers.profiles",
    "data.readers": "readers.series",
    "data.spectra_readers": "readers.spectra",
    "data.synthetic": "simulation",
    "model.chamber": "processes.chamber",
    "inverse.history": "inverse.inference.history",
    "inverse.fit": "inverse.series",
    "inverse.fit.rates": "processes.rates",
    **{f"inverse.fit.{name}": f"inverse.inference.{name}" for name in _SHARED},
    **{f"inverse.fit.{name}": f"inverse.series.{name}" for name in _SERIES},
}
MOVED_NAMES = {
    "readers.spectra": {"read_spectra": "readers.distributions"},
    "data.units": {"Quantity": "readers.quantities"},
    "report.metrics": {"summary_text": "report.summaries"},
    "report.spectra_figures": {
        "maps_figure": "report.trajectory_figures",
        "inspection_figure": "report.trajectory_figures",
    },
}
"""For each module, the names that have left it, and where they are now."""
_PREFIX = "coagfrag_torch."


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The importer returns whatever stands in sys.modules once this has run.
        new_name = _PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(new_name)


def names_moved_from(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for that `module`, which finds its `MOVED_NAMES`."""
    moved = MOVED_NAMES[module.removeprefix(_PREFIX)]

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_PREFIX + moved[name]), name)

    return find


def forward_old_names() -> None:
    """Make every module in `MOVED` importable under its old name."""
    sys.meta_path.insert(0, _Forwarder())
