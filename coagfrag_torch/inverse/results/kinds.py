"""Which class a result has."""

from torch import Tensor

from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.series import SeriesResult
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.spaces.choice import space_with


def result_class(sizes: Tensor) -> type[Result]:
    """For an f0 at these nodes."""
    return SpectraResult if space_with(sizes).has_spectra else SeriesResult
