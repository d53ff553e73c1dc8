"""The penalize-gaps solver of Wilson et al., as described by Evans and Nair."""

from __future__ import annotations

import numpy as np

from .._linalg.backend import Array, Backend
from .._linalg.cg import conjugate_gradients
from .._linalg.operators import Diagonal, Masked, Selection, Sum
from .ignore import IgnoreSolver
from .solver import GridSolve

PENALTY = 1e14
"""The noise on a gap, as a multiple of the prior variance. The bias is about its inverse."""


class PenalizeSolver(IgnoreSolver):
    """Solve ``(A + γ R) α = y`` on the whole grid, where ``R`` marks the gaps."""

    def solve(self, targets: Array, tol: float, resume: Array | None = None) -> GridSolve:
        backend, covariance, grid = Backend.of(targets), self.covariance, self.grid
        prior = covariance.covariance.variances(grid.levels, grid.cells) + covariance.cell_noise
        added = np.full((2, grid.size), PENALTY * prior.max())
        added[:, grid.flat] = covariance.extra, covariance.extra + covariance.cell_noise
        everywhere = Selection.of(np.arange(grid.size), grid.shape, backend)
        solve = conjugate_gradients(
            Sum(
                (
                    Masked(covariance.operator(backend), everywhere),
                    Diagonal(backend.array(added[0])),
                )
            ),
            everywhere.gather(targets),
            tol=tol,
            max_iter=self.max_iter,
            preconditioner=Diagonal(backend.array(1 / added[1])),
            start=None if resume is None else backend.array(resume),
            unit=float(grid.n_observed),
        )
        return GridSolve(
            everywhere.scatter(solve.solution), solve.solution, solve.n_iter, solve.converged
        )
