"""The conditions of the runs, as the columns of a linear model."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.coefficient import is_plain_number

Value = float | str

_TOGETHER = 0.9  # the correlation from which two columns change together


class Column(NamedTuple):
    """ln of a condition over its geometric mean; or 1 for the runs that have a `label`.

    A condition that is zero or negative in some run is `linear`: itself, less its mean.
    """

    condition: str
    label: str | None = None
    linear: bool = False

    @property
    def name(self) -> str:
        return self.condition if self.label is None else f"{self.condition}={self.label}"


def _checked(name: str, value: object) -> Value:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, str) and value.strip():
        return value.strip()
    if is_plain_number(value) and math.isfinite(value):  # type: ignore[arg-type]
        return float(value)  # type: ignore[arg-type]
    raise InputError(
        f"the condition {name} is {value!r}; give a number, or a label such as on or off."
    )


def _spelt_as(known: Sequence[Value], value: Value) -> Value:
    """`Off` is the label `off`."""
    alike = (x for x in known if isinstance(x, str) and x.casefold() == str(value).casefold())
    return value if value in known[:1] else next(alike, value)


@dataclass(frozen=True)
class Conditions:
    """Attributes: for each condition its `values` in the runs, and the `count` of runs."""

    values: Mapping[str, tuple[Value, ...]]
    count: int

    @staticmethod
    def of(given: Mapping[str, Sequence[object]], count: int) -> "Conditions":
        values = {}
        for name, listed in given.items():
            checked = [_checked(name, value) for value in one_for_each(name, listed, count)]
            values[name] = tuple(_spelt_as(checked, value) for value in checked)
            if len({type(value) for value in values[name]}) > 1:
                raise InputError(
                    f"the condition {name} mixes numbers and labels; give only one kind."
                )
            if len(set(values[name])) == 1:
                notify(
                    f"The condition {name} is the same in all runs, so its effect stays unknown."
                )
        conditions = Conditions(values, count)
        for group in conditions.confounded:
            notify(
                f"The conditions {' and '.join(group)} change together, so their effects cannot be "
                "told apart. Add a run that changes one of them alone.",
                grave=True,
            )
        return conditions

    def of_run(self, run: int) -> dict[str, Value]:
        return {name: values[run] for name, values in self.values.items()}

    def is_linear(self, name: str) -> bool:
        return any(not isinstance(value, str) and value <= 0 for value in self.values[name])

    @property
    def usual(self) -> dict[str, Value]:
        """Those that the shared rates are given for: means, and first labels."""
        usual: dict[str, Value] = {}
        for name, values in self.values.items():
            if isinstance(values[0], str):
                usual[name] = values[0]
            else:
                numbers = np.array(values)
                usual[name] = float(
                    numbers.mean() if self.is_linear(name) else np.exp(np.log(numbers).mean())
                )
        return usual

    @property
    def columns(self) -> list[Column]:
        columns = []
        for name, values in self.values.items():
            _, *others = dict.fromkeys(values)
            if isinstance(values[0], str):
                columns += [Column(name, str(label)) for label in others]
            elif others:
                columns.append(Column(name, linear=self.is_linear(name)))
        return columns

    def row(self, conditions: Mapping[str, Value]) -> np.ndarray:
        """[1 + column]; the first entry is 1, for the shared rate itself."""
        usual, row = self.usual, [1.0]
        for name, label, linear in self.columns:
            if label is not None:
                row.append(float(conditions[name] == label))
            elif linear:
                row.append(float(conditions[name]) - float(usual[name]))
            else:
                row.append(math.log(float(conditions[name]) / float(usual[name])))
        return np.array(row)

    @property
    def rows(self) -> np.ndarray:
        """[run, 1 + column]."""
        return np.stack([self.row(self.of_run(run)) for run in range(self.count)])

    @property
    def confounded(self) -> list[tuple[str, ...]]:
        """Each set of conditions of which one all but follows from the others."""
        columns, rows, groups = self.columns, self.rows, list[tuple[str, ...]]()
        for name in dict.fromkeys(column.condition for column in columns):
            others = [x for x in self.values if x != name]
            sets = (group for size in (1, 2) for group in itertools.combinations(others, size))
            for group in sets:
                known = rows[:, [True, *(x.condition in group for x in columns)]]
                wanted = rows[:, [False, *(x.condition == name for x in columns)]]
                left = wanted - known @ np.linalg.lstsq(known, wanted, rcond=None)[0]
                if (left.var(0) < (1 - _TOGETHER**2) * wanted.var(0)).any():
                    groups.append(tuple(sorted([name, *group])))
                    break
        return [x for x in dict.fromkeys(groups) if not any(set(y) < set(x) for y in groups)]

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
            if (value := _spelt_as(values, value)) not in values:
                labels = ", ".join(map(str, dict.fromkeys(values)))
                raise InputError(
                    f"the condition {name} is {value!r}; the calibration knows {labels}."
                )
        elif isinstance(value, str) or not (value > 0 or self.is_linear(name)):
            kind = "number" if self.is_linear(name) else "positive number, as in all its runs"
            raise InputError(f"the condition {name} is {value!r}; give a {kind}.")
        elif not float(min(values)) <= value <= float(max(values)):
            notify(
                f"{name} = {value:g} lies outside the runs of the calibration, {min(values):g} to "
                f"{max(values):g}. The rates are extrapolated, and their band may not hold.",
                grave=True,
            )
        return value


def one_for_each(name: str, listed: Sequence[object], count: int) -> list[object]:
    if isinstance(listed, str) or not hasattr(listed, "__len__") or len(listed) != count:
        raise InputError(f"the condition {name} needs one value for each of the {count} runs.")
    return list(listed)
