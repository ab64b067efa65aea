"""Choice of the size grid from the solution itself: its kind, and how far it reaches."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.forward.balance import fragment_counts, has_countless_fragments
from coagfrag_torch.forward.profiles import extent
from coagfrag_torch.forward.step_control import Care, TakenSteps, adaptive_run
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH, Model, mean_times
from coagfrag_torch.model.grid import Grid, LogGrid, SizeGrid

FIRST_REACH = 8 * SCALED_LENGTH
OUTER_MASS_TOLERANCE = 1e-3
_CELLS, _RATIO = 48, 1.22
_WIDEST_STEP, _NARROWEST_STEP = 1.4, 0.2
_GELLED_FROM = 128 * SCALED_LENGTH
_MOST_EXTENSIONS = 5

Initial = Callable[[Grid], Tensor]


def outer_shares(grid: Grid, density: Tensor) -> Tensor:
    """[...]: the share of mass near the upper end of the grid, for densities [..., node]."""
    start = 0.6 if isinstance(grid, SizeGrid) else math.exp(-max(0.5, 2.5 * grid.step))
    masses = grid.sizes * grid.weights
    weights = torch.stack([masses * (grid.sizes > start * grid.reach), masses], dim=1)
    outer, whole = (density.detach().abs() @ weights.to(density)).unbind(-1)
    return outer / whole.clamp(min=1e-300)


def outer_mass(grid: Grid, density: Tensor) -> float:
    """The largest of the `outer_shares`."""
    return float(outer_shares(grid, density).max())


def _inner_weights(model: Model, grid: Grid, *, by_mass: bool) -> Tensor:
    """[node]: 1 at the first two nodes. Further up, how many fragments would leap past them."""
    weights = torch.zeros_like(grid.sizes)
    if isinstance(grid, SizeGrid):
        return weights
    if model.has("selection") and not (by_mass or has_countless_fragments(model, grid.smallest)):
        ratios, fragments = fragment_counts(model)
        below = (grid.sizes[:, None] * ratios < grid.smallest).double() @ fragments
        rates = model.coefficients["selection"](grid.sizes, t=mean_times(SCALED_HORIZON)).detach()
        weights = (below * SCALED_HORIZON * rates.reshape(-1, len(grid)).mean(0)).clamp(max=1.0)
    weights[:2] = 1.0
    return weights


def _inner_share(grid: Grid, density: Tensor, weights: Tensor, *, by_mass: bool) -> float:
    """Of the number or the mass, at the lower end of the grid that `_inner_weights` describe."""
    if not weights.any():
        return 0.0
    number = density.abs() * (grid.weights * grid.sizes ** int(by_mass)).to(density)
    return float((number @ weights.to(density) / number.sum(-1).clamp(min=1e-300)).max())


def gels(model: Model, reach: float) -> bool:
    """Whether K still grows faster than v + w at sizes far beyond `reach`."""
    far = 1e6 * reach * torch.tensor([1.0, 2.0], dtype=torch.float64)
    rates = model.coagulation_kernel(far, far)
    return bool((rates[..., 1] > 2.1 * rates[..., 0]).any())


def report_lost_mass(model: Model, reach: float) -> None:
    cause = (
        "K grows faster than v + w, so this is gelation: mass is lost to infinite size"
        if gels(model, reach)
        else "mass that passes R is lost"
    )
    notify(
        f"Mass reaches the end of the size grid, R = {reach / SCALED_LENGTH:.3g} L; {cause}. "
        "Distrust late times, or use a shorter time span."
    )


def even_grid(model: Model, reach: float = FIRST_REACH) -> SizeGrid:
    """The standard cell is split in two where drift is strong or diffusion weak."""
    splits = 2 if model.peclet_number() > _CELLS / 2 or model.mean_diffusion() < 0.05 else 1
    cells = _CELLS * splits
    return SizeGrid.reaching(SCALED_LENGTH / cells, cells + 2, reach, _RATIO ** (1 / splits))


def first_grid(model: Model, sizes: Tensor, counts: Tensor, tolerance: float) -> Grid:
    """For particles `counts` [..., size]: even if they drift or diffuse over a good part of L."""
    counts = counts.detach().abs().reshape(-1, len(sizes))
    counts = counts[counts.any(1)]
    shares, logs = counts / counts.sum(1, keepdim=True), sizes.log().to(counts)
    centres = shares @ logs
    spread = math.sqrt(model.mean_diffusion() * SCALED_HORIZON)
    if model.has("diffusion", "drift") and model.merges_spheres:
        travel = float(model.growth_rate(sizes[::64]).detach().abs().max()) * SCALED_HORIZON
        scale = max(math.exp(centres.min()), spread, travel)
        if (spread or travel) and scale > SCALED_LENGTH / _CELLS:
            return even_grid(model)
    width = float((shares * (logs - centres[:, None]) ** 2).sum(1).min().sqrt())
    halvings = math.ceil(
        2 * math.log2(_WIDEST_STEP / min(max(width, _NARROWEST_STEP), _WIDEST_STEP))
    )
    step = _WIDEST_STEP / 2 ** (halvings / 2)
    low, high = extent(sizes, counts, tolerance / 100)
    ratios, fragments = fragment_counts(model)  # chips may lie far below all that is there at first
    if not has_countless_fragments(model, low):
        # A weak breakage spills nothing, but its effect and its gradient need the fragments too.
        low *= float(ratios[fragments.cumsum(0) >= fragments.sum() * min(tolerance, 1 / 4)][0])
        low *= min(tolerance, 1 / 4) if model.has("fragmentation") else 1.0
    if spread:  # the boundary at the first node must be as good as one at zero
        low = min(low, tolerance * spread / 10)
    return LogGrid.spanning(low * math.exp(-2 * step), 30 * high * math.exp(2 * step), step)


def _extended(grid: Grid, down: float, up: float) -> Grid:
    if isinstance(grid, SizeGrid):
        return SizeGrid.reaching(grid.spacing, grid.even, up * grid.reach, grid.ratio)
    below, above = (math.ceil(math.log(x) / grid.step) for x in (down, up))
    return LogGrid(
        grid.smallest * math.exp(-below * grid.step), grid.step, len(grid) + below + above
    )


@dataclass(frozen=True)
class Covered:
    """A run on a grid that holds it, or else on the widest one that was tried: it has `spilt`."""

    grid: Grid
    run: TakenSteps
    spilt: bool = False


def cover(
    model: Model,
    grid: Grid,
    initial: Initial,
    step_tolerance: float,
    per_octave: float,
    spill: float = OUTER_MASS_TOLERANCE,
    *,
    by_mass: bool = False,
    upward: bool = True,
    care: Care | None = None,
) -> Covered:
    """Solve in scaled units, and extend the grid at whichever end the solution spills over.

    `by_mass` asks nothing of the number. Unless `upward`, only the lower end may be extended.
    """
    factor = 2.0 if isinstance(grid, SizeGrid) else 30.0
    for attempt in range(_MOST_EXTENSIONS + 1):
        start = initial(grid)
        terms = Terms(model, grid).to(start.device)
        unbounded = terms.source is not None and outer_mass(grid, terms.source.detach()) > 0.1
        last = attempt == _MOST_EXTENSIONS or (
            grid.reach >= _GELLED_FROM and attempt > 0 and gels(model, grid.reach)
        )
        shares, lowest = [0.0, 0.0], _inner_weights(model, grid, by_mass=by_mass)
        # Particles that evaporate do leave by the lower end, and a longer grid would not hold them.
        shrinks = attempt > 1 and bool((model.coefficients["growth"](grid.sizes[:1]) < 0).all())

        def spills(state: Tensor) -> bool:
            outer = 0.0 if unbounded else outer_mass(grid, state)  # noqa: B023
            inner = _inner_share(grid, state, lowest, by_mass=by_mass) * (not shrinks)  # noqa: B023
            shares[:] = max(shares[0], inner), max(shares[1], outer)  # noqa: B023
            return not last and max(shares[: 1 + upward]) > spill  # noqa: B023

        run = adaptive_run(
            terms, start, step_tolerance, per_octave, spills, by_mass=by_mass, care=care
        )
        if run:
            break
        down, up = (factor if share > spill / 10 else 1.0 for share in shares)
        grid = _extended(grid, down, up if upward else 1.0)
        factor = min(factor**2, 1e6)
    assert run is not None
    if unbounded:
        notify(
            "model.source does not fade at large sizes, so totals depend on where the grid ends. "
            "Give a source that does, such as s * (v < 2)."
        )
    if shares[1] > spill:
        report_lost_mass(model, grid.reach)
    if shares[0] > spill:
        notify(
            f"Up to {shares[0]:.1%} of the particles reach the smallest size of the grid, "
            f"{grid.sizes[0] / SCALED_LENGTH:.1g} L. The total number is unreliable; check the "
            "rates at small sizes."
        )
    return Covered(grid, run, max(shares) > spill)
