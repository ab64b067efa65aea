"""The steady product of a mill in continuous operation, in open or in closed circuit.

A mill that slows has no one rate. Each rate is averaged over the ages of all that is in the mill,
as the batch test had it at that age. What the classifier returns counts as new.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.data.amounts import seconds_of, size_of
from coagfrag_torch.decisions.linear_mill import LinearMill
from coagfrag_torch.errors import InputError, notify, require_count, require_positive
from coagfrag_torch.inverse.results.answers import Curve, Interval, intervals
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.measured import either_sign
from coagfrag_torch.inverse.trajectory.trajectory import Extended
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.model.grid import cell_quadrature

_OLDEST = 5.0  # standard deviations above the mean residence time; under 0.3 % stays longer
_MOST_LOAD = 100.0


@dataclass(frozen=True)
class Classifier:
    """Plitt's curve: bypass + (1 - bypass) (1 - 2^-(d / cut_size)^sharpness) goes back to the mill.

    The `cut_size` is in nm, or such as "75um".
    """

    cut_size: float | str
    sharpness: float = 3.0
    bypass: float = 0.0

    def __call__(self, sizes: Tensor) -> Tensor:
        cut = self.cut_size
        cut = size_of(cut, "the cut size") if isinstance(cut, str) else cut
        require_positive("the cut size", cut)
        require_positive("the sharpness", self.sharpness)
        return 1 - (1 - self.bypass) * 0.5 ** ((sizes / cut) ** self.sharpness)


@dataclass(frozen=True, eq=False)
class Product:
    """Attributes:
    circulating_load: the mass that the classifier returns, over that of the fresh feed.
    densities: [1 + unknown, node], of the product.
    """

    circulating_load: Interval
    densities: Tensor
    result: SpectraResult
    trajectory: Extended

    def percentile(self, name: str) -> Interval:
        """By volume and in nm, such as "d50" or "p80"."""
        level_of(name)
        answers = self.result.answers
        measure = answers.view.statistics(answers.view.measured, [name], with_fines=True)
        sizes = intervals([name], self.trajectory.measured(measure(self.densities)))
        answers.report_extrapolated(sizes)
        return sizes[name]

    def passing(self) -> Curve:
        """The share of the volume below each size, with its band."""
        view = self.result.answers.view
        edges, shares = view.passing()
        curves = either_sign(self.trajectory.measured(shares(self.densities))).clamp(0, 1)
        return Curve(view.size_of(edges), *curves)


def _ages(residence_time: float, mixers: int) -> tuple[Tensor, Tensor]:
    """Times, and the share of the mill's content that has each age."""
    oldest = residence_time * (1 + _OLDEST / math.sqrt(mixers))
    ages, weights = cell_quadrature(oldest * torch.linspace(0, 1, 13, dtype=torch.float64) ** 3, 2)
    staying = torch.special.gammaincc(ages.new_tensor(mixers), mixers * ages / residence_time)
    return ages, weights * staying / (weights @ staying)


def _returned(classifier: Callable[[Tensor], Tensor], sizes: Tensor) -> Tensor:
    """[node]: the classifier's mean over each node's cell."""
    ratios = (sizes[1] / sizes[0]) ** torch.linspace(-0.475, 0.475, 20, dtype=sizes.dtype)
    points = (sizes[:, None] * ratios).flatten()
    shares = torch.as_tensor(classifier(points), dtype=sizes.dtype)
    if shares.shape != points.shape or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("a classifier must give a share from 0 to 1 for each size; correct it.")
    return shares.view(len(sizes), -1).mean(1)


def continuous(
    result: SpectraResult,
    residence_time: float | str,
    mixers: int,
    classifier: Callable[[Tensor], Tensor] | float | str | None,
) -> Product:
    """See `PowderResult.continuous`."""
    if isinstance(residence_time, str):
        residence_time = seconds_of(residence_time, "the residence time")
    require_positive("the residence time", residence_time)
    require_count("mixers", mixers, 1, 1000)
    ages, shares = _ages(residence_time, mixers)
    first = result.answers.required_trajectory().setting.times[:1]
    mill = LinearMill.of(result, float(first + ages[-1]))
    trajectory, identity = mill.trajectory, torch.eye(len(mill.sizes), dtype=torch.float64)
    rates = mill.rates(first + ages, shares[:, None])
    one_mixer = torch.linalg.inv(identity - residence_time / mixers * rates)
    through = torch.linalg.matrix_power(one_mixer, mixers)

    feed = trajectory.moved(trajectory.densities(first), trajectory.tangents(first)) * mill.masses
    returned = torch.zeros_like(mill.sizes)
    if classifier is not None:
        curve = classifier if callable(classifier) else Classifier(classifier)
        returned = _returned(curve, result.answers.view.size_of(mill.sizes))
    entering, _ = torch.linalg.solve_ex(identity - through * returned, feed, left=False)
    leaving = (entering @ through)[:, 0]
    loads = leaving @ returned / feed.sum((1, 2))
    if not 0 <= loads[0] < _MOST_LOAD:
        raise InputError(
            "the mill does not break what the classifier returns, so the circuit fills up; raise "
            "the residence time or the cut size."
        )
    if residence_time > result.answers.horizon:
        notify("The residence time is longer than the batch test, so the rates are extrapolated.")
    load = Interval(0.0, 0.0, 0.0)
    if loads[0] > 0:
        load = intervals(["load"], trajectory.measured(loads[:, None]))["load"]
    gains = ChannelGains(trajectory.unknowns).factors(nudged(trajectory.run.x), mill.sizes)
    return Product(load, leaving * (1 - returned) / mill.masses * gains, result, trajectory)
