"""Finished chunks of an ensemble on disk, for resuming it and for merging its parts."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.report.files import json_text, write_arrays, write_json
from coagfrag_torch.report.storage import FORMAT_VERSION, solver_record
from coagfrag_torch.tables.arrays import DAMAGED_ARCHIVE
from coagfrag_torch.tables.columns import PathLike

_SIGNATURE = "ensemble.json"


def _signature(pipeline: Pipeline) -> dict[str, Any]:
    """What determines each realization. Numbers are kept apart, as machines round differently."""
    problem, model = pipeline.problem, pipeline.problem.model
    data, sizes = problem.observations, torch.logspace(-2, 1.5, 40, dtype=torch.float64)
    probed = [
        data.times,
        data.series,
        data.times[:1] if data.deviations is None else data.deviations,
        model.coagulation_kernel.table(sizes),
        model.fragmentation_kernel.table(sizes),
        model.growth_rate(sizes),
    ]
    numbers = [model.diffusion, *vars(problem.scales).values()]
    for values in probed:
        flat = values.nan_to_num(0.0).flatten()
        numbers.append(float(flat @ (1.5 + torch.arange(len(flat)).double().square().cos())))
    settings = {
        "format_version": FORMAT_VERSION,
        "solver": solver_record(pipeline.carleman.solver),
        "noise": [problem.noise.level, problem.noise.additive, problem.noise.seed],
        "loss": model.loss,
        "shape": data.series.shape,
    }
    return {"settings": json.loads(json_text(settings)), "numbers": numbers}


def _matches(file: Path, signature: dict[str, Any]) -> bool:
    try:
        stored = json.loads(file.read_bytes())
        return stored["settings"] == signature["settings"] and bool(
            np.allclose(stored["numbers"], signature["numbers"], rtol=1e-9, atol=0)
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


class Checkpoints:
    """Saves chunks in `folder`; reuses matching ones from there, and from under `resume`."""

    def __init__(self, folder: PathLike, resume: PathLike | None = None) -> None:
        self.folder = Path(folder)
        self.resume = None if resume is None else Path(resume)
        self.files: dict[tuple[int, int], Path] = {}
        self.reused = 0

    def open(self, pipeline: Pipeline) -> dict[int, int]:
        signature, own = _signature(pipeline), self.folder / _SIGNATURE
        earlier = sorted(self.resume.rglob(_SIGNATURE)) if self.resume else []
        sources = [file for file in earlier if _matches(file, signature)]
        if self.resume and not sources:
            fault = "only chunks of other data or settings" if earlier else "no saved chunks"
            raise InputError(
                f"{self.resume} holds {fault}; repeat the first command exactly, adding "
                "ensemble.resume=<its folder>."
            )
        if not own.exists():
            write_json(own, signature)
        elif not _matches(own, signature):
            raise InputError(
                f"{self.folder} holds chunks of other data or settings; choose another folder."
            )
        for source in [*sources, own]:
            for file in source.parent.iterdir():
                if span := re.fullmatch(r"(\d+)-(\d+)\.npz", file.name):
                    self.files[int(span[1]), int(span[2])] = file
        return dict(sorted(self.files))

    def load(self, start: int, stop: int) -> Batch:
        file = self.files[start, stop]
        try:
            with np.load(file, allow_pickle=False) as archive:
                chunk = {name: torch.from_numpy(archive[name]) for name in archive}
        except (*DAMAGED_ARCHIVE, ValueError):
            raise InputError(
                f"{file} is damaged; delete it, and it will be solved again."
            ) from None
        self.reused += stop - start
        if file.parent != self.folder:
            self.save(start, stop, chunk)  # so that this folder alone suffices to resume again
        return chunk

    def save(self, start: int, stop: int, chunk: Batch) -> None:
        self.files[start, stop] = file = self.folder / f"{start}-{stop}.npz"
        if not file.exists():
            write_arrays(file, chunk)

    def clear(self) -> None:
        """Remove this folder's chunks, once the whole result is stored."""
        for file in (*self.files.values(), self.folder / _SIGNATURE):
            if file.parent == self.folder:
                file.unlink(missing_ok=True)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()
