"""Carleman-Picard as a good SciPy user would write it, for the benchmark to race against.

The sparse system is factored once, coagulation goes by FFT, and realizations go one at a time.
It takes its discrete operators from a `PicardMap`, so that both solve the same equations.
"""

import numpy as np
from scipy import fft, linalg, sparse

from coagfrag_torch.inverse.carleman.picard import PicardMap

_MEMORY = 6


class ScipyPicard:
    def __init__(self, step: PicardMap) -> None:
        self.solver, self.nodes = step.solver, step.nodes
        self.arrays = a = {
            name.rpartition(".")[2]: x.cpu().numpy() for name, x in step.named_buffers()
        }
        self.fft_length = int(step.collision.collision.coagulation.fft_length)  # type: ignore[arg-type]
        matrix = sparse.kron(a["same_mode"], sparse.identity(len(a["stiffness"])))
        matrix = sparse.csr_array(matrix + sparse.kron(a["cross_mode"], a["stiffness"]))
        matrix.eliminate_zeros()
        # Banded Cholesky of the normal equations is the fastest factorization that SciPy offers.
        normal = sparse.triu(matrix.T @ matrix).tocoo()
        width = int((normal.col - normal.row).max())
        bands = np.zeros((width + 1, normal.shape[0]))
        bands[width + normal.row - normal.col, normal.col] = normal.data
        self.factor = np.asfortranarray(linalg.cholesky_banded(bands))

    def _source(self, state: np.ndarray) -> np.ndarray:
        a = self.arrays
        f, even = a["synthesis"] @ state, self.nodes
        spectra = fft.rfft(f[:, None, :even] * a["factors"], self.fft_length)
        merged = fft.irfft((spectra**2 * a["strengths"]).sum(1), self.fft_length)
        change = merged[:, : 2 * even - 1] @ a["deposit"] - f * (f @ a["loss"])
        far = (f @ a["band"]).reshape(len(f), -1, f.shape[1] - even) * f[:, None, even:]
        change += far.reshape(len(f), -1) @ (a["band_nodes"][:, None] == np.arange(f.shape[1]))
        return a["analysis"] @ change + state @ a["breakage"]

    def _step(self, state: np.ndarray, data: np.ndarray) -> np.ndarray:
        a, n = self.arrays, self.nodes
        source = self._source(state)
        rows = data @ a["data_same"] + a["stiffness"] @ data @ a["data_cross"]
        rows[:, : n - 2] += source[:, 1 : n - 1] * a["source_weight"]
        right = rows @ a["same_mode"] + a["stiffness"].T @ rows @ a["cross_mode"]
        free = linalg.cho_solve_banded((self.factor, False), right.T.ravel(), check_finite=False)
        new = np.zeros_like(state)
        new[:, :n] = free.reshape(-1, len(data)).T @ a["lift"] + data @ a["offset"]
        inflow = source[:, n:-1] + new[:, n - 1 : n] * a["inflow"]
        new[:, n:-1] = (inflow.ravel() @ a["inverse"]).reshape(inflow.shape)
        return new

    def modes(self, data: np.ndarray) -> np.ndarray:
        """The fixed point on [0, L] for data [mode, channel], with Anderson acceleration."""
        state = np.zeros((len(data), len(self.arrays["loss"])))
        images, residuals = [], []
        for _ in range(self.solver.max_iterations):
            new = self._step(state, data)
            images.append(new.ravel())
            residuals.append((new - state).ravel())
            if np.linalg.norm(residuals[-1]) <= self.solver.tolerance * np.linalg.norm(new):
                break
            recent = np.array(residuals[-_MEMORY:])
            mix = np.linalg.solve(recent @ recent.T, np.ones(len(recent)))
            state = (mix @ np.array(images[-_MEMORY:]) / mix.sum()).reshape(new.shape)
        return new[:, : self.nodes]
