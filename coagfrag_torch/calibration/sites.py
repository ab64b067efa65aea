"""What one run says of the shared rates: its site, in the terms of expectation propagation."""

import torch
from torch import Tensor

from coagfrag_torch.inverse.trajectory.estimator import Posterior

_MOST_INDEPENDENT = 10  # any number of runs counts for no more than so many that share no error


def site_of(
    posterior: Posterior, places: Tensor, cavity: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The precision and the shift of the `posterior` of some z, over the prior that it had of them.

    Args:
        places: of those z among the unknowns.
        cavity: the mean and the covariance of that prior; None for the standard normal one.
    """
    whole = torch.linalg.inv(posterior.held_covariance.cpu()[places][:, places])
    prior, pull = torch.eye(len(places)).double(), torch.zeros(len(places)).double()
    if cavity:
        mean, covariance = cavity
        prior = torch.linalg.inv(covariance)
        pull = prior @ mean
    return whole - prior, whole @ posterior.x[0].cpu()[places] - pull


def weight_of_hardly_seen(runs: int) -> float:
    """What a run says of a rate that it hardly sees comes in part from linearising.

    That part is alike in all `runs`. With this weight on each, they count for as much as runs whose
    errors have the correlation 1 / _MOST_INDEPENDENT.
    """
    return 1 / (1 + (runs - 1) / _MOST_INDEPENDENT)


def common_error(precisions: Tensor) -> Tensor:
    """The covariance of the z that no number of runs removes, from their `precisions`.

    The errors of the grid and of the law are alike in all runs, and do not average out.
    """
    mean = precisions.mean(0)
    variance = torch.linalg.inv(mean + torch.eye(len(mean)))
    return variance @ mean @ variance / _MOST_INDEPENDENT
