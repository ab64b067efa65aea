"""The steady product of a mill in continuous operation, in open or in closed circuit.

Each part of the feed is ground for as long as it stays. So one pass is the batch solution, averaged
over the residence times. What the classifier returns counts as new.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.decisions.basis import positive_size, positive_time, report_verdict
from coagfrag_torch.decisions.linear_mill import LinearMill
from coagfrag_torch.errors import InputError, notify, require_count, require_positive
from coagfrag_torch.inverse.results.answers import Curve, Interval, intervals
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.measured import either_sign
from coagfrag_torch.inverse.trajectory.trajectory import Extended
from coagfrag_torch.inverse.trajectory.unknowns import nudged

_STAYS, _STEPS = 20, 14  # residence times in the mean; and further steps of the batch solution
_MOST_LOAD = 100.0


@dataclass(frozen=True)
class Classifier:
    """Plitt's curve: bypass + (1 - bypass) (1 - 2^-(d / cut_size)^sharpness) goes back to the mill.

    Attributes:
        cut_size: in nm, or such as "75um".
        sharpness: the larger it is, the more the classifier acts as a screen.
        bypass: the share of the finest particles that returns all the same.
    """

    cut_size: float | str
    sharpness: float = 3.0
    bypass: float = 0.0

    def __post_init__(self) -> None:
        positive_size(self.cut_size, "the cut size")
        require_positive("the sharpness", self.sharpness)
        require_positive("the bypass", self.bypass, or_zero=True)
        if self.bypass >= 1:
            raise InputError(f"the bypass is {self.bypass!r}; give a share from 0 to below 1.")

    def __call__(self, sizes: Tensor) -> Tensor:
        cut = positive_size(self.cut_size, "the cut size")
        return 1 - (1 - self.bypass) * 0.5 ** ((sizes / cut) ** self.sharpness)


@dataclass(frozen=True, eq=False)
class Product:
    """The steady product of a continuous mill.

    Attributes:
        circulating_load: the mass that the classifier returns, over that of the fresh feed.
        densities: [1 + unknown, node], of the product.
    """

    circulating_load: Interval
    densities: Tensor
    result: SpectraResult
    trajectory: Extended

    @property
    def explains_data(self) -> bool | None:
        """The verdict of the fit that this rests on."""
        return self.result.explains_data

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


def _stays(residence_time: float, mixers: int) -> tuple[Tensor, Tensor]:
    """Rising times, and the share of the feed that stays for each. Some only divide long steps."""
    from scipy.special import gammaincinv  # slow to import

    points, weights = np.polynomial.legendre.leggauss(_STAYS)
    stays = torch.from_numpy(gammaincinv(mixers, (points + 1) / 2) * residence_time / mixers)
    between = stays[-1] * torch.linspace(0, 1, _STEPS + 1, dtype=torch.float64)[1:-1] ** 3
    times, order = torch.cat([stays, between]).sort()
    return times, torch.cat([torch.from_numpy(weights / 2), 0 * between])[order]


def _returned(classifier: Callable[[Tensor], Tensor], sizes: Tensor) -> Tensor:
    """[node]: the classifier's mean over each node's cell."""
    ratios = (sizes[1] / sizes[0]) ** torch.linspace(-0.475, 0.475, 20, dtype=sizes.dtype)
    points = (sizes[:, None] * ratios).flatten()
    try:
        shares = torch.as_tensor(classifier(points), dtype=sizes.dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"a classifier must take a tensor of sizes in nm ({error}); correct it."
        ) from error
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
    residence_time = positive_time(residence_time, "the residence time")
    require_count("mixers", mixers, 1, 1000)
    stays, shares = _stays(residence_time, mixers)
    mill, first = LinearMill.of(result, float(stays[-1])), stays.new_zeros(1)
    trajectory, identity = mill.trajectory, torch.eye(len(mill.sizes), dtype=torch.float64)
    through = mill.mean_batch(stays, shares)
    report_verdict(result)
    if (lag := float(result.answers.required_trajectory().setting.times[0])) > 0:
        notify(
            f"The feed is the distribution that the fit recovered at the origin, {lag:.4g} s "
            "before the first sample. If that sample is the feed, fit with data.origin at its time."
        )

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
            "the mill does not break what the classifier returns, so the circuit fills up and "
            "has no steady state; raise "
            "the residence time or the cut size."
        )
    if residence_time > result.answers.horizon:
        notify("The residence time is longer than the batch test, so the rates are extrapolated.")
    load = Interval(0.0, 0.0, 0.0)
    if loads[0] > 0:
        load = intervals(["load"], trajectory.measured(loads[:, None]))["load"]
    gains = ChannelGains(trajectory.unknowns).factors(nudged(trajectory.run.x), mill.sizes)
    return Product(load, leaving * (1 - returned) / mill.masses * gains, result, trajectory)
