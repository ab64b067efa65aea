"""Recover the initial size distribution of a coagulation-fragmentation process."""

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.readers import read_observations
from coagfrag_torch.data.synthetic import Truth, simulate
from coagfrag_torch.errors import CoagfragError, InputError, Notice, SolverError
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.report.storage import load_result, save_result

__version__ = "0.1.0"

__all__ = [
    "BasisSettings",
    "CoagfragError",
    "InputError",
    "Model",
    "Noise",
    "Notice",
    "Observations",
    "Refinement",
    "Result",
    "Solver",
    "SolverError",
    "Truth",
    "evolve",
    "load_result",
    "read_observations",
    "reconstruct",
    "save_result",
    "simulate",
]
