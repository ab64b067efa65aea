"""Kernels, rates and profiles alike: a number, a formula or a callable, checked in use."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, InputError
from coagfrag_torch.model.formula import Formula, Named, Number, before_points
from coagfrag_torch.model.laws import sphere_diameter

Definition = float | str | Tensor | Callable[..., Any]
"""A callable gets CPU float64 tensors of one shape, and returns a tensor, an array or a number.
If it has an argument `t` after those, it gets the time too."""


def is_plain_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _takes_time(function: Callable[..., Any], sizes: int) -> bool:
    try:
        return "t" in list(inspect.signature(function).parameters)[sizes:]
    except (TypeError, ValueError):
        return False


@dataclass(frozen=True)
class Coefficient:
    """`factor * function(size * x, ..., t=time * t)`; complaints use the units of `function`.

    Values are [..., *points]. The leading axes are those of the parameters, the factor or t.
    """

    name: str
    function: Callable[..., Any]
    signed: bool = False
    uses_time: bool = False
    size: float = 1.0
    time: float = 1.0
    factor: Number = 1.0

    @staticmethod
    def define(
        name: str,
        definition: Definition,
        variables: tuple[str, ...] = ("v",),
        parameters: Named | None = None,
        *,
        signed: bool = False,
    ) -> "Coefficient":
        if isinstance(definition, Coefficient):
            return definition
        if isinstance(definition, str):
            formula = Formula(definition, variables, parameters, name)
            return Coefficient(name, formula, signed, formula.uses_time)
        if callable(definition):
            return Coefficient(name, definition, signed, _takes_time(definition, len(variables)))
        if isinstance(definition, Tensor) or is_plain_number(definition):
            value = definition if isinstance(definition, Tensor) else float(definition)
            return Coefficient(name, _Constant(value), signed)
        raise InputError(
            f"{name} is {definition!r}; give a number, a formula in "
            f"{' and '.join(variables) or 't'}, a table or a callable."
        )

    @property
    def is_zero(self) -> bool:
        """Given as the plain number 0, so that its term can be left out."""
        value = self.function.value if isinstance(self.function, _Constant) else None
        return isinstance(value, float) and value == 0

    @property
    def is_constant(self) -> bool:
        return isinstance(self.function, _Constant)

    @property
    def moves_in_time(self) -> bool:
        """Whether the sizes at which it jumps or peaks may change with time."""
        if isinstance(self.function, Formula):
            return any(switch.of_size and switch.of_time for switch in self.function.switches)
        return self.uses_time

    def rescaled(self, size: float, factor: Number, time: float = 1.0) -> "Coefficient":
        return replace(
            self, size=self.size * size, time=self.time * time, factor=self.factor * factor
        )

    def plus(self, other: "Coefficient") -> Callable[..., Tensor]:
        """The sum of two coefficients in one size, as a callable."""

        def each(part: Coefficient, v: Tensor, t: Tensor) -> Tensor:
            if isinstance(part.function, Formula):
                known = {"v": v, "t": t, "d": sphere_diameter(v), "dv": sphere_diameter(v)}
                curves = {name: x for name, x in part.function.parameters.items() if callable(x)}
                return part.factor * part.function.given(known | curves)
            values = part.function(v, t=t) if part.uses_time else part.function(v)
            return part.factor * torch.as_tensor(values, dtype=torch.float64)

        def summed(v: Tensor, t: Tensor) -> Tensor:
            return each(self, v, t) + each(other, v, t)

        if self.uses_time or other.uses_time:
            return summed
        return lambda v: summed(v, torch.zeros_like(v))

    def __call__(self, *sizes: Tensor, t: Number = 0.0) -> Tensor:
        points = [self.size * size for size in sizes]
        values = self._evaluate(points, t)
        if values.requires_grad or not bool(values.sum().isfinite()):
            values = self._mended_at_zero(values, points, t)
        if not self.signed and values.min() < 0:
            negative = values < -1e-12 * values.abs().max()
            self._refuse(negative, "negative", ">= 0 at every size", points, values)
        return before_points(self.factor, points) * values

    def table(self, sizes: Tensor, t: Number = 0.0) -> Tensor:
        """A kernel at all pairs of `sizes`, refused unless symmetric."""
        values = self(sizes[:, None], sizes[None, :], t=t)
        twice = values + values.mT
        uneven = (values - values.mT).abs() > 1e-9 * twice + 1e-14 * values.max()
        if uneven.any():
            *batch, i, j = uneven.nonzero()[int(uneven.sum()) // 2].tolist()
            v, w = self.size * sizes[i], self.size * sizes[j]
            without_factor = (values / before_points(self.factor, [sizes[:, None]]))[tuple(batch)]
            raise InputError(
                f"{self.name} is not symmetric: it is {without_factor[i, j]:.6g} at "
                f"(v, w) = ({v:.4g}, {w:.4g}) but {without_factor[j, i]:.6g} at "
                f"({w:.4g}, {v:.4g}); give one that is unchanged when v and w swap."
            )
        return twice / 2

    def _evaluate(self, points: Sequence[Tensor], t: Number) -> Tensor:
        whole, time = torch.broadcast_tensors(*points), self.time * t
        try:
            if isinstance(self.function, Formula):
                values = self.function(*points, t=time)
            elif self.uses_time:
                *spread, times = torch.broadcast_tensors(*whole, before_points(time, points))
                values = self.function(*spread, t=times)
            else:
                values = self.function(*whole)
            values = torch.as_tensor(values, dtype=torch.float64).cpu()
            return torch.broadcast_tensors(values, whole[0])[0]
        except CoagfragError:
            raise
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{self.name} failed on {len(points)} tensor(s) of sizes ({error}); "
                "write it with elementwise tensor operations."
            ) from error

    def _mended_at_zero(self, values: Tensor, points: Sequence[Tensor], t: Number) -> Tensor:
        """Brownian kernels are singular at zero size, where the model holds no particles."""
        at_zero = torch.stack(torch.broadcast_tensors(*points)).eq(0).any(0)
        if at_zero.any():
            there = values.detach().nan_to_num(0.0, 0.0, 0.0)
            if values.requires_grad:  # even a masked infinity would turn the gradient into NaN
                values = self._evaluate([x.where(x != 0, x.max()) for x in points], t)
            values = torch.where(at_zero, there, values)
        self._refuse(~values.isfinite(), "not finite", "finite at every size > 0", points, values)
        return values

    def _refuse(
        self, bad: Tensor, fault: str, wanted: str, points: Sequence[Tensor], values: Tensor
    ) -> None:
        if bad.any():
            places = (point.expand_as(bad)[bad][0] for point in points)
            where = ", ".join(f"{x} = {p:.4g}" for x, p in zip("vw", places, strict=False))
            raise InputError(
                f"{self.name} is {fault} ({values[bad][0]:.4g}) at {where}; "
                f"give one that is {wanted}."
            )


@dataclass(frozen=True)
class _Constant:
    value: Number

    def __call__(self, *sizes: Tensor) -> Tensor:
        return before_points(self.value, sizes)
