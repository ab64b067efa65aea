"""The fixed-pivot method of Kumar and Ramkrishna (1996) in SciPy: a rival, and a second opinion.

It shares no code with the package. The gain is one sparse product, which gives the Jacobian too.
"""

from collections.abc import Callable

import numpy as np
from scipy import integrate, sparse

Array = np.ndarray


def _shares(pivots: Array, sizes: Array) -> tuple[Array, Array]:
    """The pivot below each size, and the share of the one above; number and mass are kept."""
    below = np.clip(np.searchsorted(pivots, sizes) - 1, 0, len(pivots) - 2)
    return below, (sizes - pivots[below]) / (pivots[below + 1] - pivots[below])


def prepare_pivots(
    kernel: Callable[[Array, Array], Array],
    density: Callable[[Array], Array],
    span: tuple[float, float],
    per_doubling: float,
    horizon: float,
) -> Callable[[], tuple[Array, Array]]:
    """The set-up of `solve_on_pivots`. It returns the solve, so that this can be timed alone."""
    count = int(np.log2(span[1] / span[0]) * per_doubling) + 2
    pivots = span[0] * 2 ** (np.arange(count) / per_doubling)
    step = np.log(2) / per_doubling
    start = density(pivots) * pivots * step
    unit = start.sum()
    rates = unit * kernel(pivots[:, None], pivots[None, :])
    merged = pivots[:, None] + pivots
    j, k = np.nonzero(merged <= pivots[-1])
    below, share = _shares(pivots, merged[j, k])
    entries = np.concatenate([1 - share, share]) * np.tile(rates[j, k], 2)
    rows = np.concatenate([below, below + 1]) * count + np.tile(j, 2)
    gain = sparse.csr_array((entries, (rows, np.tile(k, 2))), shape=(count**2, count))

    def change(_: float, n: Array) -> Array:
        return (gain @ n).reshape(count, count) @ n / 2 - n * (rates @ n)

    def jacobian(_: float, n: Array) -> Array:
        return (gain @ n).reshape(count, count) - np.diag(rates @ n) - n[:, None] * rates

    mean = start @ pivots / unit
    least = 1e-6 * step * np.minimum(1, mean / pivots)

    def solve() -> tuple[Array, Array]:
        solution = integrate.solve_ivp(
            change, (0, horizon), start / unit, "BDF", jac=jacobian, rtol=1e-3, atol=least
        )
        return pivots, unit * solution.y[:, -1]

    return solve


def solve_on_pivots(
    kernel: Callable[[Array, Array], Array],
    density: Callable[[Array], Array],
    span: tuple[float, float],
    per_doubling: float,
    horizon: float,
) -> tuple[Array, Array]:
    """The pivots over `span`, and the particles at each at the time `horizon`."""
    return prepare_pivots(kernel, density, span, per_doubling, horizon)()
