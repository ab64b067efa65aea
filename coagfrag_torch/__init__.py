"""Recover the initial size distribution of a coagulation-fragmentation process."""

from coagfrag_torch.calibration.calibrate import calibrate
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.compat.modules import forward_old_names
from coagfrag_torch.compat.names import keep_old_names
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.decisions.circuit import Classifier
from coagfrag_torch.decisions.planning import plan
from coagfrag_torch.errors import CoagfragError, InputError, Notice, SolverError
from coagfrag_torch.examples import example_path
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.inverse.carleman.families import Family
from coagfrag_torch.inverse.holdout import hold_out
from coagfrag_torch.inverse.module import CarlemanPicard
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.aerosol import AerosolResult
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.series import SeriesResult
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.inverse.witness.quotes import Quote
from coagfrag_torch.inverse.witness.table import simple_quotes
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.tank import Tank
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.readers.series import read_observations
from coagfrag_torch.report.calibration_storage import load_calibration, save_calibration
from coagfrag_torch.report.storage import load_result, save_result
from coagfrag_torch.simulation import Truth, simulate, simulate_spectra
from coagfrag_torch.wiring import wire

wire()
forward_old_names()
keep_old_names()

__version__ = "0.6.0"

__all__ = [
    "AerosolResult",
    "BasisSettings",
    "Calibration",
    "CarlemanPicard",
    "Chamber",
    "Classifier",
    "CoagfragError",
    "Family",
    "InputError",
    "Mill",
    "Model",
    "Noise",
    "Notice",
    "Observations",
    "PowderResult",
    "Process",
    "Quote",
    "Refinement",
    "Result",
    "Sensor",
    "SeriesResult",
    "Solver",
    "SolverError",
    "Spectra",
    "SpectraResult",
    "Tank",
    "Truth",
    "calibrate",
    "evolve",
    "example_path",
    "hold_out",
    "load_calibration",
    "load_result",
    "plan",
    "read_observations",
    "read_spectra",
    "reconstruct",
    "save_calibration",
    "save_result",
    "simple_quotes",
    "simulate",
    "simulate_spectra",
]
