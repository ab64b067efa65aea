"""The table of quoted numbers for a record, and its answers without any fit."""

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.preparation import prepared_scans
from coagfrag_torch.inverse.witness.aerosols import aerosol_questions
from coagfrag_torch.inverse.witness.experiment import ScannedExperiment
from coagfrag_torch.inverse.witness.powders import powder_questions
from coagfrag_torch.inverse.witness.quotes import Question, Quote, without_a_fit
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.process import Process


def questions_of(experiment: ScannedExperiment) -> dict[str, Question]:
    """By name, the most important first."""
    return powder_questions(experiment) if experiment.is_powder else aerosol_questions(experiment)


def simple_quotes(
    process: Model | Process, spectra: Spectra, *, drop_spikes: bool = True
) -> dict[str, Quote]:
    """The numbers of `SpectraResult.quotes` by the field's short methods alone, without a fit.

    Args:
        process: such as `Chamber(volume=30)` or `Mill()`. Its rates are not used.
        spectra: the scans or the samples.
        drop_spikes: leave out disturbed scans, as `reconstruct` does.

    Examples:
        >>> from coagfrag_torch import Chamber, read_spectra, simple_quotes
        >>> quotes = simple_quotes(Chamber(volume=30), read_spectra("example:cleaner"))
        >>> round(quotes["clean air delivery rate"].value, -1)
        150.0
    """
    if not (isinstance(process, Model | Process) and isinstance(spectra, Spectra)):
        raise InputError(
            f"expected a process and Spectra, not {type(process).__name__} and "
            f"{type(spectra).__name__}; the call is simple_quotes(Chamber(), read_spectra(path))."
        )
    process = as_process(process)
    prepared = prepared_scans(process, spectra, drop=drop_spikes)
    scans = prepared.spectra.scans(prepared.used)
    experiment = ScannedExperiment.of(process, scans, prepared.observations.context)
    return without_a_fit(questions_of(experiment), experiment.scans)
