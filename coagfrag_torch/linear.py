"""Batches of linear systems, solved so that no setting of the CPU's threads can break them.

Once `torch.set_num_threads` has been called, torch's batched LU hangs or fails for matrices above
about 150 rows (PyTorch reports 141358 and 142815). A single matrix is safe, and at that size a
loop costs nothing. A singular matrix gives values that are not finite, and raises no error.
"""

import torch
from torch import Tensor

_ONE_BY_ONE_FROM = 100  # rows


def _needs_loop(matrices: Tensor) -> bool:
    is_batch = matrices.shape[:-2].numel() > 1
    return is_batch and matrices.device.type == "cpu" and matrices.shape[-1] >= _ONE_BY_ONE_FROM


def inverse(matrices: Tensor) -> Tensor:
    """Of each of the `matrices` [..., n, n]."""
    if _needs_loop(matrices):
        return torch.stack([inverse(matrix) for matrix in matrices])
    return torch.linalg.inv_ex(matrices).inverse


def solve(matrices: Tensor, sides: Tensor) -> Tensor:
    """x with matrices @ x = sides, for `sides` [..., n, k] with the same batch axes."""
    if _needs_loop(matrices):
        return torch.stack([solve(*pair) for pair in zip(matrices, sides, strict=True)])
    return torch.linalg.solve_ex(matrices, sides).result


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """A factorisation that fails is NaN throughout, which costs no wait for the device.

    A hypothesis with such a factor has no weight, and a fit with one ends as diverged.
    """
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill((failure != 0)[..., None, None], torch.nan)
