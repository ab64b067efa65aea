"""Measured decays: a part of each is hidden, recovered, and scored beside a rule of thumb.

The data are other people's. docs/records.md says where they are published.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import CoagfragError
from coagfrag_torch.inverse import rules_of_thumb
from coagfrag_torch.inverse.holdout import Comparison, on_bins, relative_error, without_sizes
from coagfrag_torch.inverse.inference.prediction import MAIN
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

FIRST, SMALL, LAST = "first scans", "small sizes", "last scans"
# The scan that is asked for, and the first that is given, as shares of the record's length.
_GAPS = ((0.0, 0.2), (0.1, 0.2), (0.25, 0.45))
_HIDDEN_NUMBER, _HIDDEN_END = 0.4, 0.3
_SPEEDUPS, _WANTED_COVERAGE = (0.0, 0.125, 0.25, 0.375, 0.5), 0.9
LEAST_RULE_ERROR = 0.02  # where one bin is hidden the rule is exact, and would rule any mean
# The most error, the least coverage and the most width.
_LIMITS = {FIRST: (0.1, 0.85, 1.95), SMALL: (0.05, 0.8, None), LAST: (0.13, 0.85, 1.9)}


@dataclass(frozen=True)
class Cut:
    """The fit gets `given`. At the time `t` from its origin it should find the scan `hidden`.

    `thumb` is what a rule of thumb finds there.
    """

    kind: str
    given: Spectra
    t: float
    diameters: Tensor
    hidden: Tensor
    thumb: Tensor

    def _covered_with(self, result: SpectraResult, early_speedup: float) -> float:
        """The early speed-up changes only the band, so it needs no new fit."""
        assert result.trajectory is not None
        setting = result.trajectory.setting
        setting = replace(setting, physics=replace(setting.physics, early_speedup=early_speedup))
        other = replace(result, trajectory=replace(result.trajectory, setting=setting))
        return Comparison.of(other, self.diameters, self.hidden, t=self.t).covered

    def score(self, process: Process, device: str = "cpu", speedups: Sequence[float] = ()) -> Row:
        """A fit that fails has the error 1, and covers nothing. A gap also tries the `speedups`."""
        row: Row = {"explained": False}
        try:
            result = reconstruct(process, self.given, device=device)
            predicted, lower, upper = on_bins(result, self.t, self.diameters)
            row["explained"] = bool(result.explains_data)
            for early_speedup in speedups if self.kind == FIRST else ():
                row[f"early speed-up {early_speedup}"] = self._covered_with(result, early_speedup)
        except CoagfragError:
            predicted = lower = upper = torch.zeros_like(self.hidden)
        main = self.hidden > MAIN * self.hidden.max()
        held = (lower <= self.hidden) & (self.hidden <= upper)
        return {
            "hidden": self.kind,
            "error": relative_error(predicted, self.hidden),
            "rule of thumb": max(relative_error(self.thumb, self.hidden), LEAST_RULE_ERROR),
            "covered": float(held[main].double().mean()),
            "width": float((upper / lower.clamp(min=1e-30))[main].quantile(0.5)),
            "failed": not predicted.any(),
            **row,
        }


def cuts_of(record: Spectra) -> Iterator[Cut]:
    """Three gaps before the scans that are given, the small sizes, and the end of the record."""
    times, sizes, scans = record.times, record.diameters, record.values
    for shares in _GAPS:
        asked, first = torch.searchsorted(times, times[-1] * times.new_tensor(shares)).tolist()
        if first > asked:
            moment = float(times[asked])
            given = record.select(times=(float(times[first]), None), origin=moment)
            thumb = rules_of_thumb.at_another_time(given, moment)
            yield Cut(FIRST, given, 0.0, sizes, scans[asked], thumb)

    below = record.counts[0].cumsum(0) / record.number[0]
    first = 1 + int((below - _HIDDEN_NUMBER).abs().argmin())
    thumb = rules_of_thumb.below_the_sizes(record, first)
    yield Cut(SMALL, without_sizes(record, first), 0.0, sizes, scans[0], thumb)

    end = float(times[-1])
    given = record.select(times=(None, (1 - _HIDDEN_END) * end))
    yield Cut(LAST, given, end, sizes, scans[-1], rules_of_thumb.at_another_time(given, end))


def records_in(options: Options) -> list[Path]:
    """barrel.csv and all of decays/. A file's name begins with that of its laboratory."""
    folder = options.measured_folder("barrel.csv")
    return [folder / "barrel.csv", *sorted(folder.glob("decays/*.csv"))][: options.draws(999, 1)]


def scores(
    records: Sequence[Path],
    device: str,
    process: Process | None = None,
    speedups: Sequence[float] = (),
) -> list[Row]:
    """A row for each cut of each of the `records`."""
    return [
        {"record": path.stem, **cut.score(process or Chamber(), device, speedups)}
        for path in records
        for cut in cuts_of(replace(read_spectra(path), origin=0.0))
    ]


def geometric_mean(rows: Sequence[Row], column: str) -> float:
    return float(np.exp(np.mean(np.log([float(row[column]) for row in rows]))))


def laboratory_of(row: Row) -> str:
    return str(row["record"]).partition("_")[0]


def summary(rows: Sequence[Row], by: str = "hidden") -> list[Row]:
    """A row for each value in the column `by`."""
    table: list[Row] = []
    for value in dict.fromkeys(row[by] for row in rows):
        group = [row for row in rows if row[by] == value]
        covered = np.array([row["covered"] for row in group])
        table.append(
            {
                by: value,
                "cuts": len(group),
                "error": geometric_mean(group, "error"),
                "rule of thumb": geometric_mean(group, "rule of thumb"),
                "covered": float(covered.mean()),
                "cuts under half covered": int((covered < 0.5).sum()),
                "width": float(np.median([row["width"] for row in group])),
            }
        )
    return table


def speedups_left_out(rows: Sequence[Row]) -> list[Row]:
    """For each laboratory, the least early speed-up that serves the others, and what it covers."""

    def covered(cuts: list[Row], early_speedup: float) -> float:
        return float(
            np.mean([float(cut.get(f"early speed-up {early_speedup}", 0.0)) for cut in cuts])
        )

    gaps, table = [row for row in rows if row["hidden"] == FIRST], list[Row]()
    for laboratory in dict.fromkeys(map(laboratory_of, gaps)):
        left_out = [row for row in gaps if laboratory_of(row) == laboratory]
        others = [row for row in gaps if laboratory_of(row) != laboratory] or left_out
        enough = (
            early_speedup
            for early_speedup in _SPEEDUPS
            if covered(others, early_speedup) >= _WANTED_COVERAGE
        )
        early_speedup = next(enough, _SPEEDUPS[-1])
        row: Row = {"left out": laboratory, "cuts": len(left_out), "early speed-up": early_speedup}
        table.append(
            row | {"covered": covered(left_out, early_speedup), "without": covered(left_out, 0.0)}
        )
    return table


def decays(options: Options) -> Findings:
    rows = scores(records_in(options), options.device, speedups=_SPEEDUPS)
    table = summary(rows)
    checks = [Check("decays: fits that fail", sum(float(row["failed"]) for row in rows), 0)]
    for row in table:
        name, (error, covered, width) = f"{row['hidden']} hidden", _LIMITS[str(row["hidden"])]
        checks += [
            Check(f"{name}: error", float(row["error"]), error),
            Check(f"{name}: covered", float(row["covered"]), at_least=covered),
        ]
        if width:
            checks.append(Check(f"{name}: width", float(row["width"]), width))
    placed = [row | {"laboratory": laboratory_of(row)} for row in rows]
    tables = {
        "decay_cuts": rows,
        "decays": table,
        "decays_by_laboratory": summary(placed, "laboratory"),
        "speedups_left_out": speedups_left_out(rows),
        "decays_by_verdict": summary(rows, "explained"),
    }
    return Findings(checks, tables)
