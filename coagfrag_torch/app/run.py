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
from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.reading import Noted
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import Grave
from coagfrag_torch.report.files import occupied, write_bytes, write_json
from coagfrag_torch.report.page import REPORT_FILE
from coagfrag_torch.report.storage import FORMAT_VERSION

METRICS_FILE = "metrics.json"
CONFIG_FILE = ".hydra/config.yaml"
OVERRIDES_FILE = ".hydra/overrides.yaml"
INVALID_INPUT = "invalid_input"
STUDIES = ("verify", "reproduce", "benchmark")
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


_LONGEST_NAME = 100


@dataclass
class Run:
    """A task fills `metrics`, which are recorded whether or not it then fails.

    `turn` is the job's number in a sweep. `read` holds the keys that were taken from `config`.
    """

    settings: Settings
    folder: Path
    overrides: Sequence[str] = ()
    turn: int | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)
    read: set[str] = field(default_factory=set)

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

    @property
    def events_folder(self) -> Path:
        """TensorBoard names a run after its folder, so in a sweep that spells out the overrides."""
        if self.turn is None or not self.overrides:
            return self.folder
        return self.folder / re.sub(r"[^\w.,=+-]+", "_", ",".join(self.overrides))[-_LONGEST_NAME:]

    def save_figure(self, name: str, figure: Any) -> bytes:
        """As the PNG that is returned, and in the formats of `figures`."""
        from coagfrag_torch.report.canvas import save_figure  # Matplotlib is slow to import

        return save_figure(self.folder / f"{name}.png", figure, self.settings["figures"])

    def claim(self) -> None:
        record = self.folder / METRICS_FILE
        if record.exists() and read_metrics(self.folder).get("status") not in RETRYABLE:
            raise occupied(record)
        for stale in (
            record,
            self.folder / REPORT_FILE,
            *self.folder.rglob("events.out.tfevents.*"),
        ):
            stale.unlink(missing_ok=True)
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
                "seconds": self.seconds,
                "threads": self.config["threads"] or torch.get_num_threads(),
                "seed": self.config["seed"],
                "overrides": self.overrides,
                "versions": versions | {name: metadata.version(name) for name in packages},
                "config": self.settings,
            },
        )
