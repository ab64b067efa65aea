"""What each choice behind `model=chamber` is worth, and what tuning them is worth on new data.

Every variant changes one choice. To leave a laboratory out, the variant that is best on the other
laboratories is scored on that one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.physics import Amplitude, Physics
from coagfrag_torch.studies.decays import (
    geometric_mean,
    laboratory_of,
    records_in,
    scores,
    summary,
)
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

_NONE = Amplitude(1e-4, 1e-4, 1e-4)


def _changed(change: Callable[[Physics], Physics]) -> Chamber:
    """A chamber whose physics passes through `change`."""

    @dataclass(frozen=True)
    class Variant(Chamber):
        def physics(self, summary: DataSummary) -> Physics:
            return change(super().physics(summary))

    Chamber.known.pop("variant")  # it is no process that a user could name
    return Variant()


def _with_steady_losses(physics: Physics) -> Physics:
    fields = (x._replace(amplitude=_NONE) if x.name == "loss_wander" else x for x in physics.fields)
    return replace(physics, fields=tuple(fields))


VARIANTS: dict[str, Chamber] = {
    "as shipped": Chamber(),
    "a steady loss rate": _changed(_with_steady_losses),
    "no outside air": Chamber(outside_air=0.0),
    "no process noise": _changed(lambda physics: replace(physics, process_noise=_NONE)),
}


def left_out(by_variant: dict[str, list[Row]]) -> tuple[list[Row], list[Row]]:
    """The variant chosen without each laboratory, and all laboratories' rows under theirs."""
    choices: list[Row] = []
    rows: list[Row] = []
    for laboratory in dict.fromkeys(map(laboratory_of, by_variant["as shipped"])):
        errors = {
            name: geometric_mean(
                [x for x in cuts if laboratory_of(x) != laboratory] or cuts, "error"
            )
            for name, cuts in by_variant.items()
        }
        chosen = min(errors, key=errors.__getitem__)
        choices.append({"left out": laboratory, "chosen on the others": chosen})
        rows += [row for row in by_variant[chosen] if laboratory_of(row) == laboratory]
    return choices, rows


def findings_of(by_variant: dict[str, list[Row]]) -> Findings:
    """From the rows of all cuts under each variant."""
    table: list[Row] = []
    for name, cuts in by_variant.items():
        row: Row = {"variant": name}
        for part in summary(cuts):
            row |= {
                str(part["hidden"]): part["error"],
                f"{part['hidden']}, covered": part["covered"],
            }
        table.append(row)
    choices, rows = left_out(by_variant)
    ratio = geometric_mean(rows, "error") / geometric_mean(rows, "rule of thumb")
    return Findings(
        [Check("on a laboratory left out: error over the rule of thumb", ratio, 0.75)],
        {"decay_variants": table, "decay_choices": choices, "decays_left_out": summary(rows)},
    )


def decay_choices(options: Options) -> Findings:
    variants = list(VARIANTS.items())[: options.draws(len(VARIANTS))]
    records = records_in(options)
    return findings_of({name: scores(records, options.device, x) for name, x in variants})
