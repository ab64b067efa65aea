"""Keeps the classes, arguments and attributes of earlier releases working under their names."""

from operator import attrgetter
from typing import Any

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.compat.davies import add_davies_functions
from coagfrag_torch.compat.keywords import old_keywords
from coagfrag_torch.compat.spectra_result import keep_names_of_both_kinds
from coagfrag_torch.data import curves, summary
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results import budget, distributions, emissions
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.trajectory import cavity_prior, stage, trajectory
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.processes import physics

_FIELDS: dict[type, dict[str, str]] = {
    Calibration: {"informed": "cavity_prior", "strangers": "outlying_runs"},
    physics.Physics: {"slips": "process_noise", "haste": "early_speedup"},
    Result: {"course": "trajectory"},
    Setting: {"outline": "summary"},
}
_IN_MODULES = (
    (summary, "Outline", summary.DataSummary),
    (summary, "Curve", curves.MeasuredCurve),
    (curves, "Curve", curves.MeasuredCurve),
    (physics, "USUAL_SLIPS", physics.USUAL_PROCESS_NOISE),
    (emissions, "MassBalance", budget.MassBalance),
    (distributions, "Lens", distributions.SizeView),
    (trajectory, "Course", trajectory.Trajectory),
    (cavity_prior, "Informed", cavity_prior.CavityPrior),
    (stage, "CourseStage", stage.TrajectoryStage),
)
_WITHOUT_SPECTRA: dict[str, Any] = {"model_gap": None, "emission_periods": [], "modes_until": 0.0}


class _NotOfSeriesError(InputError, AttributeError):
    """Every result once had the members of spectra, and those of series raised `InputError`."""


def _member_of_other_kind(result: Result, name: str) -> Any:
    if name in _WITHOUT_SPECTRA:
        return _WITHOUT_SPECTRA[name]
    if name in vars(SpectraResult) and not name.startswith("_"):
        raise _NotOfSeriesError(
            "only a result on a logarithmic grid has spectra and their statistics; use `band`, "
            "`moments` and `density`."
        )
    raise AttributeError(f"{type(result).__name__!r} object has no attribute {name!r}")


def keep_old_names() -> None:
    keep_names_of_both_kinds()
    add_davies_functions()
    for kind, names in _FIELDS.items():
        kind.__init__ = old_keywords(**names)(kind.__init__)  # type: ignore[misc]
        for old, new in names.items():
            setattr(kind, old, property(attrgetter(new)))
    for module, old, value in _IN_MODULES:
        setattr(module, old, value)
    Result.__getattr__ = _member_of_other_kind  # type: ignore[attr-defined]
