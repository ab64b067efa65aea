"""What TSI's SMPS and APS exports say beside their spectra."""

import re
from dataclasses import dataclass, field

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.headers import split_unit
from coagfrag_torch.readers.units import WEIGHTS, Quantity, plain
from coagfrag_torch.readers.wide import Wide

_FLAGS = (
    *("Status Flag", "Status Flags", "Instrument Errors"),
    *("Classifier Errors", "Detector Status", "Communication Status"),
)
_ALL_WELL = re.compile(r"normal(?: scan)?|ok|none|no errors?|[0. ]*")
_LEADING_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?", re.IGNORECASE)
# The units that the software uses for each weighting, where an export leaves them out.
_SMPS_UNITS = {"diameter": "mm/cm3", "surface": "nm2/cm3", "volume": "nm3/cm3", "mass": "ug/m3"}
_APS_UNITS = {"diameter": "mm/cm3", "surface": "um2/cm3", "volume": "um3/cm3", "mass": "mg/m3"}
_KILOPASCALS = {"kpa": 1.0, "pa": 1e-3, "hpa": 0.1, "mbar": 0.1, "atm": 101.325}


@dataclass(frozen=True)
class Export:
    """All is None or empty where the file does not say.

    Attributes:
        unit: of the values, such as nm3/cm3.
        size_unit: what this kind of instrument gives its diameters in.
        density: [scan, 1], in g/cm^3, for a spectrum weighted by mass.
        totals: [scan], as the instrument gives them.
        lowest: the lower edge of an open first bin.
    """

    quantity: Quantity | None = None
    unit: str = ""
    size_unit: str | None = None
    aerodynamic: bool = False
    density: Tensor | None = None
    totals: Tensor | None = None
    lowest: float | None = None
    temperature: float | None = None
    pressure: float | None = None
    flags: list[str] = field(default_factory=list)


def _number(cell: object) -> float:
    found = _LEADING_NUMBER.match(str(cell))
    return float(found[0].replace(",", ".")) if found else torch.nan


def _values(table: Wide, *names: str) -> tuple[Tensor | None, str]:
    """[scan] and its unit, from a column or from the settings above."""
    if (position := table.find(*names)) is not None:
        column = table.column(position)
        unit = split_unit(table.labels[position])[1] or split_unit(str(column[0]))[1]
        return torch.tensor([_number(cell) for cell in column], dtype=torch.float64), unit
    for name in names:
        if (text := table.setting(name)) is not None:
            return torch.full((len(table.scans),), _number(text), dtype=torch.float64), split_unit(
                text
            )[1]
    return None, ""


def _conditions(table: Wide) -> tuple[float | None, float | None]:
    warmth, scale = _values(table, "Sample Temp", "Sheath Temp", "Temperature")
    offset = {"c": 273.15, "k": 0.0}.get(re.sub(r"[^a-z]|deg", "", plain(scale)))
    temperature = None if warmth is None or offset is None else float(warmth.nanmedian()) + offset
    force, unit = _values(table, "Sample Pressure", "Sheath Pressure", "Inlet Pressure", "Pressure")
    factor = _KILOPASCALS.get(plain(unit) or ("mbar" if table.find("Inlet Pressure") else ""))
    pressure = None if force is None or factor is None else float(force.nanmedian()) * factor
    return tuple(x if x and x > 0 else None for x in (temperature, pressure))  # type: ignore[return-value]


def read_export(table: Wide) -> Export:
    aps = table.find("Aerodynamic Diameter")
    stokes = table.find("Stokes Diameter")
    label = aps if aps is not None else stokes
    stated = table.setting("Units") or ""
    if label is not None and not stated:
        kinds = {str(cell) for cell in table.column(label)} - {""}
        if len(kinds) > 1:
            raise InputError(f"{table.path} mixes {sorted(kinds)}; export one of them alone.")
        stated = kinds.pop() if kinds else ""
    quantity = Quantity.named(stated)
    if re.search(r"raw|%|percent", plain(stated)):
        raise InputError(
            f"{table.path} holds {stated!r}, which is no concentration; export it as dw/dlogDp."
        )
    if quantity and (weighting := table.setting("Weight")):
        weight = next((x for x in WEIGHTS.values() if x and x in plain(weighting)), None)
        quantity = Quantity(quantity.per, weight)
    totals, unit = _values(table, "Total Conc.", "Total Concentration")
    # Such headings are the software's own, and its units hold where the file names none.
    is_export = label is not None or (
        table.find("Start Time", "DateTime Sample Start") is not None and bool(stated)
    )
    if is_export and quantity and not unit and (label is not None or table.setting("Weight")):
        unit = (_SMPS_UNITS if label is None else _APS_UNITS).get(quantity.weight or "", "#/cm3")
    density, lowest = _values(table, "Density")[0], _values(table, "Lower Channel Bound")[0]
    columns = [table.column(x) for x in map(table.find, _FLAGS) if x is not None]
    flags = [
        "; ".join(str(x) for x in row if not _ALL_WELL.fullmatch(plain(str(x))))
        for row in zip(*columns, strict=True)
    ]
    temperature, pressure = _conditions(table)
    return Export(
        quantity=quantity,
        unit=f"{unit} {stated}",
        size_unit=("nm" if label is None else "um") if is_export else None,
        aerodynamic=aps is not None and plain(table.setting("Stokes Correction") or "") != "on",
        density=None if density is None else density[:, None],
        totals=totals,
        lowest=None if lowest is None else float(lowest[0]),
        temperature=temperature,
        pressure=pressure,
        flags=flags,
    )
