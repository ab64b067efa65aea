"""A quoted number, and the verdict of its witness."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval

Verdict = Literal["confirmed", "disputed", "simple", "unchecked"]

NOTICEABLE = 0.1
"""Two numbers that differ by less than this share agree, however precise they are."""
_CLEARLY = 1.57  # from the reach of a 90 % interval to that of a 99 % one
_MOST_OF_THE_FIT = 0.2  # of its value


@dataclass(frozen=True)
class SimpleMethod:
    """A short calculation on scans. Its choices are made once, so it can be repeated on others.

    Attributes:
        words: what it does.
        apply: gives the number, or None if the scans cannot tell it.
        neglects: by the kind of a term in the equation, the words that say it leaves that out.
        is_of_one_moment: whether the number describes one sample, and claims nothing of the rates.
            The fit is then simulated with its random terms.
    """

    words: str
    apply: Callable[[Spectra], Interval | None]
    neglects: Mapping[str, str] = field(default_factory=dict)
    is_of_one_moment: bool = False

    def times(self, factor: float) -> "SimpleMethod":
        """For the same number in another unit."""
        apply = self.apply
        return replace(self, apply=lambda scans: (x := apply(scans)) and x.times(factor))


@dataclass(frozen=True)
class Question:
    """One row of the table of quoted numbers.

    Attributes:
        label: what the terminal calls it.
        method: None if no simple method applies.
        is_headline: whether it is printed even if it is not disputed.
        percentile: if it is one, its name and its time from the origin.
    """

    label: str
    unit: str
    method: SimpleMethod | None = None
    is_headline: bool = True
    percentile: tuple[str, float] | None = None


@dataclass(frozen=True)
class Quote:
    """A number to quote, with its 90 % interval and the verdict of the simple method.

    Attributes:
        value, lower, upper: the fit's, unless it is disputed or there is no fit. A disputed number
            is the simple method's, with an interval that covers both.
        unit: sizes are in nm, or in the data's own unit of length or molar mass.
        verdict: "confirmed", "disputed", "simple" where there is no fit, or "unchecked" where no
            simple method applies.
        fit, simple: the two intervals; None for one that is missing.
        expected: what the simple method gives on scans that are simulated from the fit, with steady
            rates and no random terms. This is what is compared with `simple`.
        label: what the terminal calls it.
        method: the simple method, in words.
        why: what the simple method leaves out, if that accounts for its difference from the fit.
        is_headline: whether the terminal prints it even if it is not disputed.
    """

    value: float
    lower: float | None
    upper: float | None
    unit: str
    verdict: Verdict
    fit: Interval | None
    simple: Interval | None
    expected: float | None = None
    label: str = ""
    method: str = ""
    why: str = ""
    is_headline: bool = True

    @property
    def interval(self) -> Interval:
        return Interval(self.value, self.lower, self.upper)


def doubt_of(simple: Interval, fit: Interval, expected: float) -> float:
    """How far the two intervals reach towards each other, together.

    A wide interval must not excuse a fit whose own value misses the data, so its part is capped.
    """
    of_simple = abs(simple.ends[expected > simple.value] - simple.value)
    of_fit = abs(fit.ends[expected < simple.value] - fit.value)
    return math.hypot(of_simple, min(of_fit, _MOST_OF_THE_FIT * abs(fit.value)))


def agrees(simple: float, expected: float, doubt: float) -> bool:
    """Whether two numbers differ by no more than their `doubt` allows, or too little to matter."""
    size = max(abs(simple), abs(expected))
    return abs(simple - expected) <= max(_CLEARLY * doubt, NOTICEABLE * size)


def covering(simple: Interval, fit: Interval) -> Interval:
    """The simple method's value, with an interval that covers both."""
    ends = (*simple.ends, *fit.ends)
    return Interval(simple.value, min(ends), max(ends))


def judged(
    question: Question, fit: Interval | None, simple: Interval | None, expected: float | None = None
) -> Quote | None:
    """None if neither has an answer."""
    verdict: Verdict
    if fit is None:
        if simple is None:
            return None
        quoted, verdict = simple, "simple"
    elif simple is None or expected is None or simple.lower is None:
        quoted, verdict = fit, "unchecked"
    elif agrees(simple.value, expected, doubt_of(simple, fit, expected)):
        quoted, verdict = fit, "confirmed"
    else:
        quoted, verdict = covering(simple, fit), "disputed"
    return Quote(
        *quoted,
        question.unit,
        verdict,
        fit,
        simple,
        expected,
        question.label,
        question.method.words if question.method and simple else "",
        is_headline=question.is_headline,
    )


def without_a_fit(questions: Mapping[str, Question], scans: Spectra) -> dict[str, Quote]:
    quotes = {
        name: judged(question, None, question.method.apply(scans) if question.method else None)
        for name, question in questions.items()
    }
    return {name: quote for name, quote in quotes.items() if quote}
