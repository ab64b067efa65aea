"""Aitken's relaxation of a batch of fixed-point iterations, as Irons and Tuck (1969) give it."""

import torch
from torch import Tensor

_LEAST_SHARE = 0.05


class Relaxation:
    """Takes only a share of each step, so that an iteration which overshoots cannot circle.

    The share is the one that would have cancelled the last two steps best, and at most 1.
    """

    def __init__(self) -> None:
        self.last: tuple[Tensor, Tensor] | None = None

    def keep(self, rows: Tensor) -> None:
        if self.last:
            self.last = self.last[0][rows], self.last[1][rows]

    def next(self, state: Tensor, image: Tensor) -> Tensor:
        step = image - state
        share = torch.ones_like(step[:, :1, :1])
        if self.last:
            before, taken = self.last
            turn = before - step
            best = taken * _dot(before, turn) / _dot(turn, turn)
            share = best.nan_to_num(1.0).abs().clamp(_LEAST_SHARE, 1.0)
        self.last = step, share
        return state + share * step


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2), keepdim=True)
