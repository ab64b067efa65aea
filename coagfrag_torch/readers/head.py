"""The words at the head of a table: which of them speak of it, and which have no effect."""

import re
from collections.abc import Iterable, Sequence

from coagfrag_torch.data.units import plain
from coagfrag_torch.readers.cells import Row

LOWER, UPPER, CENTRES = "lower edges", "upper edges", "centres"

_EDGE = r"(?:edges?|bounds?|boundary|boundaries|limits?|cuts?)"
EDGE_WORDS = re.compile(
    rf"\b(?:(lower|left|low|min|minimum)|(upper|right|high|max|maximum))\b|\b(?:bin )?{_EDGE}\b"
)
_ABOUT_SIZE = re.compile(rf"diam|radi|\bsize|\bdp\b|\b{_EDGE}\b")
_VALUE = re.compile(r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?(?: ?[^\s\d]{1,6}\d?)?")
_LONE_NUMBER = re.compile(r"(?<![\w/.^-])(?<!to )\d+(?:\.\d+)?(?![\d./]| ?(?:-|to |\u2013))")
_KNOWN = re.compile(
    rf"{_EDGE}|lower|left|low|min|minimum|upper|right|high|max|maximum|mid|midpoints?|cent(?:re|er)s?"
    r"|sizes?|diam(?:eters?)?|radius|radii|particles?|aerosols?|bins?|channels?|class(?:es)?|sieves?"
    r"|aperture|opening|screen|grain|pct|diff|mobility|electrical|aerodynamic|optical|geometric|equivalent|mean|chain|length"
    r"|molar|molecular|columns?|rows?|headings?|headers?|units?|values?|given|are|is|the|an?|as|in"
    r"|of|by|per|and|each|on|at|for|with|air|water|ambient|time|times|elapsed|date|sample|scan"
    r"|number|counts?|conc|concentrations?|volume|vol|mass|weight|wt|surface|density|fractions?"
    r"|shares?|percent|cent|frequency|distributions?|spectrum|spectra|interval|based|cum|cumulative"
    r"|passing|retained|undersize|oversize|finer|coarser|under|below|than|thousands?|millions?"
    r"|d[ndsvmw]?(?:d?(?:log|lg|ln)(?:dp|da|d|rp|r|x|mw|m|l)?)?|d?d[pa]|d?rp?|log|ln|lg|m[nw]"
    r"|[numckd]?[mgl]|ccm?|ft|k?da|mol|nt|bp|secs?|seconds?|minutes?|hours?|days?|\w"
)


def unknown_words(text: str) -> list[str]:
    words = re.findall(r"[^\W\d_]+", plain(text))
    return [word for word in words if not _KNOWN.fullmatch(word)]


def row_text(row: Row) -> str:
    return " ".join(map(str, row.cells)).strip()


def is_setting(row: Row) -> bool:
    """Whether it is a name with a number, such as "DMA radius (cm), 0.9". That is no title."""
    name, *others = [plain(str(cell)).strip() for cell in row.cells if cell != ""] or [""]
    if not others:
        name, *others = (part.strip() for part in re.split("[:=]", name, maxsplit=1))
    values = [text for text in others if not re.match(r"1 ?/|1e", text)]  # those begin a unit
    return bool(values) and bool(_VALUE.fullmatch(values[0]))


def titles(rows: Sequence[Row]) -> list[str]:
    return [row_text(row) for row in rows if not is_setting(row)]


def size_phrases(texts: Iterable[str]) -> tuple[list[str], list[str]]:
    """The phrases that speak of the table's sizes alone; and others that may hold their unit."""
    own, others = list[str](), list[str]()
    for text in texts:
        for phrase in re.split(r"[;|]|[,.] ", text):
            if _ABOUT_SIZE.search(plain(phrase)) and not _LONE_NUMBER.search(plain(phrase)):
                (others if unknown_words(phrase) else own).append(phrase)
    return own, others


def stated_meaning(text: str) -> str | None:
    """Whether single sizes are said to be the lower or the upper edges of their classes."""
    matches = EDGE_WORDS.finditer(re.sub(r"\[min\]|\(min\)|_", " ", plain(text)))
    said = {LOWER if match[1] else UPPER for match in matches if match.lastindex}
    return said.pop() if len(said) == 1 else None
