"""The verdict of a fit, and the few figures that its user came for, from its metrics."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from coagfrag_torch.calibration.effects import ABSENT, UNDETERMINED
from coagfrag_torch.inverse.inference.identifiability import FIXED, IN_WORDS
from coagfrag_torch.report.wording import interval_text, label_of, number_text, reach_text, readable

Line = tuple[str, str]
Metrics = Mapping[str, Any]


def verdict_text(metrics: Metrics) -> str:
    """With what it rests on. Chunks of format 1 have no evidence, and NaN is stored as null."""
    fit, evidence = metrics["fit"], metrics["log_evidence"]
    if fit.get("samples") == 1:
        return "one sample cannot test the model; all that follows it rests on the calibration"
    verdict = f"the model {'explains' if fit['explains_data'] else 'DOES NOT explain'} the data"
    if worst := fit.get("prediction"):
        return f"{verdict}: {prediction_text(worst)}"
    facts = [f"systematic misfit {fit['systematic']:.1%}"] if fit["systematic"] is not None else []
    if evidence is not None and math.isfinite(evidence):
        facts.append(f"log evidence {evidence:.1f}")
    return f"{verdict} ({', '.join(facts)})"


def rows_text(metrics: Metrics) -> str:
    """For unrelated experiments."""
    text = f"{metrics['rows']} unrelated experiments, each with an f0 of its own"
    if "explained" in metrics:
        text += f"; the model explains {metrics['explained']} of {metrics['realizations']} fits"
    return text


def prediction_text(worst: Metrics) -> str:
    return (
        f"each of {worst['parts']} parts of the record was predicted from the rest; in the worst, "
        f"the error beyond the noise is {worst['error']:.0%}, "
        f"and the band holds {worst['covered']:.0%}"
    )


def rate_text(rate: Metrics) -> str:
    note = f", {rate['note']}" if rate.get("note") else ""
    if rate["verdict"] == FIXED:
        return interval_text(rate) + note
    partner = f" with {rate['partner']}" if rate["partner"] else ""
    (_, lower, upper), unit = readable(rate)
    ends = f"{lower} to {upper} {unit}".strip()
    return f"{IN_WORDS[rate['verdict']]}{partner}: anywhere from {ends}{note}"


def emission_lines(metrics: Metrics) -> Iterator[Line]:
    """Nothing if no source was on."""
    if not (emission := metrics.get("emission")):
        return
    yield "source on", emission["text"]
    for name in ("number", "mass", "gmd", "gsd"):
        yield f"emitted {label_of(name)}", interval_text(emission["statistics"][name])
    for name, record in emission.get("totals", {}).items():
        yield f"total {name}", interval_text(record)
    if below := emission.get("below"):
        edge = "{from:.3g} {unit}".format(**metrics["measured_sizes"])
        yield f"emitted below {edge}", interval_text(below)


def loss_lines(metrics: Metrics) -> Iterator[Line]:
    """Nothing if the process removes no particles."""
    if steps := metrics.get("steps"):
        if flow := steps.get("clean_air_delivery_rate"):
            yield "clean air delivery rate", interval_text(flow)
        spans = [f"until {steps['texts'][0]}", *(f"from {text}" for text in steps["texts"])]
        for span, rate in zip(spans, steps["loss_rates"], strict=True):
            yield f"loss rate {span}", interval_text(rate)
        return
    if "loss_rate" in metrics:
        yield "total loss rate", interval_text(metrics["loss_rate"])
    if "loss_flow" in metrics:
        yield "as a flow", interval_text(metrics["loss_flow"])


def condensation_lines(metrics: Metrics) -> Iterator[Line]:
    """Nothing unless particles grew, or a yield is asked for."""
    if "mass_yield" in metrics:
        yield "mass yield", interval_text(metrics["mass_yield"])
    if "mass_yield" in metrics or "condensation" in metrics:
        yield "corrected mass", interval_text(metrics["corrected_mass"])
    if "condensation" in metrics:
        yield "condensation", metrics["condensation"]["text"]


def cross_check_lines(metrics: Metrics) -> Iterator[Line]:
    for name, check in metrics.get("cross_checks", {}).items():
        text = (
            f"{number_text(check['simple'])} {check['unit']}, beside {number_text(check['value'])}"
        )
        yield f"simple {name.replace('_', ' ')}", f"{text}: {check['why']}"


def quote_lines(metrics: Metrics) -> list[Line]:
    """What the experiment was most likely made for comes first."""
    losses, emissions = list(loss_lines(metrics)), list(emission_lines(metrics))
    is_cleaner = "clean_air_delivery_rate" in metrics.get("steps", {})
    rest = [*losses, *emissions] if is_cleaner else [*emissions, *losses]
    return [*target_lines(metrics), *condensation_lines(metrics), *rest]


def target_lines(metrics: Metrics) -> Iterator[Line]:
    for name, target in metrics.get("time_to", {}).items():
        yield f"{label_of(name)} = {target['size']:g} {target['unit']}", reach_text(target)


def headlines(metrics: Metrics) -> list[Line]:
    """What was asked for comes first, then the origin, then the simple methods' numbers."""
    lines = quote_lines(metrics)
    has_event = metrics.keys() & {"emission", "condensation", "steps"}
    if (statistics := metrics.get("statistics")) and not has_event:
        names = ("number", "mass", "gmd", "gsd")
        if metrics["weight"] == "volume" or "number" not in statistics:
            names = ("volume", "d10", "d50", "d90")
        lines += [
            (f"{label_of(name)} at the origin", interval_text(statistics[name]))
            for name in names
            if name in statistics
        ]
    if "final" in metrics:
        lines.append(("D50 at the last sample", interval_text(metrics["final"]["d50"])))
    if not statistics:
        kind = "90 % interval" if "fit" in metrics else "range of the draws"
        lines += [
            (f"{name.replace('_', ' ')} of f0", interval_text(record, kind))
            for name, record in metrics.get("moments", {}).items()
        ]
    return [*lines, *cross_check_lines(metrics)]


def calibration_lines(metrics: Metrics) -> list[Line]:
    """The shared rates, and the effects that the data show."""
    usual = (
        f"{name} = {value if isinstance(value, str) else number_text(value)}"
        for name, value in metrics["usual"].items()
    )
    lines = [("runs", f"{len(metrics['runs'])}")]
    lines += [("rates at", ", ".join(usual))] * bool(metrics["usual"])
    lines += [(name, rate_text(record)) for name, record in metrics["rates"].items()]
    shown = {name: record for name, record in metrics["effects"].items() if record["shown"]}
    lines += [(name, f"{x['note']} {interval_text(x)}") for name, x in shown.items()]
    for verdict in (ABSENT, UNDETERMINED):
        if names := [name for name, x in metrics["effects"].items() if x["effect"] == verdict]:
            lines.append((f"effects {verdict}", ", ".join(names)))
    return lines
