"""report.html: one page that holds all it shows, and runs no script."""

import base64
import html
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from coagfrag_torch.inverse.inference.identifiability import IN_WORDS
from coagfrag_torch.report.files import cell_text, write_bytes
from coagfrag_torch.report.headlines import (
    Line,
    calibration_lines,
    headlines,
    loss_lines,
    rows_text,
    verdict_text,
)
from coagfrag_torch.report.wording import interval_text, label_of, readable

REPORT_FILE = "report.html"

Metrics = Mapping[str, Any]
Rows = Sequence[Mapping[str, object]]

_FIGURES = (
    "calibration",
    "loss_difference",
    "clean_air_delivery_rate",
    "growth",
    "emission",
    "passing",
    "reconstruction",
    "fit",
    "check",
)
_LATER_FIGURES = ("loss_rate", "mass_balance", "forecast", "rates")
_FOLDED_FIGURES = ("rates", "choices", "ensemble")
_MOST_JOB_FIGURES = 24
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 74rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100%; display: block; margin: 1rem 0 }
figure { margin: 1.5rem 0 } figcaption, .caption { color: #555 }
summary { cursor: pointer; font-weight: 600; margin: .8rem 0 }
.answers { font-size: 1.1rem } .answers th { font-weight: 400; color: #555 }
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


def _table(title: str, rows: Rows, caption: str = "") -> str:
    if not rows:
        return ""
    header = list(dict.fromkeys(name for row in rows for name in row))
    lines = ["".join(_element("th", name) for name in header)]
    lines += ["".join(_element("td", cell_text(row.get(x))) for x in header) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    heading = _element("h2", title) + (caption and _element("p", caption, "caption"))
    return f'{heading}<div class="table"><table>{body}</table></div>'


def _answers(lines: Sequence[Line]) -> str:
    rows = (f"<tr>{_element('th', name)}{_element('td', text)}</tr>" for name, text in lines)
    return f'<div class="table"><table class="answers">{"".join(rows)}</table></div>'


def _folded(title: str, parts: Iterable[str]) -> str:
    content = "\n".join(filter(None, parts))
    return content and f"<details>{_element('summary', title)}{content}</details>"


def _image(file: Path, caption: str = "") -> str:
    content = base64.b64encode(file.read_bytes()).decode()
    image = f'<img alt="{html.escape(file.stem)}" src="data:image/png;base64,{content}">'
    return f"<figure>{image}{caption and _element('figcaption', caption)}</figure>"


def _figures(folder: Path) -> list[Path]:
    order = {name: place for place, name in enumerate((*_FIGURES, *_LATER_FIGURES))}
    return sorted(folder.glob("*.png"), key=lambda x: (order.get(x.stem, len(order)), x.name))


def _banner(metrics: Metrics) -> tuple[bool, str]:
    """Whether all is well, and the verdict."""
    status = metrics.get("status", "killed")
    if "message" in metrics or status != "converged":
        return False, f"Status: {status}. {metrics.get('message', '')}"
    if "rows" in metrics:
        all_explained = metrics.get("explained", metrics["realizations"]) == metrics["realizations"]
        return all_explained, f"{rows_text(metrics)}."
    if "fit" in metrics:
        verdict = verdict_text(metrics)
        return metrics["fit"]["explains_data"], f"{verdict[0].upper()}{verdict[1:]}."
    if "rests_on" in metrics:
        return metrics["rests_on"]["explains_data"], metrics["rests_on"]["text"]
    if "check_verdict" in metrics:
        return metrics["check_verdict"]["holds"], metrics["check_verdict"]["text"]
    if "calibration" in metrics:
        runs = metrics["calibration"]["runs"]
        sound = sum(run["belongs"] and run["explains_data"] for run in runs)
        return sound == len(runs), f"The calibration explains {sound} of its {len(runs)} runs."
    return True, f"The task {metrics['config']['task']} is done."


def _opening(metrics: Metrics) -> Iterator[str]:
    """The verdict, the answers, and what needs action. Other notices are folded away."""
    good, text = _banner(metrics)
    yield _element("p", text, "good" if good else "bad")
    if "calibration" in metrics:
        yield _answers(calibration_lines(metrics["calibration"]))
    elif lines := headlines(metrics):
        yield _answers(lines)
    if "origin" in metrics:
        origin, sizes = metrics["origin"]["text"], metrics["measured_sizes"].get("text")
        yield _element("p", f"The origin is {origin}. The sizes are {sizes}.", "caption")
    notices = [
        _element("p", notice, "warning") if notice != text else ""
        for notice in metrics.get("notices", ())
    ]
    grave = metrics.get("grave_notices", len(notices))
    yield from notices[:grave]
    yield _folded(f"Notes on the data and the fit ({len(notices) - grave})", notices[grave:])


def _intervals(records: Metrics, heading: str) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for name, record in records.items():
        numbers, unit = readable(record)
        note = record.get("note") or "an extrapolation" * record.get("extrapolated", False)
        rows.append(
            {heading: label_of(name)}
            | dict(zip(("value", "90 % from", "to"), numbers, strict=False))
            | ({"unit": unit} if "unit" in record else {})
            | ({"verdict": IN_WORDS[record["verdict"]]} if "verdict" in record else {})
            | ({"effect": record["effect"]} if "effect" in record else {})
            | ({"note": note} if note else {})
        )
    return rows


def _calibration_tables(calibration: Metrics) -> Iterator[str]:
    rows = [
        {"run": number, "file": run["name"], **run["conditions"]}
        | {"belongs": "yes" if run["belongs"] else "NO"}
        | {"explained": "yes" if run["explains_data"] else "NO"}
        | dict(loss_lines(run))
        for number, run in enumerate(calibration["runs"], 1)
    ]
    for name, effects in calibration.get("effects_on", {}).items():
        yield _table(f"Effects on the product's {label_of(name)}", _intervals(effects, "condition"))
    yield _table("Runs", rows)
    yield _table(
        "Effects of the conditions on the rates",
        _intervals(calibration["effects"], "rate:condition"),
    )
    yield _table("How much runs differ", _intervals(calibration["spreads"], "rate"))
    notices = [
        {"file": run["name"], "notice": notice}
        for run in calibration["runs"]
        for notice in run["notices"]
    ]
    yield _table("Notes on single runs", notices)


def _quote_rows(quotes: Metrics) -> list[dict[str, object]]:
    def text(quote: Metrics, side: str) -> str:
        return interval_text(quote[side] | {"unit": quote["unit"]}, "90 %") if quote[side] else ""

    return [
        {"number": quote["label"], "verdict": quote["verdict"], "fit": text(quote, "fit")}
        | {"simple method": text(quote, "simple"), "which is": quote["method"]}
        for quote in quotes.values()
    ]


def _tables(metrics: Metrics) -> Iterator[str]:
    yield _table(
        "Each quoted number beside its simple method", _quote_rows(metrics.get("quotes", {}))
    )
    if sizes := metrics.get("measured_sizes"):
        yield _table("At the origin", _intervals(metrics["statistics"], "quantity"), sizes["text"])
        for number, emitted in enumerate(metrics.get("emission", {}).get("each", ()), 1):
            yield _table(f"Emission {number}", _intervals(emitted, "quantity"))
        for quantity, lines in metrics.get("budget", {}).items():
            caption = "What is lost counts against, and the lines lead from initial to final."
            yield _table(f"Budget of the {quantity}", _intervals(lines, "line"), caption)
        modes = [
            {"mode": index}
            | {f"{label_of(name)} {x['unit']}".strip(): x["value"] for name, x in mode.items()}
            for index, mode in enumerate(metrics["modes"], 1)
        ]
        yield _table("Modes", modes)
        outside = {
            f"{name} {side} them": record
            for side, of_side in metrics["extrapolation"].items()
            for name, record in of_side.items()
        }
        yield _table(
            "Outside the measured sizes: an extrapolation", _intervals(outside, "quantity")
        )
    else:
        yield _table("Moments of f0", _intervals(metrics.get("moments", {}), "moment"))
    yield _table("Rates", _intervals(metrics.get("parameters", {}), "rate"))
    if "calibration" in metrics:
        yield from _calibration_tables(metrics["calibration"])


def _findings(metrics: Metrics) -> Iterator[str]:
    """The tables that are a task's own answer."""
    errors = [{"norm": x, "error": metrics[x]} for x in ("rel_l2", "rel_linf") if x in metrics]
    yield _table("Against the known truth", errors)
    yield _table("Without a part of the data", metrics.get("check", []))
    for name, rows in metrics.get("tables", {}).items():
        yield _table(name, rows, metrics.get("captions", {}).get(name, ""))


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
    paths = metrics.get("rests_on", {}).get("data") or config["data"]["path"] or []
    names = [Path(str(path)).name for path in (paths if isinstance(paths, list) else [paths])]
    captions, files = metrics.get("captions", {}), _figures(folder)
    images = {file.stem: _image(file, captions.get(file.stem, "")) for file in files}
    folded = [images.pop(name) for name in _FOLDED_FIGURES if name in images and not captions]
    parts = [
        *_opening(metrics),
        *_findings(metrics),
        *images.values(),
        _folded("All statistics and rates", [*_tables(metrics), *folded]),
        _element("h2", "Command"),
        _element("code", shlex.join(["coagfrag", *metrics["overrides"]])),
        _folded("All settings", [_table("Settings", list(_settings(config))), _versions(metrics)]),
    ]
    _write(folder, f"coagfrag {config['task']}: {', '.join(names[:3]) or 'simulated data'}", parts)


def write_sweep_report(folder: Path, rows: Rows, jobs: Mapping[str, Metrics]) -> None:
    """From the `rows` of its summary, and the metrics of its `jobs` by their folders' names."""
    failed = sum(job.get("status") != "converged" for job in jobs.values())
    misfits = sum(not job.get("fit", {}).get("explains_data", True) for job in jobs.values())
    verdict = f"{len(jobs)} jobs: {failed} failed, and in {misfits} the model does not "
    verdict += "explain the data."
    filled = [name for name in rows[0] if any(row.get(name) not in (None, "") for row in rows)]
    parts = [
        _element("p", verdict, "bad" if failed or misfits else "good"),
        _table("Summary", [{name: row.get(name) for name in filled} for row in rows]),
        *map(_image, sorted(folder.glob("sweep*.png"))),
    ]
    for index, (name, job) in enumerate(jobs.items()):
        parts += [
            _element("h2", f"Job {name}"),
            _element("code", shlex.join(job.get("overrides", ()))),
        ]
        parts += _opening(job)
        parts += map(_image, _figures(folder / name)[: index < _MOST_JOB_FIGURES])
    _write(folder, "coagfrag sweep", [*parts, _versions(next(iter(jobs.values())))])
