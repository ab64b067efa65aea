"""task=plan: which further measurement would narrow one interval most."""

from collections.abc import Callable
from typing import Any

from coagfrag_torch.app.console import say
from coagfrag_torch.app.run import Run
from coagfrag_torch.app.stored_fit import stored_fit
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.amounts import seconds_of
from coagfrag_torch.decisions.planning import plan
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.distributions import is_percentile
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.report.decision_figures import choice_text
from coagfrag_torch.report.files import table_text, write_rows


def _moment(name: str, at: Any) -> float:
    if at is None:
        notify(
            f"plan.at is not set, so the plan is for the {name} at the origin, t = 0. For that "
            "of a later product, set plan.at, as in plan.at=10min."
        )
    t = seconds_of(at, "plan.at") if isinstance(at, str) else at or 0.0
    if not is_plain_number(t):
        raise InputError(f"plan.at is {at!r}; give one time from the origin.")
    return float(t)


def _question(fit: Result | Calibration, name: Any, at: Any) -> Callable[[Any], Interval]:
    """From a fit to the interval of the quantity with this name."""
    known = list(fit.parameters)
    if isinstance(fit, SpectraResult):
        statistics = fit.answers.view.statistic_units()
        if isinstance(name, str) and (name in statistics or is_percentile(name)):
            t = _moment(name, at)
            return lambda result: result.statistics_at([t], names=[name])[0][name]
        known += statistics
        if isinstance(fit, AerosolResult) and fit.total_loss_rate():
            known.append("loss_rate")
    elif isinstance(fit, Result):
        known += fit.moments
    if name not in known:
        raise InputError(f"plan.quantity is {name!r}; choose one of: {', '.join(known)}.")
    if at is not None:
        raise InputError(f"{name} belongs to no one moment; drop plan.at.")
    if name in fit.parameters:
        return lambda result: result.parameters[name]
    return lambda result: result.total_loss_rate() if name == "loss_rate" else result.moments[name]


def perform(run: Run) -> None:
    config = run.config["plan"]
    fit = stored_fit(run, "plan")
    ask = _question(fit, config["quantity"], config["at"])
    ranking = plan(
        fit, ask, config["times"], sensors=config["sensors"], conditions=config["conditions"]
    )
    pairs = sorted(zip(ranking.widths, map(choice_text, ranking.choices), strict=True))
    rows = [{"choice": text, "expected width": x, "width now": ranking.now} for x, text in pairs]
    write_rows(run.folder / "plan.csv", rows)
    run.save_figure("plan", ranking.plot())
    run.metrics |= {"best": choice_text(ranking.best), "tables": {"Plan": rows}}
    say(table_text(rows))
