"""Which of a table's headings is which column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from coagfrag_torch.data.units import size_units
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.quantities import CUMULATIVE, Quantity
from coagfrag_torch.readers.words import size_column, split_unit

_LONGEST = 200
_NUMERAL = re.compile(r"[-+\d.,eE\s]*\d[-+\d.,eE\s]*")
_SENSOR = re.compile(r"(?:f|slope|bin)@\S+")

ANY_SENSOR = "another sensor"
"""In `Schema.needs`, it stands for every heading such as f@0.5 or bin@1:2."""

CLOCK_COLUMNS = {
    "date": ("day", "start date"),
    "stamp": (
        *("datetime", "date and time", "timestamp", "start time", "clock", "epoch", "epoch utc"),
        *("datetime sample start", "local date time"),
    ),
}
"""Columns that tell the time where t does not, or not alone."""
TIME_COLUMNS = {"t": ("time", "times", "elapsed", "elapsed time"), **CLOCK_COLUMNS}


def report_left_out(path: Path, headings: Sequence[object]) -> None:
    """Name the columns that are not read, if there are any."""
    if headings:
        named = ", ".join(map(repr, headings[:8]))
        more = f" and {len(headings) - 8} more" if len(headings) > 8 else ""
        notify(f"{path}: the column(s) {named}{more} are left out.")


def bare_unit(cell: object) -> str:
    """From a row of units below the headings: "[s]", "(s)" and "s" all give "s"."""
    return str(cell).strip("[]() ")


@lru_cache(maxsize=4096)
def heading_key(heading: str) -> str:
    """What is left of a heading without its case, spaces and punctuation."""
    text = unicodedata.normalize("NFKC", heading[:_LONGEST]).casefold()
    text = text.replace("\u03c6", "phi").replace("\u03c8", "psi")
    return "".join(character for character in text if character.isalnum())


@lru_cache(maxsize=4096)
def column_by_words(heading: str) -> str | None:
    """The column of a table of sizes that this heading's words speak of. Sizes need their unit."""
    quantity = Quantity.named(heading)
    if quantity is None:
        return size_column(heading) if size_units(split_unit(heading)[1]) else None
    if quantity.per in CUMULATIVE:
        return "cumulative"
    return (
        "share" if quantity.shares or (quantity.per, quantity.weight) == ("bin", "mass") else None
    )


@dataclass(frozen=True)
class Schema:
    """The columns of one kind of table.

    Attributes:
        aliases: for each column, other headings that it may go by.
        needs: a header must hold at least one column of each of these groups.
        chosen: the user's heading, or position from 1, for any column.
    """

    aliases: Mapping[str, Sequence[str]]
    needs: Sequence[Sequence[str]]
    chosen: Mapping[str, str | int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, heading in self.chosen.items():
            if name not in self.aliases:
                raise InputError(
                    f"columns maps {name!r}, which is no column here; write name: your heading, "
                    f"with a name among {', '.join(self.aliases)}."
                )
            if isinstance(heading, int) and heading < 1:
                raise InputError(f"columns.{name} is {heading}; positions count from 1.")

    @property
    def positions(self) -> dict[str, int]:
        return {name: chosen - 1 for name, chosen in self.chosen.items() if isinstance(chosen, int)}

    def candidates(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """For each column that is there, the positions of the headings that could be it."""
        places: dict[str, list[int]] = {}
        mapped = set(self.chosen.values())
        for i, heading in enumerate(headings):
            if heading in mapped or not _NUMERAL.fullmatch(heading[:40]):
                for key in {heading_key(heading), heading_key(split_unit(heading)[0])}:
                    places.setdefault(key, []).append(i)

        def named(wanted: Sequence[str]) -> list[int]:
            return sorted({i for name in wanted for i in places.get(heading_key(name), ())})

        matches = {}
        for name, chosen in self.chosen.items():
            exact = [i for i, heading in enumerate(headings) if heading == chosen]
            matches[name] = [chosen - 1] if isinstance(chosen, int) else exact or named([chosen])
        claimed = {position for positions in matches.values() for position in positions}
        for name, aliases in self.aliases.items():
            if name not in matches and places:
                matches[name] = [i for i in named([name]) or named(aliases) if i not in claimed]
                matches[name] = matches[name][: 1 if name in CLOCK_COLUMNS else None]
        if "Dp" in self.aliases:
            free = {i for found in places.values() for i in found}.difference(*matches.values())
            by_words = {i: column_by_words(headings[i][:_LONGEST]) for i in free}
            for name in self.aliases.keys() - self.chosen.keys():
                found = [i for i, column in by_words.items() if column == name]
                matches[name] = matches.get(name) or (found if len(found) == 1 else [])
        if any(ANY_SENSOR in group for group in self.needs):
            for i, heading in enumerate(headings):
                if "@" in heading and _SENSOR.fullmatch(name := split_unit(heading)[0]):
                    matches.setdefault(name, []).append(i)
        return {name: positions for name, positions in matches.items() if positions}

    def lacking(self, matches: Mapping[str, object]) -> list[str]:
        names = {ANY_SENSOR if "@" in name else name for name in matches}
        groups = [
            " or ".join(name for name in group[:4] if name not in CLOCK_COLUMNS)
            for group in self.needs
            if not names & set(group)
        ]
        return [
            repr(chosen) for name, chosen in self.chosen.items() if name not in matches
        ] or groups

    def resolve(self, headings: Sequence[str], where: str) -> dict[str, int]:
        matches = self.candidates(headings)
        if lacking := self.lacking(matches):
            shown = ", ".join(repr(heading[:30]) for heading in headings[:12])
            raise InputError(
                f"{where}: no column {' and no column '.join(lacking)} among {shown}; rename "
                f"them, or map your own headings, as in data.columns.{self.needs[0][0]}=Elapsed "
                "(positions from 1 also serve)."
            )
        for name, positions in matches.items():
            if len(positions) > 1:
                raise InputError(
                    f"{where}: columns {positions[0] + 1} and {positions[1] + 1} could both be "
                    f"{name}; rename one, or pick one with data.columns.{name}={positions[0] + 1}."
                )
        chosen = {name: positions[0] for name, positions in matches.items()}
        if len(set(chosen.values())) < len(chosen):
            raise InputError(f"{where}: two names are mapped to one column; correct the mapping.")
        return chosen
