"""What a finished fit has to tell its user."""

from collections import Counter
from collections.abc import Sequence

import torch

from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.inference.identifiability import report_findings
from coagfrag_torch.inverse.inference.prediction import is_missed
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.series.stage import FitStage
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.outcomes import MOST_UNEXPLAINED
from coagfrag_torch.inverse.trajectory.stage import TrajectoryStage
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import GAIN

_FAR_BACK = 0.75  # of the record's length
_OUTLYING = 0.7  # of the variance of a sample
_A_GAP = 0.05  # of the record
_MOST_YIELD = 1.5  # added oxygen can take the products above the precursor's mass, but not far
_CLEARLY = 4.0  # standard deviations
_BARELY_KNOWN = 0.75  # the band's half-width over f0


def _report_misfit(result: Result, remedy: str) -> None:
    each, worst = result.each, result.prediction
    cause = (
        f"the residuals hold a systematic part of {each['systematic'].nanmedian():.1%} of the "
        f"signal, with chi-square {each['chi_square'].nanmedian():.3g} a sample"
    )
    if worst and is_missed(worst["error"], worst["covered"]):
        cause = (
            f"a part of the record, predicted from the rest, is off by {worst['error']:.0%}, and "
            f"the band holds only {worst['covered']:.0%} of it"
        )
    elif (share := float(each.get("unexplained", torch.zeros(1)).max())) >= MOST_UNEXPLAINED:
        cause = f"{share:.0%} of the particles' number or mass comes or goes by none of its terms"
    notify(
        f"The model does not explain the data: {cause}. f0 may be wrong by more than its "
        f"band. {remedy}",
        grave=True,
    )


def _report_reach(result: Result) -> None:
    """Whether f0 lies too far from what was measured."""
    times = result.observations.times
    if times[0] > _FAR_BACK * (times[-1] - times[0]):
        unit = " s" if result.spectra else ""  # boundary series keep the user's own unit
        notify(
            f"f0 lies {times[0]:.5g}{unit} before the first sample, and the record is only "
            f"{times[-1] - times[0]:.5g}{unit} long. So far back, a small error of the model can "
            "put f0 outside its band; give earlier scans, or move data.origin later.",
            grave=True,
        )
    # Where the first scan shows f0, only sizes that are marked as an extrapolation are in doubt.
    assert result.trajectory is not None
    summary = result.trajectory.setting.summary
    if summary.emissions or not (summary.start > _A_GAP * summary.horizon or summary.has_totals):
        return
    assert result.band is not None
    weight = result.sizes ** (1 + result.observations.sensors[0].weight)
    width = (result.band.diff(dim=0) * weight).norm() / 2
    if (spread := float(width / (result.initial_density * weight).norm())) > _BARELY_KNOWN:
        notify(
            f"The data barely determine f0: the half-width of its band is {spread:.0%} of f0, "
            "over all sizes. Give "
            "earlier scans, more sizes, total counts, or known rates.",
            grave=True,
        )


def _report_background(trajectory: Trajectory) -> None:
    for name, part in trajectory.unknowns.at.items():
        if name.startswith("background "):
            level, variance = (
                trajectory.x[0, part.start],
                trajectory.covariance[part.start, part.start],
            )
            if level > _CLEARLY * variance.sqrt():
                notify(
                    "The smallest channels hold a background that does not change as the "
                    "particles do. It is fitted as false counts of the sizer, and is no part of "
                    "the results."
                )


def _report_outlying(result: Result, fit: TrajectoryStage) -> None:
    point, samples = fit.estimate.point, fit.samples
    if isinstance(point.excess, torch.Tensor):
        times = samples.times[(point.excess > _OUTLYING * point.variance)[0]].unique().tolist()
        spectra = result.spectra
        if times and spectra:
            named = ", ".join(spectra.moment(t + spectra.zero) for t in times)
            notify(f"The samples at {named} do not follow the law of the others, and count less.")


def _report_quotes(result: AerosolResult) -> None:
    """What bears on the numbers that people quote."""
    assert result.trajectory is not None
    setting = result.trajectory.setting
    if not setting.summary.shows_decay and "dilution" in result.parameters:
        notify(
            "The record has no decay, so it cannot tell the loss rate. The loss rate of a closed "
            "room is assumed, and the intervals allow for its range. Keep scanning after the "
            "source or "
            "the "
            "growth ends, or give model.dilution."
        )
    if (quote := result.quotes.get("yield")) and quote.value > _MOST_YIELD:
        notify(
            f"The mass yield is {quote.value:.3g}, so far more mass appeared than the "
            "precursor had. "
            "Check that model.reacted is in ug/m3, and check model.density and the data's units.",
            grave=True,
        )


def report_disputes(result: SpectraResult) -> bool:
    """Whether the simple method disputes any of the quoted numbers."""
    disputed = [quote for quote in result.quotes.values() if quote.verdict == "disputed"]
    if not disputed:
        return False
    first, *others = disputed
    assert first.simple and first.expected is not None
    is_coarse = first.unit == "nm" and first.simple.value >= 1000
    unit, scale = ("um", 1000) if is_coarse else (first.unit, 1)
    measured, expected = (
        f"{x / scale:.4g} {unit}".strip() for x in (first.simple.value, first.expected)
    )
    also = f" It disputes {len(others)} more of the quoted numbers." if others else ""
    notify(
        f"The simple method disputes the {first.label}. It gives {measured} on the measured data "
        f"({first.method}), but {expected} on data that are simulated from the fit.{also} A "
        "disputed number is quoted from the simple method, with an interval that covers both. Look "
        "at the figure of the fit before you use its other results.",
        grave=True,
    )
    return True


def report_on(
    result: Result,
    fit: FitStage | TrajectoryStage,
    process: Process,
    objections: Sequence[str],
    unknown: Sequence[str],
) -> None:
    """Give notice of all that speaks against the `result`, and name its cause where that is known.

    Args:
        result: the pooled one, if there is one.
        fit: the stage that made it.
        process: its advice is the remedy of last resort.
        objections: what the process found in the data before the fit.
        unknown: the rates that the user has released so far.
    """
    for objection in objections:
        notify(objection, grave=True)
    finished = (result.each["status"] != Status.REFINEMENT_DIVERGED).any()
    if fit.disagreement:
        name, gain = fit.disagreement
        notify(
            f"The two instruments disagree: {name} reads about {gain:.2f} times what the other "
            "shows. Check both calibrations and data.totals_sizes, or fit that gain: add "
            f"'unknown=[{','.join([*unknown, GAIN + name])}]'.",
            grave=True,
        )
    elif finished and not result.explains_data and not objections:
        remedy = process.advice
        if helpful := fit.suggestion():
            names = ",".join([*unknown, *helpful])
            remedy = f"Releasing {' and '.join(helpful)} would help most: add 'unknown=[{names}]'."
        _report_misfit(result, remedy)
    for rival in result.rivals[:1]:
        values = ", ".join(f"{name} = {value:.3g}" for name, value in rival.items())
        notify(
            f"Other rates fit the data as well: {values}. The band and the intervals describe "
            "only the best minimum; give a rate or narrow its prior to tell them apart.",
            grave=True,
        )
    if result.converged.any():
        report_findings(result.rates, result.parameters, unknown)
        for doubt in process.doubts(
            {name: x.lower or 0.0 for name, x in result.parameters.items()}
        ):
            notify(doubt, grave=True)
        if result.trajectory:
            _report_reach(result)
            _report_background(result.trajectory)
        if isinstance(result, AerosolResult) and result.trajectory:
            _report_quotes(result)
        if isinstance(fit, TrajectoryStage):
            _report_outlying(result, fit)
    if shared := int(result.each.get("shared", torch.zeros(1)).sum()):
        notify(
            f"{shared} draws have their own estimates, but share the first draw's noise and sizes "
            "of errors. So the widths of their intervals, their evidence and their verdict are "
            "borrowed from the first draw. To get each draw's own, fit each draw by itself, as "
            "with -m 'seed=range(8)'."
        )


def _named_rows(result: Result, chosen: torch.Tensor) -> str:
    rows = result.each["row"][chosen].unique()
    listed = ", ".join(map(str, rows[:8].tolist())) + ", ..." * (len(rows) > 8)
    return f"{len(rows)} row(s) ({listed}, counting from 0)"


def report_on_rows(result: Result) -> None:
    """For unrelated experiments: which of them failed, and which the model does not explain."""
    statuses = result.each["status"]
    for code in statuses[~result.converged].unique().tolist():
        notify(f"{_named_rows(result, statuses == code)} have no f0: {Status(code).advice}.")
    if result.refined and (doubtful := result.converged & ~result.each["explains"]).any():
        notify(
            f"The model does not explain {_named_rows(result, doubtful)}, so f0 may be wrong there "
            "by more than its band. Run one of them by itself to learn the cause.",
            grave=True,
        )


def report_carleman_failures(result: Result) -> None:
    """A fit can go on without its Carleman start, but never in silence."""
    if not (first := result.carleman):
        return
    failed = ~first.converged & (first.each["status"] != Status.TOO_FEW_SAMPLES)
    for code, count in Counter(first.each["status"][failed].tolist()).items():
        status, total = Status(code), len(first.converged)
        share = f" in {count} of {total} realizations" if total > 1 else ""
        notify(
            f"The Carleman stage ended as {status.label}{share}: {status.cause}. The fit went on "
            "from another start, and its result does not rest on that stage."
        )
