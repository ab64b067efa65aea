"""The verdict of a fit, and the few figures that its user came for, from its metrics."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from coagfrag_torch.calibration.effects import ABSENT, UNDETERMINED
from coagfrag_torch.inverse.inference.identifiability import FIXED, IN_WORDS
from coagfrag_torch.report.display import duration
from coagfrag_torch.report.wording import interval_text, label_of, number_text, reach_text, readable

Line = tuple[str, str]
Metrics = Mapping[str, Any]

_OF_A_TARGET = {
    "confirmed": "; confirmed by the trend of the samples",
    "disputed": "; DISPUTED: this follows the trend of the samples, and not the fit",
    "unchecked": "; no simple method checks it",
}


def verdict_text(metrics: Metrics) -> str:
    """With what it rests on. Chunks of format 1 have no evidence, and NaN is stored as null."""
    fit, evidence = metrics["fit"], metrics["log_evidence"]
    verdict = f"the model {'explains' if fit['explains_data'] else 'DOES NOT explain'} the data"
    if disputed := [
        x["label"] for x in metrics.get("quotes", {}).values() if x["verdict"] == "disputed"
    ]:
        others = f", and {len(disputed) - 1} more" * (len(disputed) > 1)
        return f"{verdict}: the simple method disputes the {disputed[0]}{others}"
    if fit.get("samples") == 1:
        return "one sample cannot test the model; all that follows it rests on the calibration"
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


def loss_lines(metrics: Metrics) -> Iterator[Line]:
    """Of one run of a calibration. Nothing if the process removes no particles."""
    if "loss_rate" in metrics:
        yield "total loss rate", interval_text(metrics["loss_rate"])
    if "loss_flow" in metrics:
        yield "as a flow", interval_text(metrics["loss_flow"])


def _bare(interval: Metrics, unit: str) -> str:
    (value,), unit = readable({"value": interval["value"], "unit": unit})
    return f"{value} {unit}".strip()


def quote_text(quote: Metrics) -> str:
    """With what its witness says."""
    text, verdict = interval_text(quote), quote["verdict"]
    if verdict == "confirmed":
        why = f", as {quote['why']}" if quote["why"] else ""
        simple = _bare(quote["simple"], quote["unit"])
        return f"{text}; confirmed: the simple method gives {simple}{why}"
    if verdict == "disputed":
        fit = _bare(quote["fit"], quote["unit"])
        return f"{text}; DISPUTED: this is the simple method's number, and the fit gives {fit}"
    return (
        f"{text}; {'by the simple method' if verdict == 'simple' else 'no simple method checks it'}"
    )


def quote_lines(metrics: Metrics) -> list[Line]:
    """What was asked for comes first, then what the experiment was most likely made for."""
    lines = list(target_lines(metrics))
    if emission := metrics.get("emission"):
        lasts = f", for {duration(emission['duration'])}" if "duration" in emission else ""
        lines.append(("source on", emission["text"] + lasts))
    if "condensation" in metrics:
        lines.append(("condensation", metrics["condensation"]["text"]))
    quotes = [x for x in metrics.get("quotes", {}).values() if not x.get("is_target")]
    shown = [x for x in quotes if x["is_headline"]]
    shown += [x for x in quotes if x["verdict"] == "disputed" and not x["is_headline"]]
    return [*lines, *((quote["label"], quote_text(quote)) for quote in shown)]


def target_lines(metrics: Metrics) -> Iterator[Line]:
    for name, target in metrics.get("time_to", {}).items():
        remark = _OF_A_TARGET.get(target.get("verdict"), "")
        yield f"{label_of(name)} = {target['size']:g} {target['unit']}", reach_text(target) + remark


def headlines(metrics: Metrics) -> list[Line]:
    """The quoted numbers of spectra, or else the moments of f0."""
    lines = quote_lines(metrics)
    if "statistics" not in metrics:
        kind = "90 % interval" if "fit" in metrics else "range of the draws"
        lines += [
            (f"{name.replace('_', ' ')} of f0", interval_text(record, kind))
            for name, record in metrics.get("moments", {}).items()
        ]
    return lines


def calibration_lines(metrics: Metrics) -> list[Line]:
    """The effects on the product, the shared rates, and the effects on those that the data show."""
    usual = (
        f"{name} = {value if isinstance(value, str) else number_text(value)}"
        for name, value in metrics["usual"].items()
    )
    lines = [
        (f"D50 with {name}", f"{effect['note']} {interval_text(effect)}")
        for name, effect in metrics.get("effects_on", {}).get("d50", {}).items()
    ]
    lines.append(("runs", f"{len(metrics['runs'])}"))
    lines += [("rates at", ", ".join(usual))] * bool(metrics["usual"])
    lines += [(name, rate_text(record)) for name, record in metrics["rates"].items()]
    shown = {name: record for name, record in metrics["effects"].items() if record["shown"]}
    lines += [(name, f"{x['note']} {interval_text(x)}") for name, x in shown.items()]
    for verdict in (ABSENT, UNDETERMINED):
        if names := [name for name, x in metrics["effects"].items() if x["effect"] == verdict]:
            lines.append((f"effects {verdict}", ", ".join(names)))
    return lines
