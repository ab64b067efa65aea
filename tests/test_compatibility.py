"""A program written against release 0.1.0 (f4e5d53). Add to it; never change what is there."""

import shutil
from pathlib import Path

import pytest
import torch
import yaml
from coagfrag_torch.inverse.basis import Basis, ProjectedCollision

import coagfrag_torch
from coagfrag_torch import (
    BasisSettings,
    CoagfragError,
    InputError,
    Model,
    Noise,
    Notice,
    Observations,
    Refinement,
    Result,
    Solver,
    SolverError,
    Truth,
    evolve,
    load_result,
    read_observations,
    reconstruct,
    save_result,
    simulate,
)
from coagfrag_torch.app import inputs, job
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.grid import SizeGrid

STORED = Path(__file__).parent / "report" / "format_1_chunks"


def test_positional_arguments_keep_their_places():
    model = Model("c * (v + w)", 0.5, 0.25, 0.8, 3.0, "printed", {"c": 2.0})
    assert (model.drift, model.diffusion, model.length, model.loss) == (0.25, 0.8, 3.0, "printed")
    assert vars(Noise(0.1, 0.2, 3, 4)) == {
        "level": 0.1,
        "additive": 0.2,
        "realizations": 3,
        "seed": 4,
    }
    refinement = Refinement("edges", 0.2, 1.5, 2, 0.03, 0.0, False, 12)
    assert (refinement.jumps, refinement.model_error, refinement.max_iterations) == (2, False, 12)
    limits = (4.0, 1.0, "count", 1e-3, 7, 1e-4, True, BasisSettings("legendre", 9), refinement)
    solver = Solver(
        False,
        33,
        3.0,
        8.0,
        -1.5,
        1e-5,
        "penalty",
        "exponential",
        2.0,
        "banded",
        False,
        False,
        *limits,
    )
    assert (solver.epsilon, solver.bound, solver.basis.order, solver.refinement) == (
        1e-5,
        4.0,
        9,
        refinement,
    )
    observations = Observations([1.0, 2.0], torch.ones(3, 2), torch.ones(3, 2), {"t": "s"})
    assert (observations.deviations.shape, observations.units) == ((1, 3, 2), {"t": "s"})
    assert issubclass(InputError, CoagfragError) and issubclass(SolverError, CoagfragError)
    assert issubclass(Notice, UserWarning)


def test_parameters_named_t_or_d_are_still_parameters():
    model = Model("t * d", 0, "d", parameters={"t": 2.0, "d": 3.0})
    sizes = torch.ones(1, dtype=torch.float64)
    assert (model.coagulation_kernel(sizes, sizes), model.growth_rate(sizes)) == (6, 3)
    assert not model.varies_in_time()


@pytest.mark.slow
def test_the_api_page_of_that_release(reference_folder, tmp_path):
    model = Model(coagulation=lambda v, w: v + w)
    headings = {"t": "t", "phi_L": "phi_L"}
    read = read_observations([reference_folder / "gaussian.csv"], headings, decimal="point")
    one = Observations.of(read.times, *read.series[0])
    observations = Observations.join([Noise(0.05, seed=seed).apply(one) for seed in (0, 1)])
    solver = Solver.named("refined", nodes=33, basis=BasisSettings(order="auto"), epsilon="auto")
    result = reconstruct(
        model, observations, solver, noise=None, device="cpu", drop_spikes=True, chunk=2
    )
    result.raise_for_status()
    assert isinstance(result, Result)
    assert (result.status, result.statuses, result.explains_data) == (
        "converged",
        ["converged"] * 2,
        True,
    )
    assert result.converged.all() and result.notices == ()
    assert result.densities.shape == (2, 65) and result.sizes[-1] == 2
    assert (result.lower <= result.initial_density).all() and (
        result.initial_density <= result.upper
    ).all()
    assert list(result.moments) == ["number", "mass", "mean_size"]
    assert (
        result.moments["mass"].lower < result.moments["mass"].value < result.moments["mass"].upper
    )
    assert result.density(0.25).shape == (65,) and result.density(1.0, [3.0]) > 0
    assert result.forecast([0.5, 1.0]).series.shape == (3, 2)
    assert result.history["density"].shape[1] == 65 and set(result.choices) == {"order", "epsilon"}
    assert {"density", "status", "iterations", "gradient"} <= result.carleman.each.keys()
    shapes = {"deviation": (65,), "moments": (3, 2), "noise": (3, 2), "model_error": (2,)}
    scalars = "edges prior_scale chi_square systematic correlation evidence_gain samples iterations"
    for name, shape in (shapes | dict.fromkeys(scalars.split(), ())).items():
        assert result.each[name].shape == (2, *shape), name
    assert (
        Truth.sampled(model, "gaussian").errors(result.sizes, result.densities)["rel_l2"].max()
        < 0.05
    )
    save_result(result, tmp_path / "mine.npz")
    torch.testing.assert_close(load_result(tmp_path / "mine.npz", model=model).band, result.band)
    assert simulate(model, "sine", [0.1, 0.2]).series.shape == (1, 3, 2)
    assert coagfrag_torch.__version__


def test_gradients_and_the_three_deep_imports():
    v = torch.linspace(0, 2, 33, dtype=torch.float64)
    f0 = (v * (2 - v)).requires_grad_()
    evolve(Model(), f0, [0.1, 0.5], refinement=1, device="cpu").series.square().sum().backward()
    assert f0.grad.abs().min() > 0
    collision = Collision(Model(), SizeGrid(spacing=0.05, even=100))
    projected = ProjectedCollision(collision, Basis("legendre_exponential", order=20))
    assert projected(torch.rand(8, 21, 101, dtype=torch.float64)).shape == (8, 21, 101)


OVERRIDES = [
    """task=simulate device=cpu threads=1 seed=3 profile=block study.quick=true study.only=[basis]
    model.length=3 model.diffusion=0.5 model.drift=0.2 data.horizon=1 data.samples=50
    data.irregular=true noise.level=0.1 noise.additive=0.01 noise.realizations=2 ensemble.chunk=1
    ensemble.parts=2 ensemble.part=1 ensemble.resume=x forecast.times=[1,2]""",
    """data=file data.path=[a.csv,b.csv] data.truth=t.csv data.columns.t=Elapsed
    data.columns.phi_L=2 data.columns.phi_0=z
    data.columns.psi_0_std=s data.columns.v=a data.columns.f0=b data.columns.b=c
    data.columns.v_lower=d data.columns.v_upper=e data.columns.count=f data.columns.Dp=g
    data.columns.dNdlogDp=h data.columns.w=i data.columns.rate=j data.decimal=comma
    data.encoding=cp1251 data.sheet=one data.drop_spikes=false data.source=file""",
    """data=paper kernel=power_sum kernel.parameters.a=0.7 +kernel.parameters.k=2
    kernel.loss=printed kernel.coagulation=k kernel.fragmentation=0
    basis=legendre basis.order=auto basis.name=legendre""",
    """solver=carleman solver.refine=true solver.nodes=33 solver.lam=1 solver.beta=5 solver.v0=-1
    solver.epsilon=auto solver.boundary=penalty solver.tail=exponential solver.quadrature=2
    solver.minimizer=banded solver.acceleration=false solver.nonnegative=false solver.bound=null
    solver.initial_guess=v solver.stop=count solver.max_iterations=9 solver.tolerance=0.01
    solver.gradient_tolerance=1e-4 solver.check_every_step=true""",
    """solver=paper solver.refinement.prior=edges solver.refinement.correlation_length=0.2
    solver.refinement.jumps=2 solver.refinement.amplitude=1 solver.refinement.model_error=false
    solver.refinement.relative_noise=[0.1,0.1,0.2] solver.refinement.absolute_noise=0
    solver.refinement.max_iterations=5 solver=refined""",
]


@pytest.mark.parametrize("overrides", OVERRIDES, ids=range(len(OVERRIDES)))
def test_every_documented_override_is_taken(coagfrag, monkeypatch, overrides):
    def build(run):
        assert isinstance(inputs.build_model(run.config), Model)
        inputs.build_solver(run.config), inputs.build_noise(run.config)

    monkeypatch.setattr(job, "_perform", build)
    run = coagfrag(*overrides.split())
    assert (run.code, run.err) == (0, "")


@pytest.mark.slow
def test_its_stored_config_runs_and_its_interrupted_ensemble_resumes(
    coagfrag, tmp_path, reference_folder
):
    shutil.copytree(STORED, tmp_path / "old")
    shutil.copy(reference_folder / "gaussian.csv", tmp_path)
    assert "unknown" not in yaml.safe_load((STORED / "config.yaml").read_text())
    run = coagfrag(
        f"--config-path={tmp_path / 'old'}", "ensemble.resume=old", "hydra.output_subdir=null"
    )
    assert (run.code, run.metrics["resumed"], run.metrics["realizations"]) == (0, 2, 3)
    densities = load_result(run.folder).densities
    assert (densities[:2] - densities[2]).norm(dim=1).max() < 0.1 * densities[2].norm()
