"""Lets `torch.func` and forward-mode autograd differentiate any function that autograd can.

Those transforms wrap every tensor, and allow neither NumPy nor a branch on a mapped value. So the
function runs on plain tensors inside one `autograd.Function`, where ordinary autograd records it.
Its derivatives are such functions again, so they can be nested to any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

Tensors = Sequence[Tensor]


def is_transformed(*tensors: Tensor) -> bool:
    """Whether a transform is at work, or one of the `tensors` carries a forward-mode tangent."""
    if torch._C._are_functorch_transforms_active():
        return True
    return any(forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def _leaves(values: Tensors) -> list[Tensor]:
    return [x.detach().clone().requires_grad_() for x in values]


def _products(outputs: Tensors, leaves: Tensors, cotangents: Tensors) -> Tensors:
    """The vector-Jacobian products, recorded. An output may not depend on any leaf."""
    pairs = [(y, u) for y, u in zip(outputs, cotangents, strict=True) if y.requires_grad]
    if not pairs:
        return [torch.zeros_like(x) for x in leaves]
    live, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(live, leaves, weights, create_graph=True, materialize_grads=True)


class _Tape:
    """A recording of outputs from leaves. The last is kept, for its derivatives to use again."""

    def __init__(self, record: Callable[[Tensors], tuple[Tensors, Tensors]]) -> None:
        self._record = record
        self._last: tuple[Tensors, Tensors] | None = None

    def __call__(self, values: Tensors) -> tuple[Tensors, Tensors]:
        if not (self._last and all(map(torch.equal, values, self._last[0]))):
            with torch.enable_grad():
                self._last = self._record(values)
        return self._last

    def backward(self, count: int, wanted: list[int]) -> "_Tape":
        """From its `count` inputs and then the cotangents, to the gradients that are `wanted`."""

        def record(values: Tensors) -> tuple[Tensors, Tensors]:
            (leaves, outputs), cotangents = self(values[:count]), _leaves(values[count:])
            gradients = _products(outputs, [leaves[i] for i in wanted], cotangents)
            return [*leaves, *cotangents], gradients

        return _Tape(record)

    def forward(self, count: int, moving: list[int]) -> "_Tape":
        """From its `count` inputs and then the tangents of those `moving`, to the outputs'."""

        def record(values: Tensors) -> tuple[Tensors, Tensors]:
            (leaves, outputs), tangents = self(values[:count]), _leaves(values[count:])
            # A gradient is linear in its cotangent, and its derivative in that is the transpose.
            cotangents = _leaves([torch.ones_like(y) for y in outputs])
            gradients = _products(outputs, [leaves[i] for i in moving], cotangents)
            return [*leaves, *tangents], _products(gradients, cotangents, tangents)

        return _Tape(record)


class _Taped(torch.autograd.Function):
    @staticmethod
    def forward(tape: _Tape, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(y.detach().clone() for y in tape(inputs)[1])

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        context.tape, context.blanks = inputs[0], [(y.shape, y.dtype, y.device) for y in output]
        context.save_for_backward(*inputs[1:])
        context.save_for_forward(*inputs[1:])
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, needed = context.saved_tensors, context.needs_input_grad[1:]
        filled = (
            torch.zeros(shape, dtype=dtype, device=device) if u is None else u
            for u, (shape, dtype, device) in zip(cotangents, context.blanks, strict=True)
        )
        wanted = [place for place, is_needed in enumerate(needed) if is_needed]
        found = iter(_Taped.apply(context.tape.backward(len(inputs), wanted), *inputs, *filled))
        return None, *(next(found) if is_needed else None for is_needed in needed)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor | None) -> Any:
        inputs = context.saved_tensors
        moving = [place for place, tangent in enumerate(tangents) if tangent is not None]
        tape = context.tape.forward(len(inputs), moving)
        return _Taped.apply(tape, *inputs, *(tangents[place] for place in moving))

    @staticmethod
    def vmap(info: Any, axes: Any, tape: _Tape, *inputs: Tensor) -> Any:
        def at(index: int) -> list[Tensor]:
            pairs = zip(inputs, axes[1:], strict=True)
            return [x if axis is None else x.select(axis, index) for x, axis in pairs]

        rows = [_Taped.apply(tape, *at(index)) for index in range(info.batch_size)]
        return tuple(map(torch.stack, zip(*rows, strict=True))), (0,) * len(rows[0])


def on_plain_tensors(function: Callable[..., Tensors], *inputs: Tensor) -> Tensors:
    """`function(*inputs)` for real `inputs`. Derivatives reach those alone."""

    def record(values: Tensors) -> tuple[Tensors, Tensors]:
        leaves = _leaves(values)
        return leaves, function(*leaves)

    return _Taped.apply(_Tape(record), *inputs)
