"""What a finished fit has to tell its user."""

from collections.abc import Sequence

from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.fit.identifiability import report_findings
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.status import Status

_FAR_BACK = 0.75  # of the record's length


def report_on(result: Result, helpful: Sequence[str], unknown: Sequence[str]) -> None:
    """`helpful` are the held rates whose release would help most."""
    each = result.each
    if not result.explains_data and (each["status"] != Status.REFINEMENT_DIVERGED).any():
        remedy = "Check the kernels, drift, diffusion, units and any stated noise."
        if helpful:
            names = ",".join([*unknown, *helpful])
            remedy = f"Releasing {' and '.join(helpful)} would help most: add 'unknown=[{names}]'."
        notify(
            "The model does not explain the data: the residuals hold a systematic part of "
            f"{each['systematic'].nanmedian():.1%} of the signal, with chi-square "
            f"{each['chi_square'].nanmedian():.3g} a sample. f0 may be wrong by more than its "
            f"band. {remedy}",
            grave=True,
        )
    for rival in result.rivals[:1]:
        values = ", ".join(f"{name} = {value:.3g}" for name, value in rival.items())
        notify(
            f"Other rates fit the data as well: {values}. The band and the intervals describe "
            "only the best minimum; fix a rate or narrow its prior to tell them apart.",
            grave=True,
        )
    if result.converged.any():
        report_findings(dict(result.rates))
        times = result.observations.times
        if result.logarithmic and times[0] > _FAR_BACK * (times[-1] - times[0]):
            notify(
                f"f0 lies {times[0]:.4g} before the first sample, and the record is only "
                f"{times[-1] - times[0]:.4g} long. So far back, a small error of the model can "
                "put f0 outside its band; give earlier scans, or move data.origin later.",
                grave=True,
            )
        if result.logarithmic and (spectrum := result.spectrum):
            spread = float((spectrum.upper - spectrum.lower).norm() / 2 / spectrum.values.norm())
            if spread > 0.75:
                notify(
                    f"The data barely determine f0: its band is {spread:.0%} of it. Give earlier "
                    "scans, more sizes, total counts, or known rates.",
                    grave=True,
                )
