"""Predictions from the iterative solvers, whose weights are full grids."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.progress import warn_unconverged
from .._base.regressor import remaining
from .._linalg.backend import Array, to_host, total
from .._linalg.operators import Kronecker, outer
from .dense import DenseSolver
from .nystrom import NystromDeterminant, NystromVariance
from .posterior import SolvedPosterior, batch_sizes
from .queries import Queries
from .solver import GridSolver
from .spread import GapSpread

MOST_ROWS_FOR_EXACT_LIKELIHOOD = 3_000


class IterativePosterior(SolvedPosterior):
    """A variance is that given the full grid, in closed form, plus what the gaps add."""

    def __init__(self, *args: Any) -> None:
        self._lock = threading.Lock()
        self._spread: GapSpread | None = None
        super().__init__(*args)

    @cached_property
    def solver(self) -> GridSolver:
        return self.settings.grid_solver(self.model)

    @property
    def spread(self) -> GapSpread:
        with self._lock:
            if self._spread is None:
                self._spread = GapSpread(self.solver, self.settings)
            return self._spread

    def solve(self, targets: Array) -> Array:
        return self._solve_grids(self.solver.observed.scatter(targets))

    def _solve_grids(self, grids: Array) -> Array:
        single = self.settings.precision == "float32" and self.settings.solver == "fill"
        backend = self.backend.with_precision("float32" if single else "float64")
        solve = self.solver.solve(backend.array(grids), self.settings.tol)
        self._check(solve.converged)
        return self.backend.array(solve.grids)

    def _check(self, converged: bool) -> None:
        if not converged:
            self.converged = False
            warn_unconverged(f"The {self.settings.solver} solver")

    def combine(self, weights: Array, queries: Queries) -> np.ndarray:
        return self._combine(weights, queries, np.arange(len(queries)))

    def _combine(self, weights: Array, queries: Queries, chosen: np.ndarray) -> np.ndarray:
        result = np.zeros((weights.shape[0], len(queries)))
        for places, block in queries.blocks(self.grid.shape, chosen):
            terms = (term.product_at(weights, block.cells) for term in self.cross(block))
            result[:, places] = to_host(sum(terms))
        return result

    @cached_property
    def _grid_mean(self) -> np.ndarray:
        terms = self.hyperparameters.between(self.model.levels, self.model.levels)
        return to_host(sum(term @ self.weights for term in terms)).ravel()

    def mean(self, queries: Queries) -> np.ndarray:
        positions = queries.positions(self.grid.shape)
        mean = self._combine(self.weights, queries, np.flatnonzero(positions < 0))[0]
        if (positions >= 0).any():
            mean[positions >= 0] = self._grid_mean[positions[positions >= 0]]
        return mean

    def variance(self, queries: Queries) -> np.ndarray:
        if self.settings.variance == "nystrom":
            variance = np.empty(len(queries))
            for places, block in queries.blocks(self.grid.shape, np.arange(len(queries))):
                variance[places] = self._nystrom(
                    self.cross(block)[0], block.cells, self.prior(block)
                )
            return variance
        if self.grid.n_uncertain and self.settings.variance == "exact":
            return self._exact_variance(queries)
        variance = np.full(len(queries), np.nan)
        if self.grid.n_uncertain:
            variance = self.spread.at_cells(queries.positions(self.grid.shape))
        for places, block in queries.blocks(self.grid.shape, np.flatnonzero(np.isnan(variance))):
            variance[places] = self._variance_anywhere(block)
        return variance

    @cached_property
    def _nystrom(self) -> NystromVariance:
        return NystromVariance(self.model, self.solver.spectrum, self.settings.rank)

    def _rotate(self, cross: list[Kronecker]) -> list[Kronecker]:
        bases = self.solver.spectrum.basis.factors
        return [
            Kronecker(tuple(rows @ b for rows, b in zip(t.factors, bases, strict=True)))
            for t in cross
        ]

    def _explained_by_full_grid(
        self, left: list[Kronecker], right: list[Kronecker], queries: Queries
    ) -> np.ndarray:
        """Return ``aᵀ A⁻¹ b`` for each query's pair of rows, which are given in the eigenbasis."""
        shrinkage, explained = self.solver.spectrum.shrinkage[None, ...], np.zeros(len(queries))
        for first, second in itertools.product(left, right):
            pairs = Kronecker(
                tuple(a * b for a, b in zip(first.factors, second.factors, strict=True))
            )
            explained += to_host(pairs.product_at(shrinkage, queries.cells))[0]
        return explained

    def _variance_anywhere(self, queries: Queries) -> np.ndarray:
        cross = self.cross(queries)
        rotated = self._rotate(cross)
        variance = remaining(
            self.prior(queries), self._explained_by_full_grid(rotated, rotated, queries)
        )
        if self.grid.n_uncertain:
            closest = (to_host(self.backend.xp.argmax(rows, axis=1)) for rows in cross[0].factors)
            nearest = [levels[c] for levels, c in zip(closest, queries.cells, strict=True)]
            positions = np.ravel_multi_index(tuple(nearest), self.grid.shape)
            variance += self.spread.added(rotated, queries.cells, positions)
        return variance

    def output_covariances(self, queries: Queries) -> np.ndarray:
        count, xp = self.n_outputs, self.backend.xp
        result, own = self.prior_covariances(queries), np.arange(count)
        for places, block in queries.blocks(self.grid.shape, np.arange(len(queries))):
            rotated, rows = self._rotate(self.cross(block)), places[::count] // count
            for shift in range(count):
                moved = [
                    Kronecker((*t.factors[:-1], xp.roll(t.factors[-1], -shift, axis=0)))
                    for t in rotated
                ]
                explained = self._explained_by_full_grid(rotated, moved, block).reshape(-1, count)
                result[rows[:, None], own, (own + shift) % count] -= explained
            for moves, _ in (
                self.spread.moves(rotated, block.cells) if self.grid.n_uncertain else ()
            ):
                moves = moves.T.reshape(len(rows), count, -1)
                result[rows] += moves @ moves.mT / self.spread.count
        return result

    def _exact_variance(self, queries: Queries) -> np.ndarray:
        explained = []
        for grids in self._cross_grids(queries):
            gram, converged = self.solver.gram(grids, self.settings.tol)
            self._check(converged)
            explained.append(np.diag(to_host(gram)))
        return remaining(self.prior(queries), np.concatenate(explained))

    def explained(self, queries: Queries) -> np.ndarray:
        rows = [self.combine(self._solve_grids(g), queries) for g in self._cross_grids(queries)]
        return np.concatenate(rows)

    def _cross_grids(self, queries: Queries) -> Iterator[Array]:
        """Yield each query's covariance with the whole grid, a batch at a time."""
        start = 0
        for size in batch_sizes(len(queries), max(self.grid.size, 2**14)):
            block, start = queries.subset(slice(start, start + size)), start + size
            yield sum(term.rows(block.cells) for term in self.cross(block))

    def grid_terms(self, levels: Sequence[np.ndarray]) -> tuple[Kronecker, Array] | None:
        if self.settings.matrix_free or self.hyperparameters.series is not None:
            return None
        (cross,) = self.hyperparameters.between(
            [self.backend.array(x) for x in levels], self.model.levels
        )
        return cross, self.weights[0, ...]

    def log_likelihood(self, rough: bool = False) -> float:
        grid, method = self.grid, self.settings.logdet
        estimated = grid.n_uncertain or self.settings.matrix_free
        if method == "nystrom":
            spectrum = self.solver.spectrum
            log_determinant = NystromDeterminant(
                spectrum, outer(spectrum.values), grid.n_observed
            ).value()
            log_determinant += float(np.log1p(grid.excess).sum())
        elif not estimated:
            log_determinant = self.solver.spectrum.log_determinant()
        elif method == "auto" and grid.n_observed <= MOST_ROWS_FOR_EXACT_LIKELIHOOD and not rough:
            return DenseSolver(self.model).log_likelihood()
        else:
            rng = np.random.default_rng(self.settings.seed)
            n_probes = 8 if rough else int(np.clip(2**23 // grid.size, 4, 64))
            log_determinant, converged = self.solver.log_determinant(rng, n_probes)
            self._check(converged)
        fit = total(self.weights * self.solver.targets(self.backend))
        return self.model.log_likelihood(fit, log_determinant)
