"""task=inspect: what was read from a file, before any fit."""

from dataclasses import replace
from typing import Any

import torch

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import table_format
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import read_measured
from coagfrag_torch.data import disturbances
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.periods import sorted_out
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.errors import InputError, collected_notices, notify
from coagfrag_torch.inverse.witness.table import simple_quotes
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.readers.spectra import SPECTRA_COLUMNS, TOTALS_COLUMNS
from coagfrag_torch.readers.understanding import head_as_read
from coagfrag_torch.report import exports, figures
from coagfrag_torch.report.files import write_columns
from coagfrag_torch.report.headlines import quote_lines
from coagfrag_torch.report.quotes import quote_records
from coagfrag_torch.report.summaries import aligned, spectra_lines
from coagfrag_torch.report.trajectory_figures import inspection_figure

_SETTINGS = ("emission", "changes", "volume", "density", "reacted")


def _scans(run: Run, spectra: Spectra) -> dict[str, str]:
    model = run.config["model"]
    record = sorted_out(
        replace(spectra, origin=None), model["emission"], model["changes"], condenses=True
    )
    left_out = ~torch.isin(spectra.times, record.spectra.times)
    disturbed = torch.isin(spectra.times, record.spectra.times[~record.used(drop=True)])
    times = spectra.times
    scans = {"t [s]": times, "N [1/cm3]": spectra.number, "disturbed": disturbed.int()}
    if spectra.relative:
        del scans["N [1/cm3]"]
    flags = [spectra.flags.get(t, "") for t in times.tolist()]
    in_file = times + spectra.offset
    write_columns(run.folder / "scans.csv", scans | {"flag": flags, "time in file [s]": in_file})
    exports.write_spectra(
        run.folder / "spectra.csv", times, spectra.diameters, spectra.values, spectra
    )
    run.save_figure(
        "inspection",
        inspection_figure(spectra, disturbed, left_out, record.emissions),
    )
    run.metrics |= {"scans": len(times), "disturbed": times[disturbed], "flagged": times[left_out]}
    named = disturbances.named_scans(spectra, disturbed) if disturbed.any() else "none"
    run.metrics["emissions"] = [[t + spectra.offset for t in period] for period in record.emissions]
    moment = spectra.rough_moment
    events = {
        "emission": record.named(),
        "condensation": "; ".join(
            f"from {moment(x.on)} to {moment(x.off)}" for x in record.episodes
        ),
        "loss steps": ", ".join(map(moment, record.changes)),
    }
    events = {} if spectra.relative else {name: text or "none" for name, text in events.items()}
    return dict(spectra_lines(spectra)) | {"disturbed": named} | events


def _simple_numbers(run: Run, spectra: Spectra) -> dict[str, Any]:
    """Without a process, concentrations are taken for a chamber's, and fractions for a mill's."""
    name = run.config["model"]["name"]
    if name == "equation":
        name = "mill" if spectra.relative or spectra.dimension != 3 else "chamber"
    typed = {text.lstrip("+").partition("=")[0] for text in run.overrides}
    given = {key: run.config["model"][key] for key in _SETTINGS if f"model.{key}" in typed}
    process = Chamber(**given) if name == "chamber" else Mill()
    drop = run.config["data"]["drop_spikes"]
    try:
        with collected_notices(repeat=False):
            return quote_records(simple_quotes(process, spectra, drop_spikes=drop), spectra)
    except InputError as error:
        notify(f"The simple methods give no numbers: {error}")
        return {}


def _series(run: Run, observations: Observations) -> dict[str, str]:
    screen_spikes(observations, drop=run.config["data"]["drop_spikes"])
    exports.write_observations(run.folder / "observations.csv", observations)
    run.save_figure("inspection", figures.observations_figure(observations))
    counts = zip(observations.names, observations.series[0].isfinite().sum(1).tolist(), strict=True)
    run.metrics["samples"] = len(observations.times)
    return {
        "times": f"{len(observations.times)}, "
        f"from t = {observations.times[0]:.7g} to {observations.horizon:.7g}",
        "samples": ", ".join(f"{count} of {name}" for name, count in counts),
    }


def perform(run: Run) -> None:
    if run.config["data"]["path"] is None:
        raise InputError("task=inspect shows a file; name it with data.path=FILE.")
    data = read_measured(run.config)
    lines = _scans(run, data) if isinstance(data, Spectra) else _series(run, data)
    path = run.config["data"]["path"]
    if isinstance(data, Spectra) and isinstance(path, str):
        layout = table_format(run.config, SPECTRA_COLUMNS | TOTALS_COLUMNS, main=True)
        lines = head_as_read(path, layout) | lines
    run.metrics["tables"] = {"As read": [{"what": x, "is": text} for x, text in lines.items()]}
    if isinstance(data, Spectra):
        run.metrics["quotes"] = _simple_numbers(run, data)
    say(aligned([*lines.items(), *quote_lines(run.metrics)]))
