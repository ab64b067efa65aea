"""task=inspect: what was read from a file, before any fit."""

from coagfrag_torch.app.console import say
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import read_measured
from coagfrag_torch.data import disturbances
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.units import NANOMETRES
from coagfrag_torch.report import exports, figures, spectra_figures
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.report.files import write_columns


def _scans(run: Run, spectra: Spectra) -> dict[str, str]:
    flagged = disturbances.flagged_scans(spectra)
    disturbed = flagged.clone()
    disturbed[~flagged] = disturbances.disturbed_scans(spectra.scans(~flagged))
    disturbed &= ~flagged
    times, (unit, _), start = spectra.times, spectra.units, spectra.clock.start
    scans = {"t [s]": times, "N [1/cm3]": spectra.number, "disturbed": disturbed.int()}
    write_columns(
        run.folder / "scans.csv",
        scans | {"flag": [spectra.flags.get(t, "") for t in times.tolist()]},
    )
    exports.write_spectra(
        run.folder / "spectra.csv", times, spectra.diameters, spectra.values, spectra
    )
    save_figure(
        run.folder / "inspection.png",
        spectra_figures.inspection_figure(spectra, disturbed, flagged),
    )
    run.metrics |= {"scans": len(times), "disturbed": times[disturbed], "flagged": times[flagged]}
    low, high = (spectra.diameters[[0, -1]] / NANOMETRES[unit]).tolist()
    air = [
        f"{x:.4g} {name}"
        for x, name in ((spectra.temperature, "K"), (spectra.pressure, "kPa"))
        if x
    ]
    dated = "" if start is None else f"; t = 0 is {start.time() if start.year == 1900 else start}"
    return {
        "scans": f"{len(times)}, from t = {times[0]:.7g} to {times[-1]:.7g} s{dated}",
        "sizes": f"{len(spectra.diameters)} {spectra.kind} diameters, "
        f"from {low:.4g} to {high:.4g} {unit}",
        "number": f"{spectra.number[0]:.5g} per cm3 in the first scan, "
        f"{spectra.number[-1]:.5g} in the last",
        "air": ", ".join(air) or "the file gives no temperature or pressure",
        "disturbed": disturbances.scan_names(times, disturbed) if disturbed.any() else "none",
    }


def _series(run: Run, observations: Observations) -> dict[str, str]:
    screen_spikes(observations, drop=run.config["data"]["drop_spikes"])
    exports.write_observations(run.folder / "observations.csv", observations)
    save_figure(run.folder / "inspection.png", figures.observations_figure(observations))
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
    say("\n".join(f"{name:<13}{text}" for name, text in lines.items()))
