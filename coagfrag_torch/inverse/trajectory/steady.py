"""The scans that a fit's quoted numbers alone would give: steady rates, and no random terms."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.forward.stepper import STAGES
from coagfrag_torch.inverse.trajectory.dynamics import Dynamics
from coagfrag_torch.inverse.trajectory.forecast import fitted_scans
from coagfrag_torch.inverse.trajectory.trajectory import Extended, Trajectory
from coagfrag_torch.threads import threads


def _means_between(changes: Tensor, corners: Sequence[float], extended: Extended) -> Tensor:
    """`changes` [1, stage, node], each replaced by its mean in the record between two `corners`."""
    timeline, ends = extended.unknowns.timeline, extended.dynamics.breakpoints
    middles = ((ends[1:] + ends[:-1]) / 2).repeat_interleave(STAGES)
    first, last = timeline.knots[[timeline.first, timeline.last]]
    weights = ends.diff().repeat_interleave(STAGES) * (middles > first) * (middles < last)
    stretch = torch.searchsorted(middles.new_tensor([*corners, math.inf]), middles)
    together = (stretch[:, None] == stretch) * weights
    return together / together.sum(1, keepdim=True).clamp(min=1e-300) @ changes


def _steady(extended: Extended, without: str) -> Extended:
    """A loss keeps its mean between steps, and a source its total in each period."""
    unknowns, fitted = extended.unknowns, extended.run.x.clone()
    setting, dynamics = unknowns.setting, extended.dynamics
    if setting.accounting.has_unexplained:
        fitted[:, unknowns.at["process noise"]] = 0.0
    plain = fitted.clone()
    plain[:, unknowns.places(lambda block: block.is_error)] = 0.0
    for item in setting.physics.fields:
        if item.knots in setting.physics.emission_knots:
            plain[:, unknowns.at[f"field {item.name}"]] = 0.0
    if without:
        terms = [term for term in dynamics.right_side.terms if term.kind != without]
        dynamics = Dynamics(unknowns, dynamics.breakpoints, terms)
    wandering, equation = dynamics.right_side(fitted), dynamics.right_side(plain)
    steps = [t for t, _ in setting.physics.extra_losses[1:]]
    gain = _means_between(wandering.gain - equation.gain, steps, extended)
    source = _means_between(wandering.source - equation.source, setting.physics.corners, extended)
    equation = replace(equation, gain=equation.gain + gain, source=equation.source + source)
    return replace(extended, dynamics=dynamics, run=dynamics.run(plain, equation=equation))


def scans_like(scans: Spectra, values: Tensor) -> Spectra:
    """With these `values`, and the gaps of the measured `scans`."""
    return replace(scans, values=values.where(scans.values.isfinite(), torch.nan))


@torch.no_grad()
@threads(pay=False)
def steady_scans(trajectory: Trajectory, scans: Spectra, without: str = "") -> Spectra:
    """Like the measured `scans`. `without` names a kind of term to leave out."""
    until = float(scans.times_from_origin[-1]) + trajectory.setting.physics.scan_time
    values = fitted_scans(trajectory, scans, _steady(trajectory.extended(until), without))
    return scans_like(scans, values)
