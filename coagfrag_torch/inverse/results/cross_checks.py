"""Each answer of a fit before its witness, the simple method."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.trajectory.forecast import fitted_scans
from coagfrag_torch.inverse.trajectory.steady import scans_like, steady_scans
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.inverse.witness.quotes import (
    Question,
    Quote,
    SimpleMethod,
    agrees,
    doubt_of,
    judged,
)

_WORTH_A_REASON = 0.05  # of the fit's value
_ACCOUNTS_FOR = (0.5, 1.5)  # the share of a difference that a reason must explain
_CROSS_CHECKED = ("loss rate", "clean air delivery rate", "corrected mass", "emitted number")


class CrossCheck(NamedTuple):
    """A number by the `fit`, and by the `simple` method. `Quote` says more.

    Attributes:
        why: what the simple method leaves out, if that accounts for the difference; else empty.
        expected: what that method gives on scans that are simulated from the fit.
        doubt: how far the two intervals reach towards each other.
    """

    fit: Interval
    simple: float
    unit: str
    why: str
    expected: float
    doubt: float = 0.0

    @property
    def is_accounted_for(self) -> bool:
        """Whether the fit gives the simple method its own number."""
        return agrees(self.simple, self.expected, self.doubt)


def cross_checks(quotes: Mapping[str, Quote]) -> dict[str, CrossCheck]:
    checks = {}
    for name in _CROSS_CHECKED:
        if (x := quotes.get(name)) and x.fit and x.simple and x.expected is not None:
            doubt = doubt_of(x.simple, x.fit, x.expected)
            check = CrossCheck(x.fit, x.simple.value, x.unit, x.why, x.expected, doubt)
            checks[name.replace(" ", "_")] = check
    return checks


def _reason(quote: Quote, method: SimpleMethod, simulated: Callable[[str], Spectra]) -> str:
    """A term is the reason if the simple method moves by about the difference without that term."""
    assert quote.fit and quote.simple and quote.expected is not None
    difference = quote.simple.value - quote.fit.value
    if abs(difference) <= _WORTH_A_REASON * abs(quote.fit.value):
        return ""
    for kind, words in method.neglects.items():
        if without := method.apply(simulated(kind)):
            least, most = _ACCOUNTS_FOR
            if least < (quote.expected - without.value) / difference < most:
                return words
    return ""


def witnessed(
    questions: Mapping[str, Question],
    answers: Mapping[str, Interval],
    scans: Spectra,
    trajectory: Trajectory,
) -> dict[str, Quote]:
    """Each simple method is applied to the measured `scans`, and to those of the fit's `answers`.

    What a method neglects, such as coagulation, is then in both.
    """

    @cache
    def simulated(without: str) -> Spectra:
        return steady_scans(trajectory, scans, without)

    @cache
    def as_fitted() -> Spectra:
        return scans_like(scans, fitted_scans(trajectory, scans))

    quotes = {}
    for name, question in questions.items():
        method, fit = question.method, answers.get(name)
        simple = method.apply(scans) if method else None
        expected = None
        if method and simple and fit:
            expected = method.apply(as_fitted() if method.is_of_one_moment else simulated(""))
        if quote := judged(question, fit, simple, expected and expected.value):
            if method and quote.verdict == "confirmed" and quote.is_headline:
                quote = replace(quote, why=_reason(quote, method, simulated))
            quotes[name] = quote
    return quotes
