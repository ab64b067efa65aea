"""Which rates the data fix, which they fix only together, and which not at all."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.fit.rates import Rate
from coagfrag_torch.inverse.fit.summary import BAND_QUANTILE

FIXED, TOGETHER, OPEN = "fixed", "fixed only together", "not fixed"
_NARROWED = 0.4  # the posterior's spread over the prior's
_KNOWN_TO = 0.5  # the spread of a rate's logarithm: a 90 % interval of a factor 5 from end to end


@dataclass(frozen=True)
class RateFinding:
    """Attributes:

    verdict: "fixed", "fixed only together" or "not fixed".
    partner: the rate that it is tied to, if it is fixed only together.
    prior: the first guess, and the ends of the prior's 90 % interval.
    narrowing: the posterior's spread over the prior's; near 1, the data have said nothing.
    """

    verdict: str
    partner: str | None
    prior: tuple[float, float, float]
    narrowing: float


def correlations(covariance: Tensor) -> Tensor:
    spreads = covariance.diagonal().clamp(min=1e-300).sqrt()
    return (covariance / spreads / spreads[:, None]).clamp(-1, 1)


def rate_findings(rates: tuple[Rate, ...], covariance: Tensor) -> dict[str, RateFinding]:
    """`covariance` is the posterior's, of the rates' z."""
    linked = correlations(covariance).fill_diagonal_(0.0).nan_to_num(0.0)
    findings = {}
    for index, rate in enumerate(rates):
        spread = float(covariance[index, index].clamp(min=0).sqrt())
        enough = (
            _NARROWED if rate.linear or rate.bounded else min(_NARROWED, _KNOWN_TO / rate.width)
        )
        verdict, partner, other = FIXED, None, int(linked[index].abs().argmax())
        if not spread < enough:
            verdict = OPEN
            if spread * float(1 - linked[index, other] ** 2) ** 0.5 < enough / 2:
                verdict, partner = TOGETHER, rates[other].name
        places = torch.tensor([rate.start, -BAND_QUANTILE, BAND_QUANTILE], dtype=torch.float64)
        guess, *ends = rate.value(places).tolist()
        findings[rate.name] = RateFinding(verdict, partner, (guess, min(ends), max(ends)), spread)
    return findings


def report_findings(findings: dict[str, RateFinding]) -> None:
    loose = [name for name, finding in findings.items() if finding.verdict == OPEN]
    pairs = sorted(
        {" and ".join(sorted([name, x.partner])) for name, x in findings.items() if x.partner}
    )
    parts = [f"do not fix {', '.join(loose)}"] * bool(loose)
    parts += [f"fix {pair} only together" for pair in pairs]
    if parts:
        notify(
            f"The data {', and '.join(parts)}. Quote the intervals and not the values; f0's band "
            "allows for this. Give such a rate, or its prior, if you know it."
        )
