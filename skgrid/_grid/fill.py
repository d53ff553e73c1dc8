"""The fill-gaps solver of Evans and Nair: solve for the missing values themselves."""

from __future__ import annotations

import numpy as np

from .._linalg.backend import Array, Backend
from .._linalg.cg import Solve, conjugate_gradients
from .._linalg.lanczos import lanczos_log_determinant
from .._linalg.operators import unfold
from .solver import GridSolve, GridSolver


class FillSolver(GridSolver):
    """Find the correction ``δ`` on the uncertain cells that makes ``α = A⁻¹ (y + δ)`` right.

    It solves ``Q δ = −[A⁻¹ y]_Z``, so the values that ``y`` has in its gaps are a first guess.
    The system is small and easy when gaps are few.
    """

    def solve(self, targets: Array, tol: float, resume: Array | None = None) -> GridSolve:
        inverse = self.spectrum.inverse(Backend.of(targets))
        if not self.grid.n_uncertain:
            return GridSolve(inverse @ targets, None, 0, True)
        solve = self._iterate(-self.gaps.selection.gather(inverse @ targets), tol, resume)
        weights = inverse @ (targets + self.gaps.selection.scatter(solve.solution))
        return GridSolve(weights, solve.solution, solve.n_iter, solve.converged)

    def gram(self, directions: Array, tol: float) -> tuple[Array, bool]:
        # This form stays positive semi-definite however loose the solve is.
        backend = Backend.of(directions)
        solve, measured = self.solve(directions, tol), 0.0
        if solve.resume is not None:
            directions = directions + self.gaps.selection.scatter(solve.resume)
            measured = (solve.resume * backend.array(self.gaps.measured)) @ solve.resume.mT
        return unfold(directions, 0) @ unfold(solve.grids, 0).mT + measured, solve.converged

    def deviations(
        self,
        rng: np.random.Generator,
        count: int,
        backend: Backend,
        tol: float,
        resume: Array | None = None,
    ) -> GridSolve:
        # If w has covariance Q, then Q⁻¹ w has covariance Q⁻¹.
        gaps = self.gaps
        white = backend.normal(rng, count, *self.grid.shape)
        pushes = gaps.selection.gather(self.spectrum.inverse_root(white))
        if self.grid.excess.any():
            pushes += backend.array(gaps.measured**0.5) * backend.normal(rng, count, gaps.size)
        solve = self._iterate(pushes, tol, resume)
        deviations = gaps.selection.scatter(solve.solution)
        return GridSolve(deviations, solve.solution, solve.n_iter, solve.converged)

    def log_determinant(self, rng: np.random.Generator, n_probes: int) -> tuple[float, bool]:
        # log |A_XX + D| = log |A| + log |Q| + log |D|, over the finite part of D.
        known = self.spectrum.log_determinant()
        gaps, extra = self.gaps, self.covariance.extra
        estimate, converged = lanczos_log_determinant(
            gaps.operator(self.backend),
            gaps.jacobi,
            self.backend,
            rng,
            n_probes=n_probes,
            max_iter=self.max_iter,
        )
        return known + estimate + float(np.log(extra[extra > 0]).sum()), converged

    def _iterate(self, rhs: Array, tol: float, resume: Array | None) -> Solve:
        backend = Backend.of(rhs)
        return conjugate_gradients(
            self.gaps.operator(backend),
            rhs,
            tol=tol,
            max_iter=self.max_iter,
            preconditioner=self.gaps.jacobi.cast(backend),
            start=None if resume is None else backend.array(resume),
            unit=float(self.gaps.size),
        )
