"""Exports of laser sizers that are no record by themselves, and what each of them lacks."""

import re

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.header_search import readings
from coagfrag_torch.readers.sources import Source

_LACKS = {
    r"result between user sizes": "is a Mastersizer 2000 export. It has the edges of its classes "
    "in a row of their own, and no time of the process. Make a table with a column 't [min]', head "
    "each class by its edges, as in '0.02-0.022 um', and put the title 'Volume (%)' above.",
    r"diameter ?\(.{1,3}\)\W+q ?\(%\)": "is a Horiba export, which holds one sample and no time. "
    "Give one file a sample, as data.path=[FILE,FILE], with data.sample_times.",
}
_OTHER_BASE = re.compile(r"distribution base\W+(number|area|length)")


def _head_text(source: Source) -> str:
    reading = next(readings(source), None)
    rows = reading.head if reading else []
    return "\n".join(",".join(map(str, row.cells)) for row in rows).lower()


def what_it_lacks(source: Source) -> str | None:
    """None unless the file is such an export."""
    text = _head_text(source)
    return next((lack for mark, lack in _LACKS.items() if re.search(mark, text)), None)


def require_volume_base(source: Source) -> None:
    if base := _OTHER_BASE.search(_head_text(source)):
        raise InputError(f"{source.path} has the distribution base {base[1]}; export it by volume.")
