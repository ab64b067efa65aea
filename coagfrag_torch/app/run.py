"""One job's folder and record."""

import json
import platform
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
import yaml
from omegaconf import OmegaConf

from coagfrag_torch import __version__
from coagfrag_torch.app.attempts import files_in, set_aside
from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.reading import Noted
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import Grave
from coagfrag_torch.report.calibration_storage import CALIBRATION_FILE
from coagfrag_torch.report.events import EVENT_FILES
from coagfrag_torch.report.files import occupied, write_bytes, write_json
from coagfrag_torch.report.headlines import Line
from coagfrag_torch.report.page import REPORT_FILE
from coagfrag_torch.report.storage import FORMAT_VERSION, RESULT_FILE

METRICS_FILE = "metrics.json"
CONFIG_FILE = ".hydra/config.yaml"
OVERRIDES_FILE = ".hydra/overrides.yaml"
INVALID_INPUT = "invalid_input"
STUDIES = ("verify", "reproduce", "benchmark")
_FITTING = ("reconstruct", "calibrate")
RETRYABLE = (INVALID_INPUT, "interrupted")
"""Statuses of a job that left no result, so that its folder may be used again."""


def is_interruption(error: BaseException) -> bool:
    """Ctrl-C, or the error that submitit raises inside a job at its time limit."""
    return isinstance(error, KeyboardInterrupt) or type(error).__name__ == "UncompletedJobError"


def read_metrics(folder: Path) -> dict[str, Any]:
    """Empty if the job left no readable record."""
    try:
        return dict(json.loads((folder / METRICS_FILE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def read_overrides(folder: Path) -> list[str]:
    """They are written before a job starts, so a killed job has them too."""
    try:
        return list(yaml.safe_load((folder / OVERRIDES_FILE).read_bytes()))
    except (OSError, TypeError, yaml.YAMLError):
        return []


SWEPT_FILE = ".swept.json"
"""In the folder of a sweep: the keys that it varies."""
_LONGEST_NAME = 80


@dataclass
class Run:
    """A task fills `metrics`, which are recorded whether or not it then fails.

    `turn` is the job's number in a sweep. `read` holds the keys that were taken from `config`.
    `answer` is what the terminal shows, most important first; `sweep` is the sweep's folder.
    """

    settings: Settings
    folder: Path
    overrides: Sequence[str] = ()
    turn: int | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    read: set[str] = field(default_factory=set)
    sweep: Path | None = None
    answer: list[Line] = field(default_factory=list)
    _not_ours: set[str] = field(default_factory=set)

    @cached_property
    def config(self) -> Settings:
        return Noted(self.settings, self.read)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def device_for(self, batch: int | None, work: str = "refined") -> torch.device:
        """For so many realizations of that `work`; None for a study, with batches of its own."""
        device = resolve_device(self.config["device"], self.turn, batch, work)
        self.metrics["device"] = str(device)
        return device

    @cached_property
    def device(self) -> torch.device:
        """For a task that solves no ensemble."""
        return self.device_for(None if self.settings["task"] in STUDIES else 1)

    @cached_property
    def swept(self) -> dict[str, str]:
        """This job's values of the keys that its sweep varies."""
        if self.sweep is None or not (self.sweep / SWEPT_FILE).is_file():
            return {}
        keys = json.loads((self.sweep / SWEPT_FILE).read_bytes())
        given = dict(text.lstrip("+").partition("=")[::2] for text in self.overrides)
        return {key: value.strip("'\"") for key, value in given.items() if key in keys}

    @property
    def events_folder(self) -> Path:
        """TensorBoard names a run after its folder: in a sweep, by the job's number and values."""
        if self.sweep is None:
            return self.folder
        values = ",".join(f"{key}={value}" for key, value in self.swept.items())
        name = re.sub(r"[^\w.,=+-]+", "_", f"{self.turn:03} {values or 'run'}")
        return self.sweep / name[:_LONGEST_NAME]

    def save_figure(self, name: str, figure: Any) -> bytes:
        """As the PNG that is returned, and in the formats of `figures`."""
        from coagfrag_torch.report.canvas import save_figure  # Matplotlib is slow to import

        return save_figure(self.folder / f"{name}.png", figure, self.settings["figures"])

    def claim(self) -> None:
        """Take the folder, unless it holds a result. Nothing that is there is deleted."""
        record, earlier = self.folder / METRICS_FILE, read_metrics(self.folder)
        if record.exists() and earlier.get("status") not in RETRYABLE:
            raise occupied(record)
        written = [
            METRICS_FILE,
            REPORT_FILE,
            *(Path(name).name for name in earlier.get("files", ())),
        ]
        for name in {RESULT_FILE, CALIBRATION_FILE}.difference(written):
            if (self.folder / name).exists() and self.settings["task"] in _FITTING:
                raise occupied(self.folder / name)
        events = self.events_folder.glob(EVENT_FILES)
        set_aside(self.folder, [*(self.folder / name for name in written), *events])
        self._not_ours = files_in(self.folder)
        for name, content in ((CONFIG_FILE, self.settings), (OVERRIDES_FILE, list(self.overrides))):
            (self.folder / name).unlink(missing_ok=True)
            write_bytes(self.folder / name, OmegaConf.to_yaml(content).encode())

    def record(self, notices: Sequence[str]) -> None:
        packages = ("torch", "numpy", "scipy", "hydra-core", "tensorboard", "matplotlib")
        versions = {"coagfrag_torch": __version__, "python": platform.python_version()}
        write_json(
            self.folder / METRICS_FILE,
            {
                "format_version": FORMAT_VERSION,
                **self.metrics,
                "notices": notices,
                "grave_notices": sum(isinstance(notice, Grave) for notice in notices),
                "files": sorted(files_in(self.folder) - self._not_ours),
                "seconds": self.seconds,
                "threads": self.config["threads"] or torch.get_num_threads(),
                "seed": self.config["seed"],
                "overrides": self.overrides,
                "versions": versions | {name: metadata.version(name) for name in packages},
                "config": self.settings,
            },
        )
