"""Keeps the modules of earlier releases importable under the names that they had."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_TABLES = (
    *("arrays", "cells", "clocks", "columns", "headers", "instruments", "layout", "numerals"),
    *("size_labels", "sources", "units", "wide"),
)
MOVED = {
    "tables": "readers",
    **{f"tables.{name}": f"readers.{name}" for name in _TABLES},
    "data.bins": "readers.bins",
    "data.profile_readers": "readers.profiles",
    "data.readers": "readers.series",
    "data.spectra_readers": "readers.spectra",
    "model.chamber": "processes.chamber",
}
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


def forward_old_names() -> None:
    sys.meta_path.insert(0, _Forwarder())
