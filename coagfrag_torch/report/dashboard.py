"""TensorBoard: a curve for each logged quantity, and one row a run in the hparams table."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from coagfrag_torch.data.synthetic import Truth
from coagfrag_torch.inverse.result import Result

_TABLE_METRICS = ("rel_l2", "rel_linf", "iterations", "gradient", "seconds")


def _log_stage(writer: SummaryWriter, stage: Result, truth: Truth | None) -> None:
    curves = {name: values for name, values in stage.history.items() if values.ndim == 1}
    if truth:
        curves |= truth.errors(stage.sizes, stage.history["density"])
    for name, values in curves.items():
        for step, value in enumerate(values.tolist(), 1):
            writer.add_scalar(f"{stage.stage}/{name}", value, step)
    if stage.converged.sum() > 1:
        spreads = {"iterations": stage.usable("iterations")}
        spreads |= truth.errors(stage.sizes, stage.densities) if truth else {}
        for name, values in spreads.items():
            writer.add_histogram(f"{stage.stage}_realizations/{name}", values, bins="sqrt")


def write_dashboard(
    folder: Path,
    result: Result,
    truth: Truth | None,
    pictures: Mapping[str, bytes],
    hparams: Mapping[str, Any],
    metrics: Mapping[str, Any],
) -> None:
    """`pictures` are PNG files by name. `hparams` must have the same keys in every run."""
    with SummaryWriter(str(folder)) as writer:
        for stage in filter(None, (result.carleman, result)):
            _log_stage(writer, stage, truth)
        for name, picture in pictures.items():
            writer.add_image(name, imread(io.BytesIO(picture))[..., :3], dataformats="HWC")
        # The table opens on its first five settings and metrics. Without the declaration that
        # add_hparams writes, TensorBoard puts the settings that differ first; the capital letter
        # does the same for these metrics.
        _declaration, *session = hparams_summaries(dict(hparams), {})
        assert writer.file_writer is not None
        for summary in session:
            writer.file_writer.add_summary(summary)
        for name in metrics.keys() & _TABLE_METRICS:
            writer.add_scalar(f"Result/{name}", metrics[name])
