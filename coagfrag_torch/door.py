"""The one way from data and results up to `report/` and `decisions/`, for their own methods.

It opens only when such a method is called, so the numerics need neither Matplotlib nor xarray.
"""

import importlib
from typing import Any


def shown(module: str, function: str, *arguments: Any) -> Any:
    """What that `function` in that `module` of `report/` makes of the `arguments`."""
    return getattr(importlib.import_module(f"coagfrag_torch.report.{module}"), function)(*arguments)


def decided(module: str, function: str, *arguments: Any) -> Any:
    """The same for `decisions/`."""
    imported = importlib.import_module(f"coagfrag_torch.decisions.{module}")
    return getattr(imported, function)(*arguments)
