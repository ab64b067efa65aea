"""What data and results ask of `report/` and `decisions/`, which stand above them.

Each function here only states a call. `wiring.py` registers what answers it, for each class.
"""

from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@singledispatch
def summary_of(subject: object) -> str:
    raise NotImplementedError(type(subject))


@singledispatch
def figure_of(subject: object) -> "Figure":
    raise NotImplementedError(type(subject))


@singledispatch
def dataset_of(subject: object, times: Sequence[float] | Tensor | None = None) -> Any:
    raise NotImplementedError(type(subject))


@singledispatch
def steady_product(
    result: object, residence_time: float | str, mixers: int, classifier: Any
) -> Any:
    raise NotImplementedError(type(result))


@singledispatch
def rates_on_sieves(result: object, sieves: Sequence[float | str]) -> Any:
    raise NotImplementedError(type(result))


@singledispatch
def recommended_setting(
    calibration: object,
    feed: Any,
    name: str,
    target: tuple[str, float | str],
    time: float | str,
    conditions: Mapping[str, Any],
) -> Any:
    raise NotImplementedError(type(calibration))
