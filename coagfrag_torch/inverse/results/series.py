"""The result of the paper's setting, where f0 lies on an even grid."""

from torch import Tensor

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.model.equation import SCALED_HORIZON
from coagfrag_torch.model.stencils import interpolate


class SeriesResult(Result):
    """From boundary series or other sensors: of the Carleman stage, or of the fit after it."""

    @property
    def modes_until(self) -> float:
        """The end of the Carleman stage's window; 0 where there are no modes to sum."""
        if "modes" not in self.fields:
            return 0.0
        return float(self.solver.window) * self.observations.horizon

    def _density(self, t: float, sizes: Tensor) -> Tensor:
        if not (0 < t <= self.modes_until and (sizes <= self.sizes[-1] * (1 + 1e-12)).all()):
            return super()._density(t, sizes)
        basis = Basis(self.solver.basis.name, int(self.solver.basis.order))
        at_time = basis.values(sizes.new_tensor([SCALED_HORIZON * t / self.modes_until]))[0]
        return interpolate(self.sizes, at_time @ self.fields["modes"], sizes)
