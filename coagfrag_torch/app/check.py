"""task=check: how well the rest of the scans recover a part that is hidden from the fit."""

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import build_model, build_noise, build_solver
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import build_data
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.holdout import HIDDEN_PARTS, hold_out
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.report.files import table_text, write_rows
from coagfrag_torch.report.spectra_figures import held_out_figure


def perform(run: Run) -> None:
    config, model = run.config, build_model(run.config, run.overrides)
    parts = config["check"]["hide"]
    for hide in HIDDEN_PARTS if parts is None else parts or [None]:
        require_choice("check.hide", hide, HIDDEN_PARTS)
    spectra = build_data(config, model)[0]
    if not isinstance(spectra, Spectra):
        raise InputError(
            "task=check hides scans or sizes, so it needs spectra; give a sizer's file."
        )
    options = {
        "solver": build_solver(config),
        "noise": build_noise(config),
        "device": run.device,
        "drop_spikes": config["data"]["drop_spikes"],
        "unknown": config["unknown"],
        "priors": config["priors"],
        "progress": True,
    }
    parts = parts or [x for x in HIDDEN_PARTS if x != "sizes" or not spectra.relative]
    trials = [hold_out(model, spectra, hide, config["check"]["share"], **options) for hide in parts]
    rows = [
        {"hidden": trial.hidden, **vars(trial.comparison), "rule_of_thumb": trial.rule_of_thumb}
        for trial in trials
    ]
    at_origin = [trial for trial in trials if not trial.t] or trials
    run.metrics |= {"check": rows, "held_out_error": max(x.comparison.error for x in at_origin)}
    write_rows(run.folder / "check.csv", rows)
    save_figure(run.folder / "check.png", held_out_figure(trials))
    say(table_text(rows))
    say("A gap before the first scan can be harder than any of these: change is fastest at first.")
