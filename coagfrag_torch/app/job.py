"""Runs one task, and turns whatever goes wrong into a status and one line."""

import errno
import importlib
import multiprocessing
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from coagfrag_torch.app.attempts import forget_earlier
from coagfrag_torch.app.console import complain, conclude
from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.objectives import SUCCESS, objective, require_objective
from coagfrag_torch.app.reading import unread
from coagfrag_torch.app.run import INVALID_INPUT, STUDIES, Run, is_interruption, read_metrics
from coagfrag_torch.app.schema import complete
from coagfrag_torch.errors import (
    CoagfragError,
    InputError,
    SolverError,
    collected_notices,
    require_choice,
    require_count,
)
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.plugins import is_reference, users_fault
from coagfrag_torch.report.files import write_bytes
from coagfrag_torch.report.page import write_report
from coagfrag_torch.threads import pin_threads, threads

TASKS = (
    "reconstruct",
    "calibrate",
    "inspect",
    "check",
    "simulate",
    "plan",
    "circuit",
    "setting_for",
    *STUDIES,
)
TRACEBACK_FILE = "traceback.txt"
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def _perform(run: Run) -> None:
    require_choice("task", run.config["task"], TASKS)
    require_objective(run.settings)
    run.read.update(["objective", *["plot"] * (run.sweep is not None)])
    for kind in run.config["figures"]:
        require_choice("figures", kind, ("svg", "pdf"))
    if run.config["threads"] is not None:
        require_count("threads", run.config["threads"], 1, 1024)
    pin_threads(run.config["threads"])
    try:
        with threads(pay=run.config["task"] in STUDIES):
            importlib.import_module(f"coagfrag_torch.app.{run.config['task']}").perform(run)
    finally:
        pin_threads(None)
    task, source = run.settings["task"], run.settings["data"]["source"]
    report_ignored(
        unread(run.overrides, run.read), f"task={task} with data={source} does not use it"
    )


def _names_own_code(section: Settings) -> bool:
    return any(
        _names_own_code(x) if isinstance(x, dict) else is_reference(x) and "example:" not in x
        for x in section.values()
    )


def _failure(error: BaseException, run: Run) -> dict[str, str]:
    if isinstance(error, CoagfragError):
        status = error.status if isinstance(error, SolverError) else INVALID_INPUT
        return {"status": status, "message": str(error)}
    if is_interruption(error):
        cause = (
            "interrupted"
            if isinstance(error, KeyboardInterrupt)
            else "stopped by its launcher's time limit"
        )
        return {
            "status": "interrupted",
            "message": f"{cause} before the result was complete. An ensemble goes on with "
            "ensemble.resume=<this folder>; hydra.launcher.timeout_min sets a launcher's limit.",
        }
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        message = (
            f"a file cannot be written ({error.strerror}); free space, or choose another folder."
        )
        return {"status": INVALID_INPUT, "message": message}
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        message = "the memory ran out; raise its limit, or lower ensemble.chunk or solver.nodes."
        return {"status": INVALID_INPUT, "message": message}
    if _names_own_code(run.settings) and (fault := users_fault(error)):
        return {"status": INVALID_INPUT, "message": f"{fault}; correct it there."}
    traceback.print_exception(error)
    with suppress(InputError):  # a full disk must not hide the crash itself
        text = "".join(traceback.format_exception(error))
        write_bytes(run.folder / TRACEBACK_FILE, text.encode(errors="backslashreplace"))
    message = (
        f"{type(error).__name__}: {error}. This is a bug; report it with metrics.json and "
        f"{TRACEBACK_FILE}."
    )
    return {"status": "crashed", "message": message}


def execute(run: Run) -> bool:
    """Whether the task succeeded."""
    try:
        run.claim()
    except InputError as error:
        complain(error)
        return False
    run.metrics["status"], failure = SUCCESS, None
    with collected_notices(repeat=False) as notices:
        try:
            _perform(run)
        except (Exception, KeyboardInterrupt) as error:
            run.metrics, failure = run.metrics | _failure(error, run), error
    try:
        run.record(notices)
        if run.metrics["status"] != INVALID_INPUT:
            write_report(run.folder, read_metrics(run.folder))
    except InputError as error:  # the disk is full; an earlier failure is the one to name
        run.metrics = _failure(error, run) | (run.metrics if failure else {})
    if run.metrics["status"] == SUCCESS:
        forget_earlier(run.folder)
    has_files = run.metrics["status"] != INVALID_INPUT or run.answer
    conclude(run.answer, notices, run.folder if has_files else None, run.metrics.get("message"))
    if isinstance(failure, KeyboardInterrupt):
        raise SystemExit(130)
    return run.metrics["status"] == SUCCESS


def _resolved(config: DictConfig, overrides: list[str]) -> Settings:
    try:
        settings = cast(
            Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{cause}; set {error.full_key}=... on the command line.") from None
    complete(settings, removed=any(text.startswith("~") for text in overrides))
    return settings


def _apart(run: Run) -> None:
    """In a process of its own. Were this job killed in a joblib worker, the pool would break."""
    if not (child := os.fork()):
        try:
            execute(run)
        finally:
            sys.stdout.flush()
            os._exit(0)
    os.waitpid(child, 0)


def _sweep_folder(job: Path, subfolder: object) -> Path:
    """From that of one `job`. The name of the sweep's own holds the time at which it began."""
    return job.parents[len(Path(str(subfolder)).parts) - 1]


def hydra_job(config: DictConfig) -> float:
    """In a sweep a failure must not stop the other jobs; the summary reports it at the end."""
    hydra = HydraConfig.get()
    overrides, single = list(hydra.overrides.task), hydra.mode == RunMode.RUN
    try:
        settings = _resolved(config, overrides)
    except InputError as error:
        if not single:
            raise
        complain(error)  # left to main, it would follow Hydra's own "Error executing job"
        raise SystemExit(2) from None
    if settings["threads"] is None and "cpus_per_task" in hydra.launcher:
        settings["threads"] = hydra.launcher.cpus_per_task or 1  # joblib shares out threads itself
    folder = Path(hydra.runtime.output_dir)
    run = Run(settings, folder, overrides)
    if not single:
        run.turn, run.sweep = hydra.job.num, _sweep_folder(folder, hydra.sweep.subdir)
    if hydra.job.chdir:  # the user's paths count from where the command was typed
        os.chdir(hydra.runtime.cwd)
    if hasattr(os, "fork") and multiprocessing.current_process().name.startswith("Loky"):
        _apart(run)
    elif not execute(run) and single:
        raise SystemExit(1)
    return objective(read_metrics(folder), settings["objective"])
