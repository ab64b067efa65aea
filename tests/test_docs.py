import doctest
import re
import runpy
import shlex
from pathlib import Path

import pytest

import coagfrag_torch
from coagfrag_torch.app import inputs, job
from coagfrag_torch.priors import TABLES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LONG_RUNNING = ("gpu.md", "accuracy.md", "sweeps.md", "speed.md")
WITH_EXAMPLES = (
    *("Model", "Chamber", "Mill", "Tank", "Noise", "Solver", "simulate", "evolve", "reconstruct"),
    *("calibrate", "plan", "read_spectra", "read_observations", "CarlemanPicard", "simple_quotes"),
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("scripts/run")
    ]


@pytest.fixture(autouse=True)
def beside_the_docs(tmp_path, monkeypatch):
    for name in ("docs", "tests"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_python_examples_run(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in PAGES if commands(x)], ids=lambda x: x.name)
def test_commands_run(coagfrag, monkeypatch, page):
    def build_only(run):
        assert run.config["task"] in job.TASKS
        for build in (inputs.build_model, inputs.build_solver, inputs.build_noise):
            build(run.config)

    long_running = page.name in LONG_RUNNING
    if long_running:
        monkeypatch.setattr(job, "_perform", build_only)
    for arguments in commands(page):
        if any(text.startswith("hydra/launcher") for text in arguments):
            # Other processes would not see the patch, so these jobs run in this one.
            assert coagfrag("--cfg=hydra", *(x for x in arguments if "launcher" in x)).code == 0
            arguments = [x for x in arguments if "launcher" not in x]
        arguments = [x.replace("device=cuda", "device=auto") for x in arguments]
        arguments += ["study.quick=true"] * ("task=verify" in arguments)
        folders = [x.partition("=")[2] for x in arguments if x.startswith("hydra.run.dir=")]
        arguments = [re.sub(r"^seed=range\(\d+\)", "seed=0", x) for x in arguments]
        run = coagfrag(*arguments, folder=Path(folders[0]).resolve() if folders else None)
        assert run.code == 0, (arguments, run.err)
        if "task=verify" in arguments and not long_running:
            assert run.metrics["tables"]["checks"]
        compares_models = "-m" in arguments
        assert long_running or compares_models or "does not explain" not in run.err


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_in_a_docstring_gives_what_it_shows(name):
    text = getattr(coagfrag_torch, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert [x for x in coagfrag_torch.__all__ if f"::: coagfrag_torch.{x}\n" not in pages] == []


def test_the_tables_of_the_pages_are_those_that_were_measured():
    script = runpy.run_path(ROOT / "scripts" / "write_tables.py")
    texts = [page.read_text("utf-8") for page in PAGES]
    assert list(map(script["filled"], texts)) == texts, "run scripts/write_tables.py"
    stored = {file.stem for file in script["TABLES"].iterdir()}
    assert set().union(*map(script["names_in"], texts)) == stored


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_no_page_is_too_long_to_read(page):
    assert len(page.read_text("utf-8").split()) <= (900 if page.name == "README.md" else 2700)


def test_the_page_of_priors_is_that_of_the_code():
    page = runpy.run_path(ROOT / "scripts" / "write_priors.py")["page"]()
    assert (ROOT / "docs" / "priors.md").read_text("utf-8") == page, "run scripts/write_priors.py"


def test_every_prior_is_used_and_has_a_reason():
    files = (x for x in (ROOT / "coagfrag_torch").rglob("*.py") if x.name != "priors.py")
    source = "".join(file.read_text("utf-8") for file in files)
    priors = {f"{x.__name__}.{name}": y for x in TABLES for name, y in x.priors().items()}
    used = set(re.findall(r"\w+Priors\.\w+", source))
    assert len(priors) > 70
    assert [name for name, prior in priors.items() if name not in used or not prior.reason] == []
