"""The numbers that sum up a result."""

from typing import Any

from coagfrag_torch.compat.modules import names_moved_from
from coagfrag_torch.inverse.results.result import Result, quantiles
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES, Solver
from coagfrag_torch.report.quotes import quote_metrics, quote_records
from coagfrag_torch.report.statistics import spectra_metrics
from coagfrag_torch.simulation import Truth


def _median(result: Result, name: str) -> Any:
    values = result.usable(name).double()
    if values.isnan().any():
        return values.nanquantile(0.5, dim=0).tolist()
    return quantiles(values, [0.5])[0].tolist()


def result_metrics(result: Result, truth: Truth | None) -> dict[str, Any]:
    """Every statistic is a median over the realizations that converged."""
    metrics: dict[str, Any] = {
        "status": result.status,
        "stage": result.stage,
        "realizations": len(result.converged),
        "statuses": result.status_counts,
    }
    if result.carleman:
        metrics["carleman"] = result_metrics(result.carleman, truth)
    if first := result.carleman or (result if result.stage == "carleman" else None):
        gradients = first.each["gradient"]
        metrics |= {
            "order": result.solver.basis.order,
            "epsilon": result.solver.epsilon,
            "window": result.solver.window,
            "contraction": contraction_of(first),
            "linearised": result.solver.linearise,
            "gradient": float(gradients.nan_to_num(-1.0).max())
            if gradients.isfinite().any()
            else float("nan"),
        }
    if isinstance(result, SpectraResult) and result.quotes:
        metrics["quotes"] = quote_records(result.quotes, result.spectra)
    if not result.converged.any():
        return metrics
    metrics["iterations"] = _median(result, "iterations")
    if result.stage == "carleman":
        metrics["steps_taken"] = steps_taken(result.solver)
        # The shortcut leaves no gradient check but in the draws that it audits.
        if by_shortcut := int(result.usable("gradient").isnan().sum()):
            metrics |= {"iterations": len(result.history["density"]), "by_shortcut": by_shortcut}
    if truth:
        for name, errors in result.ensemble.usable_errors(truth).items():
            low, metrics[name], high = quantiles(errors, (0.1, 0.5, 0.9)).tolist()
            metrics[f"{name}_range"] = [low, high]
    if result.unrelated:
        metrics["rows"] = len(result.each["row"].unique())
        if result.refined:
            metrics["explained"] = int(result.usable("explains").sum())
        return metrics
    metrics["moments"] = {name: interval._asdict() for name, interval in result.moments.items()}
    if result.pooled:
        metrics["pooled"] = result_metrics(result.pooled, truth)
    if result.refined:
        metrics |= _fit_metrics(result.best)
        metrics["fit"]["explains_data"] = result.explains_data
        metrics["fit"]["prediction"] = result.prediction
        if result.spectra:
            metrics["fit"]["samples"] = int(result.fields["used"].sum())
    if result.spectra and isinstance(result, SpectraResult):
        metrics |= spectra_metrics(result) | quote_metrics(result)
    return metrics


def steps_taken(solver: Solver) -> str:
    if solver.linearise is True:
        return "linearised (Newton) steps in place of Picard's"
    return "Picard steps with Anderson mixing" if solver.acceleration else "plain Picard steps"


def contraction_of(first: Result) -> float | None:
    """The factor of plain Picard at the first realization's last state; None before format 6."""
    return float(first.fields["contraction"]) if "contraction" in first.fields else None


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


__getattr__ = names_moved_from(__name__)
