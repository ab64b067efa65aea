"""The exports that do not say all for themselves, each as a few facts over the common reader."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from coagfrag_torch.readers.cells import Cell, Row
from coagfrag_torch.readers.head import CENTRES, LOWER
from coagfrag_torch.readers.numerals import is_number

_COUNTED = r"(?:npm|nc|numbconc)_?"
_GRIMM_UNIT = r"unit:[^\n]*(\[1/(?:cm3|l|m3)\])"


def _as_they_are(head: list[Row]) -> list[Row]:
    return head


@dataclass(frozen=True)
class Layout:
    """Attributes:
    mark: a pattern that its first rows match, with their cells joined by commas.
    kind, size_unit: of its diameters.
    holds: its quantity and unit, if the file does not name them.
    headed: gives the rows at the top of the file, with headings that the common reader knows.
    edges: the names of the two rows above the header that hold the bins' edges.
    flow: in cm^3/s, if its values are counts that still have to be divided by the air sampled.
    flags: the headings of its complaints about a scan.
    needs: a pattern without which the export is of a kind that is not read, and what to export.
    dates: the order of day and month, if the layout fixes it.
    lowest: the size from which its cumulative channels count.
    time_unit: of its times, where they are plain numbers under no unit.
        sizes_are: what single sizes in its headings are to their classes.
    """

    name: str
    mark: str
    kind: str
    size_unit: str
    holds: str = ""
    headed: Callable[[list[Row]], list[Row]] = _as_they_are
    edges: tuple[str, str] | None = None
    flow: float | None = None
    flags: tuple[str, ...] = ()
    needs: tuple[str, str] | None = None
    dates: str | None = None
    lowest: float | None = None
    time_unit: str | None = None
    sizes_are: str = CENTRES


def _named_by_cut_points(head: list[Row]) -> list[Row]:
    """ "Bin 3" lies between the third cut point and the fourth. The last bin is open."""
    cuts = [row.cells[1] for row in head if re.match(r"bin \d+ cut", str(row.cells[0]), re.I)]
    names = {f"bin {k + 1}": f"{cut}-{cuts[k + 1]} um" for k, cut in enumerate(cuts[:-1])}
    names |= {f"bin {len(cuts)}": f">{cut} um" for cut in cuts[-1:]}
    return [Row(row.number, [names.get(str(x).lower(), x) for x in row.cells]) for row in head]


def _day_and_total_first(head: list[Row]) -> list[Row]:
    """The first row has two zeros where the headings of the time and the total belong."""
    return [Row(head[0].number, ["t [days]", "Total Conc.", *head[0].cells[2:]]), *head[1:]]


def _with_time_and_title(head: list[Row]) -> list[Row]:
    """The heading of the times is an example of their format, and the unit stands far above."""
    unit = re.search(_GRIMM_UNIT, top_text(head))
    headed = []
    for row in head:
        if str(row.cells[0]).startswith("[d&t") and len(row.cells) > 3:
            labels = ["Total Conc." if x == "total counts" else x for x in row.cells[1:]]
            headed += [
                Row(row.number, [f"dN {unit[1] if unit else ''}"]),
                Row(row.number, ["time", *labels]),
            ]
        else:
            headed.append(row)
    return headed


def _counted_up_to(head: list[Row]) -> list[Row]:
    """The heading nPM2.5 stands for the number of all particles up to 2.5 um."""

    def renamed(cell: Cell) -> Cell:
        channel = re.fullmatch(
            rf"{_COUNTED}(\d+(?:[._p]\d(?![\da-z]))?)p?(?:[_ ].*)?", str(cell).lower()
        )
        return f"<{re.sub('[_p]', '.', channel[1])} um" if channel else cell

    return [Row(row.number, list(map(renamed, row.cells))) for row in head]


_ZERO = r"0(?:\.0*)?(?:e[-+]?0+)?"
LAYOUTS = (
    # TSI's manual: the concentration is counts / (flow x (interval - factor x dead time)).
    Layout(
        "TSI OPS 3330 log",
        r"model number,3330\b.*cut point",
        "optical",
        "um",
        holds="counts",
        headed=_named_by_cut_points,
        flow=1000 / 60,
        flags=("Errors",),
    ),
    Layout(
        "TSI OPS 3330 export",
        r"instrument model,3330\b",
        "optical",
        "um",
        edges=("LB", "UB"),
        flags=("Errors",),
    ),
    Layout("TSI NanoScan 3910", r"nanoscan smps", "mobility", "nm", flags=("Status",)),
    Layout(
        "Grimm",
        r"mode: .*sample interval",
        "optical",
        "um",
        needs=(r"mode: count.*calculation: differential", "counts, calculated as differential"),
    ),
    # It joins an electrical and an optical sizer, and gives the number in each class.
    Layout(
        "Grimm MINI-WRAS",
        r"model:[ ,]*mini-wras",
        "mobility",
        "nm",
        headed=_with_time_and_title,
        needs=(_GRIMM_UNIT, "counts per cm3"),
        dates="day_first",
        sizes_are=LOWER,
    ),
    Layout(
        "Grimm 11-D or 1.109",
        r"\[d&t31",
        "optical",
        "um",
        headed=_with_time_and_title,
        needs=(_GRIMM_UNIT, "counts per litre, in the file that ends in -C.dat"),
        dates="day_first",
        sizes_are=LOWER,
    ),
    Layout(
        "Sensirion SPS30",
        rf"\b{_COUNTED}0[._p]5(?![\da-z])",
        "optical",
        "um",
        holds="cumulative counts [1/cm3]",
        headed=_counted_up_to,
        lowest=0.3,
        time_unit="s",
    ),
    Layout(
        "DMPS .sum",
        rf"\A{_ZERO},{_ZERO},[\d.]+e-0*[6-9],",
        "mobility",
        "m",
        holds="dN/dlogDp [1/cm3]",
        headed=_day_and_total_first,
    ),
)


def top_text(head: list[Row]) -> str:
    """The first row, and those that do not begin with a number, as one text in lower case."""
    rows = [row for row in head if row is head[0] or not is_number(row.cells[0])]
    return (
        "\n".join(",".join(map(str, row.cells[:24])) for row in rows[:100])
        .lower()
        .replace("\u00a0", " ")
    )


def recognised(head: list[Row]) -> Layout | None:
    """The layout of a file with these first rows."""
    text = top_text(head)
    return next((x for x in LAYOUTS if re.search(x.mark, text, re.DOTALL)), None)
