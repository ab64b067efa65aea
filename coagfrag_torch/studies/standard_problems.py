"""The forward solver on the field's standard problems, through `evolve` as a user calls it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.errors import collected_notices
from coagfrag_torch.forward.exact import EXACT_SOLUTIONS
from coagfrag_torch.forward.solver import Evolution, evolve, extrapolate
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import Model
from coagfrag_torch.studies.findings import Check, Findings, Options
from coagfrag_torch.studies.fixed_pivots import prepare_pivots

_DROP, _DROPS = 4 / 3 * math.pi * 30.531e-6**3, 2**23
_BROWNIAN = "1.5e-10 * (cbrt(v) + cbrt(w)) * (1/cbrt(v) + 1/cbrt(w))"
_BELL = "exp(-(v - 1)**2 / 0.08) / sqrt(0.08 * pi)"


@dataclass(frozen=True)
class Box:
    """Coagulation alone. Fixed pivots must be told the `span` of sizes that it fills."""

    model: Model
    profile: str
    horizon: float
    span: tuple[float, float]

    def prepared(self, per_doubling: float) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        def kernel(v: np.ndarray, w: np.ndarray) -> np.ndarray:
            return self.model.coagulation_kernel(torch.from_numpy(v), torch.from_numpy(w)).numpy()

        def density(v: np.ndarray) -> np.ndarray:
            return Coefficient.define("profile", self.profile)(torch.from_numpy(v)).numpy()

        return prepare_pivots(kernel, density, self.span, per_doubling, self.horizon)

    def on_pivots(self, per_doubling: float) -> tuple[Tensor, Tensor]:
        pivots, counts = self.prepared(per_doubling)()
        return torch.from_numpy(pivots), torch.from_numpy(counts)


def golovin_box(horizon: float = 3600.0, length: float = 30 * _DROP) -> Box:
    """Cloud drops in SI units, as Shima et al. (2009) set it."""
    profile = f"{_DROPS / _DROP} * exp(-v / {_DROP})"
    return Box(
        Model("1500 * (v + w)", 0, 0, 0, length), profile, horizon, (_DROP / 300, 3e6 * _DROP)
    )


def golovin_density(sizes: Tensor, horizon: float) -> Tensor:
    exact = EXACT_SOLUTIONS["Golovin"].density(sizes / _DROP, 1500 * _DROPS * _DROP * horizon)
    return _DROPS / _DROP * exact


def lognormal_box(gsd: float = 1.8, largest: float = 1.0) -> Box:
    """10^6 particles of 0.1 um in a cm^3, in the continuum regime; volumes are in um^3."""
    length, middle = math.pi / 6 * largest**3, math.pi / 6e3
    profile = f"1e6 * lognormal(v, sphere(0.1), {gsd}**3) * (v <= {length})"
    return Box(
        Model(_BROWNIAN, 0, 0, 0, length),
        profile,
        3600.0,
        (middle / gsd**12, max(3 * length, 100 * middle)),
    )


def mass_error(sizes: Tensor, computed: Tensor, exact: Tensor) -> float:
    """The relative L1 error of the distribution of mass."""
    return float(
        torch.trapezoid((computed - exact).abs() * sizes, sizes)
        / torch.trapezoid(exact * sizes, sizes)
    )


def _solved(model: Model, profile: str, horizon: float) -> tuple[Evolution, list[str]]:
    with collected_notices(repeat=False) as notices:
        return evolve(model, profile, [0.0, horizon]), notices


def _totals(
    name: str, computed: Evolution, number: list[float], growth: float = 1.0
) -> list[Check]:
    """`number` at both times, and the factor by which the mass grows."""
    off = (computed.number / computed.number.new_tensor(number) - 1).abs().max()
    return [
        Check(f"{name}: number", float(off), 0.01),
        Check(f"{name}: mass", abs(float(computed.mass[1] / computed.mass[0]) / growth - 1), 0.01),
    ]


def standard_problems(options: Options) -> Findings:
    checks, warnings = [], 0
    for horizon, length in ((3600.0, 30 * _DROP), (3600.0, 1e7 * _DROP), (1200.0, 30 * _DROP)):
        box, name = (
            golovin_box(horizon, length),
            f"Golovin, {horizon:g} s, L = {length / _DROP:.0e} drops",
        )
        computed, notices = _solved(box.model, box.profile, horizon)
        checks += _totals(
            name, computed, [_DROPS, _DROPS * math.exp(-1500 * _DROPS * _DROP * horizon)]
        )
        error = mass_error(
            computed.sizes, computed.density[1], golovin_density(computed.sizes, horizon)
        )
        checks.append(Check(f"{name}: L1 of the mass", error, 0.01))
        warnings += len(notices)

    # Long's kernel for drops, in cm^3 and s: quadratic up to a radius of 50 um, then additive.
    long = "where(max(v, w) < 5.236e-7, 9.44e9 * (v**2 + w**2), 5.78e3 * (v + w))"
    boxes = {
        "lognormal, GSD 1.8": lognormal_box(),
        "lognormal, GSD 1.2": lognormal_box(1.2, 0.2),
        "Long's kernel": Box(
            Model(long, 0, 0, 0, 2e-7), "239 / 4.19e-9 * exp(-v / 4.19e-9)", 1200.0, (1e-12, 1e-2)
        ),
    }
    for name, box in boxes.items():
        computed, notices = _solved(box.model, box.profile, box.horizon)
        start = 239.0 if "Long" in name else 1e6
        coarse, fine = (box.on_pivots(per_doubling)[1].sum() for per_doubling in (4, 8))
        checks += _totals(name, computed, [start, float(extrapolate(coarse, fine))])
        warnings += sum("gelation" in text for text in notices) if "Long" in name else len(notices)

    computed, _ = _solved(Model("v + w", 0, 0, 0, 8), "50 * (0.99 < v < 1.01)", 1.0)
    checks += _totals("one bin", computed, [1, math.exp(-1)])

    computed, notices = _solved(Model(0, 0, 20, 1, 2), _BELL, 1.0)
    exact = torch.exp(-((computed.sizes - 21) ** 2) / 4.08) / math.sqrt(4.08 * math.pi)
    checks += _totals("drift 20", computed, [1, 1], 21)
    checks.append(
        Check(
            "drift 20: L1 of the mass", mass_error(computed.sizes, computed.density[1], exact), 0.01
        )
    )
    warnings += len(notices)

    computed, notices = _solved(Model(0, 0, 0, 0, growth="0.4 * v"), _BELL, 1.0)
    checks += _totals("growth 0.4 v", computed, [1, 1], math.exp(0.4))
    warnings += len(notices)
    _, notices = _solved(Model(0, 0, "0.4 * v", 0), _BELL, 1.0)
    checks.append(
        Check(
            "drift 0.4 v: warnings that point to growth",
            sum("model.growth" in x for x in notices),
            1,
            1,
        )
    )

    pulse = Model(0, 0, 0, 0, sink="2 * (t > 0.3)", source=f"50 * (0.5 < t < 0.51) * {_BELL}")
    computed, notices = _solved(pulse, _BELL, 1.0)
    left = math.exp(-1.4) + 25 * (math.exp(-0.98) - math.exp(-1))
    checks += _totals("a sink that starts, and a pulse", computed, [1, left], left)
    return Findings([*checks, Check("needless warnings", warnings + len(notices), 0)])
