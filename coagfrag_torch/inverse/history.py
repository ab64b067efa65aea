"""What happened at each iteration of the first realization."""

from collections.abc import Callable

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.picard import PicardMap, Step
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.fit.gauss_newton import GaussNewton
from coagfrag_torch.inverse.fit.state import FitState
from coagfrag_torch.inverse.fit.unknowns import Unknowns
from coagfrag_torch.model.equation import Scales

Listener = Callable[[str, int, Tensor, Batch], None]
"""Hears each iteration as it ends: the stage, the step from 1, the sizes, and the row."""


class History:
    """Rows of named values in the user's units. "density" is f0 after the iteration."""

    def __init__(
        self, stage: str, sizes: Tensor, scales: Scales, listener: Listener | None
    ) -> None:
        self.stage, self.sizes, self.listener = stage, scales.size * sizes, listener
        self.unit = scales.density
        self.rows: list[Batch] = []

    def add(
        self, density: Tensor, change: Tensor, values: Batch, weights: Tensor | float = 1.0
    ) -> None:
        """The relative change is that of f0 times `weights`, which make a spectrum of it."""
        row = {
            "density": self.unit * density,
            "consecutive_linf": self.unit * change.abs().max(),
            "relative_change": (weights * change).abs().max() / (weights * density).abs().max(),
        }
        # One transfer from the device serves the whole row.
        row |= values
        parts = (
            torch.cat([x.flatten() for x in row.values()])
            .cpu()
            .split([x.numel() for x in row.values()])
        )
        self.rows.append(
            {name: part.view(x.shape) for (name, x), part in zip(row.items(), parts, strict=True)}
        )
        if self.listener:
            self.listener(self.stage, len(self.rows), self.sizes, self.rows[-1])

    def columns(self) -> Batch:
        names = self.rows[0] if self.rows else ()
        return {name: torch.stack([row[name] for row in self.rows]) for name in names}

    def picard_observer(self, step: PicardMap, data: Tensor) -> Callable[[Tensor, Step], None]:
        def observe(state: Tensor, taken: Step) -> None:
            functional, at_start = step.functional, step.minimizer.at_start
            modes = taken.state[0, :, : step.nodes]
            change = modes - state[0, :, : step.nodes]
            terms = functional.terms(modes, step.inner(taken.source[0]), data[0])
            values = {
                "consecutive_carleman": functional.carleman_norm(change),
                "J": torch.stack(list(terms.values())).sum(),
                **{f"J_{name}": value for name, value in terms.items()},
                "gradient": step.gradient(taken, data)[0],
            }
            self.add(step.initial_density(modes[None])[0], at_start @ change, values)

        return observe

    def fit_observer(self, method: GaussNewton, unknowns: Unknowns) -> Callable[[FitState], None]:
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
            self.add(state.heights[0], change, values)

        return observe

    def search_observer(self, unknowns: Unknowns) -> Callable[[Tensor, Tensor, Tensor], None]:
        def observe(heights: Tensor, rates: Tensor, chi_square: Tensor) -> None:
            values = {f"search/{name}": x for name, x in unknowns.values(rates).items()}
            before = self.rows[-1]["density"].to(heights) / self.unit if self.rows else 0.0
            self.add(heights, heights - before, values | {"chi_square": chi_square})

        return observe
