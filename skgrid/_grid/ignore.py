"""The latent Kronecker solver of Lin et al.: iterate on the observed cells alone."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.backend import Array, Backend, add_diagonal, total
from .._linalg.cg import conjugate_gradients
from .._linalg.lanczos import lanczos_log_determinant
from .._linalg.operators import Diagonal, Kronecker, Masked, Operator, Selection, Sum
from .._linalg.preconditioners import (
    BlockJacobi,
    Preconditioner,
    Staircase,
    Woodbury,
)
from .nystrom import Modes
from .solver import GridSolve, GridSolver


class IgnoreSolver(GridSolver):
    """Solve ``P A Pᵀ α = y``, where ``P`` picks out the observed cells.

    The system is small and easy when nearly all cells are gaps.
    """

    def solve(self, targets: Array, tol: float, resume: Array | None = None) -> GridSolve:
        backend = Backend.of(targets)
        preconditioner, metric = self._guides(backend)
        solve = conjugate_gradients(
            self._operator(backend),
            self.observed.gather(targets),
            tol=tol,
            max_iter=self.max_iter,
            preconditioner=preconditioner,
            start=None if resume is None else backend.array(resume),
            metric=metric,
            unit=float(self.grid.n_observed),
        )
        weights = self.observed.scatter(solve.solution)
        return GridSolve(weights, solve.solution, solve.n_iter, solve.converged)

    def log_determinant(self, rng: np.random.Generator, n_probes: int) -> tuple[float, bool]:
        return lanczos_log_determinant(
            self._operator(self.backend),
            self.preconditioner,
            self.backend,
            rng,
            n_probes=n_probes,
            max_iter=self.max_iter,
        )

    def _guides(self, backend: Backend) -> tuple[Operator, Operator | None]:
        """Return the preconditioner, and the metric in which the residual has to be small."""
        # A residual far below the noise moves no prediction by more than its own spread.
        noise = self.covariance.cell_noise + self.covariance.extra
        return self.preconditioner, Diagonal(backend.array(1 / noise))

    def _operator(self, backend: Backend) -> Operator:
        masked = Masked(self.covariance.operator(backend), self.observed)
        return Sum((masked, Diagonal(backend.array(self.covariance.extra))))

    @cached_property
    def preconditioner(self) -> Preconditioner:
        grid = self.grid
        if self.kind is None:
            return self._diagonal()
        if self.kind == "eigen":
            root = Modes.of(self.spectrum, self.rank, grid.n_observed).signal_root(self.covariance)
            return Woodbury.of(root, self._diagonal().singles)
        if self.kind == "auto" and len(grid.shape) == 2 and not grid.excess.any():
            lengths = np.bincount(grid.cells[0])
            if (grid.cells[1] < lengths[grid.cells[0]]).all():
                return self._staircase(np.argsort(-lengths, kind="stable"))
        return self._low_rank()

    def _diagonal(self) -> BlockJacobi:
        return BlockJacobi.of(
            self.backend.array(self.covariance.cell_noise + self.covariance.extra), []
        )

    def _staircase(self, order: np.ndarray) -> Staircase:
        """Stand in for ``K₁ ⊗ K₂ + N₁ ⊗ N₂`` with ``(K₁ + c N₁) ⊗ (K₂ + N₂ / c)``."""
        backend, grid, signal = self.backend, self.grid, self.covariance.signal
        xp, noise = backend.xp, []
        for factor, size in zip(self.covariance.noise, grid.shape, strict=True):
            factor = backend.ones(size) if factor is None else factor
            noise.append(
                factor if factor.ndim == 2 else add_diagonal(backend.zeros(size, size), factor)
            )
        ratios = [
            total(xp.linalg.trace(k)) / total(xp.linalg.trace(n))
            for k, n in zip(signal, noise, strict=True)
        ]
        balance = (ratios[0] / ratios[1]) ** 0.5
        across = Kronecker((signal[0] + balance * noise[0],)).entries([order], [order])
        cells = np.argsort(order)[grid.cells[0]] * grid.shape[1] + grid.cells[1]
        selection = Selection.of(cells, grid.shape, backend)
        return Staircase.of(across, signal[1] + noise[1] / balance, selection, backend)

    def _low_rank(self) -> Woodbury:
        covariance, grid, backend = self.covariance, self.grid, self.backend
        variances = backend.array(covariance.covariance.variances(grid.levels, grid.cells))
        white = backend.array(covariance.cell_noise + covariance.extra)

        def rows(pivots: np.ndarray) -> Array:
            chosen = [levels[pivots] for levels in grid.cells]
            return sum(term.entries(chosen, grid.cells) for term in terms)

        terms = covariance.covariance.between(covariance.levels, covariance.levels)
        rank = self.rank or int(np.clip(2**24 // grid.n_observed, 32, 1000))
        return Woodbury.of_kernel(variances, rows, rank, white)
