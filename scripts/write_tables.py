"""Copies measured tables into the manual.

    .venv/bin/python scripts/write_tables.py [FOLDER OF A RUN ...]

A page asks for a table with a comment that names it, and may choose its columns and rows:

    <!-- table {name: errors, columns: [profile, paper], percent: [noise], where: {norm: L2}} -->
    <!-- end -->

With `across: [method, error]`, each method gets a column of its errors.

The tables that task=verify, task=reproduce or task=benchmark wrote into those folders replace the
ones in docs/tables. The pages are then filled from docs/tables, and a test holds them together.
"""

import csv
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TABLES = ROOT / "docs" / "tables"
MARKED = re.compile(r"(<!-- table (\{.*?\}) -->\n).*?(<!-- end -->)", re.DOTALL)

Row = dict[str, str]


def cell_text(cell: str, is_percent: bool) -> str:
    try:
        number = float(cell)
    except ValueError:
        return cell or "-"
    if number != number:
        return "-"
    if is_percent:
        digits = 1 if 0 < abs(number) < 0.0995 and round(100 * number, 6) % 1 else 0
        return f"{100 * number:.{digits}f} %"
    if abs(number) >= 100 or number.is_integer():
        return f"{number:.0f}"
    return f"{number:.3g}" if abs(number) >= 1 else f"{number:#.2g}"


def spread_across(rows: Sequence[Row], keys: Sequence[str], heading: str, value: str) -> list[Row]:
    """One row for each combination of the `keys`, with a column for each `heading`."""
    wide: dict[tuple[str, ...], Row] = {}
    for row in rows:
        own = {key: row[key] for key in keys}
        wide.setdefault(tuple(own.values()), own)[row[heading]] = row[value]
    return list(wide.values())


def table_text(
    name: str,
    columns: Sequence[str] = (),
    percent: Sequence[str] = (),
    where: Mapping[str, str] | None = None,
    across: Sequence[str] = (),
) -> str:
    with (TABLES / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if across:
        rows = spread_across(rows, columns, *across)
    header = list(rows[0] if across else columns or rows[0])
    chosen = [row for row in rows if all(row[x] == value for x, value in (where or {}).items())]
    cells = [[cell_text(row[x], x in percent) for x in header] for row in chosen]
    lines = [header, ["---"] * len(header), *cells]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def filled(text: str) -> str:
    return MARKED.sub(lambda x: f"{x[1]}\n{table_text(**yaml.safe_load(x[2]))}\n{x[3]}", text)


def names_in(text: str) -> set[str]:
    return {yaml.safe_load(match[2])["name"] for match in MARKED.finditer(text)}


def main(folders: Sequence[str]) -> None:
    texts = {page: page.read_text("utf-8") for page in PAGES}
    wanted = set().union(*map(names_in, texts.values()))
    for folder in map(Path, folders):
        found = [file for file in folder.glob("*.csv") if file.stem in wanted]
        if not found:
            sys.exit(f"{folder} holds none of the manual's tables: {', '.join(sorted(wanted))}.")
        for file in found:
            shutil.copy(file, TABLES)
    for page, text in texts.items():
        page.write_text(filled(text), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
