"""No module of the package imports itself by way of others."""

import ast
import graphlib
from pathlib import Path

import coagfrag_torch

ROOT = Path(coagfrag_torch.__file__).parent
MODULES = {
    ".".join(x.relative_to(ROOT.parent).with_suffix("").parts): x for x in ROOT.rglob("*.py")
}
ORDER = ("model", "forward", "data", "readers", "processes", "inverse", "calibration", "report")
ORDER += ("studies", "app")


def imports_of(path):
    """Those inside functions count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            yield from names & MODULES.keys()


def test_there_is_no_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_each_room_uses_only_those_before_it():
    place = {room: index for index, room in enumerate(ORDER)}
    upward = [
        (name, other)
        for name, path in MODULES.items()
        for other in imports_of(path)
        if place.get(other.split(".")[1], -1) > place.get(name.split(".")[1], len(ORDER))
    ]
    assert upward == []
