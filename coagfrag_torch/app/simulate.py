"""task=simulate: the solution from a known profile, and data that `data=file` reads back."""

from dataclasses import replace

import torch

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import build_model, build_noise
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import build_data, build_profile, simulated_model
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.report import exports, figures, trajectory_figures
from coagfrag_torch.report.files import write_columns
from coagfrag_torch.simulation import evolved

_MOST_FILES = 1000
_FIELD_TIMES = 21


def _write_scans(run: Run, exact: Spectra, noise: Noise) -> None:
    counts = replace(exact, origin=None).observations()
    drawn, bins = noise.apply(counts).series, len(exact.diameters)
    widths, scanned = exact.log_widths, drawn[0, 0].isfinite()
    for index, series in enumerate(drawn):
        suffix, values = f"_{index}" if index else "", series[:bins, scanned].T / widths
        exports.write_spectra(
            run.folder / f"observations{suffix}.csv", exact.times, exact.diameters, values, exact
        )
        if exact.totals:
            totals = {
                "t [s]": exact.totals.times,
                "N [1/cm3]": series[bins][series[bins].isfinite()],
            }
            write_columns(run.folder / f"totals{suffix}.csv", totals)
    exports.write_spectra(
        run.folder / "noise_free.csv", exact.times, exact.diameters, exact.values, exact
    )
    first = replace(exact, values=drawn[0, :bins, scanned].T / widths)
    run.save_figure("observations", trajectory_figures.inspection_figure(first))


def perform(run: Run) -> None:
    config = run.config
    if config["data"]["source"] == "file":
        raise InputError("task=simulate makes data; use it with data=synthetic or data=paper.")
    noise, model = build_noise(config), simulated_model(build_model(config, run.overrides))
    require_count("noise.realizations, each one a file,", noise.realizations, 1, _MOST_FILES)
    exact, truth = build_data(config, model)
    if isinstance(exact, Spectra):
        _write_scans(run, exact, noise)
    else:
        noisy = noise.apply(exact)
        for index in range(noise.realizations):
            suffix = f"_{index}" if index else ""
            exports.write_observations(run.folder / f"observations{suffix}.csv", noisy, index)
        exports.write_observations(run.folder / "noise_free.csv", exact)
        run.save_figure("observations", figures.observations_figure(noisy))
    if truth:
        write_columns(run.folder / "truth.csv", {"v": truth.sizes, "f0": truth.values})

    times = torch.linspace(0, config["data"]["horizon"], _FIELD_TIMES, dtype=torch.float64)
    solution = evolved(model, build_profile(config), times, [Sensor.number()], run.device)
    solution = replace(solution, density=solution.density.cpu())
    exports.write_field(run.folder / "field.csv", times, solution.sizes, solution.density)
    exports.write_moments(run.folder / "moments.csv", solution)
    run.save_figure("field", figures.evolution_figure(solution))
    run.metrics |= {"samples": len(exact.times), "forward_error": solution.error}
    say(
        f"{'simulated':<13}{len(exact.times)} samples up to t = {times[-1]:g}, with "
        f"noise.level={noise.level:g} and noise.additive={noise.additive:g}"
    )
    for name, total in (("number", solution.number), ("mass", solution.mass)):
        say(f"{name:<13}{total[0]:.5g} at the start, {total[-1]:.5g} at the end")
