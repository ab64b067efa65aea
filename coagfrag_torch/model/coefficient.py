"""Kernels, drift and profiles alike: a number, a formula or a callable, checked in use."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, InputError
from coagfrag_torch.model.formula import Formula

Definition = float | str | Callable[..., Any]
"""A callable gets CPU float64 tensors of one shape, and returns a tensor, an array or a number."""


@dataclass(frozen=True)
class Coefficient:
    """`factor * function(size * x, ...)`; complaints are worded in the units of `function`."""

    name: str
    function: Callable[..., Any]
    signed: bool = False
    size: float = 1.0
    factor: float = 1.0

    @staticmethod
    def define(
        name: str,
        definition: Definition,
        variables: tuple[str, ...] = ("v",),
        parameters: Mapping[str, float] | None = None,
        *,
        signed: bool = False,
    ) -> "Coefficient":
        if isinstance(definition, Coefficient):
            return definition
        if callable(definition):
            return Coefficient(name, definition, signed)
        if isinstance(definition, str):
            return Coefficient(name, Formula(definition, variables, parameters, name), signed)
        if isinstance(definition, numbers.Real) and not isinstance(definition, bool):
            return Coefficient(name, _Constant(float(definition)), signed)
        raise InputError(
            f"{name} is {definition!r}; give a number, a formula in {' and '.join(variables)}, "
            "a table or a callable."
        )

    def rescaled(self, size: float, factor: float) -> "Coefficient":
        return replace(self, size=self.size * size, factor=self.factor * factor)

    def __call__(self, *sizes: Tensor) -> Tensor:
        points = torch.broadcast_tensors(*(self.size * size for size in sizes))
        values = self._evaluate(points)
        # Brownian kernels are singular at zero size, where the model holds no particles.
        at_zero = torch.stack(points).eq(0).any(0)
        values = torch.where(at_zero & ~values.isfinite(), 0.0, values)
        self._refuse(~values.isfinite(), "not finite", "finite at every size > 0", points, values)
        if not self.signed:
            negative = values < -1e-12 * values.abs().max()
            self._refuse(negative, "negative", ">= 0 at every size", points, values)
        return self.factor * values

    def table(self, sizes: Tensor) -> Tensor:
        """A kernel at all pairs of `sizes`, refused unless symmetric."""
        values = self(sizes[:, None], sizes[None, :])
        slack = 1e-9 * (values + values.T) + 1e-14 * values.max()
        uneven = ((values - values.T).abs() > slack).nonzero()
        if len(uneven):
            i, j = uneven[len(uneven) // 2].tolist()
            v, w = self.size * sizes[i], self.size * sizes[j]
            raise InputError(
                f"{self.name} is not symmetric: it is {values[i, j] / self.factor:.6g} at "
                f"(v, w) = ({v:.4g}, {w:.4g}) but {values[j, i] / self.factor:.6g} at "
                f"({w:.4g}, {v:.4g}); give one that is unchanged when v and w swap."
            )
        return (values + values.T) / 2

    def _evaluate(self, points: tuple[Tensor, ...]) -> Tensor:
        try:
            values = torch.as_tensor(self.function(*points), dtype=torch.float64)
            return values.cpu().broadcast_to(points[0].shape)
        except CoagfragError:
            raise
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{self.name} failed on {len(points)} tensor(s) of sizes ({error}); "
                "write it with elementwise tensor operations."
            ) from error

    def _refuse(
        self, bad: Tensor, fault: str, wanted: str, points: tuple[Tensor, ...], values: Tensor
    ) -> None:
        if bad.any():
            where = ", ".join(f"{x} = {p[bad][0]:.4g}" for x, p in zip("vw", points, strict=False))
            raise InputError(
                f"{self.name} is {fault} ({values[bad][0]:.4g}) at {where}; "
                f"give one that is {wanted}."
            )


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, *sizes: Tensor) -> float:
        return self.value
