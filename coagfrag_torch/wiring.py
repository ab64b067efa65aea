"""Answers the calls of `door.py`. Matplotlib and xarray are imported only when they are needed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from coagfrag_torch import door
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.decisions.circuit import continuous
from coagfrag_torch.decisions.planning import Plan
from coagfrag_torch.decisions.settings import setting_for
from coagfrag_torch.decisions.sieve_rates import sieve_rates
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _result_summary(result: Result) -> str:
    from coagfrag_torch.report.summaries import result_summary

    return result_summary(result)


def _spectra_summary(spectra: Spectra) -> str:
    from coagfrag_torch.report.summaries import spectra_summary

    return spectra_summary(spectra)


def _calibration_summary(calibration: Calibration) -> str:
    from coagfrag_torch.report.calibrations import calibration_summary

    return calibration_summary(calibration)


def _result_figure(result: Result) -> "Figure":
    from coagfrag_torch.report.gallery import main_figure

    return main_figure(result, None)


def _spectra_figure(spectra: Spectra) -> "Figure":
    from coagfrag_torch.report.trajectory_figures import inspection_figure

    return inspection_figure(spectra)


def _calibration_figure(calibration: Calibration) -> "Figure":
    from coagfrag_torch.report.calibrations import rates_figure

    return rates_figure(calibration)


def _plan_figure(plan: Plan) -> "Figure":
    from coagfrag_torch.report.decision_figures import plan_figure

    return plan_figure(plan)


def _result_dataset(result: Result, times: Sequence[float] | Tensor | None = None) -> Any:
    from coagfrag_torch.report.datasets import result_dataset

    return result_dataset(result, times)


def _spectra_dataset(spectra: Spectra) -> Any:
    from coagfrag_torch.report.datasets import spectra_dataset

    return spectra_dataset(spectra)


def wire() -> None:
    door.summary_of.register(Result, _result_summary)
    door.summary_of.register(Spectra, _spectra_summary)
    door.summary_of.register(Calibration, _calibration_summary)
    door.figure_of.register(Result, _result_figure)
    door.figure_of.register(Spectra, _spectra_figure)
    door.figure_of.register(Calibration, _calibration_figure)
    door.figure_of.register(Plan, _plan_figure)
    door.dataset_of.register(Result, _result_dataset)
    door.dataset_of.register(Spectra, _spectra_dataset)
    door.steady_product.register(PowderResult, continuous)
    door.rates_on_sieves.register(PowderResult, sieve_rates)
    door.recommended_setting.register(Calibration, setting_for)
