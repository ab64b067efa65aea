"""After a sweep: merge the parts of split ensembles, and list every job in one table."""

import copy
import json
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from coagfrag_torch.app.console import complain, say
from coagfrag_torch.app.job import SUCCESS, execute
from coagfrag_torch.app.run import CONFIG_FILE, METRICS_FILE, Run, read_metrics
from coagfrag_torch.report.files import table_text, write_rows

SUMMARY_FILE = "summary.csv"


def _job_folders(sweep: Path) -> list[Path]:
    folders = [file.parents[1] for file in sweep.rglob(CONFIG_FILE)]
    return sorted(folders, key=lambda folder: (len(str(folder)), folder))


def merge_parts(sweep: Path) -> None:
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
            execute(Run(json.loads(text), sweep / name, overrides))


def summary_rows(sweep: Path) -> list[dict[str, object]]:
    """One row a job, with the overrides that differ between jobs."""
    jobs = {str(folder.relative_to(sweep)): read_metrics(folder) for folder in _job_folders(sweep)}
    settings = {
        name: dict(text.partition("=")[::2] for text in metrics.get("overrides", ()))
        for name, metrics in jobs.items()
    }
    keys = dict.fromkeys(key for given in settings.values() for key in given)
    varied = [
        key for key in keys if len({given.get(key) for given in settings.values() if given}) > 1
    ]
    return [
        {
            "job": name,
            **{key.lstrip("+"): settings[name].get(key) for key in varied},
            "status": metrics.get("status", "killed"),
            **{key: metrics.get(key) for key in ("rel_l2", "rel_linf", "iterations", "seconds")},
            "warnings": len(metrics.get("notices", ())),
            "cause": metrics.get("message", "" if metrics else "it left no record."),
        }
        for name, metrics in jobs.items()
    ]


class SweepSummary(Callback):
    """Hydra turns a callback's exceptions into warnings, so these end with `SystemExit`."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        sweep = Path(config.hydra.sweep.dir)
        if any(sweep.glob(f"*/{METRICS_FILE}")) or (sweep / SUMMARY_FILE).exists():
            complain(f"{sweep} holds results, which are never overwritten; set hydra.sweep.dir.")
            raise SystemExit(1)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        sweep = Path(config.hydra.sweep.dir).absolute()
        merge_parts(sweep)
        rows = summary_rows(sweep)
        write_rows(sweep / SUMMARY_FILE, rows)
        say(table_text([{k: x for k, x in row.items() if k != "cause"} for row in rows]))
        say(f"{'summary':<13}{sweep / SUMMARY_FILE}")
        failed = [row for row in rows if row["status"] != SUCCESS]
        for row in failed:
            complain(f"job {row['job']}: {row['cause']}")
        if failed:
            raise SystemExit(1)
