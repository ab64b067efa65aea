"""A fit of series as it would be with a longer record, or with a further sensor.

Such a fit keeps no Jacobian, and chooses its prior anew. So each choice is a new fit, to the data
together with what the estimate predicts, under the noise that was found.
"""

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import Sensor, as_sensors
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import Result


def _predicted(result: Result, times: Tensor, sensors: tuple[Sensor, ...]) -> Tensor:
    """[sensor, time], with a fixed draw of the typical relative noise."""
    if not result.refined:
        raise InputError("a plan needs the intervals of a fit; use solver=refined.")
    fitted, deviations = result.fields["predicted"].abs(), result.fields["noise_deviation"]
    large = fitted > fitted.nanmedian(1, keepdim=True).values
    series = result.forecast(times, sensors).series.cpu()
    draws = torch.randn(series.shape, generator=torch.Generator().manual_seed(0))
    return series * (1 + (deviations / fitted)[large].nanmedian() * draws)


def _refitted(result: Result, observations: Observations) -> Result:
    assert result.model is not None
    return reconstruct(result.model, observations, unknown=list(result.rates))


def with_longer_record(result: Result, until: float) -> Result:
    data = result.observations
    step = float(data.times.unique().diff().median())
    if until < data.horizon + step:
        raise InputError(f"the record ends at {data.horizon:g} already; give later times.")
    later = torch.arange(data.horizon + step, until + step / 2, step, dtype=torch.float64)
    series = torch.cat([data.series[0], _predicted(result, later, data.sensors)], dim=1)
    return _refitted(
        result, Observations(torch.cat([data.times, later]), series, sensors=data.sensors)
    )


def with_sensor(result: Result, sensor: Sensor | str) -> Result:
    data, added = result.observations, as_sensors([sensor])
    series = torch.cat([data.series[0], _predicted(result, data.times, added)])
    return _refitted(result, Observations(data.times, series, sensors=data.sensors + added))
