"""What happened at each iteration of the first realization."""

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.picard import PicardMap
from coagfrag_torch.inverse.ensemble.batch import Batch


class History:
    """Rows of named values. "density" is f0 after the iteration, in scaled units."""

    def __init__(self) -> None:
        self.rows: list[Batch] = []

    def columns(self) -> Batch:
        names = self.rows[0] if self.rows else ()
        return {name: torch.stack([row[name] for row in self.rows]).cpu() for name in names}


class CarlemanHistory(History):
    def __init__(self, step: PicardMap, data: Tensor) -> None:
        super().__init__()
        self.step, self.data = step, data[:1]

    def __call__(self, state: Tensor, source: Tensor, new: Tensor) -> None:
        step, functional = self.step, self.step.functional
        old_modes, modes = state[0, :, : step.nodes], new[0, :, : step.nodes]
        terms = functional.terms(modes, step.inner(source[0]), self.data[0])
        at_start = step.minimizer.at_start
        self.rows.append(
            {
                "density": at_start @ modes,
                "consecutive_linf": (at_start @ (modes - old_modes)).abs().max(),
                "consecutive_carleman": functional.carleman_norm(modes - old_modes),
                "J": torch.stack(list(terms.values())).sum(),
                **{f"J_{name}": value for name, value in terms.items()},
                "gradient": step.gradient(new, source, self.data)[0],
            }
        )


class RefinementHistory(History):
    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.last = start[0]

    def __call__(self, summary: Batch) -> None:
        density = summary["density"][0]
        self.rows.append(
            {
                "density": density,
                "consecutive_linf": (density - self.last).abs().max(),
                "chi_square": summary["chi_square"][0],
                "relative_noise": summary["noise"][0, :, 0].mean(),
                "model_error": summary["model_error"][0].max(),
            }
        )
        self.last = density
