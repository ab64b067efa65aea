"""The one way from data and results up to `report/`, for `plot`, `summary` and `to_xarray`.

It opens only when such a method is called, so the numerics need neither Matplotlib nor xarray.
"""

import importlib
from typing import Any


def shown(module: str, function: str, *arguments: Any) -> Any:
    """What that `function` in that `module` of `report/` makes of the `arguments`."""
    return getattr(importlib.import_module(f"coagfrag_torch.report.{module}"), function)(*arguments)
