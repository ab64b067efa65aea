"""Which class a result has."""

from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.series import SeriesResult
from coagfrag_torch.inverse.spaces.choice import space_with
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.model.equation import Model

_OF_MATERIAL = {"aerosol": AerosolResult, "powder": PowderResult}


def result_class(
    sizes: Tensor, observations: Observations, model: Model | None, trajectory: Trajectory | None
) -> type[Result]:
    """For an f0 at these nodes. The process says which spectra these are.

    If it does not, they are a powder's where the data are fractions and no mass comes or goes.
    """
    if not space_with(sizes).has_spectra:
        return SeriesResult
    process = trajectory.setting.process if trajectory else None
    if process and process.material:
        return _OF_MATERIAL[process.material]
    models = [*(trajectory.setting.physics.models if trajectory else ()), model]
    is_open = any(x and x.has("sink", "source", "growth") for x in models)
    are_fractions = all(instrument_of(sensor).is_relative for sensor in observations.sensors)
    return PowderResult if are_fractions and not is_open else AerosolResult
