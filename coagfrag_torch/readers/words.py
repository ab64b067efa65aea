"""A heading as words and a unit, and what those words say of its column. All readers ask here."""

import re
from functools import lru_cache

from coagfrag_torch.data.units import plain, size_units

_LONGEST = 200
_BARE_UNITS = (
    r"[nu\u00b5\u03bcmc]m|microns?|(?:micro|nano|milli)met(?:er|re)s?|s|secs?|seconds?|mins?|minutes?"
    r"|h|hrs?|hours?|c?m-?3"
)
_UNIT = re.compile(
    rf"\[([^\[\]]*)\]\s*$|\(([^()]*)\)\s*$|\s/\s(.+)$|[_ ](?:in[_ ])?((?i:{_BARE_UNITS}))$"
)

_PERCENTILE = re.compile(r"(?:d[xv]?|x)\d\d")

SIEVE_WORDS = {"sieve", "sieves", "aperture", "apertures", "opening", "screen"}
CENTRE_WORDS = {"mid", "midpoint", "midpoints", "centre", "center", "centres", "centers"}
_SIZE_WORDS = {
    "d",
    "dp",
    "da",
    "diam",
    "diameter",
    "diameters",
    "size",
    "sizes",
    "r",
    "rp",
    "radius",
}
_EDGE_WORDS = {
    "Dp_lower": {"lower", "left", "low", "min", "minimum", "from", "bottom"},
    "Dp_upper": {"upper", "right", "high", "max", "maximum", "to", "top"},
}
_OF_A_SAMPLE = {
    "mean",
    "median",
    "mode",
    "geo",
    "average",
    "typical",
    "total",
    "sample",
    "std",
    "dev",
}


def split_unit(heading: str) -> tuple[str, str]:
    """The headings "t [s]", "t (s)", "t / s" and "t_s" all give ("t", "s")."""
    match = _UNIT.search(heading[:_LONGEST])
    if not match:
        return heading.strip(), ""
    unit = next(group for group in match.groups() if group is not None).strip()
    # In "phi_L(t)" and "f0(v)" the brackets hold an argument.
    return heading[: match.start()].strip(), "" if unit in ("t", "v") else unit


@lru_cache(maxsize=4096)
def words_of(heading: str) -> frozenset[str]:
    """In lower case, whatever parts them. A word with a digit, such as D50, stays whole."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading[:_LONGEST])
    return frozenset(re.findall(r"[^\W_]+", plain(spaced)))


@lru_cache(maxsize=4096)
def size_column(heading: str) -> str | None:
    """ "Dp", "Dp_lower" or "Dp_upper", if this heads the sizes of classes."""
    words = words_of(heading)
    edges = [name for name, own in _EDGE_WORDS.items() if words & own]
    is_named = bool(words & (_SIZE_WORDS | SIEVE_WORDS))
    has_length = bool(size_units(heading[:_LONGEST]))
    is_statistic = words & _OF_A_SAMPLE or any(_PERCENTILE.fullmatch(word) for word in words)
    if is_statistic or not (is_named or ((edges or words & CENTRE_WORDS) and has_length)):
        return None
    return edges[0] if len(edges) == 1 else "Dp"
