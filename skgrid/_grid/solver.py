"""What the iterative solvers of a grid have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.backend import Array, Backend
from .._linalg.operators import Selection, unfold
from .covariance import GridCovariance
from .gaps import GapPrecision
from .spectrum import Spectrum


@dataclass(frozen=True)
class GridSolve:
    """A batch of solved grids."""

    grids: Array
    resume: Array
    """The iterate, from which a solve at nearby hyperparameters can start."""
    n_iter: int
    converged: bool


class GridSolver(ABC):
    """Conditions a full grid on its observed cells X. The other cells are Z.

    Work is done in the precision of the grids that are passed in.
    """

    def __init__(
        self,
        covariance: GridCovariance,
        max_iter: int,
        kind: str | None = "auto",
        rank: int | None = None,
    ) -> None:
        """``kind`` and ``rank`` describe the preconditioner."""
        self.covariance, self.max_iter, self.kind, self.rank = covariance, max_iter, kind, rank
        self.grid, self.backend = covariance.grid, covariance.backend

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.covariance)

    @cached_property
    def observed(self) -> Selection:
        return Selection.of(self.grid.flat, self.grid.shape, self.backend)

    @cached_property
    def gaps(self) -> GapPrecision:
        return GapPrecision(self.covariance, self.spectrum)

    def targets(self, backend: Backend) -> Array:
        """Return the data as a batch of one grid."""
        return self.observed.scatter(backend.array(self.grid.values[None]))

    @abstractmethod
    def solve(self, targets: Array, tol: float, resume: Array | None = None) -> GridSolve:
        """Return ``α = A_XX⁻¹ y_X`` for each grid ``y``, with zero on Z to the tolerance."""

    @abstractmethod
    def log_determinant(self, rng: np.random.Generator, n_probes: int) -> tuple[float, bool]:
        """Estimate ``log |A_XX|``, and say whether the iteration converged."""

    def gram(self, directions: Array, tol: float) -> tuple[Array, bool]:
        """Return ``Uᵀ A_XX⁻¹ U`` for a batch of grids ``U``, and whether the solve converged."""
        solve = self.solve(directions, tol)
        return unfold(directions, 0) @ unfold(solve.grids, 0).mT, solve.converged

    def observe(self, grids: Array, rng: np.random.Generator) -> Array:
        """Add the extra noise of the cells that have any."""
        if not self.grid.excess.any():
            return grids
        backend = Backend.of(grids)
        white = backend.normal(rng, grids.shape[0], self.grid.n_observed)
        return grids + self.observed.scatter(white * backend.array(self.covariance.extra**0.5))

    def deviations(
        self,
        rng: np.random.Generator,
        count: int,
        backend: Backend,
        tol: float,
        resume: Array | None = None,
    ) -> GridSolve:
        """Draw full grids from the posterior, less its mean."""
        prior = self.covariance.draw(rng, count)
        solve = self.solve(backend.array(self.observe(prior, rng)), tol, resume)
        explained = self.covariance.operator(self.backend) @ self.backend.array(solve.grids)
        deviations = backend.array(prior - explained)
        return GridSolve(deviations, solve.resume, solve.n_iter, solve.converged)
