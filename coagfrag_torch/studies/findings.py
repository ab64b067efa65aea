"""What a study hands back."""

from dataclasses import dataclass, field
from pathlib import Path

import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model

Row = dict[str, float | str]


@dataclass(frozen=True)
class Options:
    """With `quick`, a study uses few draws and cases, and its figures are not for quoting."""

    quick: bool = False
    seed: int = 0
    device: str = "cpu"
    folder: str | None = None

    def draws(self, full: int, quick: int = 2) -> int:
        return quick if self.quick else full

    def measured_folder(self, needed: str) -> Path:
        """The `folder` of measured data, which must hold the file `needed`."""
        if self.folder is None or not Path(self.folder, needed).is_file():
            raise InputError(
                f"this section needs study.folder, with the file {needed} in it; docs/records.md "
                "says where the measured data are published."
            )
        return Path(self.folder)


@dataclass(frozen=True)
class Check:
    """The limits guard what the package reaches, so a failure is a fault.

    A `goal` is an upper limit that is aimed at. It is shown beside the figure, and fails nothing.
    """

    name: str
    measured: float
    at_most: float | None = None
    at_least: float | None = None
    goal: float | None = None

    @property
    def passed(self) -> bool:
        """NaN passes no limit."""
        return (self.at_most is None or self.measured <= self.at_most) and (
            self.at_least is None or self.measured >= self.at_least
        )

    def row(self) -> Row:
        limits = ((">=", self.at_least), ("<=", self.at_most))
        return {
            "check": self.name,
            "measured": self.measured,
            "required": ", ".join(f"{sign} {x:g}" for sign, x in limits if x is not None),
            "verdict": "pass" if self.passed else "FAIL",
            "goal": self._goal_text(),
        }

    def _goal_text(self) -> str:
        if self.goal is None:
            return ""
        return f"<= {self.goal:g}: {'reached' if self.measured <= self.goal else 'not reached'}"


@dataclass
class Findings:
    checks: list[Check] = field(default_factory=list)
    tables: dict[str, list[Row]] = field(default_factory=dict)


def carleman_stage(
    model: Model, observations: Observations, noise: Noise, device: str, **changes: object
) -> CarlemanStage:
    """The Carleman stage by itself, for studies that look inside it."""
    problem = ScaledProblem.of(model, observations, noise)
    return CarlemanStage(problem, Solver.named("carleman", **changes), torch.device(device))
