"""TensorBoard: each iteration as it ends, and one row a run in the hparams table."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.simulation import Truth

_ROUNDING = 1e-16
_LEVELS = {"q10": 0.1, "median": 0.5, "q90": 0.9}
_TABLE_METRICS = ("rel_l2", "rel_linf", "log_evidence", "iterations", "gradient", "seconds")
# Settings that are a number in one run and text in another. TensorBoard cannot sort such a column.
_MIXED = (
    *("kernel.coagulation", "kernel.fragmentation", "profile", "basis.order", "data.origin"),
    *("model.drift", "model.diffusion", "model.sink", "model.source", "model.growth"),
    *("kernel.selection", "model.shear_rate", "model.reference_size", "model.stable_size"),
    *("model.slowing_time", "model.detection_limit"),
    *("solver.epsilon", "solver.initial_guess", "solver.window", "data.path"),
    *("solver.refinement.relative_noise", "solver.refinement.absolute_noise"),
)


def _sortable(hparams: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each column holds one type: a mixed setting has one for its numbers and one for its text."""
    for name, value in hparams.items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            yield name, value
        elif value is not None:
            yield f"{name} (text)" if name in _MIXED else name, str(value)


class Dashboard:
    """A context. Nothing is written before the first iteration, and each is flushed at once."""

    def __init__(self, folder: Path, truth: Truth | None) -> None:
        self.folder, self.truth = folder, truth
        self._writer: SummaryWriter | None = None
        self._steps: dict[str, int] = {}

    def __enter__(self) -> "Dashboard":
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()

    @property
    def writer(self) -> SummaryWriter:
        self._writer = self._writer or SummaryWriter(str(self.folder))
        return self._writer

    def log_iteration(self, stage: str, _: int, sizes: Tensor, row: Batch) -> None:
        """Steps go on counting if a stage starts again, as it does without a disturbed scan."""
        step = self._steps[stage] = self._steps.get(stage, 0) + 1
        values = {name: x for name, x in row.items() if x.ndim == 0}
        values["consecutive_linf"] = values.pop("relative_change")  # units may make it 1e-35
        values["log10_change"] = values["consecutive_linf"].clamp(min=_ROUNDING).log10()
        if self.truth and self.truth.values.ndim == 1:
            values |= self.truth.errors(sizes, row["density"])
        for name, value in values.items():
            self.writer.add_scalar(name if "/" in name else f"{stage}/{name}", value, step)
        # TensorBoard opens on the groups that come first in the alphabet.
        for name in values.keys() & {"rel_l2", "misfit", "consecutive_linf", "log10_change"}:
            self.writer.add_scalar(f"Accuracy/{stage}_{name}", values[name], step)
        self.writer.flush()

    def _log_batch(self, stage: Result) -> None:
        """The median and the quantiles of the first draws, at each iteration."""
        densities = stage.history["batch_density"]
        changes = densities.diff(dim=0, prepend=0 * densities[:1]).abs().amax(-1)
        curves = {"log10_change": (changes / densities.abs().amax(-1)).clamp(min=_ROUNDING).log10()}
        if self.truth:
            errors = self.truth.errors(stage.sizes, densities.flatten(0, 1))["rel_l2"]
            curves["rel_l2"] = errors.view(changes.shape)
        for name, curve in curves.items():
            for label, level in _LEVELS.items():
                for step, value in enumerate(curve.nanquantile(level, dim=1), 1):
                    self.writer.add_scalar(f"Batch/{name}_{label}", value, step)

    def log_round(self, number: int, values: Mapping[str, float]) -> None:
        """One round of a calibration."""
        for name, value in values.items():
            self.writer.add_scalar(f"Calibration/{name}", value, number)
        self.writer.flush()

    def log_pictures(self, pictures: Mapping[str, bytes]) -> None:
        """PNG files by name."""
        events = self.writer.file_writer
        assert events is not None
        for name, picture in pictures.items():
            width, height = struct.unpack(">II", picture[16:24])
            image = Summary.Image(
                height=height, width=width, colorspace=4, encoded_image_string=picture
            )
            events.add_summary(Summary(value=[Summary.Value(tag=name, image=image)]), 0)

    def log_result(
        self,
        result: Result,
        pictures: Mapping[str, bytes],
        hparams: Mapping[str, Any],
        metrics: Mapping[str, Any],
    ) -> None:
        """`pictures` are PNG files by name."""
        writer, events = self.writer, self.writer.file_writer
        assert events is not None
        for stage in filter(None, (result.carleman, result)):
            if "batch_density" in stage.history:
                self._log_batch(stage)
            if stage.converged.sum() > 1:
                spreads = {"iterations": stage.usable("iterations")}
                spreads |= stage.ensemble.usable_errors(self.truth) if self.truth else {}
                for name, values in spreads.items():
                    writer.add_histogram(f"{stage.stage}_realizations/{name}", values, bins="sqrt")
        self.log_pictures({"Accuracy/reconstruction": pictures["reconstruction"], **pictures})
        # Without the declaration that add_hparams writes, the table puts first the settings that
        # differ between runs.
        _declaration, *session = hparams_summaries(dict(_sortable(hparams)), {})
        for summary in session:
            events.add_summary(summary)
        for name in metrics.keys() & _TABLE_METRICS:
            writer.add_scalar(f"Result/{name}", metrics[name])
