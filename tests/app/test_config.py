from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from coagfrag_torch import Model, Solver, evolve
from coagfrag_torch.app.inputs import build_model, build_solver
from coagfrag_torch.app.main import CONFIG_FOLDER
from coagfrag_torch.app.schema import register_schema

KERNELS = sorted({file.stem for file in (CONFIG_FOLDER / "kernel").glob("*.yaml")} - {"table"})


def settings(*overrides):
    register_schema()
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


@pytest.mark.parametrize("name", ["paper", "carleman", "refined", "tikhonov"])
def test_the_app_and_the_library_share_their_presets(name):
    assert build_solver(settings(f"solver={name}")) == Solver.named(name)


def test_the_default_model_is_the_librarys():
    found, expected = (
        evolve(model, "v * (2 - v)", [0.5], refinement=1)
        for model in (build_model(settings()), Model())
    )
    torch.testing.assert_close(found.series, expected.series)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_preset_runs_and_conserves_mass(kernel):
    model = build_model(settings(f"kernel={kernel}", "model.drift=0", "model.diffusion=0.3"))
    found = evolve(model, "v * (2 - v)", [0.05, 0.3], refinement=1)
    mass = torch.trapezoid(found.density * found.sizes, found.sizes)
    assert mass.tolist() == pytest.approx([4 / 3, 4 / 3], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["solver=best"], "Could not find 'solver/best'"),
        (["hydra/launcher=absent"], "come with the extras joblib and slurm"),
        (["noise.levle=1"], "noise.levle"),
        (["+noise.levle=1"], "noise.levle is no setting"),
        (["~seed"], "seed cannot be removed"),
        (["model.length=long"], "could not be converted"),
        (["model.length=-1"], "model.length is -1"),
        (["task=fly"], "choose one of: reconstruct"),
        (["profile=gausian"], "give one of sine, gaussian"),
        (["kernel.coagulation=2*(v+w)"], "needs inner quotes"),
        (["kernel.coagulation=v"], "kernel.coagulation is not symmetric"),
        (["kernel.fragmentation='9**9**9'"], "kernel.fragmentation is not finite"),
        (["kernel=table"], "kernel.coagulation"),
        (["data=file"], "needs data.path"),
        (["data=file", "data.path=absent.csv"], "absent.csv"),
        (["data.path=run7.csv"], "add data=file"),
        (["device=tpu"], "choose one of: auto, cpu, cuda"),
        (["task=verify", "noise.level=1"], "would ignore noise.level=1"),
    ],
    ids=str,
)
def test_a_mistake_gets_one_line_and_no_traceback(coagfrag, overrides, message):
    run = coagfrag(*overrides)
    assert run.code != 0
    assert len(run.err.splitlines()) == 1
    assert message in run.err


def test_help_shows_examples_groups_and_settings(coagfrag):
    run = coagfrag("--help")
    assert run.code == 0
    assert all(text in run.out for text in ("data.path=run7.csv", "brownian", "epsilon"))


def test_the_manual_names_every_setting_and_preset():
    def leaves(section):
        for key, value in section.items():
            nested = isinstance(value, dict) and key not in ("parameters", "columns")
            yield from leaves(value) if nested else [key]

    page = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    assert [x for x in (*leaves(settings()), *KERNELS) if f"{x}`" not in page] == []
