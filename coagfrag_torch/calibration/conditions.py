"""The conditions of the runs, as the columns of a linear model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.coefficient import is_plain_number

Value = float | str


class Column(NamedTuple):
    """ln of a condition over its geometric mean; or 1 for the runs that have a `label`."""

    condition: str
    label: str | None = None

    @property
    def name(self) -> str:
        return self.condition if self.label is None else f"{self.condition}={self.label}"


def _checked(name: str, value: object) -> Value:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str) and value.strip():
        return value.strip()
    if is_plain_number(value) and 0 < float(value) < math.inf:  # type: ignore[arg-type]
        return float(value)  # type: ignore[arg-type]
    raise InputError(
        f"the condition {name} is {value!r}; give a positive number, or a label such as on or off."
    )


@dataclass(frozen=True)
class Conditions:
    """Attributes: for each condition its `values` in the runs, and the `count` of runs."""

    values: Mapping[str, tuple[Value, ...]]
    count: int

    @staticmethod
    def of(given: Mapping[str, Sequence[object]], count: int) -> "Conditions":
        values = {}
        for name, listed in given.items():
            if isinstance(listed, str) or not hasattr(listed, "__len__") or len(listed) != count:
                raise InputError(
                    f"the condition {name} needs one value for each of the {count} runs."
                )
            values[name] = tuple(_checked(name, value) for value in listed)
            if len({type(value) for value in values[name]}) > 1:
                raise InputError(
                    f"the condition {name} mixes numbers and labels; give only one kind."
                )
            if len(set(values[name])) == 1:
                notify(
                    f"The condition {name} is the same in all runs, so its effect stays unknown."
                )
        return Conditions(values, count)

    def of_run(self, run: int) -> dict[str, Value]:
        return {name: values[run] for name, values in self.values.items()}

    @property
    def usual(self) -> dict[str, Value]:
        """Those that the shared rates are given for: geometric means, and first labels."""
        return {
            name: values[0] if isinstance(values[0], str) else float(np.exp(np.log(values).mean()))
            for name, values in self.values.items()
        }

    @property
    def columns(self) -> list[Column]:
        columns = []
        for name, values in self.values.items():
            _, *others = dict.fromkeys(values)
            if isinstance(values[0], str):
                columns += [Column(name, str(label)) for label in others]
            elif others:
                columns.append(Column(name))
        return columns

    def row(self, conditions: Mapping[str, Value]) -> np.ndarray:
        """[1 + column]; the first entry is 1, for the shared rate itself."""
        usual, row = self.usual, [1.0]
        for name, label in self.columns:
            if label is None:
                row.append(math.log(float(conditions[name]) / float(usual[name])))
            else:
                row.append(float(conditions[name] == label))
        return np.array(row)

    @property
    def rows(self) -> np.ndarray:
        """[run, 1 + column]."""
        return np.stack([self.row(self.of_run(run)) for run in range(self.count)])

    def checked(self, given: Mapping[str, object], *, complete: bool = True) -> dict[str, Value]:
        """Those of a further run. Unknown ones are refused, and unusual ones warned of."""
        known = ", ".join(self.values) or "none"
        for name in sorted(given.keys() - self.values.keys()):
            raise InputError(f"the calibration has no condition {name!r}; it has {known}.")
        for name in sorted(self.values.keys() - given.keys()) if complete else ():
            raise InputError(
                f"the calibration needs the condition {name}; add +conditions.{name}=..."
            )
        return {name: self._known(name, _checked(name, value)) for name, value in given.items()}

    def _known(self, name: str, value: Value) -> Value:
        values = self.values[name]
        if isinstance(values[0], str):
            if value not in values:
                labels = ", ".join(map(str, dict.fromkeys(values)))
                raise InputError(
                    f"the condition {name} is {value!r}; the calibration knows {labels}."
                )
        elif isinstance(value, str):
            raise InputError(f"the condition {name} is {value!r}; give a positive number.")
        elif not float(min(values)) <= value <= float(max(values)):
            notify(
                f"{name} = {value:g} lies outside the runs of the calibration, {min(values):g} to "
                f"{max(values):g}. The rates are extrapolated, and their band may not hold.",
                grave=True,
            )
        return value
