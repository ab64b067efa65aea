"""Which rates the data determine, which they determine only together, and which not at all."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.processes.rates import Rate, untied

FIXED, TOGETHER, OPEN = "fixed", "fixed only together", "not fixed"
"""Scripts read these values, so they stay. `IN_WORDS` is what people are shown."""
IN_WORDS = {
    FIXED: "determined by the data",
    TOGETHER: "determined only together",
    OPEN: "not determined",
}

_NARROWED = 0.4  # the posterior's spread over the prior's
_KNOWN_TO = 0.5  # the spread of a rate's logarithm: a 90 % interval of a factor 5 from end to end
_FAR_OUT = 3.0  # spreads from the prior's centre, past which a rate is suspect
# Two rates are tied if one can fall to this share of its value while the other makes up for it.
_TIED_DOWN_TO, _PLAUSIBLE_PRIOR, _NOTICED_ALONE = 0.3, 7.0, 20.0  # the last two in chi-square


@dataclass(frozen=True)
class RateFinding:
    """Attributes:
    verdict: "fixed" if the data determine it, "fixed only together", or "not fixed".
    partner: the rate that it is tied to, if it is determined only together.
    prior: the first guess, and the ends of the prior's 90 % interval.
    narrowing: the posterior's spread over the prior's; near 1, the data have said nothing.
    unit: of the rate, where the process knows it.
    surprise: how many spreads the estimate lies from the centre of its prior.
    note: what a reader must know of the value, such as the size that it refers to.
    plausible: a value above this casts doubt on the units.
    """

    verdict: str
    partner: str | None
    prior: tuple[float, float, float]
    narrowing: float
    unit: str = ""
    surprise: float = 0.0
    note: str = ""
    plausible: float | None = None


def correlations(covariance: Tensor) -> Tensor:
    spreads = covariance.diagonal().clamp(min=1e-300).sqrt()
    return (covariance / spreads / spreads[:, None]).clamp(-1, 1)


def _handovers(
    rates: Sequence[Rate], z: Tensor, covariance: Tensor, giver: int, taker: int
) -> tuple[Tensor, Tensor]:
    """How far z of the `giver` can fall, and that of the `taker` rise; zero unless they are tied.

    Rates that only matter through their sum lie on a line, which is a curve in their logarithms.
    The Gaussian sees only its tangent, and so takes the larger rate for well known. Here the line
    itself is followed, for as long as neither the data nor the priors object.
    """
    pair, widths = [giver, taker], (rates[giver].width, rates[taker].width)
    (variance, both), (_, other) = (x.unbind(-1) for x in covariance[:, pair][..., pair].unbind(1))
    determinant = variance * other - both**2
    giving = (other / determinant - 1 - rates[giver].curvature(z[:, giver]))[:, None]
    taking = (variance / determinant - 1 - rates[taker].curvature(z[:, taker]))[:, None]
    shared = (-both / determinant)[:, None]

    left = torch.logspace(-0.1, -3, 30, dtype=z.dtype, device=z.device)
    given = (left - 1) / widths[0]
    taken = (-shared / taking * given).clamp(min=0)
    misfit = giving * given**2 + 2 * shared * given * taken + taking * taken**2
    fall, rise = -left.log() / widths[0], (widths[1] * taken).log1p() / widths[1]
    before = z[:, pair].square().sum(1, keepdim=True)
    prior = (z[:, giver, None] - fall) ** 2 + (z[:, taker, None] + rise) ** 2 - before
    possible = (misfit < BAND_QUANTILE**2) & (prior < _PLAUSIBLE_PRIOR) & (taking > 0)
    telling = (left <= _TIED_DOWN_TO) & (giving * given**2 > _NOTICED_ALONE)
    possible &= (possible & telling).any(1, keepdim=True)
    return fall.where(possible, 0.0).amax(1), rise.where(possible, 0.0).amax(1)


def _may_be_absent(rate: Rate, z: Tensor) -> Tensor:
    """Whether a rate that fades is out of reach, and so may have no effect at all.

    The interval of z may look narrow there. But a slight effect is seen linearly, so its own
    interval holds zero much sooner, and the error of the grid can imitate it.
    """
    if rate.fades is None:
        return torch.zeros_like(z, dtype=torch.bool)
    start, power = rate.fades
    return (rate.value(z) / start) ** power < 1


def own_reaches(rate: Rate, z: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """How far the 90 % interval of z goes down and up. Where the data allow any value on one side,
    it goes at least as far as the prior's.
    """
    down = up = BAND_QUANTILE * spread
    if rate.fades is not None:
        is_open = _may_be_absent(rate, z)
        if rate.fades[1] > 0:
            down = down.fmax((BAND_QUANTILE + z) * is_open)
        else:
            up = up.fmax((BAND_QUANTILE - z) * is_open)
    return down, up


def _reaches(rates: Sequence[Rate], z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """[batch, rate] each: how far the 90 % interval of z goes down and up, and a tie, or -1."""
    spreads = covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
    down, up = torch.empty_like(spreads), torch.empty_like(spreads)
    for index, rate in enumerate(rates):
        down[:, index], up[:, index] = own_reaches(rate, z[:, index], spreads[:, index])
    tie = torch.full_like(z, -1, dtype=torch.long)
    positive = [
        i for i, rate in enumerate(rates) if not (rate.linear or rate.bounded or rate.limits)
    ]
    for giver, taker in itertools.permutations(positive, 2):
        fall, rise = _handovers(rates, z, covariance, giver, taker)
        down[:, giver], up[:, taker] = down[:, giver].fmax(fall), up[:, taker].fmax(rise)
        tie[:, giver] = tie[:, giver].masked_fill(fall > 0, taker)
        tie[:, taker] = tie[:, taker].masked_fill(fall > 0, giver)
    return down, up, tie


def rate_intervals(rates: Sequence[Rate], z: Tensor, covariance: Tensor) -> Tensor:
    """[batch, rate, (value, lower, upper)], from z [batch, rate] and its posterior covariance."""
    z, jacobian = untied(rates, z)
    down, up, _ = _reaches(rates, z, jacobian @ covariance @ jacobian.mT)
    places = torch.stack([z, z - down, z + up], dim=-1)
    values = [rate.value(places[:, i : i + 1]) for i, rate in enumerate(rates)]
    return torch.cat([places[:, :0], *values], dim=1)


def rate_findings(rates: Sequence[Rate], z: Tensor, covariance: Tensor) -> dict[str, RateFinding]:
    """From z [rate] and its posterior `covariance`."""
    linked = correlations(covariance).fill_diagonal_(0.0).nan_to_num(0.0)
    ties = _reaches(rates, z[None], covariance[None])[2][0].tolist()
    findings = {}
    for index, rate in enumerate(rates):
        spread, enough = float(covariance[index, index].clamp(min=0).sqrt()), _NARROWED
        if not (rate.linear or rate.bounded):
            enough = min(_NARROWED, _KNOWN_TO / rate.width)
        nearest = int(linked[index].abs().argmax())
        given_nearest = spread * float(1 - linked[index, nearest] ** 2) ** 0.5
        if _may_be_absent(rate, z[index]):
            verdict, partner = OPEN, None
        elif ties[index] >= 0:
            verdict, partner = TOGETHER, rates[ties[index]].name
        elif spread < enough:
            verdict, partner = FIXED, None
        elif given_nearest < min(enough, spread / 2):  # most of its doubt is that of the other
            verdict, partner = TOGETHER, rates[nearest].name
        else:
            verdict, partner = OPEN, None
        ends = rate.value(torch.tensor([-BAND_QUANTILE, BAND_QUANTILE]).double()).tolist()
        surprise = 0.0 if rate.bounded else float(z[index].nan_to_num(0.0))
        prior = rate.guess, min(ends), max(ends)
        findings[rate.name] = RateFinding(
            verdict, partner, prior, spread, rate.unit, surprise, rate.note, rate.plausible
        )
    return findings


def report_findings(
    findings: Mapping[str, RateFinding],
    intervals: Mapping[str, Any],
    asked: Collection[str],
) -> None:
    """Warn of rates whose `intervals` look wrong, and of those `asked` for that stay open.

    That a process's own rates are known only as a sum is usual. Their lines say so.
    """
    for name, finding in findings.items():
        value = intervals[name][0]
        if finding.plausible and value > finding.plausible:
            fault, remedy = f"far above what is usual, {finding.plausible:g} at most", ""
        elif abs(finding.surprise) > _FAR_OUT:
            fault = f"far outside its prior of {finding.prior[1]:.3g} to {finding.prior[2]:.3g}"
            remedy = f" If they are, widen priors.{name}."
        else:
            continue
        notify(
            f"{name} comes out as {value:.3g}, {fault}. Are the units of time, size and "
            f"concentration right?{remedy}",
            grave=True,
        )
    findings = {name: x for name, x in findings.items() if name in asked or x.partner in asked}
    loose = [name for name, finding in findings.items() if finding.verdict == OPEN]
    pairs = {" and ".join(sorted([name, x.partner])) for name, x in findings.items() if x.partner}
    parts = [f"do not determine {', '.join(loose)}"] if loose else []
    parts += [f"determine {pair} only together, as a sum or a product" for pair in sorted(pairs)]
    if parts:
        notify(
            f"The data {', and '.join(parts)}. Quote the intervals and not the values; the band "
            "of f0 includes this uncertainty. If you know such a rate, set it or narrow its "
            "prior."
        )
