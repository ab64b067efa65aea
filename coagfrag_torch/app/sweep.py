"""After a sweep: merge the parts of split ensembles, and list every job in one table."""

import copy
import importlib
import json
import re
import sys
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from coagfrag_torch.app.console import complain, say
from coagfrag_torch.app.job import execute
from coagfrag_torch.app.objectives import DECIDING_KEYS, SUCCESS, require_objective
from coagfrag_torch.app.run import (
    CONFIG_FILE,
    METRICS_FILE,
    RETRYABLE,
    SWEPT_FILE,
    Run,
    read_metrics,
    read_overrides,
)
from coagfrag_torch.errors import InputError, suggestion
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.report.display import with_unit
from coagfrag_torch.report.files import table_text, write_json, write_rows
from coagfrag_torch.report.page import REPORT_FILE, write_sweep_report
from coagfrag_torch.report.sweep_figures import sweep_figures

SUMMARY_FILE = "summary.csv"
_USUALLY_PLOTTED: tuple[str, ...] = ("rel_l2", "log_evidence")  # the first that the jobs have
_NOT_OF_JOBS = ("_target_", "submitit_folder", "max_num_timeout", "array_parallelism")
_OF_ANY_CLUSTER = (
    *("timeout_min", "cpus_per_task", "gpus_per_node", "tasks_per_node", "mem_gb", "nodes"),
    *("name", "stderr_to_stdout"),
)


def _job_folders(sweep: Path) -> list[Path]:
    folders = [file.parents[1] for file in sweep.rglob(CONFIG_FILE)]
    return sorted(folders, key=lambda folder: (len(str(folder)), folder))


def _as_job(run: Run, launcher: Mapping[str, Any]) -> None:
    """Under a cluster's launcher, this process is on the login node, and must not do the work."""
    if "submitit" not in launcher.get("_target_", ""):
        execute(run)
        return
    submitit = importlib.import_module("submitit")
    cluster = "slurm" if "Slurm" in launcher["_target_"] else "local"
    executor = submitit.AutoExecutor(run.folder.parent / ".submitit" / "%j", cluster=cluster)
    given = {
        key: x for key, x in launcher.items() if x not in (None, {}) and key not in _NOT_OF_JOBS
    }
    executor.update_parameters(
        **{key if key in _OF_ANY_CLUSTER else f"{cluster}_{key}": x for key, x in given.items()}
    )
    executor.submit(execute, run).wait()


def merge_parts(sweep: Path, launcher: Mapping[str, Any] | None = None) -> None:
    """Each ensemble whose parts all finished is put together from their chunks."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for folder in _job_folders(sweep):
        metrics = read_metrics(folder)
        if "statuses" in metrics and metrics["config"]["ensemble"]["parts"] > 1:
            config = copy.deepcopy(metrics["config"]) | {"device": "auto", "threads": None}
            config["ensemble"] |= {"parts": 1, "part": 0, "resume": str(sweep)}
            groups.setdefault(json.dumps(config), []).append(metrics)
    for index, (text, jobs) in enumerate(groups.items()):
        splits = [job["config"]["ensemble"] for job in jobs]
        if len({split["part"] for split in splits}) == splits[0]["parts"]:
            overrides = [x for x in jobs[0]["overrides"] if not x.startswith("ensemble.part")]
            name = f"merged_{index}" if len(groups) > 1 else "merged"
            _as_job(Run(json.loads(text), sweep / name, overrides), launcher or {})


def _ranks(jobs: dict[str, dict[str, Any]]) -> dict[str, int]:
    """By log evidence, among the jobs that fitted the same data; 1 is the best."""
    rated = {name: x for name, x in jobs.items() if x.get("log_evidence") is not None}
    ranks = {}
    for name, job in rated.items():
        others = [
            x["log_evidence"] for x in rated.values() if x["data_digest"] == job["data_digest"]
        ]
        if len(others) > 1:
            ranks[name] = 1 + sum(other > job["log_evidence"] for other in others)
    return ranks


def _jobs(sweep: Path) -> dict[str, dict[str, Any]]:
    return {str(folder.relative_to(sweep)): read_metrics(folder) for folder in _job_folders(sweep)}


def _findings(metrics: dict[str, Any]) -> dict[str, object]:
    """The verdict, the moment, and each statistic and rate with the ends of its interval."""
    findings: dict[str, object] = {}
    for name in ("rel_l2", "rel_linf"):
        findings |= zip(
            (f"{name} q10", f"{name} q90"), metrics.get(f"{name}_range", ()), strict=False
        )
    findings |= {
        name: metrics[name] for name in ("contraction", "order", "epsilon") if name in metrics
    }
    if "fit" in metrics:
        findings["explains_data"] = metrics["fit"]["explains_data"]
    if "origin" in metrics:
        findings["origin in file [s]"] = metrics["origin"]["file_time"]
    records = metrics.get("statistics", metrics.get("moments", {})) | metrics.get("parameters", {})
    for name, record in records.items():
        for end, heading in (
            ("value", name),
            ("lower", f"{name} lower"),
            ("upper", f"{name} upper"),
        ):
            findings[with_unit(heading, record.get("unit"))] = record[end]
    return findings


def summary_rows(sweep: Path) -> list[dict[str, object]]:
    """One row a job, with the overrides that differ between jobs."""
    jobs = _jobs(sweep)
    settings = {
        name: dict(text.partition("=")[::2] for text in read_overrides(sweep / name))
        for name in jobs
    }
    keys = dict.fromkeys(key for given in settings.values() for key in given)
    varied = [
        key for key in keys if len({given.get(key) for given in settings.values() if given}) > 1
    ]
    ranks = _ranks(jobs)
    return [
        {
            "job": name,
            **{key.lstrip("+"): settings[name].get(key) for key in varied},
            "status": metrics.get("status", "killed"),
            **{key: metrics.get(key) for key in ("rel_l2", "rel_linf", "log_evidence")},
            "rank": ranks.get(name),
            **{key: metrics.get(key) for key in ("iterations", "seconds", "device")},
            "warnings": len(metrics.get("notices", ())),
            "cause": metrics.get(
                "message",
                ""
                if metrics
                else "it was killed, and left no record; check its memory and its time limit.",
            ),
        }
        for name, metrics in jobs.items()
    ]


def _plotted(asked: Sequence[str], rows: list[dict[str, object]]) -> list[str]:
    """The columns for the figures. A name may leave out its unit."""
    numeric = [x for x in rows[0] if any(isinstance(row[x], int | float) for row in rows)]
    by_name = {x.partition(" [")[0]: x for x in numeric} | {x: x for x in numeric}
    for name in asked:
        if name not in by_name:
            hint = suggestion(name, by_name) or f" It has: {', '.join(numeric)}."
            print(
                f"warning: plot names {name}, and the summary has no such numbers.{hint}",
                file=sys.stderr,
            )
    usual = [name for name in _USUALLY_PLOTTED if name in numeric][:1]
    return [by_name[name] for name in asked if name in by_name] or usual


def _finish(sweep: Path, *, merging: bool = True) -> None:
    if merging:
        merge_parts(sweep, SweepSummary.launcher)
    if not (rows := summary_rows(sweep)):
        return
    jobs = _jobs(sweep)
    findings = [_findings(metrics) for metrics in jobs.values()]
    blank = dict.fromkeys(name for of_job in findings for name in of_job)
    whole = [row | blank | of_job for row, of_job in zip(rows, findings, strict=True)]
    swept = list(rows[0])[1 : list(rows[0]).index("status")]
    write_rows(sweep / SUMMARY_FILE, whole)
    config: dict[str, Any] = next((job["config"] for job in jobs.values() if "config" in job), {})
    for name, figure in sweep_figures(
        whole, swept, _plotted(config.get("plot", ()), whole)
    ).items():
        for kind in ("png", *config.get("figures", ())):
            (sweep / f"{name}.{kind}").unlink(missing_ok=True)
        save_figure(sweep / f"{name}.png", figure, config.get("figures", ()))
    brief = [
        {x: y for x, y in row.items() if not re.search(r" (lower|upper)\b", x)} for row in whole
    ]
    write_sweep_report(sweep, brief, jobs)
    shown = [key for key in rows[0] if key != "cause" and any(row[key] is not None for row in rows)]
    say(table_text([{key: row[key] for key in shown} for row in rows]))
    say(f"{'summary':<13}{sweep / SUMMARY_FILE}")
    failed = [row for row in rows if row["status"] != SUCCESS]
    for row in failed:
        complain(f"job {row['job']}: {row['cause']}")
    if failed and merging:
        raise SystemExit(1)


def _swept_keys(config: DictConfig) -> list[str]:
    sweeper = config.hydra.sweeper
    listed = [f"{key}={values}" for key, values in (sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*listed, *config.hydra.overrides.task])
    last = {override.key_or_group: override.is_sweep_override() for override in parsed}
    return [key for key, is_swept in last.items() if is_swept] + list(
        sweeper.get("search_space") or ()
    )


class SweepSummary(Callback):
    """Hydra turns a callback's exceptions into warnings, so these end with `SystemExit`."""

    unfinished: Path | None = None
    """The sweep under way. Hydra keeps its callbacks to itself, so this is on the class."""
    launcher: Any = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        sweep = Path(config.hydra.sweep.dir).absolute()
        records = [read_metrics(file.parent) for file in sweep.glob(f"*/{METRICS_FILE}")]
        if any(record.get("status") not in RETRYABLE for record in records):
            complain(f"{sweep} holds results, which are never overwritten; set hydra.sweep.dir.")
            raise SystemExit(1)
        swept = _swept_keys(config)
        try:
            if not set(swept) & set(DECIDING_KEYS):  # else each job judges for itself
                require_objective(cast(Mapping[str, Any], config))
            for name in (SUMMARY_FILE, REPORT_FILE, SWEPT_FILE):
                (sweep / name).unlink(missing_ok=True)
            write_json(sweep / SWEPT_FILE, swept)
        except InputError as error:
            complain(error)
            raise SystemExit(1) from None
        launcher = config.hydra.launcher
        asked = ("gpus_per_node", "gpus_per_task", "gres")
        if "gpus_per_node" in launcher and not any(map(launcher.get, asked)):
            print(
                "warning: this launcher asks for no GPU, so its jobs run on "
                f"{launcher.cpus_per_task or 1} CPU thread(s). For GPUs use cluster=slurm_gpu, or "
                "hydra/launcher=joblib on this machine.",
                file=sys.stderr,
            )
        SweepSummary.unfinished = sweep
        SweepSummary.launcher = OmegaConf.to_container(launcher, resolve=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        SweepSummary.unfinished = None
        _finish(Path(config.hydra.sweep.dir).absolute())


def finish_broken_sweep(error: BaseException) -> None:
    """Ctrl-C, or a launcher that loses a job, makes Hydra skip its callbacks."""
    sweep, SweepSummary.unfinished = SweepSummary.unfinished, None
    if sweep and isinstance(error, KeyboardInterrupt | SystemExit):
        _finish(sweep, merging=False)
        complain("the sweep was interrupted; the summary lists the jobs that had begun.")
        raise SystemExit(130)
    if sweep is None or not type(error).__module__.startswith(("submitit", "joblib", "loky")):
        return
    # submitit gives up at the first lost job. Its list of jobs is only to be had from its frame.
    for frame, _ in traceback.walk_tb(error.__traceback__):
        for job in frame.f_locals.get("jobs", ()):
            getattr(job, "wait", int)()
    _finish(sweep)
    complain(
        f"the launcher lost a job ({type(error).__name__}); repeat any that the summary lacks."
    )
    raise SystemExit(1)
