"""What a file cannot say for itself."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from coagfrag_torch.errors import InputError, require_choice

PathLike = str | os.PathLike[str]

HEADER_WITHIN = 500
_DECIMALS = {"auto": None, "point": ".", "comma": ","}
_CHOICES = {
    "decimal": _DECIMALS,
    "dates": ("auto", "day_first", "month_first"),
    "time_unit": ("s", "min", "h", "d", "epoch", "excel"),
    "size_unit": ("nm", "um", "mm", "cm", "m", "g/mol", "kg/mol"),
    "size_kind": ("diameter", "radius", "aerodynamic", "optical", "length", "molar_mass"),
    "per": ("cm3", "L", "m3", "sample"),
}


@dataclass(frozen=True)
class TableFormat:
    """A setting fills in what the headings leave out. One that contradicts them is refused.

    Attributes:
        columns: your heading, or a position from 1, for any of our column names.
        decimal: "auto", "point" or "comma".
        encoding: needed only for non-Western headings in a legacy code page.
        sheet: of a workbook, or a struct of a .mat file; by default the one with the columns.
        dates: "day_first" or "month_first", where the dates themselves do not settle it.
        time_unit: of times that are plain numbers: s, min, h, d, "epoch" or "excel".
        size_unit: of the sizes of spectra: nm, um, mm, cm or m; g/mol or kg/mol.
        size_kind: "diameter", "radius", "aerodynamic", "optical", "length" or "molar_mass".
        quantity: what spectra hold, such as dN/dlogDp, dN/dDp, counts, volume_fraction or passing.
        per: the volume of air that they count in: cm3, L or m3; "sample" if it is not known.
        sample_times: with one file a sample, the time of each, in `time_unit` or else in s.
        channels, edges: for a table with a row for each scan, whose headings are no sizes: the
            heading or the position from 1 of each channel, and their edges, one more than those.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
    decimal: str = "auto"
    encoding: str | None = None
    sheet: str | None = None
    dates: str = "auto"
    time_unit: str | None = None
    size_unit: str | None = None
    size_kind: str | None = None
    quantity: str | None = None
    per: str | None = None
    sample_times: Sequence[float] | None = None
    channels: Sequence[str | int] | None = None
    edges: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                require_choice(f"data.{name}", getattr(self, name), choices)
        if not all(isinstance(column, str | int) for column in self.columns.values()):
            raise InputError("columns must map each name to a heading, or a position from 1.")
        if self.channels is not None or self.edges is not None:
            self._check_channels()

    def _check_channels(self) -> None:
        channels, edges = (
            x if isinstance(x, list | tuple) else () for x in (self.channels, self.edges)
        )
        are_numbers = all(isinstance(x, int | float) for x in edges)
        are_columns = all(isinstance(x, str | int) for x in channels)
        if not (are_numbers and are_columns and len(edges) == len(channels) + 1 > 2):
            raise InputError(
                "data.channels needs the headings or the positions of two or more columns, and "
                "data.edges their edges, one more than those."
            )
        if list(edges) != sorted(set(edges)):
            raise InputError(
                f"data.edges is {list(edges)}; give them rising, with data.channels in that order."
            )

    @property
    def gives_air(self) -> bool:
        """Whether `per` names a volume of air."""
        return self.per not in (None, "sample")

    def for_columns(self, known: Collection[str]) -> "TableFormat":
        """Without the headings that are mapped for another kind of table."""
        return replace(
            self, columns={x: column for x, column in self.columns.items() if x in known}
        )

    @property
    def kind(self) -> str | None:
        return self.size_kind and self.size_kind.replace("_", " ")

    @property
    def decimal_mark(self) -> str | None:
        return _DECIMALS[self.decimal]
