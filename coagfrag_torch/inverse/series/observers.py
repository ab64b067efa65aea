"""What the search and the fit write into their history at each step."""

from collections.abc import Callable

from torch import Tensor

from coagfrag_torch.inverse.inference.history import History
from coagfrag_torch.inverse.series.gauss_newton import GaussNewton
from coagfrag_torch.inverse.series.state import FitState
from coagfrag_torch.inverse.series.unknowns import UnknownRates


def fit_observer(
    history: History, method: GaussNewton, unknowns: UnknownRates
) -> Callable[[FitState], None]:
    def observe(state: FitState) -> None:
        data = state.data
        squares = (data.values - state.now.values) ** 2 / state.variance * data.present
        values = {
            "chi_square": squares[0].sum() / data.present[0].sum(),
            "relative_noise": method.noise.levels(state.law)[0, :, 0].mean(),
            "model_error": state.sizes.allowed[0].max(),
            **{f"parameters/{name}": x for name, x in unknowns.values(state.rates[0]).items()},
        }
        change = (state.share * state.move)[0, : state.heights.shape[1]]
        history.add(state.heights[0], change, values)

    return observe


def search_observer(
    history: History, unknowns: UnknownRates
) -> Callable[[Tensor, Tensor, Tensor], None]:
    def observe(heights: Tensor, rates: Tensor, chi_square: Tensor) -> None:
        values = {f"search/{name}": x for name, x in unknowns.values(rates).items()}
        before = history.rows[-1]["density"].to(heights) / history.unit if history.rows else 0.0
        history.add(heights, heights - before, values | {"chi_square": chi_square})

    return observe
