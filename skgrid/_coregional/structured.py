"""The interpolated model ``A = W (Σ_q B_q ⊗ T_q) Wᵀ + noise``, solved by iteration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.progress import warn_unconverged
from .._linalg.backend import Array, Backend, inverse_real_fft, to_host
from .._linalg.cg import conjugate_gradients
from .._linalg.minres import minimal_residual
from .._linalg.operators import Operator
from .._linalg.preconditioners import Woodbury
from .._linalg.sparse import Sparse
from .._linalg.threads import one_blas_thread
from .._tables.table import Observations
from ..kernels._evaluate import evaluate
from .interpolation import EvenGrid
from .model import Mixture
from .preconditioners import Autoregressive, Pooled
from .representations import REPRESENTATIONS, Spectra


@dataclass(frozen=True)
class Iteration:
    solver: str
    representation: str
    tol: float
    max_iter: int


class StructuredMixture:
    def __init__(
        self,
        model: Mixture,
        data: Observations,
        grid: EvenGrid,
        backend: Backend,
        iteration: Iteration,
    ) -> None:
        self.model, self.data, self.grid, self.backend, self.iteration = (
            model,
            data,
            grid,
            backend,
            iteration,
        )
        self.noise = backend.array(model.noise[data.outputs] / data.weights)

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.model, self.grid, self.backend)

    @cached_property
    def kernel(self) -> Operator:
        return REPRESENTATIONS[self.iteration.representation](self.spectra)

    @cached_property
    def interpolation(self) -> Sparse:
        return Sparse(self.grid.weights(self.data.inputs, self.data.outputs, self.model.n_outputs))

    def onto_grid(self, batch: Array) -> Array:
        return self.backend.xp.reshape(
            self.interpolation.T @ batch, (batch.shape[0], self.model.n_outputs, -1)
        )

    def __matmul__(self, batch: Array) -> Array:
        grids = self.kernel @ self.onto_grid(batch)
        return (
            self.interpolation @ self.backend.xp.reshape(grids, (batch.shape[0], -1))
            + self.noise * batch
        )

    @cached_property
    def preconditioner(self) -> Operator:
        precisions = 1 / to_host(self.noise)
        if len(self.grid.shape) == 1:
            return Autoregressive.of(self.spectra, self.interpolation.matrix, precisions)
        data, backend = self.data, self.backend
        nodes = self.grid.nearest(data.inputs, data.outputs)
        if 2 * len(np.unique(nodes)) > self.grid.size * self.model.n_outputs:
            return Pooled.of(self.spectra, nodes, precisions)

        def rows(pivots: np.ndarray) -> Array:
            chosen = data.inputs[pivots], data.outputs[pivots]
            return self.model.between(chosen, (data.inputs, data.outputs), backend)

        variances = backend.array(self.model.variances(data.inputs, data.outputs))
        return Woodbury.of_kernel(
            variances, rows, int(np.clip(2**25 // len(data), 32, 2000)), self.noise
        )

    def solve(self, targets: Array) -> Array:
        method = minimal_residual if self.iteration.solver == "minres" else conjugate_gradients
        with one_blas_thread():
            solve = method(
                self,
                targets,
                tol=self.iteration.tol,
                max_iter=self.iteration.max_iter,
                preconditioner=self.preconditioner,
                unit=float(len(self.data)),
            )
        if not solve.converged:
            warn_unconverged(f"The {self.iteration.solver} solver")
        return solve.solution

    def _to_nodes(self, inputs: np.ndarray, outputs: np.ndarray) -> Array:
        """Return the exact covariance of some queries with every output at every node."""
        moves, nodes = inputs - self.grid.origin, self.grid.points * self.grid.steps
        pairs = zip(self.model.kernels, self.model.matrices, strict=True)
        terms = (
            b[outputs][:, :, None] * evaluate(k, moves, nodes).matrix[:, None, :] for k, b in pairs
        )
        return self.backend.array(np.reshape(sum(terms), (len(inputs), -1)))

    def _blocks(self, places: np.ndarray) -> list[np.ndarray]:
        step = max(1, 2**21 // max(self.grid.size * self.model.n_outputs, len(self.data)))
        return [places[start : start + step] for start in range(0, len(places), step)]

    def mean(self, weights: Array, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Interpolate within the grid, and use the kernel itself beyond it."""
        xp, inside, mean = self.backend.xp, self.grid.covers(inputs), np.empty(len(outputs))
        pooled = self.onto_grid(weights[None, :])
        if inside.any():
            rows = self.grid.weights(inputs[inside], outputs[inside], self.model.n_outputs)
            mean[inside] = rows @ to_host(self.kernel @ pooled).ravel()
        for some in self._blocks(np.flatnonzero(~inside)):
            mean[some] = to_host(
                self._to_nodes(inputs[some], outputs[some]) @ xp.reshape(pooled, (-1,))
            )
        return mean

    def explained(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        blocks, rows = self._blocks(np.arange(len(outputs))), []
        for some in blocks:
            solved = self.interpolation.T @ self.solve(
                self.interpolation @ self._to_nodes(inputs[some], outputs[some])
            )
            rows.append(
                [to_host(solved @ self._to_nodes(inputs[b], outputs[b]).mT) for b in blocks]
            )
        return np.block(rows)

    def gradient(self, rng: np.random.Generator, n_probes: int) -> np.ndarray:
        """Estimate ``½ αᵀ ∂A α − ½ E[(A⁻¹ z)ᵀ ∂A z]`` with random signs ``z``."""
        model, data, backend, spectra, xp = (
            self.model,
            self.data,
            self.backend,
            self.spectra,
            self.backend.xp,
        )
        probes = backend.array(rng.integers(2, size=(n_probes, len(data))) * 2.0 - 1.0)
        left = self.solve(xp.concat([backend.array(data.values[None]), probes]))
        right = xp.concat([left[:1, :] / 2, probes / (-2 * n_probes)])
        u, v, gradient = self.onto_grid(left), self.onto_grid(right), []
        places = np.ravel_multi_index(np.ix_(*spectra.lags), spectra.period, mode="wrap").reshape(
            -1, 1
        )
        waves = spectra.forward(u)
        for q, matrix in enumerate(model.matrices):
            products = xp.sum(
                waves * xp.conj(spectra.forward(backend.array(matrix) @ v)), axis=(0, 1)
            )
            by_lag = to_host(inverse_real_fft(products, spectra.period)).ravel()[places]
            by_pair = to_host(xp.sum(u @ spectra.filter(spectra.values[q], v).mT, axis=0))
            gradient += [
                spectra.evaluations[q].gradient(by_lag),
                model.coupling_evaluations[q].gradient(by_pair),
            ]
        own = np.bincount(
            data.outputs, to_host(xp.sum(left * right, axis=0) * self.noise), model.n_outputs
        )
        return np.concatenate([*gradient, own + model.repeats_gradient(data)])
