"""Which of a table's headings is which column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from coagfrag_torch.errors import InputError

_UNIT = re.compile(r"\[([^\[\]]*)\]\s*$|\(([^()]*)\)\s*$|\s/\s(.+)$")
_LONGEST = 200


def split_unit(heading: str) -> tuple[str, str]:
    """The headings "t [s]", "t (s)" and "t / s" all give ("t", "s")."""
    found = _UNIT.search(heading[:_LONGEST])
    if not found:
        return heading.strip(), ""
    unit = next(group for group in found.groups() if group is not None).strip()
    # In "phi_L(t)" and "f0(v)" the brackets hold an argument.
    return heading[: found.start()].strip(), "" if unit in ("t", "v") else unit


def _key(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = text.replace("\u03c6", "phi").replace("\u03c8", "psi")
    return "".join(character for character in text if character.isalnum())


@dataclass(frozen=True)
class Schema:
    """The columns of one kind of table.

    Attributes:
        aliases: for each column, other headings that it may go by.
        needs: a header must hold at least one column of each of these groups.
        own: the user's heading, or position from 1, for any column.
    """

    aliases: Mapping[str, Sequence[str]]
    needs: Sequence[Sequence[str]]
    own: Mapping[str, str | int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, heading in self.own.items():
            if name not in self.aliases:
                raise InputError(
                    f"columns maps {name!r}, which is no column here; write name: your heading, "
                    f"with a name among {', '.join(self.aliases)}."
                )
            if isinstance(heading, int) and heading < 1:
                raise InputError(f"columns.{name} is {heading}; positions count from 1.")

    @property
    def positions(self) -> dict[str, int]:
        return {name: own - 1 for name, own in self.own.items() if isinstance(own, int)}

    def candidates(self, headings: Sequence[str]) -> dict[str, list[int]]:
        """For each column that is there, the positions of the headings that could be it."""
        keys = [(_key(heading[:_LONGEST]), _key(split_unit(heading)[0])) for heading in headings]

        def named(wanted: Sequence[str]) -> list[int]:
            return [i for i, key in enumerate(keys) if any(_key(name) in key for name in wanted)]

        found = {}
        for name, own in self.own.items():
            exact = [i for i, heading in enumerate(headings) if heading == own]
            found[name] = [own - 1] if isinstance(own, int) else exact or named([own])
        claimed = {position for positions in found.values() for position in positions}
        for name, aliases in self.aliases.items():
            if name not in found:
                found[name] = [i for i in named([name]) or named(aliases) if i not in claimed]
        return {name: positions for name, positions in found.items() if positions}

    def lacking(self, found: Mapping[str, object]) -> list[str]:
        groups = [" or ".join(group) for group in self.needs if not found.keys() & set(group)]
        return [repr(own) for name, own in self.own.items() if name not in found] or groups

    def resolve(self, headings: Sequence[str], where: str) -> dict[str, int]:
        found = self.candidates(headings)
        if lacking := self.lacking(found):
            shown = ", ".join(repr(heading[:30]) for heading in headings[:12])
            raise InputError(
                f"{where}: no column {' and no column '.join(lacking)} among {shown}; rename "
                f"them, or map your own headings, as in data.columns.{self.needs[0][0]}=Elapsed "
                "(positions from 1 also serve)."
            )
        for name, positions in found.items():
            if len(positions) > 1:
                raise InputError(
                    f"{where}: columns {positions[0] + 1} and {positions[1] + 1} could both be "
                    f"{name}; rename one, or pick one with data.columns.{name}={positions[0] + 1}."
                )
        chosen = {name: positions[0] for name, positions in found.items()}
        if len(set(chosen.values())) < len(chosen):
            raise InputError(f"{where}: two names are mapped to one column; correct the mapping.")
        return chosen
