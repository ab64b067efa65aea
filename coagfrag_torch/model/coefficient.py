"""Kernels, rates and profiles alike: a number, a formula or a callable, checked in use."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import CoagfragError, InputError
from coagfrag_torch.model.formula import Formula, Named, Number, before_points
from coagfrag_torch.model.laws import sphere_diameter
from coagfrag_torch.plugins import called, first_tensor, ingredient, names_function, users_fault

Definition = float | str | Tensor | Callable[..., Any]
"""A callable gets CPU float64 tensors of one shape, and returns a tensor, an array or a number.
If it has an argument `t` after those, it gets the time too. An `nn.Module` gets them in the
dtype and on the device of its own parameters. Text is a formula, or FILE.py:name for a callable."""

_NEXT_TO_ZERO = 1e-40  # of the largest size


def is_plain_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _takes_time(function: Callable[..., Any], sizes: int) -> bool:
    function = function.forward if isinstance(function, nn.Module) else function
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
        if names_function(definition):
            definition = ingredient(definition, name)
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
    def may_hide_tensors(self) -> bool:
        """Whether it is a callable, of which only its values tell what it depends on."""
        return not isinstance(self.function, Formula | _Constant)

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

    def unchecked(self, *sizes: Tensor, t: Number = 0.0) -> Tensor:
        """The values without the `factor`, by one call of the function and with no check."""
        return self._evaluate([self.size * size for size in sizes], t)

    def table(self, sizes: Tensor, t: Number = 0.0) -> Tensor:
        """A kernel at all pairs of `sizes`, refused unless symmetric."""
        values = self(sizes[:, None], sizes[None, :], t=t)
        twice = values + values.mT
        like = first_tensor(self.function)
        rounding = torch.finfo(torch.float64 if like is None else like.dtype).eps
        allowed = max(1e-9, 100 * rounding) * twice + 50 * rounding * values.max()
        uneven = (values - values.mT).abs() > allowed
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
                values = called(self.function, *spread, t=times)
            else:
                values = called(self.function, *whole)
            values = torch.as_tensor(values, dtype=torch.float64).cpu()
            return torch.broadcast_tensors(values, whole[0])[0]
        except CoagfragError:
            raise
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{self.name} failed on {len(points)} tensor(s) of sizes "
                f"({users_fault(error) or error}); "
                "write it with elementwise tensor operations."
            ) from error

    def _mended_at_zero(self, values: Tensor, points: Sequence[Tensor], t: Number) -> Tensor:
        """Brownian kernels are singular at zero size, where the model holds no particles."""
        at_zero = torch.stack(torch.broadcast_tensors(*points)).eq(0).any(0)
        if at_zero.any():
            there, gradient = values.detach().nan_to_num(0.0, 0.0, 0.0), 0.0
            if values.requires_grad:
                # Even a masked infinity would turn the gradient into NaN. So it is taken right
                # beside zero where the function is continuous, and is dropped where it is not.
                beside = [x.where(x != 0, _NEXT_TO_ZERO * x.max()) for x in points]
                with torch.no_grad():
                    gaps = (self._evaluate(beside, t) - values).abs()
                    is_continuous = gaps <= 1e-6 * there.abs().max()
                is_continuous = is_continuous.reshape(-1, *at_zero.shape).all(0)
                safe = [x.where(is_continuous | ~at_zero, x.max()) for x in beside]
                values = self._evaluate(safe, t)
                gradient = (values - values.detach()) * is_continuous  # type: ignore[assignment]
            values = torch.where(at_zero, there + gradient, values)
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
