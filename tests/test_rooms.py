"""No module of the package imports itself by way of others."""

import ast
import graphlib
import runpy
from collections import Counter
from functools import cache
from pathlib import Path

import coagfrag_torch

ROOT = Path(coagfrag_torch.__file__).parent
MODULES = {
    ".".join(x.relative_to(ROOT.parent).with_suffix("").parts): x for x in ROOT.rglob("*.py")
}
ORDER = ("model", "forward", "data", "readers", "processes", "inverse", "calibration")
ORDER += ("decisions", "report", "studies", "app")
INVERSE_ORDER = (
    *("status", "settings", "batch", "rules_of_thumb", "spaces", "problem", "preparation"),
    *("witness", "inference", "carleman", "series", "trajectory", "results", "memory", "gathering"),
    *(
        "pipeline",
        "laws",
        "families",
        "chunks",
        "heeded",
        "advice",
        "reconstruct",
        "holdout",
        "module",
    ),
)


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports_of(path):
    """Those inside functions count too."""
    for node in nodes_of(path):
        if isinstance(node, ast.ImportFrom):
            names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            yield from names & MODULES.keys()


def test_there_is_no_circle():
    graph = {name: set(imports_of(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def upward_imports(order, depth, within=""):
    """Between the parts that stand at this `depth` of the modules' names."""
    place = {room: index for index, room in enumerate(order)}

    def floor(module):
        inside = module.startswith(f"coagfrag_torch.{within}")
        return place.get(module.split(".")[depth]) if inside else None

    pairs = [(name, other) for name, path in MODULES.items() for other in imports_of(path)]
    return [
        pair for pair in pairs if None not in map(floor, pair) and floor(pair[1]) > floor(pair[0])
    ]


def test_each_room_uses_only_those_before_it():
    assert upward_imports(ORDER, 1) == []


def test_the_rooms_inside_inverse_stand_in_order_too():
    parts = {name.split(".")[2] for name in MODULES if name.startswith("coagfrag_torch.inverse.")}
    assert parts - {"__init__"} == set(INVERSE_ORDER)
    assert upward_imports(INVERSE_ORDER, 2, "inverse.") == []


def test_the_fit_of_spectra_and_those_of_series_know_nothing_of_each_other():
    for order in (("trajectory", "carleman"), ("trajectory", "series")):
        assert upward_imports(order, 2, "inverse.") == []
        assert upward_imports(order[::-1], 2, "inverse.") == []


def test_nothing_is_patched_and_nothing_needs_unix():
    banned = {"unittest", "resource", "fcntl", "pwd", "grp", "termios"}
    for path in MODULES.values():
        for node in nodes_of(path):
            names = [x.name for x in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            assert not banned & {name.partition(".")[0] for name in names}, path


def test_the_formulas_that_the_script_breaks_are_still_there():
    faults = runpy.run_path(ROOT.parent / "scripts" / "break_formulas.py")["FAULTS"]
    for name, pairs in faults.items():
        source = (ROOT / name).read_text(encoding="utf-8")
        assert [right for right, _ in pairs if right not in source] == [], name


def test_no_call_within_the_package_hides_in_a_string():
    """The command line loads its task by name, and compat/ the modules of earlier releases."""
    hiding = {
        name for name, path in MODULES.items() if "import_module(f" in path.read_text("utf-8")
    }
    assert hiding == {"coagfrag_torch.app.job"}
    assert list(imports_of(ROOT / "door.py")) == []


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    names = Counter(x.name for tree in trees for x in tree.body if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
