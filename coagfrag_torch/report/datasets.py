"""Results and spectra as xarray Datasets with units, which xarray can save as netCDF."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import ADDITIVE, Spectra
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.readers.frames import OWN, xarray
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.files import json_text
from coagfrag_torch.report.statistics import origin_record

_PLAIN = (
    *("origin", "kind", "temperature", "pressure", "open_bins", "units", "offset", "weight"),
    *("relative", "open_ends", "levels", "amount_unit", "density", "in_seconds"),
    *("scan_time", "particle_density", "swept"),
)
_ENDS = ("value", "lower", "upper")
_MOST_TIMES = 50


def _variable(
    axes: Sequence[str], values: Tensor, unit: str = "", name: str = ""
) -> tuple[Any, ...]:
    attributes = {"units": unit, "long_name": name}
    return tuple(axes), values.numpy(), {key: x for key, x in attributes.items() if x}


def _size_axis(spectra: Spectra | None) -> tuple[str, str, str]:
    """Its name, its unit, and its long name."""
    if spectra is None:
        return "diameter", "", ""
    if spectra.kind in ADDITIVE:
        return "size", "nm" if spectra.kind == "length" else "g/mol", spectra.kind
    return "diameter", "nm", f"{spectra.kind} diameter"


def _amount(spectra: Spectra | None, weight: str) -> tuple[str, str]:
    """The unit and the name of a spectrum's values in the library."""
    name = Display.of(spectra).amount_name.replace("dM", "dV")
    name = name.replace("dV", "dN", weight == "number")
    if spectra is None or spectra.relative:
        return "1" * bool(spectra), name
    return "um3/cm3" if weight == "volume" else "1/cm3", name


def spectra_dataset(spectra: Spectra) -> Any:
    axis, size_unit, size_name = _size_axis(spectra)
    amount = _amount(spectra, spectra.weight if spectra.relative else "number")
    variables = {
        "spectrum": _variable(("time", axis), spectra.values, *amount),
        "lower_edge": _variable([axis], spectra.edges[:, 0], size_unit),
        "upper_edge": _variable([axis], spectra.edges[:, 1], size_unit),
    }
    coordinates = {
        "time": _variable(["time"], spectra.times, "s", "time from the file's first scan"),
        axis: _variable([axis], spectra.diameters, size_unit, size_name),
    }
    if totals := spectra.totals:
        variables["total"] = _variable(["total_time"], totals.values, "1/cm3")
        coordinates["total_time"] = _variable(["total_time"], totals.times, "s")
    if spectra.percentiles is not None:
        variables["percentiles"] = _variable(("time", "level"), spectra.percentiles, size_unit)
    if spectra.own_classes is not None:
        variables["own_classes"] = _variable(("time", axis), spectra.own_classes.double(), "1")
    stored = {name: getattr(spectra, name) for name in _PLAIN} | {
        "start": spectra.clock.start and spectra.clock.start.isoformat(),
        "lower_edges": spectra.edges[:, 0],
        "flags": list(spectra.flags.items()),
        "totals_sizes": totals and totals.sizes,
    }
    return xarray().Dataset(variables, coordinates, {OWN: json_text(stored)})


def _of_spectra(result: SpectraResult, times: Tensor) -> tuple[dict[str, Any], dict[str, Any]]:
    weight, (axis, size_unit, size_name) = (
        Display.of(result.spectra).weight,
        _size_axis(result.spectra),
    )
    spectra, (unit, name) = result.answers.spectra(times, weight), _amount(result.spectra, weight)
    curves = torch.stack([torch.stack(curve[1:]) for curve in spectra], dim=1)
    variables = {
        key: _variable(("time", axis), curve, unit, name)
        for key, curve in zip(("spectrum", "lower", "upper"), curves, strict=True)
    }
    in_time = result.answers.statistics(times, "measured")
    for key, its_unit in result.answers.view.statistic_units(size_unit).items():
        rows = [[torch.nan if x is None else x for x in curve[key]] for curve in in_time]
        values = torch.tensor(rows, dtype=torch.float64)
        variables[key] = _variable(("time", "estimate"), values, its_unit * bool(result.spectra))
    return variables, {axis: _variable([axis], spectra[0].diameters, size_unit, size_name)}


def _of_densities(result: Result, times: Tensor) -> tuple[dict[str, Any], dict[str, Any]]:
    densities = torch.stack([result.density(t) for t in times.tolist()])
    variables = {"density": _variable(("time", "size"), densities, name="f(v, t)")}
    variables["initial_density"] = _variable(["size"], result.initial_density, name="f0")
    for key, end in zip(_ENDS[1:], () if result.band is None else result.band, strict=False):
        variables[key] = _variable(["size"], end, name="90 % band of f0")
    return variables, {"size": _variable(["size"], result.sizes, name="v")}


def result_dataset(result: Result, times: Sequence[float] | Tensor | None) -> Any:
    """See `Result.to_xarray`."""
    library, sampled = xarray(), result.observations.times
    if times is None:
        most = (
            _MOST_TIMES if result.trajectory else 2
        )  # without a trajectory, each time is a new solution
        picked = sampled[torch.linspace(0, len(sampled) - 1, most).round().long()]
        times = torch.cat([sampled.new_zeros(1), picked[0 if result.trajectory else 1 :]]).unique()
    moments = torch.as_tensor(times, dtype=torch.float64).reshape(-1)
    origin = "t = 0"
    if isinstance(result, SpectraResult):
        variables, coordinates = _of_spectra(result, moments)
        origin = origin_record(result)["text"] if result.spectra else origin
    else:
        variables, coordinates = _of_densities(result, moments)
    for name, interval in result.parameters.items():
        values = torch.tensor(interval, dtype=torch.float64)
        variables[f"rate_{name}"] = _variable(["estimate"], values, result.rates[name].unit)
    unit = "s" if result.spectra else result.observations.units.get("t", "")
    coordinates |= {"time": _variable(["time"], moments, unit, "time from the origin")}
    attributes = {
        "status": result.status,
        "explains_data": str(result.explains_data).lower(),
        "origin": origin,
        "notices": "\n".join(result.notices),
    }
    return library.Dataset(variables, coordinates | {"estimate": list(_ENDS)}, attributes)
