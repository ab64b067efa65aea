"""Carleman-Picard as a layer: from boundary series to f0, with gradients."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError, SolverError, notify, require_count
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.carleman.contraction import spectral_radius
from coagfrag_torch.inverse.carleman.normal_equations import NormalMinimizer
from coagfrag_torch.inverse.carleman.picard import (
    IN_THE_SYSTEM,
    LINEAR_TERMS,
    PicardMap,
    iterate,
    traced,
)
from coagfrag_torch.inverse.carleman.stage import ITERATED_TOGETHER, CarlemanStage
from coagfrag_torch.inverse.carleman.trials import is_dense
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import COEFFICIENTS, SCALED_HORIZON, Model
from coagfrag_torch.model.jumps import crossings_in_time, guarded, refusal, refusals_in_size
from coagfrag_torch.model.strength import without_strength
from coagfrag_torch.plugins import WithTensors, ingredient, is_reference
from coagfrag_torch.transforms import is_transformed, on_plain_tensors

_TOLERANCE = 1e-11  # a derivative needs a fixed point that is far more exact than f0 does
_ARNOLDI_STEPS = 40
_MOST_ROWS = 4096  # at a time, on a GPU
_MOST_ROWS_WITH_TABLES = 256  # likewise, if each has a table of its own for the whole kernel
_FAR_MOVED = 1.5  # the diffusion, over that of the set-up
_INGREDIENTS = ("weight", "tail", "regulariser")

Work = Callable[[PicardMap, Tensor], Tensor]
"""From a step and the modes of its rows' data, to a tensor with the rows on its first axis."""


def _of_kind(kind: type, named: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if isinstance(value, kind)}


def _rows_of(model: Model, rows: int | slice) -> Model:
    """One row's model; or several rows', with an axis for the Gauss times after theirs."""
    picked = {name: x[rows] for name, x in model.tensors.items() if x.ndim}
    return model.with_values({name: x[:, None] if x.ndim else x for name, x in picked.items()})


def _differs_by_row(model: Model, *names: str) -> bool:
    size = torch.full((1,), model.length, dtype=torch.float64)
    terms = [(model.coefficients[x], COEFFICIENTS[x].sizes) for x in names]
    in_daughters = "selection" in names and any(x.ndim for x in model.daughter_law.values())
    return in_daughters or any(term(*[size] * count).ndim > 1 for term, count in terms)


class CarlemanPicard(nn.Module):
    """The Carleman-Picard method as a differentiable layer, from boundary series to f0.

    It is set up on the `observations`, and then takes any series with their times and sensors.

    All that "auto" chooses, the smoothing and the scales are settled then, and are held fixed in
    the gradients. The layer computes in float64, and answers in its own dtype.

    Args:
        model: any `nn.Parameter` or `nn.Module` in it becomes the layer's own. A plain tensor
            stays the caller's, and is read at each call. One with an axis gives each row of the
            batch its own value.
        observations: typical boundary series.
        solver: settings, or the name of a preset. Its `lam` and `epsilon` may be tensors, and its
            weight, tail and regulariser modules.

    Attributes:
        sizes: the nodes of f0.
        solver: with every "auto" resolved.
        learned, tuned, parts: the parameters of the model, those of the solver, and all modules.

    Examples:
        >>> from coagfrag_torch import CarlemanPicard, Model, simulate
        >>> observations = simulate(Model(), "gaussian")
        >>> layer = CarlemanPicard(Model(), observations)
        >>> series = observations.series.clone().requires_grad_()
        >>> layer(series).sum().backward()
        >>> tuple(series.grad.shape)
        (1, 3, 300)
    """

    sizes: Tensor
    units: Tensor
    guess: Tensor

    @torch.inference_mode(False)
    def __init__(
        self, model: Model, observations: Observations, solver: Solver | str = "carleman"
    ) -> None:
        super().__init__()
        solver = Solver.named(solver) if isinstance(solver, str) else solver
        for value, kind in ((model, Model), (observations, Observations), (solver, Solver)):
            if not isinstance(value, kind):
                raise InputError(
                    f"expected {kind.__name__}, not {type(value).__name__}; the call is "
                    "CarlemanPicard(model, observations, solver)."
                )
        if solver.method != "carleman" or solver.linearise is True:
            raise InputError("only frozen Picard steps have gradients; use solver=carleman.")
        for name, tensor in model.tensors.items():
            if tensor.ndim > 1 or not tensor.is_floating_point():
                raise InputError(f"{name} must be a real number, or one such for each row.")
        own = {name: getattr(solver, name) for name in _INGREDIENTS}
        own = {
            x: ingredient(y, f"{x}.name") for x, y in own.items() if is_reference(y) or callable(y)
        }
        self.model, self.solver = model, replace(solver, **own)
        self.learned = nn.ParameterDict(_of_kind(nn.Parameter, model.tensors))
        self.tuned = nn.ParameterDict(_of_kind(nn.Parameter, vars(solver)))
        self.parts = nn.ModuleDict(_of_kind(nn.Module, vars(model) | own))
        self._plainly(partial(self._set_up, observations))

    def _set_up(self, observations: Observations, model: Model, solver: Solver) -> Tensor:
        with torch.no_grad():
            first = _rows_of(model, 0)
            first = first.with_values(
                {x: y.detach().cpu().clone() for x, y in first.tensors.items()}
            )
            problem = ScaledProblem.of(first, observations, Noise())
            if not problem.channels:
                raise InputError("Carleman-Picard needs boundary series: phi_L, psi_0 and psi_L.")
            problem.check_time_span()
            settings = replace(solver, refine=False, linearise=False, minimizer="reused")
            stage = CarlemanStage(problem, settings.with_numbers(), torch.device("cpu"))
            self._diffusion = stage.window.model.mean_diffusion()
        self.window, self.projection, self.step = stage.window, stage.projection, stage.step
        self.solver = replace(
            stage.solver,
            stop="tolerance",
            acceleration=True,
            tolerance=_TOLERANCE,
            max_iterations=max(solver.max_iterations, Solver.max_iterations),
            **_of_kind(Tensor, vars(self.solver)),
        )
        self.register_buffer("sizes", stage.history.sizes)
        self.register_buffer("units", sensor_units(observations.sensors, problem.scales))
        self.register_buffer("guess", stage.first.state.nan_to_num(0.0, 0.0, 0.0))
        self._first_unit = float(self.units[0])
        return self.sizes

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The solver's own arrays follow the device, and stay in float64."""
        exact = [self.units, self.guess, *self.projection.buffers(), *self.step.buffers()]

        def converted(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            is_rounded = moved.dtype != tensor.dtype and any(tensor is x for x in exact)
            return tensor.to(moved.device) if is_rounded else moved

        return super()._apply(converted, recurse)

    def _plainly(self, work: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """`work(model, solver, *inputs)`, with the tensors that the layer holds at this moment."""
        in_model = self.model.tensors | dict(self.learned)
        in_solver = _of_kind(Tensor, vars(self.solver)) | dict(self.tuned)
        in_parts = dict(self.parts.named_parameters()) | dict(self.parts.named_buffers())
        in_parts = {name: x for name, x in in_parts.items() if x.is_floating_point()}
        tensors = [*in_model.values(), *in_solver.values(), *in_parts.values(), *inputs]

        def worked(*values: Tensor) -> list[Tensor]:
            given = iter(values)
            of_model, of_solver, of_parts = (
                {name: next(given) for name in names} for names in (in_model, in_solver, in_parts)
            )
            terms: dict[str, Any] = {}
            for name, part in self.parts.items():
                own = {
                    x.partition(".")[2]: y for x, y in of_parts.items() if x.startswith(f"{name}.")
                }
                is_same = all(y is in_parts[f"{name}.{x}"] for x, y in own.items())
                terms[name] = part if is_same else WithTensors(part, own)
            settings: Any = of_solver | {x: terms.pop(x) for x in _INGREDIENTS if x in terms}
            model = self.model.with_values(of_model).with_terms(**terms)
            return [work(model, replace(self.solver, **settings), *given)]

        if is_transformed(*tensors):
            return on_plain_tensors(worked, *tensors)[0]
        is_recorded = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(is_recorded):  # autograd checks J
            return worked(*tensors)[0]

    def _checked(self, series: Tensor) -> Tensor:
        shape = list(self.window.problem.raw.series.shape[1:])
        if not (isinstance(series, Tensor) and series.is_floating_point()):
            kind = f"{series.dtype}" if isinstance(series, Tensor) else type(series).__name__
            raise InputError(
                f"the series are {kind}; give a real tensor, such as observations.series."
            )
        if series.ndim != 3 or list(series.shape[1:]) != shape or not len(series):
            raise InputError(
                f"the series have the shape {list(series.shape)}; give [batch, sensor, time], with "
                f"the {shape} of the observations."
            )
        return series

    def _modes_of(self, series: Tensor) -> Tensor:
        scaled = self.window.cut(self.window.problem.averaging(series.to(self.units) / self.units))
        expected = (self.window.trust[0] > 0).to(scaled.device)
        if (expected & ~scaled.isfinite()).any():
            raise InputError(
                "the series lack a sample that the observations of the set-up had, or hold an "
                "infinity; fill it in, or use reconstruct with pool=False."
            )
        return self.projection(scaled, scaled.new_zeros(len(scaled), dtype=torch.long))

    def _steps(
        self, model: Model, solver: Solver, count: int, shared: tuple[str, ...]
    ) -> Iterator[tuple[PicardMap, slice]]:
        """Each with its rows. Rows that differ in a term which must be `shared` go one by one."""
        lengths = {len(x) for x in model.tensors.values() if x.ndim}
        if lengths - {count}:
            raise InputError(
                f"the model has {max(lengths - {count})} values for {count} rows of series; give "
                "one value for each row."
            )
        scales, like, device = self.window.scales, self.step, self.units.device
        # A state that was loaded may come from other observations, with another unit of density.
        scales = replace(scales, density=self._density_unit())
        together, pair = ITERATED_TOGETHER.get(device.type, _MOST_ROWS), _rows_of(model, slice(2))
        if lengths and _differs_by_row(pair, *shared):
            together = 1
        elif lengths and _differs_by_row(without_strength(pair)[0], "coagulation", "fragmentation"):
            together = min(together, _MOST_ROWS_WITH_TABLES)
        step = None
        for start in range(0, count, together):
            rows = slice(start, start + together)
            if lengths or step is None:
                shape, strength = without_strength(
                    _rows_of(model, start if together == 1 else rows)
                )
                parts = like.basis, like.channels, like.grid.reach * (1 - 1e-9), device
                step = PicardMap(
                    shape.scaled(scales), solver, *parts, like, strength, NormalMinimizer
                )
                self._check_set_up(step)
            yield step, rows

    def _density_unit(self) -> float:
        return self.window.scales.density * float(self.units[0]) / self._first_unit

    def _check_set_up(self, step: PicardMap) -> None:
        with torch.no_grad():
            moved = step.model.mean_diffusion() / self._diffusion
            is_outrun = step.model.peclet_number() > step.nodes - 1
        if not moved:
            raise InputError("model.diffusion is 0, but boundary series see f0 through it alone.")
        if is_outrun or not 1 / _FAR_MOVED <= moved <= _FAR_MOVED:
            cause = (
                "The drift now outruns the grid"
                if is_outrun
                else f"The diffusion has moved by more than a factor {_FAR_MOVED:g}"
            )
            notify(
                f"{cause} since the layer was set up, so its window of time, its grid and its "
                "epsilon no longer suit. Build a new CarlemanPicard from the present values."
            )

    def _by_rows(self, work: Work, series: Tensor, shared: tuple[str, ...]) -> Tensor:
        def worked(model: Model, solver: Solver, series: Tensor) -> Tensor:
            data, horizon = self._modes_of(series), SCALED_HORIZON * self.window.scales.time
            steps = self._steps(model, solver, len(data), shared)
            answer = torch.cat([work(step, data[rows]) for step, rows in steps])
            if not torch.is_grad_enabled():
                return answer
            reach = self.step.grid.reach * self.window.scales.size
            cause = "the layer takes its rates at fixed times"
            in_time = [
                refusal(x, cause) for x in crossings_in_time(model, reach, horizon) if x.is_jump
            ]
            return guarded(answer, [*in_time, *refusals_in_size(model, reach, horizon)])

        return self._plainly(worked, self._checked(series)).to(self.sizes.dtype)

    def _fixed_points(self, step: PicardMap, data: Tensor) -> Tensor:
        fixed = iterate(step, data, self.guess, keep_rows=True)
        for code in fixed.status[fixed.status != Status.CONVERGED][:1].tolist():
            raise SolverError(f"{Status(code).advice}.", Status(code).label)
        if is_dense(step, fixed.state.detach()).any():
            notify(
                "The population is so dense that Picard's steps may settle on a false f0. Compare "
                "with reconstruct, which then takes linearised steps."
            )
        return fixed.state

    def forward(self, series: Tensor) -> Tensor:
        """f0 [batch, node], from `series` [batch, sensor, time] in the user's units."""

        def density(step: PicardMap, data: Tensor) -> Tensor:
            return self._density_unit() * step.initial_density(self._fixed_points(step, data))

        return self._by_rows(density, series, IN_THE_SYSTEM)

    def iterates(self, series: Tensor, steps: int) -> Tensor:
        """f0 [step, batch, node] after each plain Picard step from zero.

        The steps are not mixed, and f0 is not moved to f0 >= 0.

        Args:
            series: [batch, sensor, time], in the user's units.
            steps: how many to take.
        """
        require_count("steps", steps, 1, 10**5)

        def densities(step: PicardMap, data: Tensor) -> Tensor:
            step.solver = replace(step.solver, acceleration=False)
            zero = torch.zeros_like(self.guess)
            return self._density_unit() * traced(step, data, zero, steps).transpose(0, 1)

        return self._by_rows(densities, series, LINEAR_TERMS).transpose(0, 1)

    def contraction(self, series: Tensor) -> Tensor:
        """[batch]: the spectral radius of the plain Picard map at each row's fixed point.

        Below 1, plain Picard converges from nearby, by this factor a step. It has no gradient.

        Args:
            series: [batch, sensor, time], in the user's units.
        """

        def radius(step: PicardMap, data: Tensor) -> Tensor:
            return spectral_radius(step, self._fixed_points(step, data), _ARNOLDI_STEPS)

        with torch.no_grad():
            return self._by_rows(radius, series, LINEAR_TERMS)
