"""Simulated chambers, some with physics that the fit lacks; and the measured ones, if at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.inverse.holdout import Comparison, hold_out
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.laws import sphere_volume
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.simulation import Truth, simulate_spectra
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

DIAMETERS = torch.logspace(1.1, 2.9, 87, dtype=torch.float64)
_ERROR = 0.05  # for each case whose physics the fit has; the others must only be covered


def mode(number: float, diameter: float, gsd: float) -> str:
    return f"{number} * lognormal(v, sphere({diameter}), {gsd}**3)"


def modes(*each: tuple[float, float, float]) -> str:
    return " + ".join(mode(*one) for one in each)


def chamber(
    factor: float, dilution: float, wall: float, dimension: float = 3.0, **more: str
) -> Model:
    rates = {"dilution": dilution, "wall_loss": wall, "settling": wall / 2}
    return Chamber(coagulation_factor=factor, fractal_dimension=dimension, **rates, **more).given()  # type: ignore[arg-type]


@dataclass(frozen=True)
class ChamberCase:
    """`scans` scans up to `horizon`. The fit gets those from `first` on, and sizes from `above`."""

    model: Model
    profile: str
    horizon: float
    first: float = 0.0
    above: float | None = None
    scans: int = 49
    ripple: float = 0.0

    def exact(self) -> Spectra:
        times = torch.linspace(0, self.horizon, self.scans, dtype=torch.float64)
        return simulate_spectra(self.model, self.profile, times, DIAMETERS)

    def truth(self) -> torch.Tensor:
        volumes = sphere_volume(DIAMETERS)
        return Truth.sampled(self.model, self.profile, volumes).values * 3 * np.log(10) * volumes

    def measured(self, exact: Spectra, seed: int) -> Spectra:
        """Poisson counts, 2000 in the fullest bin; 2 % noise on each bin, and 1 % on a scan."""
        draw = np.random.default_rng(seed)
        efficiency = (DIAMETERS / 60).clamp(
            max=1
        ).numpy() ** 1.5  # small particles take less charge
        per_count = float(exact.values.max()) / 2000 / efficiency
        values = draw.poisson(exact.values.numpy() / per_count) * per_count
        values *= (
            1
            + 0.02 * draw.standard_normal(values.shape)
            + 0.01 * draw.standard_normal((self.scans, 1))
        )
        values *= 1 + self.ripple * np.sin(9 * DIAMETERS.log().numpy() + seed)
        totals = Totals(
            exact.times,
            exact.number * torch.from_numpy(1 + 0.01 * draw.standard_normal(self.scans)),
        )
        spectra = replace(
            exact, values=torch.from_numpy(values), totals=totals if self.above else None
        )
        return spectra.select(times=(self.first, None), sizes=(self.above, None))


def cases() -> dict[str, ChamberCase]:
    usual, drum = mode(2e5, 90, 1.7), chamber(1.2, 3e-5, 2e-5, 2.5)
    charged = f"({drum.coagulation}) * (1 + 40 / (dv + dw))"
    return {
        "drum, late start": ChamberCase(drum, usual, 14400, 3600),
        "drum, large sizes and totals": ChamberCase(drum, usual, 14400, above=170),
        "flushed in 8 min": ChamberCase(
            chamber(1, 2e-3, 1e-4), mode(5e5, 90, 1.65), 1950, 300, scans=14
        ),
        "thin, over 16 h": ChamberCase(
            chamber(1, 1e-5, 3e-5), mode(5e3, 150, 1.9), 57600, 10800, scans=300
        ),
        "dense": ChamberCase(chamber(1, 1e-4, 1e-5), mode(3e6, 50, 1.5), 3600, 220),
        "two modes": ChamberCase(drum, modes((1e5, 45, 1.4), (4e4, 220, 1.4)), 10800, 1350),
        "two modes, 100 to 1": ChamberCase(drum, modes((3e5, 25, 1.3), (3e3, 250, 1.4)), 7200, 300),
        "three charges from a classifier": ChamberCase(
            chamber(1, 1e-4, 2e-5),
            modes((2e4, 100, 1.06), (4e3, 151, 1.06), (1e3, 196, 1.06)),
            7200,
            900,
        ),
        "narrow": ChamberCase(chamber(1, 1e-4, 2e-5), mode(5e4, 200, 1.12), 10800, 2700),
        "narrow, its tail and totals": ChamberCase(
            chamber(1, 2e-4, 5e-5, 2.5), mode(4e5, 140, 1.23), 4000, above=205, scans=15
        ),
        "flat-topped": ChamberCase(
            drum, "2.5e4 * exp(-(log(v / sphere(100)) / 2.2)**4) / v", 10800, 1350
        ),
        "a power law, cut off": ChamberCase(
            drum,
            "4e4 * (v / sphere(40))**-0.3 * exp(-sphere(40) / v - v / sphere(400)) / v",
            10800,
            1350,
        ),
        "exponential in volume": ChamberCase(
            drum, "1.5e5 * exp(-v / sphere(120)) / sphere(120)", 14400, 2700
        ),
        "condensation": ChamberCase(
            chamber(1, 3e-5, 2e-5, growth="2e-3 * d**2"), usual, 14400, 3600
        ),
        "lacking: sharp edges in the prior": ChamberCase(
            drum, "2.5e4 * (sphere(50) < v < sphere(200)) / v", 10800, 1350
        ),
        "lacking: loss of charged particles": ChamberCase(
            chamber(1, 3e-5, 1e-5, sink="1e-4 * exp(-log(d / 80)**2)"), usual, 14400, 3600
        ),
        "lacking: a leak that closes": ChamberCase(
            chamber(1, 3e-5, 2e-5, sink="6e-5 * exp(-t / 5000)"), usual, 14400, 3600
        ),
        "lacking: attraction of small particles": ChamberCase(
            replace(drum, coagulation=charged), usual, 14400, 3600
        ),
        "lacking: a ripple of 4 % in the sizer": ChamberCase(drum, usual, 14400, 3600, ripple=0.04),
        "condensation; large sizes and totals": ChamberCase(
            chamber(1, 3e-5, 2e-5, growth="2e-3 * d**2"), usual, 14400, above=170
        ),
    }


def _row(name: str, results: Sequence[SpectraResult], comparisons: list[Comparison]) -> Row:
    medians = (
        np.median([list(vars(x).values()) for x in comparisons], axis=0).tolist()
        if comparisons
        else [np.nan] * 3
    )
    return {
        "case": name,
        **dict(zip(("error", "covered", "half-width"), medians, strict=True)),
        "failed": len(results) - len(comparisons),
        "unexplained": sum(not result.explains_data for result in results),
    }


def chambers(options: Options) -> Findings:
    rows = []
    for name, case in list(cases().items())[:: 7 if options.quick else 1]:
        exact = case.exact()
        seeds = range(options.seed, options.seed + options.draws(3, 1))
        results = [
            reconstruct(Chamber(), case.measured(exact, seed), device=options.device)
            for seed in seeds
        ]
        comparisons = [
            Comparison.of(x, DIAMETERS, case.truth()) for x in results if x.converged.all()
        ]
        rows.append(_row(name, results, comparisons))
    checks = [Check("chambers: fits that fail", sum(float(row["failed"]) for row in rows), 0)]
    for row in rows:
        if not str(row["case"]).startswith("lacking"):
            checks.append(Check(f"{row['case']}: error", float(row["error"]), _ERROR))
        checks.append(Check(f"{row['case']}: covered", float(row["covered"]), at_least=0.75))
    return Findings(checks, {"chambers": rows})


def measured(options: Options) -> Findings:
    """Needs barrel.csv, barrel_totals.csv and salt_chamber.csv; see docs/records.md."""
    folder = options.measured_folder("salt_chamber.csv")
    barrel = read_spectra(folder / "barrel.csv")
    counted = read_spectra(folder / "barrel.csv", totals=folder / "barrel_totals.csv")
    cuts = {f"barrel, from {t} s": barrel.select(times=(t, None)) for t in (5040, 2520, 10080)}
    cuts |= {f"barrel, above {d} nm": counted.select(sizes=(d, None)) for d in (200, 150, 250)}
    rows = []
    for name, spectra in cuts.items():
        result = reconstruct(Chamber(), spectra, device=options.device)
        rows.append(
            _row(name, [result], [Comparison.of(result, barrel.diameters, barrel.values[0])])
        )
    salt = read_spectra(folder / "salt_chamber.csv").scans(torch.arange(19, 320))
    for hide, share in (("scans", 0.1), ("scans", 0.2), ("sizes", 0.5)):
        held = hold_out(Chamber(), salt, hide, share, device=options.device)
        rows.append(_row(f"salt, without {held.hidden}", [held.result], [held.comparison]))
    numbers = torch.arange(20, 321)
    clean = ((numbers < 82) | (numbers > 97)) & ((numbers < 118) | (numbers > 130))
    whole, cleaned = (
        reconstruct(Chamber(), x, device=options.device) for x in (salt, salt.scans(clean))
    )
    gap = Comparison.of(whole, *cleaned.spectrum[:2]).error
    checks = [Check("salt: with its disturbed scans against without", gap, 0.1)]
    for row, limit, goal in ((rows[0], 0.135, 0.1), (rows[3], 0.125, None)):
        checks += [
            Check(f"{row['case']}: error", float(row["error"]), limit, goal=goal),
            Check(f"{row['case']}: covered", float(row["covered"]), None, 0.75),
            Check(f"{row['case']}: half-width", float(row["half-width"]), 0.35),
        ]
    return Findings(checks, {"measured": rows})
