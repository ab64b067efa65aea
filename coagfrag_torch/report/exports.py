"""Results as CSV tables."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.units import CUBIC_CENTIMETRES, SIZE_UNITS
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.budget import MassBalance
from coagfrag_torch.inverse.results.distributions import Spectrum
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.report.display import Display, with_unit
from coagfrag_torch.report.files import Labels, write_columns, write_rows
from coagfrag_torch.report.statistics import statistics_over_time
from coagfrag_torch.simulation import Truth

_FILE_TIME = "time in file [s]"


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
    return diameters / SIZE_UNITS[size], values * CUBIC_CENTIMETRES[air]


def write_initial_spectrum(path: Path, result: SpectraResult) -> None:
    """The first four columns are by number, and have no unit in their headings, as scripts expect.

    The next are in the data's own weighting, and the last tells the moment.
    """
    spectra, display = result.spectra, Display.of(result.spectra)
    assert spectra is not None
    sizes, by_number = result.spectrum[0], torch.stack(result.spectrum[1:])
    shown = display.amounts(torch.stack(result.spectrum_at(0.0, display.weight)[1:]))
    air = 1.0 if spectra.relative else CUBIC_CENTIMETRES[spectra.units[1]]
    columns = {"Dp": display.sizes(sizes)}
    columns |= zip(("dN/dlogDp", "lower", "upper"), air * by_number, strict=True)
    columns[with_unit("size", display.size_unit)] = display.sizes(sizes)
    columns |= with_band(f"recovered {display.amount_name}", display.amount_unit, shown)
    write_columns(path, columns | {_FILE_TIME: 0 * sizes + spectra.zero + spectra.offset})


def with_band(name: str, unit: str, curves: Tensor) -> dict[str, Tensor]:
    headings = (with_unit(x, unit) for x in (name, "lower", "upper"))
    return dict(zip(headings, curves.flatten(1), strict=True))


def clocks(spectra: Spectra, from_origin: Tensor) -> dict[str, Tensor]:
    in_file = from_origin + spectra.zero + spectra.offset
    return {"time from origin [s]": from_origin, _FILE_TIME: in_file}


def write_spectra(
    path: Path, times: Tensor, diameters: Tensor, values: Tensor, like: Spectra | None
) -> None:
    """Values [time, diameter], as a long table that `read_spectra` takes."""
    like = like or Spectra(times - times[0], diameters, values)
    write_columns(path, _long_table(times, diameters, Display.of(like).scans(like, values), like))


def _long_table(times: Tensor, sizes: Tensor, amounts: Tensor, like: Spectra) -> dict[str, Tensor]:
    display = Display.of(like)
    t, d = torch.cartesian_prod(times, display.sizes(sizes)).T
    return {"t [s]": t, display.size_label: d, display.amount_label: amounts.flatten()}


def write_fitted_spectra(path: Path, result: SpectraResult) -> None:
    """Its `t` is on the clock of the data's file."""
    spectra, fitted = result.spectra, result.fields["fitted_spectra"]
    assert spectra is not None
    amounts = Display.of(spectra).scans(spectra, fitted)
    table = _long_table(spectra.times + spectra.offset, spectra.diameters, amounts, spectra)
    write_columns(path, table | clocks(spectra, table["t [s]"] - spectra.offset - spectra.zero))


def write_forecast(path: Path, spectra: Spectra, times: Tensor, later: Sequence[Spectrum]) -> None:
    """Its `t` counts from the origin."""
    display = Display.of(spectra)
    curves = display.amounts(torch.stack([torch.stack(curve[1:]) for curve in later], dim=1))
    table = _long_table(times, later[0].diameters, curves[0], spectra)
    table |= with_band(display.amount_name, display.amount_unit, curves)
    write_columns(path, table | clocks(spectra, table["t [s]"]))


def write_statistics(path: Path, result: SpectraResult, times: Tensor) -> None:
    """One row for each of the `times` from the origin, and each quantity."""
    assert result.spectra is not None
    moments, rows = clocks(result.spectra, times), []
    for index, records in enumerate(statistics_over_time(result, times.tolist())):
        moment = {name: float(clock[index]) for name, clock in moments.items()}
        rows += [moment | {"quantity": name} | record for name, record in records.items()]
    write_rows(path, rows)


def write_losses(folder: Path, result: AerosolResult) -> None:
    """Nothing is written for a process that removes no particles."""
    display, spectra = Display.of(result.spectra), result.spectra
    unit = "1/s" if spectra else ""
    if by_size := result.loss_rate():
        rates = with_band("loss rate", unit, torch.stack(by_size[1:]))
        write_columns(
            folder / "loss_rate.csv", {display.size_label: display.sizes(by_size.at)} | rates
        )
    if in_time := result.loss_history():
        times = clocks(spectra, in_time.at) if spectra else {"t": in_time.at}
        rates = with_band("loss rate", unit, torch.stack(in_time[1:]))
        write_columns(folder / "loss_history.csv", times | rates)


def write_emission(folder: Path, result: AerosolResult) -> None:
    """Against size, and against time."""
    spectra, display = result.spectra, Display.of(result.spectra)
    assert spectra is not None
    sizes, *amounts = result.emission_spectrum(display.weight)
    name, curves = f"emitted {display.amount_name}", display.amounts(torch.stack(amounts))
    by_size = {display.size_label: display.sizes(sizes)}
    write_columns(
        folder / "emission_spectrum.csv", by_size | with_band(name, display.amount_unit, curves)
    )
    times, *rates = result.emission_history()
    in_time = clocks(spectra, times) | with_band("source", "1/cm3/s", torch.stack(rates))
    write_columns(folder / "emission_history.csv", in_time)


def write_mass_balance(path: Path, spectra: Spectra, balance: MassBalance) -> None:
    columns = clocks(spectra, balance.airborne.at)
    for name, (_, *curves) in balance._asdict().items():
        headings = (f"{name}{end} [ug/m3]" for end in ("", " lower", " upper"))
        columns |= zip(headings, curves, strict=True)
    write_columns(path, columns)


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
    columns = {
        "v": result.sizes,
        "mean": result.initial_density,
        "spread": result.ensemble.spread,
        **{f"q{percent:02}": level for percent, level in result.ensemble.percentiles.items()},
    }
    if truth:
        columns["bias"] = columns["mean"] - interpolate(truth.sizes, truth.values, result.sizes)
    return columns


def write_realizations(path: Path, result: Result, truth: Truth | None, first: int) -> None:
    count = len(result.converged)
    columns: dict[str, Tensor | Labels] = {"realization": first + torch.arange(count)}
    if result.unrelated:
        columns["row"] = result.each["row"]
    columns["status"] = Labels([status.label for status in Status], result.each["status"])
    columns["iterations"] = result.each["iterations"]
    if "shared" in result.each:
        columns["shares the first draw's errors"] = result.each["shared"].int()
    if result.unrelated and result.refined:
        columns["explained"] = result.each["explains"].int()
        for name, rate in zip(result.rates, result.each["parameters"].unbind(1), strict=True):
            rate = rate.masked_fill(~result.converged[:, None], torch.nan)
            columns |= zip((name, f"{name} lower", f"{name} upper"), rate.T, strict=True)
    if truth:
        blank = dict.fromkeys(("rel_l2", "rel_linf"), torch.full((count,), torch.nan))
        columns |= result.ensemble.errors(truth) if result.converged.any() else blank
    write_columns(path, columns)


def write_densities(path: Path, result: Result, first: int) -> None:
    """f0 of each of the unrelated experiments, as a long table."""
    densities, nodes = result.densities, len(result.sizes)
    columns = {
        "realization": (first + torch.arange(len(densities))).repeat_interleave(nodes),
        "row": result.each["row"].repeat_interleave(nodes),
        "v": result.sizes.repeat(len(densities)),
        "f0": densities.flatten(),
    }
    if result.refined:
        ends = result.ends(densities, result.each["deviation"]).flatten(1)
        columns |= zip(("lower", "upper"), ends, strict=True)
    write_columns(path, columns)
