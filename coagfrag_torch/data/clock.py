"""Dates and clock times as people write them, and the moment that a record starts at."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from coagfrag_torch.errors import InputError, notify

Moment = float | str | datetime
"""Seconds from the first scan of the file, or a date and time."""

DAY = 86400.0
_NO_DAY = datetime(1900, 1, 1)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{2,4}|\d)(?![\d:])[t,_ ]*"
)
_TIME = re.compile(
    r"(?:(\d+) days?, )?(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r"\s*([ap]\.?m\.?)?\s*(z|utc|[+-]\d\d:?\d\d)?"
)


@dataclass(frozen=True)
class Clock:
    """When time 0 of a table was, if the table says.

    Attributes:
        start: on 1 January 1900 if there are clock times but no dates.
        other_start: its second reading, where a date such as 07/10/22 has two.
    """

    start: datetime | None = None
    other_start: datetime | None = None

    def seconds(self, moment: Moment, name: str) -> float:
        if (
            isinstance(moment, int | float)
            and not isinstance(moment, bool)
            and math.isfinite(moment)
        ):
            return float(moment)
        if isinstance(moment, datetime):
            return self.lag_of(Clock(moment), name)
        if time_parts(str(moment)) is None:
            raise InputError(
                f"{name} is {moment!r}; give seconds from the first scan, or a date and time such "
                "as 2024-03-01T14:30:00."
            )
        return self.lag_of(clock_of([str(moment)], "auto", lambda _: name)[0], name)

    def later_by(self, seconds: float) -> "Clock":
        lag = timedelta(seconds=seconds)
        return Clock(self.start and self.start + lag, self.other_start and self.other_start + lag)

    def settled(self, path: Path, titles: Sequence[str]) -> "Clock":
        """Of two readings, the one that a title or the file's name gives with its year first.

        If none does, the month comes first, and a notice says so.
        """
        if self.start is None or self.other_start is None:
            return self
        written = re.findall(r"(\d{4})\D?(\d\d)\D?(\d\d)", " ".join([path.name, *titles]))
        days = {"".join(fields) for fields in written}
        named = [x for x in (self.start, self.other_start) if f"{x:%Y%m%d}" in days]
        if len(named) == 1:
            return Clock(named[0])
        notify(
            f"The dates of {path} could have the day or the month first. The first scan is taken "
            f"to be on {self.start.day} {self.start:%B %Y}; if not, set data.dates=day_first."
        )
        return self

    def lag_of(self, other: "Clock", name: str = "the totals' time") -> float:
        """Seconds from this start to the other's. Of two readings of a date, the nearer counts."""
        if self.start is None or other.start is None:
            raise InputError(f"{name} is a date, but the data have none; give seconds instead.")
        if (self.start.tzinfo is None) != (other.start.tzinfo is None):
            raise InputError(
                f"{name} ({other.start}) and the first scan ({self.start}) cannot be compared: "
                "only one has a time zone, as epoch seconds do. Give both one, or neither."
            )
        lags = [
            (theirs - ours).total_seconds()
            for ours in filter(None, (self.start, self.other_start))
            for theirs in filter(None, (other.start, other.other_start))
        ]
        lag = min(lags, key=abs)
        if _NO_DAY.year in (self.start.year, other.start.year):
            return (lag + DAY / 4) % DAY - DAY / 4
        return lag


def time_parts(text: str) -> tuple[tuple[str, ...] | None, float, float | None] | None:
    """The three fields of a date, the seconds into the day, and a zone's offset in seconds."""
    text = text.strip().lower().replace("\u202f", " ")
    date = DATE.match(text)
    rest = text[date.end() :] if date else text
    if not rest:
        return (date.groups(), 0.0, None) if date else None
    if not (time := _TIME.fullmatch(rest)):
        return None
    days, hours, minutes, seconds, half, zone = time.groups()
    second = float((seconds or "0").replace(",", "."))
    if int(minutes) > 59 or second >= 61 or (half and int(hours) > 12):
        return None
    hour = int(hours) % 12 + 12 * (half[0] == "p") if half else int(hours)
    offset = None
    if zone:
        offset = (
            int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
            if zone[0] in "+-"
            else 0
        )
    return (
        date and date.groups(),
        DAY * int(days or 0) + 3600 * hour + 60 * int(minutes) + second,
        offset,
    )


def _day(fields: tuple[str, ...], day_first: bool) -> float:
    """Seconds from 1900 to that day, or NaN if there is no such day."""
    first, second, third = fields
    if len(first) == 4 and first.isdecimal():
        year, month, day = fields
    elif first.isalpha() or (second.isdecimal() and not day_first):
        month, day, year = fields
    else:
        day, month, year = first, second, third
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        return (datetime(century + int(year), number, int(day)) - _NO_DAY).total_seconds()
    except ValueError:
        return math.nan


def _settled(
    readings: list[np.ndarray], texts: Sequence[str], place: Callable[[int], str]
) -> list[np.ndarray]:
    """Of the month-first and the day-first reading, those that the dates allow."""
    valid = [reading for reading in readings if not np.isnan(reading).any()]
    if not valid:
        row = max(int(np.isnan(reading).argmax()) for reading in readings)
        raise InputError(
            f"{place(row)}: {texts[row]!r} is no date like the others; correct it, or data.dates."
        )
    if len(valid) == 1 or np.ptp(valid[0] - valid[1]) < 1:
        return valid
    # A record that runs through midnight has no gap of weeks there.
    gaps = [np.diff(np.sort(reading)).max() for reading in valid]
    if min(gaps) < DAY * 0.9 and max(gaps) > 20 * DAY:
        return [valid[int(np.argmin(gaps))]]
    raise InputError(
        f"{place(0)}: in dates such as {texts[0]!r} the day may come first or the month; set "
        "data.dates=day_first or data.dates=month_first."
    )


def clock_of(
    texts: Sequence[str], order: str, place: Callable[[int], str]
) -> tuple[Clock, np.ndarray]:
    known = {text: time_parts(text) for text in set(texts)}
    form = None
    for row, text in enumerate(texts):
        parts = known[text]
        form = form or (parts and (parts[0] is None, parts[2] is None))
        if parts is None or form != (parts[0] is None, parts[2] is None):
            raise InputError(
                f"{place(row)}: {text[:40]!r} is not a date or a clock time like the others. "
                "Write it as 2024-03-01 14:30:00, or start the row with # to skip it."
            )
    days, seconds, zones = zip(*(known[text] for text in texts), strict=True)
    times = np.array(seconds) - np.array([zone or 0.0 for zone in zones])
    if days[0] is None:
        readings = [np.unwrap(times, period=DAY) if times.max() < DAY else times]
    else:
        orders = [order == "day_first"] if order != "auto" else [False, True]
        lookups = [{day: _day(day, first) for day in set(days)} for first in orders]
        readings = _settled(
            [times + [lookup[day] for day in days] for lookup in lookups], texts, place
        )
    zone = None if zones[0] is None else UTC
    starts = [
        (_NO_DAY + timedelta(seconds=x.min() if days[0] else x.min() % DAY)).replace(tzinfo=zone)
        for x in readings
    ]
    clock = Clock(starts[0], starts[-1] if starts[-1] != starts[0] else None)
    return clock, readings[0] - readings[0].min()
