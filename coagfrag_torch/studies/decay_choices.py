"""What each choice behind `model=chamber` is worth, and what tuning them is worth on new data.

Every variant changes one choice. To leave a laboratory out, the variant that is best on the other
laboratories is scored on that one.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest import mock

from coagfrag_torch.data.instruments import Sizer
from coagfrag_torch.processes import chamber
from coagfrag_torch.processes.process import Amplitude
from coagfrag_torch.studies.decays import geometric_mean, records_in, scores, summary
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

_NONE = Amplitude(1e-4, 1e-4, 1e-4)
_PHYSICS = chamber.Chamber.physics

Change = tuple[object, str, Any]
"""A module or a class, the name of one of its constants, and another value for it."""

VARIANTS: dict[str, list[Change]] = {
    "as shipped": [],
    "a steady loss rate": [(chamber, "_LOSS_WANDER", _NONE)],
    "the wander by its evidence alone": [(chamber, "_LOSS_WANDER", Amplitude(0.4, 0.05, 1.0, 0.4))],
    "a wander of 0.4 at least": [(chamber, "_LOSS_WANDER", Amplitude(0.4, 0.4, 1.0, 0.4))],
    "no outside air": [(chamber, "_OUTSIDE_SHARE", 1e-6)],
    "no slips": [(chamber, "_SLIPS", _NONE)],
    "no least noise": [(Sizer, "_LEAST_RELATIVE", 0.0), (Sizer, "_LEAST_OF_PEAK", 0.0)],
    "sharp edges in f0": [
        (chamber.Chamber, "physics", lambda *given: replace(_PHYSICS(*given), has_edges=True))
    ],
}


def scores_with(changes: list[Change], options: Options) -> list[Row]:
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        return scores(records_in(options), options.device)


def _laboratory(row: Row) -> str:
    return str(row["record"]).partition("_")[0]


def left_out(found: dict[str, list[Row]]) -> tuple[list[Row], list[Row]]:
    """The variant chosen without each laboratory, and all laboratories' rows under theirs."""
    choices: list[Row] = []
    rows: list[Row] = []
    for laboratory in dict.fromkeys(map(_laboratory, found["as shipped"])):
        errors = {
            name: geometric_mean([x for x in own if _laboratory(x) != laboratory] or own, "error")
            for name, own in found.items()
        }
        chosen = min(errors, key=errors.__getitem__)
        choices.append({"left out": laboratory, "chosen on the others": chosen})
        rows += [row for row in found[chosen] if _laboratory(row) == laboratory]
    return choices, rows


def findings_of(found: dict[str, list[Row]]) -> Findings:
    """From the rows of all cuts under each variant."""
    table: list[Row] = []
    for name, own in found.items():
        row: Row = {"variant": name}
        for part in summary(own):
            row |= {
                str(part["hidden"]): part["error"],
                f"{part['hidden']}, covered": part["covered"],
            }
        table.append(row)
    choices, rows = left_out(found)
    ratio = geometric_mean(rows, "error") / geometric_mean(rows, "rule of thumb")
    return Findings(
        [Check("on a laboratory left out: error over the rule of thumb", ratio, 0.75)],
        {"decay_variants": table, "decay_choices": choices, "decays_left_out": summary(rows)},
    )


def decay_choices(options: Options) -> Findings:
    variants = list(VARIANTS.items())[: options.draws(len(VARIANTS))]
    return findings_of({name: scores_with(changes, options) for name, changes in variants})
