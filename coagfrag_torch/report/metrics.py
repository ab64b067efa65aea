"""The numbers that sum up a result, and the few lines that tell them."""

from collections import Counter
from typing import Any

from coagfrag_torch.data.observations import CHANNELS
from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.inverse.result import Result, quantiles


def _median(result: Result, name: str) -> Any:
    return quantiles(result.usable(name), [0.5])[0].tolist()


def result_metrics(result: Result, truth: Truth | None) -> dict[str, Any]:
    """Every statistic is a median over the realizations that converged."""
    metrics: dict[str, Any] = {
        "status": result.status,
        "stage": result.stage,
        "realizations": len(result.converged),
        "statuses": dict(Counter(result.statuses)),
    }
    if result.carleman:
        metrics["carleman"] = result_metrics(result.carleman, truth)
    metrics |= {
        "order": result.solver.basis.order,
        "epsilon": result.solver.epsilon,
        "gradient": float((result.carleman or result).each["gradient"].max()),
    }
    if not result.converged.any():
        return metrics
    metrics["iterations"] = _median(result, "iterations")
    metrics["moments"] = {name: interval._asdict() for name, interval in result.moments.items()}
    if truth:
        for name, errors in truth.errors(result.sizes, result.densities).items():
            low, metrics[name], high = quantiles(errors, (0.1, 0.5, 0.9)).tolist()
            metrics[f"{name}_range"] = [low, high]
    if result.carleman:
        edges = float(result.usable("edges").double().mean())
        metrics["prior"] = "edges" if edges > 0.5 else "smooth"
        metrics["edge_share"] = edges
        metrics["noise"] = {
            name: {"relative": relative, "absolute": absolute}
            for name, (relative, absolute) in zip(CHANNELS, _median(result, "noise"), strict=True)
        }
        metrics["fit"] = {
            "explains_data": result.explains_data,
            "chi_square": _median(result, "chi_square"),
            "systematic": _median(result, "systematic"),
        }
    return metrics


def summary_text(metrics: dict[str, Any]) -> str:
    lines = {"status": metrics["status"]}
    if metrics["realizations"] > 1:
        counts = ", ".join(f"{n} {name}" for name, n in metrics["statuses"].items())
        lines["realizations"] = f"{counts}; medians follow"
    for stage in filter(None, (metrics.get("carleman"), metrics)):
        facts = [f"{stage['iterations']:g} steps" if "iterations" in stage else stage["status"]]
        if stage["stage"] == "carleman":
            facts.append(f"N = {stage['order']}, gradient check {stage['gradient']:.0e}")
        elif "prior" in stage:
            facts.append(f"prior: {stage['prior']}")
        facts += [f"{name} {stage[name]:.4f}" for name in ("rel_l2", "rel_linf") if name in stage]
        lines[stage["stage"]] = ", ".join(facts)
    if "fit" in metrics:
        verdict = "explains" if metrics["fit"]["explains_data"] else "DOES NOT explain"
        lines["fit"] = (
            f"the model {verdict} the data (chi-square {metrics['fit']['chi_square']:.2f})"
        )
        lines["noise"] = (
            ", ".join(
                f"{name} {level['relative']:.1%} + {level['absolute']:.1g}"
                for name, level in metrics["noise"].items()
                if level["relative"] or level["absolute"]
            )
            or "as stated"
        )
    kind = "90 % interval" if metrics["stage"] == "refined" else "90 % of draws, bias aside"
    for name, moment in metrics.get("moments", {}).items():
        ends = "" if moment["lower"] is None else "  ({kind}: {lower:.4g} to {upper:.4g})"
        lines[name.replace("_", " ")] = ("{value:.4g}" + ends).format(kind=kind, **moment)
    return "\n".join(f"{name:<13}{text}" for name, text in lines.items())
