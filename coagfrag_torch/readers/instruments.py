"""What an instrument's export says beside its spectra."""

import re
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.data.units import plain
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.layouts import Layout, top_text
from coagfrag_torch.readers.quantities import WEIGHTS, Quantity
from coagfrag_torch.readers.wide import Wide
from coagfrag_torch.readers.words import split_unit

_FLAGS = (
    *("Status Flag", "Status Flags", "Instrument Errors"),
    *("Classifier Errors", "Detector Status", "Communication Status"),
)
_ALL_WELL = re.compile(r"normal(?: scan)?|ok|none|no errors?|[0. ]*")
_LEADING_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d+)?", re.IGNORECASE)
# The units that the software uses for each weighting, where an export leaves them out.
_SMPS_UNITS = {"diameter": "mm/cm3", "surface": "nm2/cm3", "volume": "nm3/cm3", "mass": "ug/m3"}
_APS_UNITS = {"diameter": "mm/cm3", "surface": "um2/cm3", "volume": "um3/cm3", "mass": "mg/m3"}
_PRESSURES = (
    "Sample Pressure",
    "Sheath Pressure",
    "Inlet Pressure",
    "Ambient Pressure",
    "Pressure",
)
_SCAN_TIMES = ("Scan Up Time", "Scan Time", "DMA V Ramping Up (TUP)", "DMA V Ramping Up")
_CORRECTIONS = {
    "multiple charges": ("Multiple Charge Correction",),
    "diffusion losses": ("Diffusion Correction", "Diffusion Loss Correction"),
}
_KILOPASCALS = {"kpa": 1.0, "pa": 1e-3, "hpa": 0.1, "mbar": 0.1, "atm": 101.325}


@dataclass(frozen=True)
class Export:
    """All is None or empty where the file does not say.

    Attributes:
        unit: of the values, such as nm3/cm3.
        size_unit: what this kind of instrument gives its diameters in.
        kind: of those diameters; None if the file is no export of a known instrument.
        fixed_layout: whether the instrument knows no other unit of size.
        edges: [bin, 2], if the file gives them apart from the bins' headings.
        air: [scan, 1], the cm^3 that were sampled, if the values are raw counts.
        density: [scan, 1], in g/cm^3, for a spectrum weighted by mass.
        totals: [scan], as the instrument gives them.
        scan_time: in s, of a mobility sizer's sweep from its smallest size to its largest.
    """

    quantity: Quantity | None = None
    unit: str = ""
    size_unit: str | None = None
    kind: str | None = None
    fixed_layout: bool = False
    edges: Tensor | None = None
    air: Tensor | None = None
    density: Tensor | None = None
    totals: Tensor | None = None
    temperature: float | None = None
    pressure: float | None = None
    flags: list[str] = field(default_factory=list)
    scan_time: float | None = None


def _number(cell: object) -> float:
    match = _LEADING_NUMBER.match(str(cell))
    return float(match[0].replace(",", ".")) if match else torch.nan


def _values(table: Wide, *names: str) -> tuple[Tensor | None, str]:
    """[scan] and its unit, from a column or from the settings above."""
    if (position := table.find(*names)) is not None:
        column = table.column(position)
        unit = split_unit(table.labels[position])[1] or split_unit(str(column[0]))[1]
        return torch.tensor([_number(cell) for cell in column], dtype=torch.float64), unit
    for name in names:
        if (text := table.setting(name)) is not None:
            same = torch.full((len(table.scans),), _number(text), dtype=torch.float64)
            return same, split_unit(text)[1]
    return None, ""


def _conditions(table: Wide) -> tuple[float | None, float | None]:
    warmth, scale = _values(table, "Sample Temp", "Sheath Temp", "Temperature", "Temp")
    offset = {"c": 273.15, "k": 0.0}.get(re.sub(r"[^a-z]|deg", "", plain(scale)))
    temperature = None if warmth is None or offset is None else float(warmth.nanmedian()) + offset
    force, unit = _values(table, *_PRESSURES)
    factor = _KILOPASCALS.get(plain(unit) or ("mbar" if table.find("Inlet Pressure") else ""))
    pressure = None if force is None or factor is None else float(force.nanmedian()) * factor
    return tuple(x if x and x > 0 else None for x in (temperature, pressure))  # type: ignore[return-value]


def _scan_time(table: Wide) -> float | None:
    """None unless each row is one sweep upwards."""
    seconds, repeats = _values(table, *_SCAN_TIMES)[0], _values(table, "Scans Per Sample")[0]
    direction = table.find("Scan Direction")
    goes_down = direction is not None and any(
        "down" in plain(str(x)) for x in table.column(direction)
    )
    if seconds is None or not seconds.nanmedian() > 0:
        return None
    if goes_down or (repeats is not None and repeats.nanmedian() > 1):
        notify(
            f"{table.path}: its rows are not single sweeps upwards, so each is taken as a snapshot."
        )
        return None
    return float(seconds.nanmedian())


def read_export(table: Wide) -> Export:
    aps = table.find("Aerodynamic Diameter")
    if aps in table.clocks.values():  # it only heads the column of sizes
        aps = None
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
    density, instrument = _values(table, "Density", "Aerosol Density")[0], table.instrument
    complaints = (*_FLAGS, *(instrument.flags if instrument else ()))
    columns = [table.column(x) for x in map(table.find, complaints) if x is not None]
    flags = [
        "; ".join(str(x) for x in row if not _ALL_WELL.fullmatch(plain(str(x))))
        for row in zip(*columns, strict=True)
    ]
    temperature, pressure = _conditions(table)
    _check_corrections(table)
    # The APS's Stokes correction mends a bias of dense particles in the nozzle, and what it gives
    # is the true aerodynamic diameter (Ananth and Wilson, 1988).
    kind = "aerodynamic" if aps is not None else "mobility" if is_export else None
    export = Export(
        quantity=quantity,
        unit=f"[{unit}] {stated}",
        size_unit=("nm" if label is None else "um") if is_export else None,
        kind=kind,
        density=None if density is None else density[:, None],
        totals=totals,
        temperature=temperature,
        pressure=pressure,
        flags=flags,
        scan_time=_scan_time(table) if kind == "mobility" else None,
    )
    return _completed(export, table, instrument) if instrument else export


def _check_corrections(table: Wide) -> None:
    def is_off(name: str) -> bool:
        return plain(table.setting(name) or "") in ("false", "off", "no")

    if missing := [what for what, names in _CORRECTIONS.items() if any(map(is_off, names))]:
        notify(
            f"{table.path} was exported with no correction for {' or '.join(missing)}. The sizes "
            "and the rates are then biased; export it again with both corrections on."
        )


def _sampled_air(table: Wide, flow: float) -> Tensor:
    """[scan, 1] in cm^3: the flow, over the time in which the detector was live."""
    interval = re.fullmatch(r"(\d+):(\d+):(\d+)", table.setting("Sample Interval") or "")
    dead, factor = (_values(table, x)[0] for x in ("Deadtime", "DeadTime Correction Factor"))
    if interval and dead is not None:
        seconds = 3600 * int(interval[1]) + 60 * int(interval[2]) + int(interval[3])
        live = seconds - dead * (1.0 if factor is None else factor)
        if (live > 0).all():
            return flow * live[:, None]
    raise InputError(
        f"{table.path} holds raw counts, but lacks a sample interval or a dead time that fits it; "
        "copy the log from the instrument again."
    )


def _edges(table: Wide, names: tuple[str, str]) -> Tensor | None:
    """From rows above the header. Those "with RI" hold if a refractive index was applied."""
    suffix = " with RI" * (plain(table.setting("Refractive Index Applied") or "") == "yes")
    edge_rows = []
    for name in names:
        for row in table.above:
            if name + suffix in row.cells:
                listed = row.cells[row.cells.index(name + suffix) + 1 :]
                edge_rows.append([_number(cell) for cell in listed if cell != ""])
    whole = [len(listed) for listed in edge_rows] == [len(table.bins)] * 2
    return torch.tensor(edge_rows, dtype=torch.float64).T if whole else None


def _completed(export: Export, table: Wide, layout: Layout) -> Export:
    if layout.needs and not re.search(layout.needs[0], top_text(table.above), re.DOTALL):
        raise InputError(f"{table.path} is a {layout.name} file; export it as {layout.needs[1]}.")
    if layout.holds:
        export = replace(export, quantity=Quantity.named(layout.holds), unit=layout.holds)
    return replace(
        export,
        kind=layout.kind,
        # An optical counter logs the temperature in its own case, which its laser and pump warm.
        temperature=None if layout.kind == "optical" else export.temperature,
        size_unit=layout.size_unit,
        fixed_layout=True,
        edges=_edges(table, layout.edges) if layout.edges else None,
        air=_sampled_air(table, layout.flow) if layout.flow else None,
    )
