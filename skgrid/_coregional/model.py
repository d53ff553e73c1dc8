"""The covariance ``Σ_q B_q[d, e] · k_q(x, z)``, plus noise for each output, and its data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.defaults import noise_limits
from .._linalg.backend import Array, Backend
from .._linalg.operators import Kronecker
from .._tables.keys import distinct_rows
from .._tables.table import Observations
from ..kernels import Coregional
from ..kernels._evaluate import Evaluation, diagonal, evaluate


@dataclass(frozen=True)
class Mixture:
    """The hyperparameters. A private term has a fixed ``B`` with a single 1 on its diagonal."""

    kernels: tuple[Kernel, ...]
    couplings: tuple[Coregional, ...]
    noise: np.ndarray
    unit: float
    noise_bounds: tuple[float, float] | None = None

    @property
    def n_outputs(self) -> int:
        return len(self.noise)

    @cached_property
    def matrices(self) -> list[np.ndarray]:
        return [coupling.covariance() for coupling in self.couplings]

    @property
    def _parts(self) -> list[Kernel]:
        return [part for pair in zip(self.kernels, self.couplings, strict=True) for part in pair]

    @property
    def theta(self) -> np.ndarray:
        """Each term's kernel and then its coupling, and last the log of each noise."""
        return np.concatenate([*(part.theta for part in self._parts), np.log(self.noise)])

    @property
    def bounds(self) -> np.ndarray:
        noise = np.tile(noise_limits(self.noise_bounds, self.unit), (self.n_outputs, 1))
        return np.vstack([*(part.bounds.reshape(-1, 2) for part in self._parts), noise])

    def with_theta(self, theta: np.ndarray) -> Mixture:
        *pieces, noise = np.split(theta, np.cumsum([part.n_dims for part in self._parts]))
        parts = [part.clone_with_theta(t) for part, t in zip(self._parts, pieces, strict=True)]
        return Mixture(
            tuple(parts[::2]), tuple(parts[1::2]), np.exp(noise), self.unit, self.noise_bounds
        )

    @cached_property
    def coupling_evaluations(self) -> list[Evaluation]:
        outputs = np.arange(self.n_outputs, dtype=float)[:, None]
        return [evaluate(coupling, outputs) for coupling in self.couplings]

    @cached_property
    def coupling_tangents(self) -> list[np.ndarray]:
        """For each term, the stack of ``∂B/∂θ``."""
        shape = (-1, self.n_outputs, self.n_outputs)
        return [np.reshape(list(found.tangents()), shape) for found in self.coupling_evaluations]

    def between(
        self,
        left: tuple[np.ndarray, np.ndarray],
        right: tuple[np.ndarray, np.ndarray],
        backend: Backend,
    ) -> Array:
        """Return the covariance of two lists of inputs and outputs, without the noise."""
        (a, rows), (b, columns) = distinct_rows(left[0]), distinct_rows(right[0])
        total = backend.zeros(len(rows), len(columns))
        for kernel, matrix in zip(self.kernels, self.matrices, strict=True):
            term = Kronecker(
                (evaluate(kernel, backend.array(a), backend.array(b)).matrix, backend.array(matrix))
            )
            total += term.entries([rows, left[1]], [columns, right[1]])
        return total

    def variances(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        pairs = zip(self.kernels, self.matrices, strict=True)
        return np.sum([diagonal(k, inputs) * np.diag(b)[outputs] for k, b in pairs], axis=0)

    def repeats_gradient(self, data: Observations) -> np.ndarray:
        """Return what the rows that were pooled add to the gradient in each log noise."""
        pulls = (data.scatter / self.noise[data.outputs] - data.repeats) / 2
        return np.bincount(data.outputs, pulls, self.n_outputs)
