"""What can be asked of a powder, of flocs or of chains, beyond their spectra."""

from collections.abc import Sequence
from typing import Any

from coagfrag_torch.door import rates_on_sieves, steady_product
from coagfrag_torch.inverse.results.spectra import SpectraResult


class PowderResult(SpectraResult):
    """From a `Mill` or a `Tank`. Its own answers need a process in which particles only break."""

    def continuous(
        self, residence_time: float | str, mixers: int = 1, classifier: Any = None
    ) -> Any:
        """The steady `Product` of this mill, when it is fed with the distribution at the origin.

        Args:
            residence_time: the mean time of one pass through the mill, in s.
            mixers: the number of perfect mixers in series that the mill is like.
            classifier: closes the circuit. It is a `Classifier`, its cut size, or any function
                from sizes in nm to the share that goes back to the mill.
        """
        return steady_product(self, residence_time, mixers, classifier)

    def sieve_rates(self, sieves: Sequence[float | str]) -> Any:
        """(S, b) of this mill for the classes between `sieves` in nm, with their intervals.

        The coarsest class comes first, and the last is the pan. S is in 1/s, and b[i, j] is the
        share of what leaves the class j that lands in i.
        """
        return rates_on_sieves(self, sieves)
