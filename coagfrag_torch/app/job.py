"""Runs one task, and turns whatever goes wrong into a status and one line."""

import importlib
import sys
import traceback
from pathlib import Path
from typing import cast

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from coagfrag_torch.app.console import complain, say
from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.run import INVALID_INPUT, Run
from coagfrag_torch.app.schema import require_schema_keys
from coagfrag_torch.errors import (
    CoagfragError,
    InputError,
    SolverError,
    collected_notices,
    require_choice,
    require_count,
)

TASKS = ("reconstruct", "simulate", "verify", "reproduce", "benchmark")
SUCCESS = "converged"


def _perform(run: Run) -> None:
    require_choice("task", run.config["task"], TASKS)
    if run.config["threads"] is not None:
        require_count("threads", run.config["threads"], 1, 1024)
        torch.set_num_threads(run.config["threads"])
    importlib.import_module(f"coagfrag_torch.app.{run.config['task']}").perform(run)


def _failure(error: BaseException) -> dict[str, str]:
    if isinstance(error, CoagfragError):
        status = error.status if isinstance(error, SolverError) else INVALID_INPUT
        return {"status": status, "message": str(error)}
    if isinstance(error, KeyboardInterrupt):
        return {"status": "interrupted", "message": "interrupted before the result was complete."}
    traceback.print_exception(error)
    message = f"{type(error).__name__}: {error}. This is a bug; report it with metrics.json."
    return {"status": "crashed", "message": message}


def execute(run: Run) -> bool:
    """Whether the task succeeded."""
    try:
        run.claim()
    except InputError as error:
        complain(error)
        return False
    run.metrics["status"] = SUCCESS
    with collected_notices(repeat=False) as notices:
        try:
            _perform(run)
        except (Exception, KeyboardInterrupt) as error:
            run.metrics |= _failure(error)
    for notice in notices:
        print(f"warning: {notice}", file=sys.stderr)
    run.record(notices)
    if run.metrics["status"] != INVALID_INPUT:
        say(f"{'files':<13}{run.folder}")
    if "message" in run.metrics:
        complain(run.metrics["message"])
    if run.metrics["status"] == "interrupted":
        raise SystemExit(130)
    return run.metrics["status"] == SUCCESS


def _resolved(config: DictConfig) -> Settings:
    try:
        settings = cast(
            Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{cause}; set {error.full_key}=... on the command line.") from None
    require_schema_keys(settings)
    return settings


def hydra_job(config: DictConfig) -> None:
    """In a sweep a failure must not stop the other jobs; the summary reports it at the end."""
    hydra = HydraConfig.get()
    try:
        settings = _resolved(config)
    except InputError as error:
        if hydra.mode != RunMode.RUN:
            raise
        complain(error)  # left to main, it would follow Hydra's own "Error executing job"
        raise SystemExit(2) from None
    if settings["threads"] is None and "cpus_per_task" in hydra.launcher:
        settings["threads"] = hydra.launcher.cpus_per_task or 1  # joblib shares out threads itself
    succeeded = execute(Run(settings, Path(hydra.runtime.output_dir), list(hydra.overrides.task)))
    if not succeeded and hydra.mode == RunMode.RUN:
        raise SystemExit(1)
