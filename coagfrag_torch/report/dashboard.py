"""TensorBoard: each iteration as it ends, and one row a run in the hparams table."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor
from torch.utils.tensorboard import summary as summaries

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.model.laws import sphere_diameter
from coagfrag_torch.report.canvas import COLOURS
from coagfrag_torch.report.display import Display
from coagfrag_torch.report.events import EventFile
from coagfrag_torch.report.step_pictures import Line, round_above, step_picture
from coagfrag_torch.simulation import Truth

_ROUNDING = 1e-16
_LEVELS = {"median": 0.5, "q10": 0.1, "q90": 0.9}
_TABLE_METRICS = ("rel_l2", "rel_linf", "log_evidence", "iterations", "gradient", "seconds")
_ANSWERS = ("rel_l2", "log_evidence", "misfit")  # the first that a run has leads its metrics
_LAYOUT = {
    "A batch: the median, within the 10 to 90 % range of its first draws": {
        title: ["Margin", [f"Batch/{name}_{label}" for label in _LEVELS]]
        for name, title in (
            ("rel_l2", "error of f0"),
            ("log10_change", "log10 of the change in f0"),
        )
    },
    "The first realization, stage by stage": {
        "error of f0": ["Multiline", [r"^(carleman|refined|tikhonov)/rel_l2$"]],
        "log10 of the change in f0": ["Multiline", [r"^(carleman|refined|tikhonov)/log10_change$"]],
    },
}


class Dashboard:
    """A context. Nothing is written before the first iteration, and each is written at once."""

    def __init__(self, folder: Path, truth: Truth | None, spectra: Spectra | None = None) -> None:
        """If the data are `spectra`, f0 is drawn in their units."""
        self.folder, self.truth, self.spectra = folder, truth, spectra
        self._events = EventFile(folder)
        self._steps: dict[str, int] = {}
        self._top = 0.0

    def __enter__(self) -> "Dashboard":
        return self

    def __exit__(self, *_: object) -> None:
        self._events.close()

    def _log_scalars(self, values: Mapping[str, Any], step: int = 0) -> None:
        entries = [Summary.Value(tag=name, simple_value=float(x)) for name, x in values.items()]
        self._events.add(Summary(value=entries), step)

    def log_iteration(self, stage: str, _: int, sizes: Tensor, row: Batch) -> None:
        """Steps go on counting if a stage starts again, as it does without a disturbed scan."""
        if not self._steps:
            self._events.add(summaries.custom_scalars(_LAYOUT))
        step = self._steps[stage] = self._steps.get(stage, 0) + 1
        values = {name: x for name, x in row.items() if x.ndim == 0}
        values["consecutive_linf"] = values.pop("relative_change")  # units may make it 1e-35
        values["log10_change"] = values["consecutive_linf"].clamp(min=_ROUNDING).log10()
        truth = self.truth if self.truth and self.truth.values.ndim == 1 else None
        values |= truth.errors(sizes, row["density"]) if truth else {}
        tagged = {name if "/" in name else f"{stage}/{name}": x for name, x in values.items()}
        # TensorBoard opens on the groups that come first in the alphabet.
        for name in values.keys() & {"rel_l2", "misfit", "consecutive_linf", "log10_change"}:
            tagged[f"Accuracy/{stage}_{name}"] = values[name]
        self._log_scalars(tagged, step)
        picture = self._picture(stage, step, sizes, row["density"], truth)
        self.log_pictures({f"Accuracy/{stage}_f0": picture}, step)

    def _as_drawn(self, sizes: Tensor, density: Tensor, *, logarithmic: bool) -> Line:
        """On a logarithmic axis, f0 is drawn for each unit of that axis."""
        if not logarithmic:
            return Line(sizes, density)
        if self.spectra is None:
            return Line(sizes, sizes * density)
        display = Display.of(self.spectra)
        amounts = density * sizes ** (1 + (display.weight == "volume"))
        measured = sphere_diameter(sizes) if self.spectra.dimension == 3 else sizes
        return Line(display.sizes(measured), amounts)

    def _picture(
        self, stage: str, step: int, sizes: Tensor, density: Tensor, truth: Truth | None
    ) -> bytes:
        logarithmic, label = bool(sizes[0] > 0), "size v"
        curve = self._as_drawn(sizes, density, logarithmic=logarithmic)
        known = (
            self._as_drawn(truth.sizes, truth.values, logarithmic=logarithmic) if truth else None
        )
        peak, name = float((known or curve).y.max()), "v f0" if logarithmic else "f0"
        if logarithmic and self.spectra:
            display, unit = Display.of(self.spectra), max(peak, 1e-300)
            curve, known = Line(curve.x, curve.y / unit), known and Line(known.x, known.y / unit)
            label, name, peak = display.size_label, f"{display.amount_name} / peak", 1.0
        if not self._top / 3 < peak <= self._top:  # an axis that holds still lets steps be compared
            self._top = round_above(1.15 * peak)
        colour = COLOURS.get(stage, COLOURS["refined"])
        title = f"{name}, step {step}"
        return step_picture(title, label, colour, curve, known, self._top, logarithmic=logarithmic)

    def _log_batch(self, stage: Result) -> None:
        """The median and the quantiles of the first draws, at each iteration."""
        densities = stage.history["batch_density"]
        changes = densities.diff(dim=0, prepend=0 * densities[:1]).abs().amax(-1)
        curves = {"log10_change": (changes / densities.abs().amax(-1)).clamp(min=_ROUNDING).log10()}
        if self.truth:
            curves["rel_l2"] = self.truth.errors(stage.sizes, densities)["rel_l2"]
        for step in range(len(densities)):
            values = {
                f"Batch/{name}_{label}": curve[step].nanquantile(level)
                for name, curve in curves.items()
                for label, level in _LEVELS.items()
            }
            self._log_scalars(values, step + 1)

    def log_round(self, number: int, values: Mapping[str, float]) -> None:
        """One round of a calibration."""
        self._log_scalars({f"Calibration/{name}": x for name, x in values.items()}, number)

    def log_pictures(self, pictures: Mapping[str, bytes], step: int = 0) -> None:
        """PNG files by name."""
        for name, picture in pictures.items():
            width, height = struct.unpack(">II", picture[16:24])
            image = Summary.Image(
                height=height, width=width, colorspace=4, encoded_image_string=picture
            )
            self._events.add(Summary(value=[Summary.Value(tag=name, image=image)]), step)

    def log_result(
        self,
        result: Result,
        pictures: Mapping[str, bytes],
        hparams: Mapping[str, Any],
        metrics: Mapping[str, Any],
    ) -> None:
        """`pictures` are PNG files by name. Each of the `hparams` is a number or text."""
        for stage in filter(None, (result.carleman, result)):
            if "batch_density" in stage.history:
                self._log_batch(stage)
            if stage.converged.sum() > 1:
                spreads = {"iterations": stage.usable("iterations")}
                spreads |= stage.ensemble.usable_errors(self.truth) if self.truth else {}
                for name, spread in spreads.items():
                    tag = f"{stage.stage}_realizations/{name}"
                    self._events.add(summaries.histogram(tag, spread, "sqrt"))
        self.log_pictures({"Accuracy/reconstruction": pictures["reconstruction"], **pictures})
        # Without a declaration of its columns, the table serves all sweeps under one folder. It
        # opens on the settings that differ, and on the metrics that come first in the alphabet.
        # Five settings fill a window, so the error also stands among them.
        known = {name: x for name, x in metrics.items() if x is not None}
        error = {"error (rel_l2)": known["rel_l2"]} if "rel_l2" in known else {}
        _declaration, *session = summaries.hparams({**hparams, **error}, {})
        for summary in session:
            self._events.add(summary)
        values = {f"Result/{name}": known[name] for name in known.keys() & _TABLE_METRICS}
        if answer := next((name for name in _ANSWERS if name in known), None):
            values[f"Accuracy/answer_{answer}"] = known[answer]
        if "contraction" in known:
            values["Result/contraction"] = values["carleman/contraction"] = known["contraction"]
        self._log_scalars(values)
