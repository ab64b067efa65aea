"""Results of formats 2 and 3 were fitted with Davies's slip correction, and still open with it."""

from functools import partial

from coagfrag_torch.model import laws
from coagfrag_torch.model.formula import add_function

DAVIES: laws.Slip = (1.257, 0.4, 1.1)


def add_davies_functions() -> None:
    for function, count in ((laws.slip, 3), (laws.diffusivity, 3), (laws.fuchs, 5)):
        add_function(f"{function.__name__}_davies", count, partial(function, law=DAVIES))
