"""task=check: how well a part that is hidden from the fit is recovered from the rest."""

import sys
from typing import Any

from coagfrag_torch.app.console import say
from coagfrag_torch.app.inputs import build_model, build_noise, fit_options
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.sources import build_data, read_listed_runs
from coagfrag_torch.calibration.leaving_out import leave_out, summed_up
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.inverse.holdout import HIDDEN_PARTS, HeldOut, hold_out
from coagfrag_torch.inverse.inference.prediction import is_missed
from coagfrag_torch.progress import progress_bar
from coagfrag_torch.readers.runs import lists_runs
from coagfrag_torch.report.files import table_text, write_rows
from coagfrag_torch.report.spectra_figures import held_out_figure

_MOST_PANELS = 12


def _hidden_parts(run: Run) -> list[list[HeldOut]]:
    config, model = run.config, build_model(run.config, run.overrides)
    parts = config["check"]["hide"]
    for hide in HIDDEN_PARTS if parts is None else parts or [None]:
        require_choice("check.hide", hide, HIDDEN_PARTS)
    spectra = build_data(config, model)[0]
    if not isinstance(spectra, Spectra):
        raise InputError(
            "task=check hides scans or sizes, so it needs spectra; give a sizer's file."
        )
    noise = build_noise(config)
    device = run.device_for(noise.realizations, "spectra")
    options = fit_options(config, device) | {"noise": noise, "progress": sys.stderr.isatty()}
    parts = parts or [x for x in HIDDEN_PARTS if x != "sizes" or not spectra.relative]
    return [[hold_out(model, spectra, hide, config["check"]["share"], **options)] for hide in parts]


def _hidden_runs(run: Run) -> list[list[HeldOut]]:
    model, options = build_model(run.config, run.overrides), fit_options(run.config, run.device)
    table, runs = read_listed_runs(run.config)
    groups = []
    with progress_bar(None, desc="leaving out", unit=" runs", total=len(runs)) as advance:
        for index, name in enumerate(table.names):
            for condition, values in table.conditions.items():
                if isinstance(values[index], str) and values.count(values[index]) == 1:
                    notify(f"{name} is not checked: no other run has its label of {condition}.")
                    break
            else:
                groups.append(
                    leave_out(model, runs, table.conditions, table.names, index, **options)
                )
            advance()
    if not groups:
        raise InputError("no run can be predicted from the others; repeat each label in two runs.")
    return groups


def _verdict(rows: list[dict[str, Any]], failed: list[HeldOut]) -> dict[str, Any]:
    missed = [
        f"{row['hidden']}: {row['covered']:.0%} covered"
        for row in rows
        if is_missed(row["error"], row["covered"])
    ]
    missed += [f"{trial.hidden}: the fit ended as {trial.result.status}" for trial in failed]
    if not missed:
        return {"holds": True, "text": "The band holds for all that was hidden."}
    return {"holds": False, "text": f"The 90 % band DOES NOT hold for {'; '.join(missed)}."}


def perform(run: Run) -> None:
    path = run.settings["data"]["path"]
    of_runs = isinstance(path, str) and lists_runs(path)
    groups = _hidden_runs(run) if of_runs else _hidden_parts(run)
    failed = [group[0] for group in groups if not group[0].result.converged.any()]
    # One failed fit must not hide the rest. If all failed, the first raises its error below.
    groups = [group for group in groups if group[0].result.converged.any()] or groups
    rows, trials = [summed_up(group) for group in groups], [group[-1] for group in groups]
    at_origin = [row for row, trial in zip(rows, trials, strict=True) if not trial.t] or rows
    run.metrics |= {
        "check": rows,
        "check_verdict": _verdict(rows, failed),
        "held_out_error": max(row["error"] for row in at_origin),
    }
    write_rows(run.folder / "check.csv", rows)
    run.save_figure("check", held_out_figure(trials[:_MOST_PANELS]))
    say(table_text(rows))
    say(run.metrics["check_verdict"]["text"])
    if not of_runs:
        say("A gap before the first scan can be harder than these: change is fastest at first.")
