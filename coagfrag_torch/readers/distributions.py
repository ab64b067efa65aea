"""`read_spectra`: size distributions from one file, or from one file a sample."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from coagfrag_torch.data import units
from coagfrag_torch.data.amounts import has_unit, seconds_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, collected_notices
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.readers import frames
from coagfrag_torch.readers.columns import has_columns
from coagfrag_torch.readers.laser_exports import require_volume_base, what_it_lacks
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.own_sieves import one_after_another, share_their_classes
from coagfrag_torch.readers.percentiles import has_averages, has_percentiles, percentiles_in
from coagfrag_torch.readers.sources import Source, Tabular, open_source
from coagfrag_torch.readers.spectra import (
    SPECTRA_COLUMNS,
    SPECTRA_NEEDS,
    has_no_times,
    not_read,
    spectra_in,
    with_counter,
)
from coagfrag_torch.readers.split_records import one_record
from coagfrag_torch.readers.wide import find_wide, is_feed

_AMOUNT = r"\d+(?:[.,p]\d+)?"
_TIME_IN_NAME = re.compile(
    rf"(?<![\d.])(?=\d)(?:(?P<h>{_AMOUNT})[ _]?(?:hours?|hrs?|h))?"
    rf"(?:(?(h)[ _]?)(?P<min>{_AMOUNT})(?:[ _]?(?:minutes?|mins?)|m(?=\d+s)|(?(h)m|(?!))))?"
    rf"(?:(?(min)[ _]?)(?P<s>{_AMOUNT})[ _]?(?:seconds?|secs?|s))?(?P<rest>\d\d)?(?![a-z\d])",
    re.IGNORECASE,
)


def read_spectra(
    path: Tabular | Sequence[Tabular],
    *,
    totals: Tabular | None = None,
    totals_sizes: Sequence[float | None] | None = None,
    **layout: Any,
) -> Spectra:
    """A sizer's export as it was saved, or any table of size distributions in time.

    Args:
        path: a file, a pandas DataFrame or an xarray Dataset; or a list with one file a sample.
        totals: a table `t, N` of total counts to go with them.
        totals_sizes: (from, to), the diameters in nm that the counter sees; by default all.
        layout: what the file does not say for itself; see `TableFormat`.

    Examples:
        >>> from coagfrag_torch import read_spectra
        >>> scans = read_spectra("example:chamber")
        >>> tuple(scans.values.shape)  # [scan, bin]
        (49, 87)
    """
    settings = TableFormat(**layout)
    paths = path if isinstance(path, list | tuple) else [path]
    spectra = spectra_of([open_source(file, settings) for file in paths], settings)
    return with_counter(spectra, totals, totals_sizes, settings)


def holds_spectra(source: Source, layout: TableFormat) -> bool:
    """Whether the file has sizes or percentiles among its headings."""
    return bool(
        source.dataset is not None
        or layout.channels is not None
        or has_columns(source, SPECTRA_COLUMNS, SPECTRA_NEEDS[1:2], layout)
        or find_wide(source, layout)
        or has_percentiles(source, layout)
        or what_it_lacks(source)
    )


def spectra_of(sources: Sequence[Source], layout: TableFormat) -> Spectra:
    """Several `sources` are the samples of one experiment."""
    if not sources:
        raise InputError("the list of data files is empty; name at least one.")
    if len(sources) > 1 or layout.sample_times is not None:
        return _joined(sources, layout)
    try:
        return _of_one_file(sources[0], layout)
    except InputError:
        if has_no_times(sources[0]):
            raise InputError(not_read(sources[0])) from None
        if _TIME_IN_NAME.search(sources[0].path.stem) or not (lack := what_it_lacks(sources[0])):
            raise
    raise InputError(f"{sources[0].path} {lack}")


def _of_one_file(source: Source, layout: TableFormat) -> Spectra:
    if source.dataset is not None and frames.is_own(source.dataset):
        return frames.own_spectra(source.dataset)
    wide = find_wide(source, layout)
    has_sizes = wide or has_columns(source, SPECTRA_COLUMNS, SPECTRA_NEEDS[1:2], layout)
    is_timed = wide or has_columns(source, SPECTRA_COLUMNS, SPECTRA_NEEDS[:1], layout)
    if not is_timed and _TIME_IN_NAME.search(source.path.stem) and find_wide(source, layout, 0.0):
        return _joined([source], layout)
    if (not has_sizes and has_percentiles(source, layout)) or (
        not wide and has_averages(source, layout)
    ):
        return percentiles_in(source, layout)
    return spectra_in(source, layout.for_columns(SPECTRA_COLUMNS), wide)


def _sample_times(sources: Sequence[Source], layout: TableFormat) -> list[float]:
    """In s: those that are given, or else those in the files' names, as in ground_10min.csv."""
    if (given := layout.sample_times) is not None:
        if len(given) != len(sources) or not all(is_plain_number(x) or has_unit(x) for x in given):
            raise InputError(
                f"data.sample_times must be {len(sources)} numbers, one for each file."
            )
        unit = units.SECONDS.get(layout.time_unit or "s", 1.0)
        return [
            seconds_of(x, "data.sample_times") if isinstance(x, str) else x * unit for x in given
        ]
    return [_time_in_name(source.path) for source in sources]


def _time_in_name(path: Path) -> float:
    """In s, from 10min, 2.5min, 2,5min, 2p5min, 1h30 or 1m30s."""
    times = []
    for match in _TIME_IN_NAME.finditer(path.stem):
        parts = {unit: match[unit] for unit in ("h", "min", "s") if match[unit]}
        if not parts or (match["rest"] and match["s"]):
            continue
        if match["rest"]:
            parts["s" if match["min"] else "min"] = match["rest"]
        numbers = {unit: float(re.sub("[,pP]", ".", text)) for unit, text in parts.items()}
        times.append(sum(number * units.SECONDS[unit] for unit, number in numbers.items()))
    if not times and any(map(is_feed, re.split(r"[^a-zA-Z]+", path.stem))):
        return 0.0
    if len(times) != 1:
        raise InputError(
            f"the name of {path} does not tell when the sample was taken; give "
            "data.sample_times, or name it as in sample_10min.csv."
        )
    return times[0]


def _joined(sources: Sequence[Source], layout: TableFormat) -> Spectra:
    for source in sources:
        with collected_notices(repeat=False):
            timed = find_wide(source, layout) or has_columns(
                source, SPECTRA_COLUMNS, SPECTRA_NEEDS, layout
            )
        if timed and len(spectra_of([source], replace(layout, sample_times=None)).times) > 1:
            parts = [spectra_of([x], layout) for x in sources if layout.sample_times is None]
            if parts and (record := one_record(parts)):
                return record
            raise InputError(
                f"{source.path} holds a whole record, and records are fitted one at a time; "
                "sweep over "
                "data.path with -m. Only dated files that follow one another are joined."
            )
    samples, timeless = [], replace(layout, time_unit=None)
    for source, time in zip(sources, _sample_times(sources, layout), strict=True):
        require_volume_base(source)
        if not (wide := find_wide(source, timeless, time)):
            if lack := what_it_lacks(source):
                raise InputError(f"{source.path} {lack}")
            raise InputError(not_read(source, is_one_sample=True))
        samples.append(spectra_in(source, timeless, wide))
        first, last = samples[0], samples[-1]
        is_alike = (first.weight, first.relative, first.kind) == (
            last.weight,
            last.relative,
            last.kind,
        )
        if not (is_alike and (first.relative or share_their_classes([first, last]))):
            raise InputError(
                f"{source.path} and {sources[0].path} differ in their classes or their weighting; "
                "export all samples alike."
            )
    return replace(one_after_another(samples), in_seconds=False)
