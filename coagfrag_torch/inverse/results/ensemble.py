"""Statistics over the realizations' f0, made on the device on which those lie."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.simulation import Truth

PERCENTS = (5, 25, 50, 75, 95)


def _sorted(column: Tensor) -> Tensor:
    """NumPy's sort is many times quicker than torch's on a CPU."""
    if column.device.type == "cpu":
        return torch.from_numpy(np.sort(column.numpy()))
    return column.sort().values


def quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """Along the first axis, which may be longer than `torch.quantile` allows; on the CPU."""
    places = torch.tensor(levels, dtype=torch.float64) * (len(values) - 1)
    last = torch.tensor([len(values) - 1])
    needed = torch.cat([places.floor().long(), places.ceil().long(), last]).to(values.device)
    columns = values.double().reshape(len(values), -1).T
    picked = torch.stack([_sorted(column)[needed] for column in columns], dim=1).cpu()
    below, above = picked[:-1].chunk(2)
    between = torch.lerp(below, above, places.frac()[:, None]).where(below != above, below)
    return between.masked_fill(picked[-1].isnan(), torch.nan).view(len(levels), *values.shape[1:])


class Ensemble:
    """Each statistic is worked out once, and only it leaves the device."""

    def __init__(
        self, sizes: Tensor, densities: Tensor, converged: Tensor, rows: Tensor | None
    ) -> None:
        """Of all realizations: their `densities`, which `converged`, and any `rows` of truths."""
        self._sizes, self._all, self._converged, self._rows = sizes, densities, converged, rows
        self._errors: dict[Truth, dict[str, Tensor]] = {}

    @cached_property
    def densities(self) -> Tensor:
        """Those that converged, where they lie."""
        if self._converged.all():
            return self._all
        return self._all[self._converged.to(self._all.device)]

    @cached_property
    def mean(self) -> Tensor:
        return self.densities.mean(0).cpu()

    @cached_property
    def spread(self) -> Tensor:
        """The standard deviation at each node."""
        return self.densities.std(0).cpu()

    @cached_property
    def percentiles(self) -> dict[int, Tensor]:
        """At each node, for the `PERCENTS`."""
        levels = quantiles(self.densities, [percent / 100 for percent in PERCENTS])
        return dict(zip(PERCENTS, levels, strict=True))

    def errors(self, truth: Truth) -> dict[str, Tensor]:
        """The relative errors of every realization; NaN for one that did not converge."""
        if truth not in self._errors:
            self._errors[truth] = {
                name: errors.cpu().masked_fill(~self._converged, torch.nan)
                for name, errors in truth.errors(self._sizes, self._all, self._rows).items()
            }
        return self._errors[truth]

    def usable_errors(self, truth: Truth) -> dict[str, Tensor]:
        """Those of the realizations that converged."""
        return {name: errors[self._converged] for name, errors in self.errors(truth).items()}
