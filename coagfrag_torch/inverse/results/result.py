"""What a reconstruction returns, in the user's units."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import torch
from jaxtyping import Float
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.door import dataset_of, figure_of, summary_of
from coagfrag_torch.errors import InputError, SolverError
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.inference.identifiability import RateFinding
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.ensemble import Ensemble, quantiles
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.spaces.choice import space_with
from coagfrag_torch.inverse.spaces.space import Space
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate, interpolate_density
from coagfrag_torch.processes.process import Process

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOMENTS = ("number", "mass", "mean_size")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimate of f0 from one stage, for one or many realizations.

    It is a `SeriesResult` if f0 lies on an even grid, and a `SpectraResult` on a logarithmic one.

    Realizations that did not converge are left out of every estimate. If none converged, asking
    for an estimate raises `SolverError`. Unrelated experiments have no common estimate: ask
    `densities` for all of them, or `row` for one.

    Attributes:
        model: all that was fitted but the random errors.
            None if it held a callable and was stored.
        solver: the settings used, with every "auto" resolved.
        observations: the first realization, as it was inverted.
        sizes: even steps from 0 to L, or in log v over all sizes that matter.
        each: tensors with one row a realization; `Outcomes` lists them.
        history: tensors with one row an iteration, for the first realization.
        fields: "modes" [mode, node] of the mean Carleman solution. Of the first realization's fit,
            the "predicted" series and "noise_deviation", each [sensor, time]; the rates'
            "correlations"; and from spectra, the "fitted_spectra" and which scans were "used".
        choices: the curves behind `basis.order=auto` and `epsilon=auto`.
        notices: the warnings that were given.
        carleman: for a refined result, the Carleman-Picard result, if there were boundary series.
        rates: for each unknown rate, its prior and whether the data determine it.
        rivals: the rates of other minima that fit as well.
        spectra: the scans that were given, if the data were spectra.
        pooled: the result of the agreeing replicates together. f0, its band, its moments and the
            rates then come from it, while `each` and `densities` keep one row a replicate.
        trajectory: from a fit on a logarithmic grid, the posterior of the whole trajectory.
        resident: `each["density"]` on the GPU that solved it, for the statistics. It is not stored.
        process: the one that `spectra` were fitted with, whether or not that fit converged.
    """

    model: Model | None
    solver: Solver
    observations: Observations
    sizes: Float[Tensor, " node"]
    each: Mapping[str, Tensor]
    history: Mapping[str, Tensor]
    fields: Mapping[str, Tensor]
    choices: Mapping[str, Choice] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    carleman: "Result | None" = None
    rates: Mapping[str, RateFinding] = field(default_factory=dict)
    rivals: tuple[Mapping[str, float], ...] = ()
    spectra: Spectra | None = None
    pooled: Self | None = None
    trajectory: Trajectory | None = None
    resident: Tensor | None = None
    process: Process | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy must open on a machine without a GPU."""
        return {name: x for name, x in vars(self).items() if name != "ensemble"} | {
            "resident": None
        }

    def __repr__(self) -> str:
        return f"Result({self.stage}, {self.status}, {len(self.converged)} realization(s))"

    def summary(self) -> str:
        """The verdict, the statistics and the rates, as text with units."""
        return summary_of(self)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def plot(self) -> "Figure":
        """A Matplotlib figure of f0 with its band."""
        return figure_of(self)

    def to_xarray(self, times: Sequence[float] | Tensor | None = None) -> Any:
        """A Dataset with units, over `time` and `diameter` (or `size`).

        Args:
            times: from the origin; by default the origin and the times of the fitted samples.
        """
        return dataset_of(self, times)

    @property
    def refined(self) -> bool:
        """Whether it comes from the fit, and not from the Carleman stage alone."""
        return "deviation" in self.each

    @property
    def stage(self) -> str:
        return "refined" if self.refined else self.solver.method

    @property
    def logarithmic(self) -> bool:
        """Whether `sizes` are even in ln v."""
        return self.space.axis == "log"

    @cached_property
    def space(self) -> Space:
        """The space in which f0 was sought."""
        return space_with(self.sizes)

    @property
    def best(self) -> Self:
        """The pooled result if there is one, else this one."""
        return self.pooled or self

    @cached_property
    def converged(self) -> Tensor:
        """[realization], true where the estimate can be used."""
        return self.each["status"] == Status.CONVERGED

    @cached_property
    def statuses(self) -> list[str]:
        """How each realization ended."""
        labels = {int(status): status.label for status in Status}
        return [labels[code] for code in self.each["status"].tolist()]

    @cached_property
    def status_counts(self) -> dict[str, int]:
        """How many realizations ended in each way."""
        counts = self.each["status"].bincount().tolist()
        return {Status(code).label: count for code, count in enumerate(counts) if count}

    @cached_property
    def _commonest_failure(self) -> Status | None:
        failures = self.each["status"][~self.converged]
        return Status(int(failures.bincount().argmax())) if len(failures) else None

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
        return self.each[name] if self.converged.all() else self.each[name][self.converged]

    @cached_property
    def densities(self) -> Float[Tensor, "realization node"]:
        """f0 of each converged realization. Unrelated rows are all there, NaN where one failed."""
        if self.unrelated and not self.converged.all():
            return self.each["density"].masked_fill(~self.converged[:, None], torch.nan)
        return self.usable("density")

    @property
    def unrelated(self) -> bool:
        """Whether the rows were different experiments, as with `pool=False`."""
        return "row" in self.each

    def row(self, index: int) -> Self:
        """The result of one of the unrelated experiments, with its f0, band, moments and rates.

        Its `observations` and its `history` stay those of the row that the solver was set up on.

        Args:
            index: its row in the observations.
        """
        if not self.unrelated or not (chosen := self.each["row"] == index).any():
            raise InputError(
                f"this result has no row {index!r}; rows count from 0, and need pool=False."
            )
        each = {name: x[chosen] for name, x in self.each.items() if name != "row"}
        carleman = self.carleman and self.carleman.row(index)
        one = replace(self, each=each, carleman=carleman, resident=None)
        if not (self.rates and self.model and one.converged.any()):
            return one
        known = {*self.model.parameters, *vars(self.model)}
        fitted = {name: x.value for name, x in one.parameters.items() if name in known}
        return replace(one, model=self.model.with_values(fitted))

    @cached_property
    def ensemble(self) -> Ensemble:
        """The mean, the spread, the percentiles and the errors over the realizations."""
        if not self.converged.any():
            self.raise_for_status()
        densities = self.each["density"] if self.resident is None else self.resident
        return Ensemble(self.sizes, densities, self.converged, self.each.get("row"))

    def _require_one_experiment(self) -> None:
        if self.unrelated:
            raise InputError(
                "the rows are unrelated experiments, so they have no common estimate; use "
                "result.densities for all of them, or result.row(i) for one."
            )

    @cached_property
    def initial_density(self) -> Float[Tensor, " node"]:
        """f0 at `sizes`; the mean, if there are many realizations."""
        self._require_one_experiment()
        return self.best.ensemble.mean

    def ends(self, values: Tensor, deviations: Tensor) -> Tensor:
        """[2, ...]: the 90 % intervals of `values` with these standard `deviations`."""
        return self.space.ends(values, deviations)

    def _band(self, values: Tensor, deviations: Tensor | None) -> Tensor | None:
        if deviations is not None:
            return self.ends(values, deviations).mean(1)
        return quantiles(values, (0.05, 0.95)) if len(values) > 1 else None

    @cached_property
    def band(self) -> Tensor | None:
        """Lower and upper ends [2, node].

        Refined: the pointwise 90 % band, averaged over realizations. The Carleman stage has no
        such band. It gives the 5 to 95 % range of its realizations, which shows the noise but not
        the bias, and None for a single one.
        """
        self._require_one_experiment()
        if self.refined:
            return self._band(self.best.densities, self.best.usable("deviation"))
        if len(self.densities) == 1:
            return None
        return torch.stack([self.ensemble.percentiles[percent] for percent in (5, 95)])

    @property
    def lower(self) -> Tensor | None:
        """The lower end of `band`."""
        return None if self.band is None else self.band[0]

    @property
    def upper(self) -> Tensor | None:
        """The upper end of `band`."""
        return None if self.band is None else self.band[1]

    @cached_property
    def moments(self) -> dict[str, Interval]:
        """Total "number", total "mass" and "mean_size" of f0, with intervals like `band`."""
        self._require_one_experiment()
        if self.refined:
            values, deviations = self.best.usable("moments").unbind(-1)
            band = self._band(values, deviations)
        else:
            values = self.space.moments(self.ensemble.densities)[..., 0]
            band = self._band(values, None)
            if self.pooled:
                values = self.space.moments(self.pooled.densities)[..., 0]
        ends = [(None, None)] * len(MOMENTS) if band is None else band.T.tolist()
        rows = zip(MOMENTS, values.mean(0).tolist(), ends, strict=True)
        return {name: Interval(value, lower, upper) for name, value, (lower, upper) in rows}

    @cached_property
    def parameters(self) -> dict[str, Interval]:
        """Each unknown rate with its 90 % interval; medians, if there are many realizations."""
        if not self.rates:
            return {}
        self._require_one_experiment()
        rows = quantiles(self.best.usable("parameters"), [0.5])[0].tolist()
        return {name: Interval(*row) for name, row in zip(self.rates, rows, strict=True)}

    @property
    def log_evidence(self) -> float | None:
        """The log probability density of the data under this model. Higher is better."""
        if "log_evidence" not in self.each:
            return None
        return float(quantiles(self.best.usable("log_evidence"), [0.5]))

    @cached_property
    def explains_data(self) -> bool | None:
        """Whether the model fits most realizations well enough to trust f0; None without a fit."""
        if not self.refined:
            return None
        each = self.best.each
        finished = each["status"] != Status.REFINEMENT_DIVERGED
        return bool(finished.any() and each["explains"][finished].double().mean() > 0.5)

    @property
    def prediction(self) -> dict[str, float] | None:
        """What the verdict on spectra rests on; None for other data."""
        return None

    def _known_model(self) -> Model:
        if self.model is None:
            raise InputError(
                "this result's model held a Python callable, which was not stored; "
                "pass it with load_result(path, model=...)."
            )
        return self.model

    def forecast(
        self,
        times: Tensor | Sequence[float],
        sensors: Sequence[Sensor | str] = BOUNDARY,
        **options: Any,
    ) -> Evolution:
        """Run the model forward from `initial_density`, to any times and to any sizes.

        Args:
            times: from the origin on.
            sensors: what `series` holds.
            options: those of `evolve`. A fitted `trajectory` has its grid, and heeds `tolerance`.
        """
        return evolve(self._known_model(), self.initial_density, times, sensors=sensors, **options)

    def density(self, t: float, v: Any = None) -> Tensor:
        """f(v, t), by default at `sizes`.

        A Carleman result sums its modes where it has them, for v <= L and within its window of
        time. Everywhere else this is the forecast.
        """
        sizes = self.sizes if v is None else torch.as_tensor(v, dtype=torch.float64)
        if not (sizes.isfinite().all() and (sizes >= 0).all()):
            raise InputError("sizes v must be finite and >= 0.")
        if not self.converged.any():
            self.raise_for_status()
        return self._density(t, sizes)

    def _density(self, t: float, sizes: Tensor) -> Tensor:
        if t == 0:
            return interpolate_density(self.sizes, self.initial_density, sizes)
        later = self.forecast([t])
        inside = sizes <= later.sizes[-1]
        return interpolate(later.sizes, later.density[0], sizes, 4).clamp(min=0) * inside
