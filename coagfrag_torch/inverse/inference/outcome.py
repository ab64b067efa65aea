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
    """The keys of `Result.each`. Each is a tensor with one row for each realization.

    The Carleman stage has only the first three, and `gradient`.

    Attributes:
        status, iterations, density: a status code, the number of steps, and f0.
        gradient: the autograd check of the Carleman stage; NaN where a large batch skipped it.
        deviation: the standard deviation of f0.
        moments: [3, (value, deviation)], for the number, the mass and the mean size.
        parameters: [rate, (value, lower, upper)].
        noise: [instrument, (relative, absolute)], as standard deviations.
        noise_correlation: of successive samples.
        model_error: the relative sizes of the passing and the lasting error that were allowed for.
            For spectra, those of the sizer's least noise and of the process noise.
        prior: the family that won: 0 is smooth, 1 edges and 2 peaks. `edges` is true where it is 1.
        prior_scale: that family's correlation length, or its number of jumps or peaks.
        log_evidence, explains: the evidence, and the verdict.
        misfits: what the verdict rests on, under the keys `chi_square`, `systematic`, `gross`,
            `correlation`, `evidence_gain`, `release_gain`, `release_shift` and `samples`.
        predicted_error, predicted_covered: for spectra, [part]: the error of each part of the
            record when the rest predict it, and the share of it that the band holds.
        shared: for spectra, whether the realization shares the first one's sizes of errors.
    """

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
