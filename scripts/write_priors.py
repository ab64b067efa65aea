"""Writes docs/priors.md from the tables in coagfrag_torch/priors.py."""

from pathlib import Path

from coagfrag_torch.priors import TABLES, Amplitude

HEAD = """# Priors

These are the priors of the fits of spectra. `scripts/write_priors.py` writes this page from
`coagfrag_torch/priors.py`, and a test holds the two together.

A spread is a standard deviation. The size of a random function is chosen by the evidence, within
the range in brackets. "Unseen" is its least size outside the record. "Weight" is how many measured
values its first size counts for. The priors of rates are also set by
[`priors`](configuration.md).
"""


def value_text(value: object) -> str:
    if isinstance(value, Amplitude):
        text = f"{value.first:g} ({value.least:g} to {value.most:g})"
        others = {name: getattr(value, name) for name in value._fields[3:]}
        return text + "".join(f", {name} {x:g}" for name, x in others.items() if x)
    if isinstance(value, dict):
        return ", ".join(f"{name} {x:g}" for name, x in value.items())
    if isinstance(value, tuple):
        return "; ".join(map(value_text, value))
    return f"{value:g}"


def page() -> str:
    lines = [HEAD]
    for table in TABLES:
        lines += [f"## {table.title}\n", "| prior | value | unit | reason or source |"]
        lines.append("|---|---|---|---|")
        for name, prior in table.priors().items():
            cells = (name.replace("_", " "), value_text(prior.value), prior.unit, prior.reason)
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs" / "priors.md").write_text(page(), encoding="utf-8")
