"""A process that is written in operators states its equation twice. Here the two must agree."""

import torch

from coagfrag_torch.errors import InputError, collected_notices
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.inverse.trajectory.equation import RightSide, terms_of
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.unknowns import Unknowns
from coagfrag_torch.model.grid import GATHERING_NODES

_TOLERANCE = 0.02
_PROBED_AT = (0.3, 0.7)  # z of the rates, and shares of the record


def check_operators(setting: Setting) -> None:
    """Refuse a `fitted_model` whose f' differs from that of the terms which are fitted."""
    process, summary = setting.process, setting.summary
    assert process is not None
    if not (setting.physics.terms or process.has_own_fitted_model):
        return
    unknowns, inner = Unknowns(setting, torch.device("cpu")), slice(GATHERING_NODES, None)
    amounts = unknowns.mesh.sizes ** (1 + summary.first.weight)
    offered, terms = setting.physics.offered(summary), terms_of(setting)
    for share in _PROBED_AT:
        x, t = amounts.new_zeros(1, unknowns.count), share * summary.horizon
        x[0, unknowns.rate_places()] = share
        values = {
            name: float(value) for name, value in unknowns.rates(x).items() if name in offered
        }
        density = unknowns.initial_density(x)
        with collected_notices(repeat=False):
            fitted = RightSide(unknowns, terms, x.new_tensor([t]))(x).rate(0, density)
            stated = Terms(process.fitted_model(summary, values), unknowns.mesh.grid, t)(density)
        gap, size = (
            ((fitted - other).abs() * amounts)[0, inner].sum() for other in (stated, -stated)
        )
        if not gap <= _TOLERANCE * size / 2:
            raise InputError(
                f"{type(process).__name__}.fitted_model is another equation than that of its "
                f"`physics`: their rates of change differ by {2 * gap / size:.0%}. Correct one of "
                "them, or state the equation once, with `Process.stated`."
            )
