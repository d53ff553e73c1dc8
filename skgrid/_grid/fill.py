"""The fill-gaps solver of Evans and Nair: solve for the missing values themselves."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from .._linalg.backend import Array, Backend, cholesky, invert_lower, total
from .._linalg.cg import Solve, conjugate_gradients
from .._linalg.lanczos import lanczos_log_determinant
from .._linalg.operators import LowRank, Operator, unfold
from .._linalg.preconditioners import Preconditioner, Woodbury
from .nystrom import Modes
from .solver import GridSolve, GridSolver


class FillSolver(GridSolver):
    """Find the correction ``δ`` on the uncertain cells that makes ``α = A⁻¹ (y + δ)`` right.

    It solves ``Q δ = −[A⁻¹ y]_Z``, so the values that ``y`` has in its gaps are a first guess.
    The system is small and easy when gaps are few.
    """

    _inverse: Operator | None = None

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
            self.preconditioner,
            self.backend,
            rng,
            n_probes=n_probes,
            max_iter=self.max_iter,
        )
        return known + estimate + float(np.log(extra[extra > 0]).sum()), converged

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """Tiles, or ``ζ N⁻¹`` plus the modes that stand above it, which are the least smooth."""
        gaps, spectrum, covariance = self.gaps, self.spectrum, self.covariance
        if self.kind == "auto":
            return gaps.jacobi
        cells = np.unravel_index(gaps.tiles.cells, self.grid.shape)
        noise = covariance.white * covariance.covariance.relative_cell_noise(
            self.grid.levels, cells
        )
        if self.kind is None:
            typical = total(spectrum.shrinkage) / self.grid.size
            return Woodbury.of(
                self.backend.zeros(0, gaps.size),
                self.backend.array(typical / noise) + gaps.measured,
            )
        modes = Modes.of(spectrum, self.rank, gaps.size, largest=False)
        shift = 0.5 / (1 + modes.values.max())
        rows = modes.at(spectrum.basis, cells, np.sqrt(1 / (1 + modes.values) - shift))
        return Woodbury.of(rows, self.backend.array(shift / noise) + gaps.measured)

    def factorised(self) -> FillSolver:
        """Return a copy that is preconditioned by ``Q`` itself, at one product for each gap."""
        operator, size = self.gaps.operator(self.backend), self.gaps.size
        step, identity = max(1, 2**21 // self.grid.size), self.backend.eye(size)
        rows = [
            operator @ identity[start : min(start + step, size), :]
            for start in range(0, size, step)
        ]
        direct = copy.copy(self)
        direct._inverse = LowRank(invert_lower(cholesky(self.backend.xp.concat(rows))))
        return direct

    def _iterate(self, rhs: Array, tol: float, resume: Array | None) -> Solve:
        backend = Backend.of(rhs)
        return conjugate_gradients(
            self.gaps.operator(backend),
            rhs,
            tol=tol,
            max_iter=self.max_iter,
            preconditioner=self._inverse
            or (self.gaps.jacobi.cast(backend) if self.kind == "auto" else self.preconditioner),
            start=None if resume is None else backend.array(resume),
            unit=float(self.gaps.size),
        )
