"""Results and spectra in a few lines of text."""

from collections.abc import Iterable, Sequence

from coagfrag_torch.data.spectra import ADDITIVE, Spectra
from coagfrag_torch.inverse.inference.identifiability import FIXED
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.python_terms import in_python_terms
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.headlines import (
    Line,
    Metrics,
    headlines,
    quote_lines,
    rate_text,
    rows_text,
    verdict_text,
)
from coagfrag_torch.report.metrics import result_metrics
from coagfrag_torch.report.wording import interval_text, label_of, number_text


def aligned(lines: Iterable[Line]) -> str:
    rows = list(lines)
    width = max(13, *(len(name) + 1 for name, _ in rows))
    return "\n".join(f"{name:<{width}}{text}" for name, text in rows)


def _stage_text(stage: Metrics) -> str:
    facts = [stage["status"]]
    if "iterations" in stage:
        count, kind = stage["iterations"], stage.get("steps_taken", "steps")
        facts = [f"{count:g} {kind.replace('steps', 'step') if count == 1 else kind}"]
    if stage.get("by_shortcut"):
        facts.append(f"{stage['by_shortcut']} draws by the shortcut for large batches")
    if stage["stage"] == "carleman":
        facts.append(f"N = {stage['order']}, gradient check {stage['gradient']:.0e}")
    elif "prior" in stage and "statistics" not in stage:
        facts.append(f"prior: {stage['prior']}")
    facts += [f"{key} {stage[key]:.4f}" for key in ("rel_l2", "rel_linf") if key in stage]
    return ", ".join(facts)


def _fit_lines(metrics: Metrics) -> list[Line]:
    lines = [("status", metrics["status"])]
    if metrics["realizations"] > 1:
        counts = ", ".join(f"{n} {name}" for name, n in metrics["statuses"].items())
        lines.append(("realizations", f"{counts}; medians follow"))
    if "rows" in metrics:
        lines.append(("rows", rows_text(metrics)))
    stages = {x["stage"]: x for x in (metrics.get("carleman"), metrics) if x}
    stages |= {"pooled": metrics.get("pooled")}
    lines += [(name, _stage_text(stage)) for name, stage in stages.items() if stage]
    if "fit" in metrics:
        lines.append(("fit", verdict_text(metrics)))
        if metrics["fit"].get("prediction"):
            lines.append(("log evidence", f"{metrics['log_evidence']:.1f}"))
        if gap := metrics.get("model_gap"):
            size = f"up to {gap:.1%}" if gap < 1 else "more than 100%"
            text = f"without them, the fitted spectra would change by {size} (relative L2)"
            lines.append(("random errors", text))
        levels = [
            f"{name} {level['relative']:.1%} + {level['absolute']:.1g}"
            for name, level in metrics["noise"].items()
            if level["relative"] or level["absolute"]
        ]
        if "statistics" not in metrics:  # a sizer's noise has more parts than these two
            lines.append(("noise", ", ".join(levels[:6]) or "as stated"))
    return lines


def _moment_lines(metrics: Metrics) -> list[Line]:
    kind = "90 % interval" if metrics["stage"] == "refined" else "range of the draws, without bias"
    moments = metrics.get("moments", {})
    return [(name.replace("_", " "), interval_text(x, kind)) for name, x in moments.items()]


def _statistic_lines(metrics: Metrics) -> list[Line]:
    sizes = metrics["measured_sizes"]
    lines = [
        ("moment", metrics["origin"]["text"]),
        ("sizes", f"{sizes['text']}; D10 to D90 are by volume"),
        *((label_of(name), interval_text(x)) for name, x in metrics["statistics"].items()),
    ]
    middle = "d50" if metrics["weight"] == "volume" else "gmd"
    for index, mode in enumerate(metrics["modes"] if len(metrics["modes"]) > 1 else (), 1):
        shown = {name: mode[name] for name in (metrics["weight"], middle, "gsd") if name in mode}
        facts = (
            f"{label_of(name)} {number_text(x['value'])} {x['unit']}".strip()
            for name, x in shown.items()
        )
        lines.append((f"mode {index}", ", ".join(facts)))
    if below := metrics.get("emission", {}).get("below"):
        lines.append((f"emitted below {sizes['from']:.3g} {sizes['unit']}", interval_text(below)))
    for side, of_side in metrics["extrapolation"].items():
        edge, amount = sizes["from" if side == "below" else "to"], of_side[metrics["weight"]]
        text = f"an extrapolation: {metrics['weight']} {interval_text(amount)}"
        lines.append((f"{side} {edge:.4g} {sizes['unit']}", text))
    return lines


def summary_text(metrics: Metrics) -> str:
    """What a run prints, from its `result_metrics`."""
    lines = [*_fit_lines(metrics), *quote_lines(metrics)]
    lines += _statistic_lines(metrics) if "statistics" in metrics else _moment_lines(metrics)
    lines += [(name, rate_text(rate)) for name, rate in metrics.get("parameters", {}).items()]
    return aligned(lines)


def brief_lines(metrics: Metrics, asked: Sequence[str] = ()) -> list[Line]:
    """The verdict, and the numbers that this kind of run is for; the most important come first.

    `asked` are the rates that the user has named as unknown.
    """
    kept = {"realizations", "rows", "fit"}
    kept |= {"status"} if metrics["status"] != "converged" or "fit" not in metrics else set()
    kept |= set() if "statistics" in metrics else {"carleman", "refined", "tikhonov", "pooled"}
    lines = [line for line in _fit_lines(metrics) if line[0] in kept]
    lines.sort(key=lambda line: line[0] not in ("status", "fit"))
    if "statistics" in metrics and "rel_l2" in metrics:
        lines.append(("error of f0", f"{metrics['rel_l2']:.4f} in relative L2"))
    rates = {name: rate_text(rate) for name, rate in metrics.get("parameters", {}).items()}
    lines += [(name, rates.pop(name)) for name in asked if name in rates]
    lines += headlines(metrics)
    if "final" in metrics:  # a mill or a tank is run for its rates
        determined = [name for name in rates if metrics["parameters"][name]["verdict"] == FIXED]
        lines += [(name, rates[name]) for name in determined]
    return lines


def result_summary(result: Result) -> str:
    warnings = "".join(f"\nwarning: {in_python_terms(notice)}" for notice in result.notices)
    return summary_text(result_metrics(result, None)) + warnings


def spectra_lines(spectra: Spectra) -> list[Line]:
    display, times = Display.of(spectra), spectra.times.tolist()
    low, high = display.sizes(spectra.diameters[[0, -1]]).tolist()
    kind = f"classes of {spectra.kind}" if spectra.kind in ADDITIVE else f"{spectra.kind} diameters"
    lines = [
        ("scans", f"{len(times)}, from {spectra.moment(times[0])} to {spectra.moment(times[-1])}"),
        (
            "sizes",
            f"{len(spectra.diameters)} {kind}, from {low:.4g} to {high:.4g} {display.size_unit}",
        ),
    ]
    if spectra.zero:
        lines.append(
            (
                "clocks",
                f"`times` count from the first scan. Results count from the origin, "
                f"{spectra.moment(spectra.zero)}, as `times_from_origin` do",
            )
        )
    if spectra.relative:
        first, last = display.sizes(spectra.percentile_sizes([0.5])[[0, -1], 0]).tolist()
        lines.append(("values", f"each sample's shares, by {spectra.weight}"))
        lines.append(("D50", f"{first:.4g} {display.size_unit} at first, {last:.4g} at last"))
        return lines
    first, last = spectra.number[[0, -1]].tolist()
    conditions = ((spectra.temperature, "K"), (spectra.pressure, "kPa"))
    air = ", ".join(f"{x:.4g} {unit}" for x, unit in conditions if x)
    return [
        *lines,
        ("number", f"{first:.5g} per cm3 in the first scan, {last:.5g} in the last"),
        ("air", air or "the file gives no temperature or pressure"),
    ]


def spectra_summary(spectra: Spectra) -> str:
    return aligned(spectra_lines(spectra))
