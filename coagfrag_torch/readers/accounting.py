"""What a table says beside its classes is checked against them, named as left out, or refused."""

import math
import re
from collections.abc import Iterator

import torch
from torch import Tensor

from coagfrag_torch.data import units
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, collected_notices, notify
from coagfrag_torch.readers.bins import Bins
from coagfrag_torch.readers.head import CENTRES, LOWER, UPPER, is_setting, row_text, unknown_words
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.numerals import number_or_nan
from coagfrag_torch.readers.one_sample import RUNNING_SUM
from coagfrag_torch.readers.quantities import Quantity
from coagfrag_torch.readers.size_labels import SizeLabel
from coagfrag_torch.readers.wide import Wide
from coagfrag_torch.readers.words import CENTRE_WORDS, SIEVE_WORDS, split_unit, words_of

_PERCENTILE = re.compile(r"(?:d[xv]?|x|p) ?\(? ?(\d\d|0[.,]\d+) ?\)?(?: ?[\[(][a-z]+[\])])?")
_TOTAL = re.compile(r"(?:total|sum)\b")
_NO_AMOUNT = re.compile(
    r"\b(?:mean|median|mode|span|gmd|gsd|sd|std|dev|uniformity|surface|ssa|obscuration|residual|"
    r"temp\w*|pressure|humidity|rh|ph|speed|rpm|power|energy|id|sample|scan|run|index|no)\b|d ?\["
)
_BEARS_ON_VALUES = re.compile(r"dilut|factor|scal|multipl|correct|effici|offset|radi|diam")
_AGREES, _CONTRADICTS = 0.02, 0.2  # in the logarithm of a percentile, or of a total
_COMPLETE = 0.3  # per cent by which shares that leave out nothing may miss 100
_SIZE_MEANINGS = (CENTRES, LOWER, UPPER)


def _numbers(cells: list[str | float]) -> Tensor:
    return torch.tensor(list(map(number_or_nan, cells)), dtype=torch.float64)


def _beside(table: Wide) -> Iterator[tuple[int, str, Tensor]]:
    """The position, the label and the values [scan] of all that is numeric and no class or time."""
    for position, label in enumerate(table.labels):
        if position not in table.bins and position not in table.clocks.values():
            values = _numbers(table.column(position))
            if values.isfinite().any():
                yield position, label, values


def _stated_percentiles(table: Wide, spectra: Spectra) -> dict[float, Tensor]:
    """By level, [scan] in nm, in the order of the file."""
    stated, percentiles = [(label, values) for _, label, values in _beside(table)], {}
    if len(table.scans) == 1:
        stated += [(str(x.cells[0]), _numbers(x.cells[1:2])) for x in table.above if x.cells[1:]]
    for label, values in stated:
        if (match := _PERCENTILE.fullmatch(units.plain(label).strip())) and values.gt(0).all():
            unit = units.size_units(split_unit(label)[1]) or {spectra.units[0]}
            level = float(match[1].replace(",", "."))
            percentiles[level if level < 1 else level / 100] = values * units.SIZE_UNITS[unit.pop()]
    return percentiles


def _meaning_by_running_sum(table: Wide, bins: Bins, layout: TableFormat) -> str | None:
    """Which edges a cumulative column beside the amounts belongs to. It must agree with one."""
    row = next((x for x in table.above if str(x.cells[0]).startswith(RUNNING_SUM)), None)
    if row is None or bins.quantity(layout).per not in ("bin", "retained"):
        return None
    heading, count = str(row.cells[0]).removeprefix(RUNNING_SUM), len(table.bins)
    order = torch.tensor([x.size for x in table.sizes]).argsort(stable=True)
    amounts, sums = (
        _numbers(x)[order].nan_to_num(0.0)
        for x in (table.scans[0][table.bins.start :][:count], row.cells[2:][:count])
    )
    sums, shares = sums / (100 if sums.max() > 1.5 else 1), amounts / amounts.sum()
    named = Quantity.named(heading)
    is_passing = bool(named and named.per == "passing" and sums[-1] >= sums[0])
    passing = sums if is_passing else 1 - sums
    gaps = {UPPER: passing - shares.cumsum(0), LOWER: passing - (shares.cumsum(0) - shares)}
    meaning = min(gaps, key=lambda x: float(gaps[x].abs().max()))
    if (gap := float(gaps[meaning].abs().max())) <= _AGREES:
        return meaning
    notify(
        f"The classes of {table.path} miss its own {heading!r} by {100 * gap:.0f} points. Check "
        "that no class or pan is missing, and that both columns have the same weighting.",
        grave=True,
    )
    return None


def _usual_meaning(table: Wide, bins: Bins) -> str:
    """A laser sizer heads the lower edges "Size Classes", and its shares "Volume Density"."""
    texts = re.sub(r"[^a-z]", "", " ".join([*table.labels[:1], *bins.size_texts]).lower())
    values = re.sub(r"[^a-z]", "", " ".join(bins.value_texts).lower())
    return LOWER if "sizeclasses" in texts and "volumedensity" in values else CENTRES


def checked_spectra(table: Wide, bins: Bins, layout: TableFormat, times: Tensor) -> Spectra:
    """The reading of the `bins` that agrees with all else that the `table` states."""
    is_plain = bins.sizes.ndim == 1 and bins.below is None and not bins.open_first
    is_plain = is_plain and not bins.meaning
    is_open = is_plain and bins.quantity(layout).per == "bin" and not bins.export.kind
    meaning = _usual_meaning(table, bins) if is_open else CENTRES
    if is_plain and table.instrument:
        meaning = table.instrument.sizes_are
    by_sum = _meaning_by_running_sum(table, bins, layout)
    if (
        is_open
        and by_sum
        and meaning == CENTRES
        and not words_of(" ".join(bins.size_texts)) & (CENTRE_WORDS | SIEVE_WORDS)
    ):
        notify(f"The sizes of {table.path} are taken as {by_sum}, as its cumulative column shows.")
        meaning = by_sum
    spectra = bins.with_meaning(meaning).spectra(layout, times)
    if bins.export.kind:  # the layout of an instrument knows its own columns
        return spectra
    _account_for_the_rest(table, bins, layout, spectra)
    if unheeded := unheeded_words(table, bins):
        shown = ", ".join(repr(text[:40]) for text in unheeded[:8])
        notify(f"In the head of {table.path}, these have no effect: {shown}.")
    stated = _stated_percentiles(table, spectra) if spectra.weight == "volume" else {}
    if not stated:
        return spectra
    middle = min(stated, key=lambda level: abs(level - 0.5))
    name = f"D{100 * middle:g}"

    def miss(reading: Spectra, level: float = middle) -> float:
        ratios = reading.percentile_sizes([level])[:, 0] / stated[level][times.argsort(stable=True)]
        return float(ratios.log().abs().nanmedian())

    gap = miss(spectra)
    for other in _SIZE_MEANINGS if is_open and gap > _AGREES / 2 else ():
        with collected_notices(repeat=False):
            trial = bins.with_meaning(other).spectra(layout, times)
        if other != meaning and miss(trial) < _AGREES / 2:
            notify(
                f"The sizes of {table.path} are taken as {other}: only then is its {name} right."
            )
            return trial
    fault = f"The classes of {table.path} give a {name} that is {math.expm1(gap):.0%} off"
    remedy = "Check the weighting, the unit and that no class is missing"
    if gap > _CONTRADICTS:
        raise InputError(f"{fault} the one that it states. {remedy}; or delete that {name}.")
    if gap > 2 * _AGREES:
        notify(f"{fault} the one that it states. {remedy}.", grave=True)
    elif far := [f"D{100 * x:g}" for x in stated if miss(spectra, x) > _CONTRADICTS]:
        notify(
            f"The classes of {table.path} miss its own {' and '.join(far)}. {remedy}.", grave=True
        )
    return spectra


def unheeded_words(table: Wide, bins: Bins) -> list[str]:
    """Words beside the name of the values or of the sizes, and settings that could bear on them."""
    named = [text for text in bins.value_texts if Quantity.named(text)][:1]
    words = [word for text in (*named, *bins.size_texts[:2]) for word in unknown_words(text)]
    rows = [row_text(row) for row in table.above if is_setting(row)]
    return list(dict.fromkeys(words)) + [x for x in rows if _BEARS_ON_VALUES.search(x.lower())]


def _account_for_the_rest(table: Wide, bins: Bins, layout: TableFormat, spectra: Spectra) -> None:
    is_summed = bins.quantity(layout).per in ("bin", "retained")
    sums = bins.values.nansum(1) + sum(x for x in (bins.below, bins.above) if x is not None)
    is_complete = bins.unit.percent and bool(((sums - 100).abs() < _COMPLETE).all())
    left_out, settings = [], {str(row.cells[0]) for row in table.above}
    for position, label, values in _beside(table):
        text = units.plain(label).strip()
        if _TOTAL.match(text) and is_summed:
            if abs(float((sums / values).log().nanmedian())) > _AGREES:
                notify(
                    f"The classes of {table.path} add up to {(sums / values).nanmedian():.3g} "
                    f"times its own {label!r}. Check that no class or pan is missing.",
                    grave=True,
                )
        elif _PERCENTILE.fullmatch(text) or label in settings:
            continue
        elif spectra.relative and is_summed and not is_complete and not _NO_AMOUNT.search(text):
            raise InputError(
                f"{table.place(0, position)}: {label[:30]!r} is no size, but may hold a part of "
                "the sample. Label it as a class (45, 45-63, <45, >1000 or Pan), or delete it."
            )
        elif not (SizeLabel.of(label) or label[:1].isdigit()):  # those have their own notice
            left_out.append(label[:30])
    if left_out:
        notify(f"{table.path}: {', '.join(map(repr, left_out[:8]))}: no sizes, and so left out.")
