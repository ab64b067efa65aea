"""Results as CSV tables."""

from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.data.observations import CHANNELS, Observations
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.inverse.result import Result, quantiles
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.report.files import write_columns

_PERCENTS = (5, 25, 50, 75, 95)


def write_observations(path: Path, observations: Observations, replicate: int = 0) -> None:
    series = dict(zip(CHANNELS, observations.series[replicate], strict=True))
    write_columns(path, {"t": observations.times, **series})


def write_initial_density(path: Path, result: Result) -> None:
    band = {} if result.band is None else {"lower": result.band[0], "upper": result.band[1]}
    write_columns(path, {"v": result.sizes, "f0": result.initial_density, **band})


def write_field(path: Path, times: Tensor, sizes: Tensor, density: Tensor) -> None:
    """f [time, node] as rows t, v, f."""
    t, v = torch.cartesian_prod(times, sizes).T
    write_columns(path, {"t": t, "v": v, "f": density.flatten()})


def ensemble_statistics(result: Result, truth: Truth | None) -> dict[str, Tensor]:
    """Pointwise over the converged realizations, of which there must be two."""
    levels = quantiles(result.densities, [percent / 100 for percent in _PERCENTS])
    columns = {
        "v": result.sizes,
        "mean": result.initial_density,
        "spread": result.densities.std(0),
        **{f"q{percent:02}": level for percent, level in zip(_PERCENTS, levels, strict=True)},
    }
    if truth:
        columns["bias"] = columns["mean"] - interpolate(truth.sizes, truth.values, result.sizes)
    return columns


def write_realizations(path: Path, result: Result, truth: Truth | None, first: int) -> None:
    errors = truth.errors(result.sizes, result.each["density"]) if truth else {}
    write_columns(
        path,
        {
            "realization": first + torch.arange(len(result.converged)),
            "status": result.statuses,
            "iterations": result.each["iterations"],
            **{name: x.masked_fill(~result.converged, torch.nan) for name, x in errors.items()},
        },
    )
