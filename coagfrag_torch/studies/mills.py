"""Simulated mills, tanks and chain scission: do the rates' intervals hold the truth?"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.laws import sphere_volume
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.tank import Tank
from coagfrag_torch.simulation import simulate_spectra
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

Draw = np.random.Generator
NOISE = 0.03


@dataclass(frozen=True)
class MillProblem:
    """The noise-free samples, the `process` that is fitted, and the true values of its `rates`."""

    exact: Spectra
    process: Process
    rates: dict[str, float]

    def measured(self, draw: Draw) -> Spectra:
        return with_noise(self.exact, draw)


def with_noise(exact: Spectra, draw: Draw) -> Spectra:
    """Gaussian noise on each class."""
    factors = 1 + NOISE * draw.standard_normal(exact.values.shape)
    return replace(exact, values=exact.values * torch.from_numpy(factors))


def about(draw: Draw, value: float, factor: float) -> float:
    return float(value * factor ** draw.uniform(-1, 1))


def feed(draw: Draw, diameter: float) -> str:
    return f"lognormal(v, sphere({diameter}), {draw.uniform(1.3, 1.7)}**3) / v"


def mill(draw: Draw) -> MillProblem:
    """Eight samples at times that double. Half of the mills slow down."""
    rates = {"breakage_rate": about(draw, 0.02, 2), "size_exponent": draw.uniform(0.8, 2.0)}
    exponent, slowing = draw.uniform(1.0, 4.0), draw.choice([0.0, draw.uniform(0.2, 0.7)])
    true = Mill(
        rates["breakage_rate"],
        rates["size_exponent"],
        f"power({exponent})",
        reference_size=5e5,
        slowing_time=about(draw, 60, 3),
        slowing_exponent=float(slowing),
    )
    times, sizes = [0, *(10 * 2**k for k in range(7))], torch.logspace(3.3, 6.5, 48).double()
    exact = simulate_spectra(true, feed(draw, 5e5), times, sizes)
    return MillProblem(exact, Mill(reference_size=5e5), rates | {"fragment_exponent": exponent})


def tank(draw: Draw) -> MillProblem:
    """Two hours of growing flocs, with a step in the shear rate after 80 minutes."""
    rates = {
        "merging": about(draw, 5e-5, 1.6),
        "breakage_rate": about(draw, 1e-3, 2),
        "size_exponent": draw.uniform(1.8, 3.0),
        "shear_exponent": draw.uniform(1.2, 2.0),
    }
    fitted = Tank(reference_size=6e4, shear_rate="20 + 20 * (t > 4800)", detection_limit=0.0)
    true = replace(fitted, **rates)  # type: ignore[arg-type]
    times, sizes = torch.linspace(0, 7200, 19).double(), torch.logspace(3.7, 5.8, 36).double()
    return MillProblem(simulate_spectra(true, feed(draw, 2.5e4), times, sizes), fitted, rates)


def chains(draw: Draw) -> MillProblem:
    """Chains that break near their middle, sampled by molar mass.

    A sphere's volume adds up as a molar mass does, so the simulation stands in for them.
    """
    rate, exponent, spread = about(draw, 2e-3, 2), draw.uniform(1.0, 2.0), draw.uniform(0.08, 0.2)
    true = Mill(rate, 3 * exponent, f"bell({spread})", reference_size=100.0, slowing_exponent=0.0)
    profile = f"lognormal(v, sphere(100), {draw.uniform(1.3, 1.7)}) / v"
    times, sizes = [0, *(150 * 2**k for k in range(6))], torch.logspace(1.25, 2.3, 40).double()
    spheres = simulate_spectra(true, profile, times, sizes)
    exact = replace(
        spheres,
        diameters=sphere_volume(spheres.diameters),
        edges=sphere_volume(spheres.edges),
        values=spheres.values / 3,
        kind="molar mass",
        units=("g/mol", "cm3"),
    )
    reference = float(sphere_volume(sizes.new_tensor(100.0)))
    fitted = Mill(daughters="bell", reference_size=reference, slowing_exponent=0.0)
    rates = {"breakage_rate": rate, "size_exponent": exponent, "split_spread": spread}
    return MillProblem(exact, fitted, rates)


FAMILIES: dict[str, Callable[[Draw], MillProblem]] = {
    "mills": mill,
    "tanks": tank,
    "chains": chains,
}


def outcome(problem: MillProblem, draw: Draw, device: str) -> list[Row]:
    """A row for each rate; none if the fit fails."""
    result = reconstruct(problem.process, problem.measured(draw), device=device)
    if not result.converged.all():
        return []
    rows: list[Row] = []
    for name, true in problem.rates.items():
        value, lower, upper = result.parameters[name]
        assert lower is not None and upper is not None
        row: Row = {"rate": name, "error": abs(value / true - 1), "held": lower <= true <= upper}
        rows.append(row | {"half-width": (upper - lower) / 2 / true})
    return rows


def _summary(rows: list[Row]) -> dict[str, float]:
    errors, held, widths = (
        [float(x[key]) for x in rows] for key in ("error", "held", "half-width")
    )
    return {
        "median error": float(np.median(errors)),
        "covered": float(np.mean(held)),
        "median half-width": float(np.median(widths)),
    }


def breakage_rates(options: Options) -> Findings:
    """Each problem has random rates and a random feed, and one draw of the noise."""
    draw, count = np.random.default_rng(options.seed), options.draws(30, 1)
    table: list[Row] = []
    checks = []
    for family, make in FAMILIES.items():
        outcomes = [outcome(make(draw), draw, options.device) for _ in range(count)]
        rows = [row for of_mill in outcomes for row in of_mill]
        for name in dict.fromkeys(row["rate"] for row in rows):
            of_rate = _summary([row for row in rows if row["rate"] == name])
            table.append({"problems": family, "rate": name, **of_rate})
        error, held, half_width = _summary(rows).values()
        checks.append(
            Check(f"{family}: fits that fail", sum(not of_mill for of_mill in outcomes), 0)
        )
        checks.append(Check(f"{family}: median error of the rates", error, 0.1))
        if not options.quick:
            # These samples obey their law exactly, and the fit allows for the errors of real ones.
            # So the intervals must hold more than 90 %, and it is their width that is limited.
            checks.append(Check(f"{family}: rates covered", held, at_least=0.83))
            checks.append(Check(f"{family}: median half-width of the rates", half_width, 0.35))
    return Findings(checks, {"breakage_rates": table})
