"""The names that the stored format gives its records and their entries.

They belong to the format, and never change. A class or an attribute may be renamed freely: give
the attribute's new name here, as a keyword beside the stored one. A new entry needs a default that
means what files without it meant.
"""

from typing import Any, NamedTuple

from coagfrag_torch.data.events import Condensation, Regime
from coagfrag_torch.data.modes import Mode
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.summary import DataSummary, Emission, MeasuredCurve
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.setting import Conventions, Message, Setting
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.processes.physics import Amplitude, Field, Physics, Rung
from coagfrag_torch.processes.rates import Rate


class Kind(NamedTuple):
    """A record's stored `name`, the class `built` from it, and each entry's attribute in that."""

    name: str
    built: Any
    attributes: dict[str, str]


def _kind(name: str, built: type, entries: str, **named_otherwise: str) -> Kind:
    return Kind(name, built, {entry: entry for entry in entries.split()} | named_otherwise)


KINDS = (
    _kind("amplitude", Amplitude, "first least most unseen weight tails"),
    _kind(
        "conventions",
        Conventions,
        "mode_spreads lesser_spread straight_from knots_within knots_before stretch memory "
        "noise_length noise_rank vanishing one_sided channel_gain scan_gain background "
        "keeps_mass",
    ),
    _kind(
        "trajectory",
        Trajectory,
        "covariance amplitudes breakpoints lasting model",
        problem="setting",
        mean="x",
    ),
    _kind("measured distribution", MeasuredCurve, "spans heights weight"),
    _kind("condensation", Condensation, "knots speeds formed"),
    _kind("rung", Rung, "name amplitudes pinned is_precise head_start"),
    _kind("regime", Regime, "on off extra"),
    _kind("emission", Emission, "knots added"),
    _kind(
        "random function",
        Field,
        "name over amplitude length rank modes keeps_total knots loose start",
    ),
    _kind("cavity prior", CavityPrior, "rates mean covariance amplitudes reach rung"),
    _kind("grid", LogSpace, "sizes"),
    _kind("message", Message, "precision shift constant"),
    _kind("mode", Mode, "height centre width"),
    _kind(
        "equation",
        Model,
        "coagulation fragmentation drift diffusion length loss parameters sink source growth "
        "fractal_dimension selection daughters curves",
    ),
    _kind("observations", Observations, "times series deviations units sensors repeats context"),
    _kind(
        "data summary",
        DataSummary,
        "start horizon first_step first last is_relative has_totals dimension origin "
        "temperature pressure below emissions brightest "
        "episodes regimes quiet_decay shows_decay scan_time density swept sustained",
    ),
    _kind(
        "physics",
        Physics,
        "equation rates given terms fields starts process_noise has_edges further steady "
        "emitted detected scatter early_speedup volume "
        "formed corners extra_losses scan_time noise_is_loss ahead other_minima rungs "
        "sample_tails has_plumes has_knots_at_corners",
    ),
    _kind(
        "rate",
        Rate,
        "name centre width linear bounded start limits unit may_vanish note one_sided shared "
        "plausible tied fades",
    ),
    _kind(
        "fit settings",
        Refinement,
        "prior correlation_length amplitude jumps relative_noise absolute_noise model_error "
        "max_iterations grid",
    ),
    _kind("sensor", Sensor, "name kind size upper weight label apparatus"),
    _kind(
        "problem",
        Setting,
        "process physics observations summary rates settings f0 clock particle_density "
        "conventions start message amplitudes reach rung",
        grid="space",
    ),
    _kind("curve", Spline, "knots values steps beyond"),
    _kind("table", TabulatedCoefficient, "sizes values"),
)
RETIRED = {("rung", "odds")}
"""Entries that files of format 5 hold, and that never had an effect."""
KIND_OF = {kind.built: kind for kind in KINDS}
KIND_NAMED = {kind.name: kind for kind in KINDS}
