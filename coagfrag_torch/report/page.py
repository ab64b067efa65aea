"""report.html: one page that holds all it shows, and runs no script."""

import base64
import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from coagfrag_torch.inverse.inference.identifiability import IN_WORDS
from coagfrag_torch.report.files import cell_text, write_bytes
from coagfrag_torch.report.summaries import label_of, reach_text, verdict_text

REPORT_FILE = "report.html"

Metrics = Mapping[str, Any]
Rows = Sequence[Mapping[str, object]]

_FIGURES = ("reconstruction", "fit", "loss_rate", "forecast", "rates")  # these come first
_MOST_JOB_FIGURES = 24
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 74rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100%; display: block; margin: 1rem 0 }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem .9rem .2rem 0; border-bottom: 1px solid #ddd;
  overflow-wrap: normal }
.good, .bad, .warning { padding: .6rem .9rem; margin: .5rem 0; border-left: 5px solid }
.good { background: #e8f3fa; border-color: #0072b2 }
.bad { background: #fdece3; border-color: #d55e00 }
.warning { background: #fff8e1; border-color: #e6a700 }
"""


def _element(tag: str, text: object, kind: str = "") -> str:
    """All text passes through here, so none of it can become markup."""
    opening = f'{tag} class="{kind}"' if kind else tag
    return f"<{opening}>{html.escape(str(text))}</{tag}>"


def _table(title: str, rows: Rows) -> str:
    if not rows:
        return ""
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = ["".join(_element("th", name) for name in header)]
    lines += ["".join(_element("td", cell_text(row.get(x))) for x in header) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'{_element("h2", title)}<div class="table"><table>{body}</table></div>'


def _image(file: Path) -> str:
    content = base64.b64encode(file.read_bytes()).decode()
    return f'<img alt="{html.escape(file.stem)}" src="data:image/png;base64,{content}">'


def _figures(folder: Path) -> list[Path]:
    order = {name: place for place, name in enumerate(_FIGURES)}
    return sorted(folder.glob("*.png"), key=lambda x: (order.get(x.stem, len(order)), x.name))


def _verdict(metrics: Metrics) -> Iterator[str]:
    good, text = metrics.get("status") == "converged", f"Status: {metrics.get('status', 'killed')}."
    if "message" in metrics:
        text += f" {metrics['message']}"
    elif "fit" in metrics:
        good, verdict = good and metrics["fit"]["explains_data"], verdict_text(metrics)
        text = f"{verdict[0].upper()}{verdict[1:]}. {text}"
    elif good:
        text = f"The task {metrics['config']['task']} is done."
    yield _element("p", text, "good" if good else "bad")
    for notice in metrics.get("notices", ()):
        yield _element("p", notice, "warning")
    if "origin" in metrics:
        yield _element("p", f"The origin is {metrics['origin']['text']}.")


def _intervals(records: Metrics, heading: str) -> list[dict[str, object]]:
    return [
        {heading: label_of(name), "value": x["value"], "90 % from": x["lower"], "to": x["upper"]}
        | ({"unit": x["unit"]} if "unit" in x else {})
        | ({"verdict": IN_WORDS[x["verdict"]]} if "verdict" in x else {})
        | ({"note": x["note"]} if x.get("note") else {})
        for name, x in records.items()
    ]


def _tables(metrics: Metrics) -> Iterator[str]:
    if sizes := metrics.get("measured_sizes"):
        title = "At the origin, over the measured sizes of {from:.4g} to {to:.4g} {unit}"
        yield _table(title.format(**sizes), _intervals(metrics["statistics"], "quantity"))
        modes = [
            {"mode": index}
            | {f"{label_of(name)} {x['unit']}".strip(): x["value"] for name, x in mode.items()}
            for index, mode in enumerate(metrics["modes"], 1)
        ]
        yield _table("Modes", modes)
        outside = {
            f"{name} {side} them": record
            for side, own in metrics["extrapolation"].items()
            for name, record in own.items()
        }
        yield _table(
            "Outside the measured sizes: an extrapolation", _intervals(outside, "quantity")
        )
    else:
        yield _table("Moments of f0", _intervals(metrics.get("moments", {}), "moment"))
    yield _table("Rates", _intervals(metrics.get("parameters", {}), "rate"))
    targets = [
        {"size": f"{label_of(name)} = {x['size']:g} {x['unit']}", "is reached": reach_text(x)}
        for name, x in metrics.get("time_to", {}).items()
    ]
    yield _table("Time to a size", targets)
    errors = [{"norm": x, "error": metrics[x]} for x in ("rel_l2", "rel_linf") if x in metrics]
    yield _table("Against the known truth", errors)
    yield _table("Without a part of the data", metrics.get("check", []))
    for name, rows in metrics.get("tables", {}).items():
        yield _table(name, rows)


def _settings(section: Metrics, prefix: str = "") -> Iterator[dict[str, object]]:
    for name, value in section.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{name}.")
        elif value is not None:
            yield {"setting": prefix + name, "value": str(value)}


def _versions(metrics: Metrics) -> str:
    versions = metrics.get("versions", {})
    return _table("Versions", [{"package": name, "version": x} for name, x in versions.items()])


def _write(folder: Path, title: str, parts: Iterable[str]) -> None:
    head = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{_element('title', title)}<style>{_STYLE}</style></head><body>"
    )
    text = "\n".join([head, _element("h1", title), *parts, "</body></html>\n"])
    write_bytes(folder / REPORT_FILE, text.encode(errors="backslashreplace"))


def write_report(folder: Path, metrics: Metrics) -> None:
    """From the `metrics` of a run, and the figures in its `folder`."""
    config = metrics["config"]
    paths = config["data"]["path"] or []
    names = [Path(str(path)).name for path in (paths if isinstance(paths, list) else [paths])]
    parts = [
        *_verdict(metrics),
        *map(_image, _figures(folder)),
        *_tables(metrics),
        _element("h2", "Command"),
        _element("code", " ".join(["coagfrag", *metrics["overrides"]])),
        "<details><summary>All settings</summary>",
        _table("Settings", list(_settings(config))),
        "</details>",
        _versions(metrics),
    ]
    _write(folder, f"coagfrag {config['task']}: {', '.join(names[:3]) or 'simulated data'}", parts)


def write_sweep_report(folder: Path, rows: Rows, jobs: Mapping[str, Metrics]) -> None:
    """From the `rows` of its summary, and the metrics of its `jobs` by their folders' names."""
    failed = sum(job.get("status") != "converged" for job in jobs.values())
    doubted = sum(not job.get("fit", {}).get("explains_data", True) for job in jobs.values())
    verdict = (
        f"{len(jobs)} jobs: {failed} failed, and in {doubted} the model does not explain the data."
    )
    filled = [name for name in rows[0] if any(row.get(name) not in (None, "") for row in rows)]
    parts = [
        _element("p", verdict, "bad" if failed or doubted else "good"),
        _table("Summary", [{name: row.get(name) for name in filled} for row in rows]),
    ]
    for index, (name, job) in enumerate(jobs.items()):
        parts += [
            _element("h2", f"Job {name}"),
            _element("code", " ".join(job.get("overrides", ()))),
        ]
        parts += _verdict(job)
        parts += map(_image, _figures(folder / name)[: index < _MOST_JOB_FIGURES])
    _write(folder, "coagfrag sweep", [*parts, _versions(next(iter(jobs.values())))])
