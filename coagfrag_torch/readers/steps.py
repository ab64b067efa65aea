"""A setting that changes in steps, such as a tank's shear rate, from a table."""

from coagfrag_torch.data import units
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.columns import read_table
from coagfrag_torch.readers.sources import Tabular

_MOST_STEPS = 60


def read_steps(path: Tabular, name: str) -> tuple[str, bool]:
    """A formula in t, from the columns `t` and `name`. Each value holds until the next time.

    With it comes whether the heading states the unit of t. If not, it is taken as s.
    """
    table = read_table(path, {"t": ("time",), name: ("shear rate",)}, (("t",), (name,)))
    table.require_filled()
    table.refuse(name, table.columns[name] < 0, "the value is negative; correct it")
    if table.clock.start is not None:
        raise InputError(f"{table.path} has dates; give t in s from the first sample of the data.")
    unit = units.time_units(table.units.get("t") or "s")
    seconds = units.SECONDS[units.settle(table.path, "time", "time_unit", None, unit)]
    times, order = (seconds * table.columns["t"]).sort(stable=True)
    values = table.columns[name][order]
    steps = [(t, x) for t, x in zip(times[1:].tolist(), values.diff().tolist(), strict=True) if x]
    if len(steps) > _MOST_STEPS:
        raise InputError(
            f"{table.path} changes {name} {len(steps)} times; give at most {_MOST_STEPS} steps, "
            "or a formula in t."
        )
    formula = " ".join([f"{values[0]:.12g}", *(f"{x:+.12g}*(t>={t:.12g})" for t, x in steps)])
    return f"max(0, {formula})", bool(table.units.get("t")) or not steps
