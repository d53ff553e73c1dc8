"""The dense solver: a Cholesky factorisation over the observed cells."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from .._base.optimize import Slope
from .._linalg.backend import (
    Array,
    add_diagonal,
    cholesky,
    invert_lower,
    log_determinant,
    to_host,
    total,
)
from .._linalg.operators import Kronecker
from .._linalg.sparse import sum_by_index
from .covariance import GridCovariance, Part


class DenseSolver:
    """Exact, at a cost of ``O(n³)`` for ``n`` observed cells, however large the grid is."""

    def __init__(self, covariance: GridCovariance) -> None:
        self.covariance, self.grid, self.backend = covariance, covariance.grid, covariance.backend

    @cached_property
    def whitener(self) -> Array:
        """The lower triangular ``W`` with ``Wᵀ W = A_XX⁻¹``."""
        matrix = self.covariance.entries(self.grid.cells)
        return invert_lower(
            cholesky(add_diagonal(matrix, self.backend.array(self.covariance.extra)))
        )

    def solve(self, targets: Array) -> Array:
        """Return ``A_XX⁻¹ y`` for each row ``y``."""
        return (targets @ self.whitener.mT) @ self.whitener

    def log_likelihood(self) -> float:
        white = self.whitener @ self.backend.array(self.grid.values)
        return self.covariance.log_likelihood(total(white * white), -log_determinant(self.whitener))

    def slope(self) -> Slope:
        """Return the log marginal likelihood, whose derivative in ``A`` is ``(α αᵀ − A⁻¹) / 2``."""
        covariance, grid, xp = self.covariance, self.grid, self.backend.xp
        weights = self.solve(self.backend.array(grid.values))
        pull = self.whitener.mT @ self.whitener
        pull -= weights[:, None] * weights
        pull *= -0.5
        slopes = {}
        for part in covariance.parts:
            slope = self._by_level(self._by_level(self._times_others(pull, part), part).mT, part)
            diagonal = covariance.factors(part[0])[part[1]].ndim == 1  # type: ignore[union-attr]
            slopes[part] = xp.linalg.diagonal(slope) if diagonal else slope
        extra = covariance.extra * to_host(xp.linalg.diagonal(pull))
        gradient = covariance.gradient(slopes, extra)
        return Slope(gradient, lambda: self._information(weights), self.log_likelihood())

    def _information(self, weights: Array) -> np.ndarray:
        """Return the average information, ``½ (∂ₐA α)ᵀ A_XX⁻¹ (∂ᵦA α)``."""
        covariance, grid, backend = self.covariance, self.grid, self.backend
        xp, everyone = backend.xp, backend.index(np.arange(grid.n_observed))

        @cache
        def pooled(part: Part) -> Array:
            return self._by_level(self._times_others(weights[:, None], part), part)

        directions = []
        for part, tangent, cells in covariance.tangents():
            levels, others = backend.index(grid.cells[part[1]]), pooled(part)
            if others.shape[1] == 1:
                moved = tangent * others[:, 0] if tangent.ndim == 1 else tangent @ others[:, 0]
                direction = xp.take(moved, levels)
            elif tangent.ndim == 1:
                own = xp.take(xp.reshape(others, (-1,)), levels * grid.n_observed + everyone)
                direction = xp.take(tangent, levels) * own
            else:
                direction = xp.vecdot(xp.take(tangent, levels, axis=0), others.mT)
            if cells is not None:
                direction = direction + weights * backend.array(covariance.extra * cells)
            directions.append(direction)
        white = xp.stack(directions) @ self.whitener.mT
        return to_host(white @ white.mT) / 2 + covariance.repeats_information()

    def _times_others(self, matrix: Array, part: Part) -> Array:
        """Multiply entry by entry with every factor of a term except one."""
        term, axis = part
        factors = [f for j, f in enumerate(self.covariance.factors(term)) if j != axis]
        cells = [levels for j, levels in enumerate(self.grid.cells) if j != axis]
        if not factors:
            return matrix
        if factors[0] is None:  # The block needs one array to tell which backend to build on.
            factors[0] = self.backend.ones(int(cells[0].max()) + 1)
        return matrix * Kronecker(tuple(factors)).entries(cells, cells)

    def _by_level(self, rows: Array, part: Part) -> Array:
        if len(self.grid.shape) == 1:
            return rows
        return sum_by_index(rows, self.grid.cells[part[1]], self.grid.shape[part[1]])
