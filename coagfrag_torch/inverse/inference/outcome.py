"""What a fit hands to the result, whichever space it worked in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxtyping import Bool, Float, Int
from torch import Tensor

from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.inference.identifiability import RateFinding
from coagfrag_torch.inverse.inference.verdict import Misfits
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES
from coagfrag_torch.model.equation import Model


@dataclass(frozen=True)
class Outcomes:
    """One row a realization. `Result.each` is a view of this, and docs/api.md explains each."""

    status: Int[Tensor, " batch"]
    iterations: Int[Tensor, " batch"]
    density: Float[Tensor, "batch node"]
    deviation: Float[Tensor, "batch node"]
    moments: Float[Tensor, "batch 3 2"]
    parameters: Float[Tensor, "batch rate 3"]
    noise: Float[Tensor, "batch instrument 2"]
    noise_correlation: Float[Tensor, "batch instrument"]
    model_error: Float[Tensor, "batch 2"]
    prior: Int[Tensor, " batch"]
    prior_scale: Float[Tensor, " batch"]
    log_evidence: Float[Tensor, " batch"]
    explains: Bool[Tensor, " batch"]
    misfits: Misfits

    def batch(self) -> Batch:
        """As plain tensors by name."""
        plain = {name: value for name, value in vars(self).items() if name != "misfits"}
        return plain | vars(self.misfits) | {"edges": self.prior == PRIOR_FAMILIES.index("edges")}


@dataclass(frozen=True)
class Account:
    """The anchor's fit.

    Attributes:
        model: with the fitted rates.
        fields: as `Result.fields`, but in the units of the fit.
        rates: what the data say of each rate.
        rivals: the rates of other minima that fit as well.
    """

    model: Model
    fields: Batch
    rates: Mapping[str, RateFinding]
    rivals: Sequence[Mapping[str, float]] = ()
