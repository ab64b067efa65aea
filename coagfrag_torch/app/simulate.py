"""task=simulate: observations of a known profile, as `data=file` reads them back."""

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import build_data, build_model, build_noise
from coagfrag_torch.app.run import Run
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.report.exports import write_observations
from coagfrag_torch.report.figures import observations_figure
from coagfrag_torch.report.files import write_columns

_MOST_FILES = 1000


def perform(run: Run) -> None:
    if run.config["data"]["source"] == "file":
        raise InputError("task=simulate makes data; use it with data=synthetic or data=paper.")
    resolve_device(run.config["device"])
    noise = build_noise(run.config)
    require_count("noise.realizations, each one a file,", noise.realizations, 1, _MOST_FILES)
    exact, truth = build_data(run.config, build_model(run.config))
    assert truth is not None
    noisy = noise.apply(exact)
    for index in range(noise.realizations):
        suffix = f"_{index}" if index else ""
        write_observations(run.folder / f"observations{suffix}.csv", noisy, index)
    write_observations(run.folder / "noise_free.csv", exact)
    write_columns(run.folder / "truth.csv", {"v": truth.sizes, "f0": truth.values})
    save_figure(run.folder / "observations.png", observations_figure(noisy))
    run.metrics["samples"] = len(exact.times)
    say(
        f"{'simulated':<13}{len(exact.times)} samples up to t = {exact.horizon:g}, with "
        f"noise.level={noise.level:g} and noise.additive={noise.additive:g}"
    )
