"""Error against time for the forward solver, beside fixed pivots in SciPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.speed import timed
from coagfrag_torch.studies.standard_problems import (
    Box,
    golovin_box,
    golovin_density,
    lognormal_box,
    mass_error,
)

_TARGET, _BATCH = 0.01, 64
_SETTINGS = ((1, 0.3), (1, 0.1), (2, 0.03), (2, 0.01), (2, 0.001))  # refinement and tolerance


def _seconds_at_target(rows: list[Row]) -> float:
    """Along the curve of error against time, unless a more accurate setting is quicker still."""
    errors, seconds = (np.log([float(row[key]) for row in rows]) for key in ("error", "seconds"))
    order = errors.argsort()
    along = np.interp(np.log(_TARGET), errors[order], seconds[order], left=np.nan)
    return float(np.exp(seconds[errors <= np.log(_TARGET)].min(initial=along)))


def _race(name: str, box: Box, exact: Callable[[Tensor], Tensor], options: Options) -> Findings:
    profile, repeats = Coefficient.define("profile", box.profile), options.draws(5, 1)
    factors = torch.linspace(1, 0.7, _BATCH, dtype=torch.float64)[:, None]
    curves: dict[str, list[Row]] = {
        "ours": [],
        f"ours, each of {_BATCH}": [],
        "SciPy fixed pivots": [],
        f"SciPy, each of {_BATCH}": [],
    }
    starts: list[Definition] = [profile, lambda v: factors * profile(v)]
    for method, start in zip(curves, starts, strict=False):
        solve = partial(evolve, box.model, start, [box.horizon], device=options.device)
        for refinement, tolerance in _SETTINGS[: 5 if start is profile else 4]:
            work = partial(solve, refinement=refinement, tolerance=tolerance)
            computed, seconds = timed(work, repeats if start is profile else options.draws(3, 1))
            densities = computed.density.cpu().reshape(-1, len(computed.sizes))
            error = mass_error(computed.sizes, densities[0], exact(computed.sizes))
            curves[method].append(
                {"setting": tolerance, "error": error, "seconds": seconds / len(densities)}
            )
    for per_doubling in (1, 1.5, 2, 3, 4, 8, 16, 24)[: options.draws(8, 5)]:
        (pivots, counts), seconds = timed(
            partial(box.on_pivots, per_doubling), repeats if per_doubling < 8 else 1
        )
        error = mass_error(pivots, counts / pivots / (np.log(2) / per_doubling), exact(pivots))
        curves["SciPy fixed pivots"].append(
            {"setting": per_doubling, "error": error, "seconds": seconds}
        )
        # In a batch each side pays for its set-up once.
        solving = timed(box.prepared(per_doubling), repeats if per_doubling < 8 else 1)[1]
        shared = solving + max(seconds - solving, 0.0) / _BATCH
        curves[f"SciPy, each of {_BATCH}"].append(
            {"setting": per_doubling, "error": error, "seconds": shared}
        )
        if error < _TARGET / 2:
            break
    rows: list[Row] = [
        {"case": name, "method": method, **row}
        for method, points in curves.items()
        for row in points
    ]
    one, each, rival, rival_each = map(_seconds_at_target, curves.values())
    at_target: Row = {
        "case": name,
        "SciPy, s": rival,
        "ours, s": one,
        "ratio": rival / one,
        "ratio in a batch": rival_each / each,
    }
    checks = [
        Check(
            f"{name}: our error at the default tolerance",
            float(curves["ours"][3]["error"]),
            _TARGET,
        )
    ]
    return Findings(checks, {"forward_speed": rows, "forward_at_1_percent": [at_target]})


def forward_speed(options: Options) -> Findings:
    aerosol = lognormal_box()
    fine = evolve(aerosol.model, aerosol.profile, [aerosol.horizon], tolerance=1e-4)
    golovin = _race("Golovin", golovin_box(), lambda sizes: golovin_density(sizes, 3600.0), options)
    lognormal = _race(
        "lognormal",
        aerosol,
        lambda sizes: interpolate(fine.sizes, fine.density[0], sizes, 4),
        options,
    )
    tables = {name: rows + lognormal.tables[name] for name, rows in golovin.tables.items()}
    return Findings(golovin.checks + lognormal.checks, tables)
