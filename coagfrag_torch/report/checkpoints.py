"""Finished chunks of an ensemble on disk, for resuming it and for merging its parts."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from coagfrag_torch.compat.format_4 import SOLVER_OF_FORMAT_4
from coagfrag_torch.compat.format_5 import SOLVER_OF_FORMAT_5
from coagfrag_torch.compat.formats_1_2 import SOLVER_OF_FORMAT_1, chunk_from_format_1
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.forward.sensors import BOUNDARY
from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.inverse.settings import Refinement, Solver
from coagfrag_torch.model.equation import COEFFICIENTS, SCALED_HORIZON, mean_times
from coagfrag_torch.readers.arrays import DAMAGED_ARCHIVE
from coagfrag_torch.readers.layout import PathLike
from coagfrag_torch.report.files import json_text, write_arrays, write_json
from coagfrag_torch.report.records import record_of
from coagfrag_torch.report.storage import FORMAT_VERSION, solver_record

_SIGNATURE = "ensemble.json"
_RATE_KEYS = ("name", "centre", "width", "linear", "bounded", "start")


def _digest(values: torch.Tensor) -> float:
    flat = values.nan_to_num(0.0).flatten()
    return float(flat @ (1.5 + torch.arange(len(flat)).double().square().cos()))


def _signature(pipeline: Pipeline) -> dict[str, Any]:
    """What determines each realization. Numbers are kept apart, as machines round differently."""
    problem, model, request = pipeline.problem, pipeline.problem.model, pipeline.request
    data, sizes = problem.raw, torch.logspace(-2, 1.5, 40, dtype=torch.float64)
    probed = [
        data.times,
        data.series,
        data.times[:1] if data.deviations is None else data.deviations,
        model.coagulation_kernel.table(sizes),
        model.fragmentation_kernel.table(sizes),
        model.growth_rate(sizes),
    ]
    numbers = [model.mean_diffusion(), *vars(problem.scales).values(), *map(_digest, probed)]
    settings: dict[str, Any] = {
        "solver": solver_record(pipeline.solver),
        "noise": [problem.noise.level, problem.noise.additive, problem.noise.seed],
        "loss": model.loss,
        "shape": data.series.shape,
    }
    # A problem that format 1 could pose has the numbers and the settings that it had there.
    plain = model.merges_spheres and not (
        model.has("sink", "source", "growth", "selection") or model.varies_in_time()
    )
    if request.unknown or not plain or request.observations.sensors != BOUNDARY:
        rates = [{name: getattr(rate, name) for name in _RATE_KEYS} for rate in pipeline.rates]
        settings |= {"rates": rates, "sensors": data.names}
        numbers.append(float(model.fractal_dimension))
        for name, coefficient in model.coefficients.items():
            if name == "selection" and coefficient.is_zero:  # format 2 had no such term
                continue
            points = [sizes] * COEFFICIENTS[name].sizes
            numbers.append(_digest(coefficient(*points, t=mean_times(SCALED_HORIZON))))
    if problem.unrelated:
        settings["pool"] = False
    if model.has("selection"):
        settings["daughters"] = [model.daughter_law.name, model.daughter_law.values()]
    if not problem.space.keeps_format_2:
        settings["given"] = problem.physics.given
        settings["process"] = record_of(problem.process, {}, "process")
    record = {"settings": settings | {"format_version": FORMAT_VERSION}, "numbers": numbers}
    return dict(json.loads(json_text(record)))


def _stored(file: Path) -> dict[str, Any]:
    """Empty if it cannot be read. The settings of an earlier `version` are brought up to date."""
    try:
        stored = json.loads(file.read_bytes())
        settings = stored["settings"]
        version = settings["format_version"]
        settings["format_version"] = max(version, FORMAT_VERSION)
        if version <= 5:
            settings["solver"] |= SOLVER_OF_FORMAT_5
        if version <= 4:
            settings["solver"] |= SOLVER_OF_FORMAT_4
        if version == 1:
            settings["solver"] |= SOLVER_OF_FORMAT_1
            settings["solver"]["refinement"]["grid"] = Refinement.grid
        return {"settings": settings, "numbers": stored["numbers"], "version": version}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _matches(file: Path, signature: dict[str, Any]) -> bool:
    stored = _stored(file)
    return (
        stored.get("settings") == signature["settings"]
        and len(stored["numbers"]) == len(signature["numbers"])
        and bool(np.allclose(stored["numbers"], signature["numbers"], rtol=1e-9, atol=0))
    )


class Checkpoints:
    """Saves chunks in `folder`; reuses matching ones from there, and from under `resume`."""

    def __init__(self, folder: PathLike, resume: PathLike | None = None) -> None:
        self.folder = Path(folder)
        self.resume = None if resume is None else Path(resume)
        self.files: dict[tuple[int, int], Path] = {}
        self.reused = 0
        self._like: Batch = {}

    def _earlier(self) -> list[Path]:
        return sorted(self.resume.rglob(_SIGNATURE)) if self.resume else []

    def continued(self, solver: Solver) -> Solver:
        """An ensemble that was begun in format 1 goes on with the N and epsilon that it had.

        Up to format 5, `epsilon=auto` had another rule, so those keep their epsilon too.
        """
        for stored in map(_stored, [*self._earlier(), self.folder / _SIGNATURE]):
            if stored.get("version") == 1:
                old, usual = (
                    stored["settings"]["solver"],
                    Solver.named("refined" if solver.refine else "carleman"),
                )
                order = (
                    old["basis"]["order"]
                    if solver.basis.order in ("auto", usual.basis.order)
                    else solver.basis.order
                )
                epsilon = old["epsilon"] if solver.epsilon == "auto" else solver.epsilon
                return replace(
                    solver,
                    basis=replace(solver.basis, order=order),
                    epsilon=epsilon,
                    **SOLVER_OF_FORMAT_1,
                )
            if stored.get("version", FORMAT_VERSION) <= 5 and solver.epsilon == "auto":
                return replace(solver, epsilon=stored["settings"]["solver"]["epsilon"])
        return solver

    def open(self, pipeline: Pipeline) -> dict[int, int]:
        signature, signature_file, earlier = (
            _signature(pipeline),
            self.folder / _SIGNATURE,
            self._earlier(),
        )
        anchor = pipeline.solve(pipeline.problem.anchor, pipeline.problem.anchor + 1)
        self._like = {name: x.cpu() for name, x in anchor.items() if name != "carleman.suited"}
        sources = [file for file in earlier if _matches(file, signature)]
        outdated = any(_stored(file).get("version") in (2, 3, 4, 5) for file in earlier)
        if outdated and not sources and not pipeline.problem.space.keeps_format_2:
            notify(
                f"The chunks in {self.resume} come from an earlier fit of spectra, under other "
                "priors. They are left as they are, and their realizations are solved again."
            )
        elif self.resume and not sources:
            fault = "only chunks of other data or settings" if earlier else "no saved chunks"
            raise InputError(
                f"{self.resume} holds {fault}; repeat the first command exactly, adding "
                "ensemble.resume=<its folder>."
            )
        if not signature_file.exists():
            write_json(signature_file, signature)
        elif not _matches(signature_file, signature):
            raise InputError(
                f"{self.folder} holds chunks of other data or settings; choose another folder."
            )
        for source in [*sources, signature_file]:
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
        if chunk.keys() != self._like.keys():
            chunk = chunk_from_format_1(chunk, self._like)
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
