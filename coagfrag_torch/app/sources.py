"""From a resolved config to its data, measured or simulated, and the truth if that is known."""

import math
from dataclasses import replace

import torch

from coagfrag_torch.app.inputs import Settings, table_format
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import (
    InputError,
    notify,
    require_choice,
    require_count,
    require_positive,
)
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor
from coagfrag_torch.model.coefficient import Definition
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers import profiles, series
from coagfrag_torch.readers.runs import RunTable, read_runs
from coagfrag_torch.readers.sources import names_table
from coagfrag_torch.readers.spectra import SPECTRA_COLUMNS, TOTALS_COLUMNS
from coagfrag_torch.simulation import (
    PROFILES,
    Sampling,
    Truth,
    simulate,
    simulate_as_printed,
    simulate_spectra,
)

Data = Observations | Spectra


def build_profile(config: Settings) -> Definition:
    profile, physical = config["profile"], config["data"]["diameters"] is not None
    if names_table(profile):
        layout = table_format(config, profiles.PROFILE_COLUMNS)
        return profiles.read_profile(profile, layout, physical=physical)
    if isinstance(profile, str) and profile.isidentifier() and profile not in (*PROFILES, "v"):
        raise InputError(
            f"profile is {profile!r}; give one of {', '.join(PROFILES)}, a formula in v, or a file."
        )
    return profile


def simulated_model(model: Model | Process) -> Process:
    """With a value for each of its rates."""
    process, typical = as_process(model).with_typical_rates()
    if typical:
        values = ", ".join(f"{name} = {value:g}" for name, value in typical.items())
        notify(f"The simulation takes typical values for the rates that are not given: {values}.")
    return process


def read_measured(config: Settings, path: str | None = None) -> Data:
    """That `path`, or else data.path."""
    data = config["data"]
    paths = data["path"] if isinstance(data["path"], list) else [path or data["path"]]
    if not all(isinstance(path, str | int) for path in paths):
        raise InputError("data=file needs data.path=FILE, or data.path=[FILE,FILE] for replicates.")
    if data["sensors"] is not None:
        raise InputError("data.sensors is for simulated data; a file's headings name its sensors.")
    layout = table_format(
        config, series.OBSERVATION_COLUMNS | SPECTRA_COLUMNS | TOTALS_COLUMNS, main=True
    )
    choice = (data[name] for name in ("times", "sizes", "origin", "totals", "totals_sizes"))
    return series.read_data([str(path) for path in paths], layout, *choice)


def read_listed_runs(config: Settings) -> tuple[RunTable, list[Spectra]]:
    """All the runs in the table data.path. Every file that cannot be read is named at once."""
    data = config["data"]
    if not isinstance(data["path"], str) or data["totals"] is not None:
        raise InputError(
            "several runs need data.path=runs.csv, a table with a column `file`, and no "
            "data.totals."
        )
    table, runs, faults = read_runs(data["path"]), [], []
    for name, file in zip(table.names, table.files, strict=True):
        try:
            runs.append(read_measured(config, file))
            if not isinstance(runs[-1], Spectra):
                raise InputError("it holds series, and a calibration needs spectra.")
        except InputError as error:
            faults.append(f"The run {name} cannot be read: {error}")
    if faults:
        raise InputError(" ".join(faults))
    return table, [run for run in runs if isinstance(run, Spectra)]


def _truth(config: Settings, model: Model | Process, data: Data) -> Truth | None:
    if (path := config["data"]["truth"]) is None:
        return None
    layout = table_format(config, profiles.PROFILE_COLUMNS)
    if isinstance(data, Spectra):
        truth = profiles.read_truth(path, layout, physical=True, moment=data.zero + data.offset)
        return replace(truth, weight=int(data.weight == "volume"))
    truth = profiles.read_truth(path, layout)
    if (
        isinstance(model, Model)
        and model.has("diffusion")
        and not (
            truth.values[truth.sizes <= model.length].any() and truth.sizes[-1] > model.length / 100
        )
    ):
        raise InputError(
            f"{path} spans v = {truth.sizes[0]:.4g} to {truth.sizes[-1]:.4g}, but "
            f"model.length is {model.length:.4g}; give both in one unit."
        )
    return truth


def _scans(config: Settings, model: Process, profile: Definition, times: torch.Tensor) -> Spectra:
    data, bins = config["data"], config["data"]["diameters"]
    if not (isinstance(bins, list) and len(bins) == 3):
        raise InputError(f"data.diameters is {bins!r}; give [from,to,count], in nm.")
    for end in bins[:2]:
        require_positive("data.diameters", end)
    require_count("the count in data.diameters", bins[2], 2, 2000)
    if data["sensors"] not in (None, ["total_number"]):
        raise InputError(
            "beside scans, data.sensors can add [total_number]; or set data.diameters=null."
        )
    diameters = torch.logspace(
        math.log10(bins[0]), math.log10(bins[1]), bins[2], dtype=torch.float64
    )
    spectra = simulate_spectra(model, profile, torch.cat([times.new_zeros(1), times]), diameters)
    if data["sensors"]:
        totals = Totals(spectra.times, spectra.times, sizes=data["totals_sizes"] or (None, None))
        ends = (x and float(spectra.volumes(times.new_tensor(x))) for x in totals.sizes)
        counted = simulate(model, profile, spectra.times, [Sensor.number(*ends)])
        spectra = spectra.with_totals(replace(totals, values=counted.series[0, 0]))
    return spectra.select(data["times"], data["sizes"], data["origin"])


def _several_profiles(config: Settings, model: Model | Process) -> tuple[Observations, Truth]:
    """A row for each profile in the list."""
    listed = config["profile"]
    if config["task"] != "reconstruct" or config["pool"] or not listed:
        raise InputError(
            "a list of profiles needs pool=false and task=reconstruct; or sweep over them with -m."
        )
    rows, truths = [], []
    for profile in listed:
        data, truth = build_data(config | {"profile": profile}, model)
        if isinstance(data, Spectra) or truth is None:
            raise InputError("spectra are the record of one experiment; sweep profiles with -m.")
        rows.append(data)
        truths.append(truth)
    sizes = truths[0].sizes
    known = [interpolate(x.sizes, x.values, sizes) for x in truths]
    return Observations.join(rows), replace(truths[0], values=torch.stack(known).squeeze(0))


def build_data(config: Settings, model: Model | Process) -> tuple[Data, Truth | None]:
    """The data before any noise is added."""
    data = config["data"]
    require_choice("data.source", data["source"], ("synthetic", "paper", "file"))
    if data["source"] == "file":
        measured = read_measured(config)
        return measured, _truth(config, model, measured)
    for name in (
        "path",
        "truth",
        "totals",
        *["totals_sizes"] * (data["sensors"] is None),
        *["times", "sizes", "origin"] * (data["diameters"] is None),
    ):
        if data[name] is not None:
            raise InputError(f"data.{name} is read only with data=file; add data=file.")
    if isinstance(config["profile"], list):
        return _several_profiles(config, model)
    profile, process = build_profile(config), simulated_model(model)
    sampling = Sampling(data["horizon"], data["samples"], data["irregular"])
    if data["source"] == "paper":
        if data["sensors"] or data["diameters"]:
            raise InputError("data=paper has the paper's three series only; use data=synthetic.")
        return simulate_as_printed(process.given(), profile, sampling)[:2]
    times = sampling.times(config["seed"])
    if data["diameters"] is not None:
        spectra = _scans(config, process, profile, times)
        return spectra, None if spectra.zero else Truth.sampled(process, profile)
    observations = simulate(process, profile, times, data["sensors"] or BOUNDARY)
    return observations, Truth.sampled(process, profile)
