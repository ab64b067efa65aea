"""Which figures a result has."""

from matplotlib.figure import Figure

from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.report import figures, spectra_figures, trajectory_figures
from coagfrag_torch.report.budget_figures import emission_figure
from coagfrag_torch.simulation import Truth


def main_figure(result: Result, truth: Truth | None) -> Figure:
    """f0 with its band."""
    if result.unrelated and result.converged.any():
        return figures.rows_figure(result, truth)
    if isinstance(result, SpectraResult) and result.converged.any():
        return spectra_figures.spectrum_figure(result, truth)
    return figures.reconstruction_figure(result, truth)


def _of_aerosol(result: AerosolResult) -> dict[str, Figure]:
    drawn = {}
    if result.trajectory and (losses := spectra_figures.loss_figure(result)):
        drawn["loss_rate"] = losses
    if result.spectra and result.emission_periods and result.converged.any():
        drawn["emission"] = emission_figure(result)
    return drawn


def figures_of(result: Result, truth: Truth | None) -> dict[str, Figure]:
    """All but the forecast, by the names of their files."""
    drawn = {"reconstruction": main_figure(result, truth)}
    if result.unrelated:
        return drawn
    if result.refined and not result.spectra:
        drawn["fit"] = figures.fit_figure(result.best)
    if isinstance(result, SpectraResult) and result.spectra:
        drawn["fit"] = trajectory_figures.maps_figure(result)
    if isinstance(result, AerosolResult):
        drawn |= _of_aerosol(result)
    if result.rates and result.converged.any():
        drawn["rates"] = figures.rates_figure(result)
    if result.converged.sum() > 1:
        drawn["ensemble"] = figures.ensemble_figure(result, truth)
    if result.choices:
        drawn["choices"] = figures.choices_figure(result.choices)
    return drawn
