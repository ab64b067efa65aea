"""Results as CSV tables."""

import math
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.result import Result, quantiles
from coagfrag_torch.model.laws import sphere_diameter
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.readers.units import CUBIC_CENTIMETRES, NANOMETRES
from coagfrag_torch.report.files import write_columns

_PERCENTS = (5, 25, 50, 75, 95)


def write_observations(path: Path, observations: Observations, replicate: int = 0) -> None:
    series = dict(zip(observations.names, observations.series[replicate], strict=True))
    write_columns(path, {"t": observations.times, **series})


def write_initial_density(path: Path, result: Result) -> None:
    band = {} if result.band is None else {"lower": result.band[0], "upper": result.band[1]}
    write_columns(path, {"v": result.sizes, "f0": result.initial_density, **band})


def in_own_units(
    spectra: Spectra | None, diameters: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """From nm and cm^3 to the units of the file that `spectra` came from."""
    size, air = spectra.units if spectra else ("nm", "cm3")
    return diameters / NANOMETRES[size], values * CUBIC_CENTIMETRES[air]


def as_spectra(sizes: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
    """Diameters and dN/dlog10 d of a density, without any node at size zero."""
    kept = sizes > 0
    return sphere_diameter(sizes[kept]), (3 * math.log(10) * sizes * density)[..., kept].clamp(
        min=0
    )


def write_initial_spectrum(path: Path, result: Result) -> None:
    diameters, curves = in_own_units(
        result.spectra, result.spectrum[0], torch.stack(result.spectrum[1:])
    )
    write_columns(
        path, dict(zip(("Dp", "dN/dlogDp", "lower", "upper"), (diameters, *curves), strict=True))
    )


def write_spectra(
    path: Path, times: Tensor, diameters: Tensor, values: Tensor, like: Spectra | None
) -> None:
    """Values [time, diameter], as a long table that `read_spectra` takes."""
    size, air = like.units if like else ("nm", "cm3")
    diameters, values = in_own_units(like, diameters, values)
    t, d = torch.cartesian_prod(times, diameters).T
    write_columns(path, {"t [s]": t, f"Dp [{size}]": d, f"dN/dlogDp [1/{air}]": values.flatten()})


def write_moments(path: Path, evolution: Evolution) -> None:
    number, mass = evolution.number, evolution.mass
    write_columns(
        path, {"t": evolution.times, "number": number, "mass": mass, "mean_size": mass / number}
    )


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
