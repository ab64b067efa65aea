"""The numbers that sum up a result, and the few lines that tell them."""

from collections import Counter
from typing import Any

from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.inverse.fit.identifiability import FIXED
from coagfrag_torch.inverse.result import Result, quantiles
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES


def _median(result: Result, name: str) -> Any:
    return result.usable(name).double().nanquantile(0.5, dim=0).tolist()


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
    if first := result.carleman or (None if result.refined else result):
        gradients = first.each["gradient"]
        metrics |= {
            "order": result.solver.basis.order,
            "epsilon": result.solver.epsilon,
            "window": result.solver.window,
            "linearised": result.solver.linearise,
            "gradient": float(gradients.nan_to_num(-1.0).max())
            if gradients.isfinite().any()
            else float("nan"),
        }
    if not result.converged.any():
        return metrics
    metrics["iterations"] = _median(result, "iterations")
    metrics["moments"] = {name: interval._asdict() for name, interval in result.moments.items()}
    if truth:
        for name, errors in truth.errors(result.sizes, result.densities).items():
            low, metrics[name], high = quantiles(errors, (0.1, 0.5, 0.9)).tolist()
            metrics[f"{name}_range"] = [low, high]
    if result.pooled:
        metrics["pooled"] = result_metrics(result.pooled, truth)
    if result.refined:
        metrics |= _fit_metrics(result.best)
        metrics["fit"]["explains_data"] = result.explains_data
    return metrics


def _fit_metrics(result: Result) -> dict[str, Any]:
    instruments, systematic = result.observations.instruments, _median(result, "systematic")
    levels = zip(
        instruments, _median(result, "noise"), _median(result, "noise_correlation"), strict=True
    )
    return {
        "prior": PRIOR_FAMILIES[int(result.usable("prior").bincount().argmax())],
        "edge_share": float(result.usable("edges").double().mean()),
        "noise": {
            name: {"relative": a, "absolute": b, "correlation": c} for name, (a, b), c in levels
        },
        "fit": {"chi_square": _median(result, "chi_square"), "systematic": systematic},
        "log_evidence": result.log_evidence,
        "parameters": {
            name: interval._asdict() | vars(result.rates[name])
            for name, interval in result.parameters.items()
        },
        "correlations": result.fields["correlations"],
        "rivals": result.rivals,
    }


def _parameter_text(rate: dict[str, Any]) -> str:
    ends = "{lower:.4g} to {upper:.4g}".format(**rate)
    if rate["verdict"] == FIXED:
        return f"{rate['value']:.4g}  (90 % interval: {ends})"
    partner = f" with {rate['partner']}" if rate["partner"] else ""
    return f"{rate['verdict']}{partner}: anywhere from {ends}"


def summary_text(metrics: dict[str, Any]) -> str:
    lines = {"status": metrics["status"]}
    if metrics["realizations"] > 1:
        counts = ", ".join(f"{n} {name}" for name, n in metrics["statuses"].items())
        lines["realizations"] = f"{counts}; medians follow"
    stages = {x["stage"]: x for x in (metrics.get("carleman"), metrics) if x}
    for name, stage in (stages | {"pooled": metrics.get("pooled")}).items():
        if not stage:
            continue
        facts = [f"{stage['iterations']:g} steps" if "iterations" in stage else stage["status"]]
        if stage["stage"] == "carleman":
            facts.append(f"N = {stage['order']}, gradient check {stage['gradient']:.0e}")
        elif "prior" in stage:
            facts.append(f"prior: {stage['prior']}")
        facts += [f"{key} {stage[key]:.4f}" for key in ("rel_l2", "rel_linf") if key in stage]
        lines[name] = ", ".join(facts)
    if fit := metrics.get("fit"):
        verdict = "explains" if fit["explains_data"] else "DOES NOT explain"
        lines["fit"] = (
            f"the model {verdict} the data (systematic misfit {fit['systematic']:.1%}, "
            f"log evidence {metrics['log_evidence']:.1f})"
        )
        levels = [
            f"{name} {level['relative']:.1%} + {level['absolute']:.1g}"
            for name, level in metrics["noise"].items()
            if name != "bins" and (level["relative"] or level["absolute"])
        ]
        if "bins" not in metrics["noise"]:
            lines["noise"] = ", ".join(levels[:6]) or "as stated"
    kind = "90 % interval" if metrics["stage"] == "refined" else "range of the draws, without bias"
    for name, moment in metrics.get("moments", {}).items():
        ends = "" if moment["lower"] is None else "  ({kind}: {lower:.4g} to {upper:.4g})"
        lines[name.replace("_", " ")] = ("{value:.4g}" + ends).format(kind=kind, **moment)
    rows = [
        *lines.items(),
        *((name, _parameter_text(x)) for name, x in metrics.get("parameters", {}).items()),
    ]
    width = max(13, *(len(name) + 1 for name, _ in rows))
    return "\n".join(f"{name:<{width}}{text}" for name, text in rows)
