"""Every `SpectraResult` once had the answers of aerosols and of powders. Their names stay on it."""

from collections.abc import Callable
from typing import Any

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.spectra import SpectraResult

_REFUSALS: dict[type, str] = {
    AerosolResult: "is for an aerosol, and this result is of a powder; fit a Chamber",
    PowderResult: "is for a powder that only breaks, and this result is of an aerosol; fit a Mill",
}
_OF_A_POWDER: dict[str, Callable[[], Any]] = {
    "total_loss_rate": lambda: None,
    "loss_rate": lambda: None,
    "loss_history": lambda: None,
    "changes": list,
    "emission_periods": list,
    "cross_checks": dict,
}
"""What was documented for a process without losses and sources."""


def _stand_in(owner: type, name: str) -> Callable[..., Any]:
    def answer(result: SpectraResult, *arguments: Any, **options: Any) -> Any:
        if isinstance(result, owner):  # as in plan(fit, SpectraResult.total_loss_rate, times)
            return getattr(owner, name)(result, *arguments, **options)
        if name in _OF_A_POWDER:
            return _OF_A_POWDER[name]()
        raise InputError(f"{name} {_REFUSALS[owner]}.")

    answer.__name__, answer.__doc__ = name, f"See `{owner.__name__}.{name}`."
    return answer


def _own_names(owner: type) -> list[str]:
    return [name for name in vars(owner) if not name.startswith("_")]


def _offered(result: SpectraResult) -> list[str]:
    """So that an editor completes only what this result can answer."""
    others = {name for x in _REFUSALS if not isinstance(result, x) for name in _own_names(x)}
    return [name for name in object.__dir__(result) if name not in others]


def keep_names_of_both_kinds() -> None:
    for owner in _REFUSALS:
        for name in _own_names(owner):
            answer, is_method = _stand_in(owner, name), callable(vars(owner)[name])
            setattr(SpectraResult, name, answer if is_method else property(answer))
    SpectraResult.__dir__ = _offered  # type: ignore[method-assign, assignment]
