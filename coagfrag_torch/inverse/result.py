"""What a reconstruction returns, in the user's units."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError, SolverError
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.fit.verdict import (
    BAND_QUANTILE,
    MOMENTS,
    is_unexplained,
    moment_estimates,
)
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.model.stencils import interpolate


class Interval(NamedTuple):
    """An estimate with its 90 % interval; the ends are None where there is none."""

    value: float
    lower: float | None
    upper: float | None


def quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """Along the first axis, which may be longer than `torch.quantile` allows."""
    return torch.from_numpy(np.quantile(values.double().numpy(), levels, axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimate of f0 from one stage, for one or many realizations.

    Realizations that did not converge are left out of every estimate. If none converged, asking
    for an estimate raises `SolverError`.

    Attributes:
        model: None only if it was stored with a Python callable, which a file cannot hold.
        solver: the settings used, with every "auto" resolved.
        observations: the first realization, as it was inverted.
        sizes: [node], even steps from 0 to L.
        each: tensors with one row a realization; docs/api.md lists them.
        history: tensors with one row an iteration, for the first realization.
        fields: "modes" [mode, node] of the mean Carleman solution, or the first realization's
            "predicted" series and "noise_deviation", each [3, time].
        choices: the curves behind `basis.order=auto` and `epsilon=auto`.
        carleman: for a refined result, the Carleman-Picard result that it started from.
    """

    model: Model | None
    solver: Solver
    observations: Observations
    sizes: Tensor
    each: Mapping[str, Tensor]
    history: Mapping[str, Tensor]
    fields: Mapping[str, Tensor]
    choices: Mapping[str, Choice] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    carleman: "Result | None" = None

    def __repr__(self) -> str:
        return f"Result({self.stage}, {self.status}, {len(self.converged)} realization(s))"

    @property
    def stage(self) -> str:
        return "carleman" if self.carleman is None else "refined"

    @cached_property
    def converged(self) -> Tensor:
        """[realization], true where the estimate can be used."""
        return self.each["status"] == Status.CONVERGED

    @cached_property
    def statuses(self) -> list[str]:
        labels = {int(status): status.label for status in Status}
        return [labels[code] for code in self.each["status"].tolist()]

    @cached_property
    def _commonest_failure(self) -> Status | None:
        failures = Counter(self.each["status"][~self.converged].tolist())
        return Status(failures.most_common(1)[0][0]) if failures else None

    @property
    def status(self) -> str:
        """One of "converged", "partly_converged", or the reason why no realization converged."""
        if self._commonest_failure is None:
            return Status.CONVERGED.label
        return "partly_converged" if self.converged.any() else self._commonest_failure.label

    def raise_for_status(self) -> None:
        """Raise `SolverError`, with the cause and a remedy, unless all realizations converged."""
        if self._commonest_failure is not None:
            failed, count = int((~self.converged).sum()), len(self.converged)
            share = f"in {failed} of {count} realizations, " if count > 1 else ""
            raise SolverError(f"{share}{self._commonest_failure.advice}.", self.status)

    def usable(self, name: str) -> Tensor:
        """The rows of `each[name]` whose realizations converged."""
        if not self.converged.any():
            self.raise_for_status()
        return self.each[name][self.converged]

    @cached_property
    def densities(self) -> Tensor:
        """f0 of each converged realization, [realization, node]."""
        return self.usable("density")

    @cached_property
    def initial_density(self) -> Tensor:
        """f0 at `sizes`; the mean, if there are many realizations."""
        return self.densities.mean(0)

    def _band(self, values: Tensor, deviations: Tensor | None) -> Tensor | None:
        if deviations is not None:
            reach = BAND_QUANTILE * deviations
            return torch.stack([(values - reach).clamp(min=0).mean(0), (values + reach).mean(0)])
        return quantiles(values, (0.05, 0.95)) if len(values) > 1 else None

    @cached_property
    def band(self) -> Tensor | None:
        """Lower and upper ends [2, node] of the pointwise 90 % band.

        Refined: the posterior band, averaged over realizations. Carleman: the 5 to 95 % range of
        the realizations, which shows noise but no bias; a single one has no band.
        """
        return self._band(self.densities, self.usable("deviation") if self.carleman else None)

    @property
    def lower(self) -> Tensor | None:
        return None if self.band is None else self.band[0]

    @property
    def upper(self) -> Tensor | None:
        return None if self.band is None else self.band[1]

    @cached_property
    def moments(self) -> dict[str, Interval]:
        """Total "number", total "mass" and "mean_size" of f0, with intervals like `band`."""
        if self.carleman:
            values, deviations = self.usable("moments").unbind(-1)
            band = self._band(values, deviations)
        else:
            values = moment_estimates(self.sizes, self.densities)[..., 0]
            band = self._band(values, None)
        ends = [(None, None)] * len(MOMENTS) if band is None else band.T.tolist()
        rows = zip(MOMENTS, values.mean(0).tolist(), ends, strict=True)
        return {name: Interval(value, lower, upper) for name, value, (lower, upper) in rows}

    @cached_property
    def explains_data(self) -> bool | None:
        """Whether the model fits most realizations; None without the refinement."""
        if not self.carleman:
            return None
        finished = self.each["status"] != Status.REFINEMENT_DIVERGED
        return bool(finished.any() and is_unexplained(self.each)[finished].double().mean() < 0.5)

    def forecast(self, times: Tensor | Sequence[float]) -> Evolution:
        """Run the model forward from `initial_density`, to any times and to sizes past L."""
        if self.model is None:
            raise InputError(
                "this result's model held a Python callable, which was not stored; "
                "pass it with load_result(path, model=...)."
            )
        return evolve(self.model, self.initial_density, times)

    def density(self, t: float, v: Any = None) -> Tensor:
        """f(v, t), by default at `sizes`.

        A Carleman result sums its own modes where it has them, for v <= L and t <= T. Everywhere
        else this is the forecast.
        """
        sizes = self.sizes if v is None else torch.as_tensor(v, dtype=torch.float64)
        if not (sizes.isfinite().all() and (sizes >= 0).all()):
            raise InputError("sizes v must be finite and >= 0.")
        inside, horizon = sizes <= self.sizes[-1] * (1 + 1e-12), self.observations.horizon
        initial = self.initial_density
        if t == 0:
            return interpolate(self.sizes, initial, sizes) * inside
        if "modes" in self.fields and 0 < t <= horizon and inside.all():
            basis = Basis(self.solver.basis.name, int(self.solver.basis.order))
            at_time = basis.values(sizes.new_tensor([SCALED_HORIZON * t / horizon]))[0]
            return interpolate(self.sizes, at_time @ self.fields["modes"], sizes)
        later = self.forecast([t])
        return interpolate(later.sizes, later.density[0], sizes, 4).clamp(min=0)
