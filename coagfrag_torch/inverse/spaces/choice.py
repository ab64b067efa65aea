"""The one place that tells which space a problem or a stored result has."""

from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.inverse.spaces.even import EvenSpace
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.spaces.space import Space
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import Process

_WIDE = 50.0  # sensors that span more than this factor in size call for a logarithmic grid


def choose_space(
    process: Process, equation: Model, observations: Observations, wanted: str, boundary: bool
) -> Space:
    """`wanted` is solver.refinement.grid, and `boundary` whether there are boundary series."""
    relative = any(instrument_of(sensor).is_relative for sensor in observations.sensors)
    if process.grid == "log" or relative or observations.context:
        # Only a file of spectra leaves a context, and its sizes have nothing to do with L.
        wanted = "log"
    if wanted == "auto":
        sizes = [x for sensor in observations.sensors for x in (sensor.size, sensor.upper) if x]
        wide = len(sizes) > 1 and max(sizes) > _WIDE * min(sizes)
        wanted = "log" if not boundary and (wide or not equation.merges_spheres) else "even"
    return LogSpace.around(observations) if wanted == "log" else EvenSpace()


def space_with(sizes: Tensor) -> Space:
    """The space that has these nodes."""
    return LogSpace(sizes) if sizes[0] > 0 else EvenSpace(sizes)
