"""What the tasks verify and benchmark share: run sections, then print and store their findings."""

from collections.abc import Callable, Collection, Mapping

import torch
from tqdm import tqdm

from coagfrag_torch.app.console import say
from coagfrag_torch.app.run import Run
from coagfrag_torch.errors import InputError, SolverError, collected_notices, require_choice
from coagfrag_torch.report.files import table_text, write_rows
from coagfrag_torch.studies import figures
from coagfrag_torch.studies.findings import Findings, Options

_FIGURES = {
    "contraction": figures.contraction_figure,
    "steep_weights": figures.steep_weights_figure,
    "noise_levels": figures.error_figure,
    "orders": figures.error_figure,
    "bias": figures.bias_figure,
    "dense": figures.dense_figure,
    "forward_speed": figures.forward_speed_figure,
}
_OWN_KEYS = ("task", "seed", "device", "threads", "figures", "study")


def study_options(run: Run) -> Options:
    for override in run.overrides:
        if override.lstrip("+").partition("=")[0].partition(".")[0] not in _OWN_KEYS:
            raise InputError(
                f"task={run.config['task']} fixes its own problems and would ignore {override}; "
                f"it takes only {', '.join(_OWN_KEYS[1:])}."
            )
    study = run.config["study"]
    return Options(study["quick"], run.config["seed"], str(run.device), study["folder"])


def chosen_sections(run: Run, known: Collection[str], usual: Collection[str]) -> list[str]:
    names = run.config["study"]["only"] or usual
    for name in names:
        require_choice("study.only", name, known)
    return list(dict.fromkeys(names))


def run_sections(
    run: Run, sections: Mapping[str, Callable[[Options], Findings]], usual: Collection[str]
) -> Findings:
    options, total = study_options(run), Findings()
    for name in tqdm(chosen_sections(run, sections, usual), unit=" sections", disable=None):
        # Studies provoke notices on purpose.
        with collected_notices(repeat=False), torch.no_grad():
            findings = sections[name](options)
        total.checks += findings.checks
        total.tables |= findings.tables
    tables = total.tables | {"checks": [check.row() for check in total.checks]}
    for name, rows in tables.items():
        if rows:
            write_rows(run.folder / f"{name}.csv", rows)
            if name in _FIGURES:
                run.save_figure(name, _FIGURES[name](rows))
            say(f"{name}\n{table_text(rows)}\n")
    run.metrics["tables"] = tables
    return total


def require_passed(findings: Findings) -> None:
    if failed := [check.name for check in findings.checks if not check.passed]:
        raise SolverError(
            f"{len(failed)} of {len(findings.checks)} checks failed, first {failed[0]!r}; see "
            "checks.csv, and repeat on an idle machine with the pinned versions.",
            "checks_failed",
        )
