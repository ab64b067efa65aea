"""A calibration as it would be with a further run, like those that it has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.calibration.calibration import Calibration


def _precision_of_a_run(calibration: Calibration) -> Tensor:
    """What the samples of a typical run say of the shared z, and its departure leaves of that."""
    count, precisions = len(calibration.cavity_prior.rates), []
    for index, run in enumerate(calibration.runs):
        if index in calibration.outlying_runs:
            continue
        trajectory = run.answers.required_trajectory()
        here, there = calibration.cavity_prior.places_in(trajectory.setting.rates)
        places = torch.tensor(trajectory.unknowns.rate_places())[there]
        own = torch.linalg.inv(trajectory.covariance[places][:, places]) - torch.eye(len(here))
        if message := trajectory.setting.message:
            own = own - message.precision[there][:, there]
        precisions.append(own.new_zeros(count, count))
        precisions[-1][here[:, None], here] = own
    values, axes = torch.linalg.eigh(torch.stack(precisions).mean(0))
    precision = axes * values.clamp(min=0) @ axes.T
    departures = torch.diag(calibration.departures.square().mean(0))
    return torch.linalg.solve(torch.eye(count) + precision @ departures, precision)


def with_run(calibration: Calibration, conditions: Mapping[str, Any]) -> Calibration:
    precision, known = _precision_of_a_run(calibration), calibration.conditions
    design = torch.from_numpy(np.kron(known.row(known.checked(conditions)), np.eye(len(precision))))

    def narrowed(covariance: Tensor) -> Tensor:
        gain = torch.eye(len(covariance)) + covariance @ design.T @ precision @ design
        return torch.linalg.solve(gain, covariance)

    covariance, present = calibration.covariance, calibration.present
    if present is not None:  # an effect's own interval is that of the model in which it is there
        scales = torch.ones_like(calibration.mean)
        effects = slice(len(precision), None)
        scales[effects] = (present[1].flatten() / covariance.diagonal()[effects]).sqrt()
        scales = scales.nan_to_num(0.0, 0.0)
        variances = narrowed(covariance * scales * scales[:, None]).diagonal()[effects]
        present = torch.stack([present[0], variances.view_as(present[1])])
    return replace(calibration, covariance=narrowed(covariance), present=present)
