"""Predictions from a grid's covariance: what all solvers share, and the dense solver's."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.regressor import Posterior, remaining
from .._linalg.backend import Array, covariance_root, to_host
from .._linalg.operators import Kronecker, Selection
from .._tables.limits import require_memory
from ..kernels._evaluate import evaluate
from .covariance import GridCovariance
from .dense import DenseSolver
from .planning import Settings
from .queries import BLOCK_ENTRIES, Queries


class GridPosterior(Posterior):
    """A GP conditioned on the observed cells of a grid."""

    def __init__(
        self, covariance: GridCovariance, factors: list[list[int]], settings: Settings
    ) -> None:
        self.model, self.factors, self.settings = covariance, factors, settings
        self.hyperparameters, self.grid = covariance.covariance, covariance.grid
        self.backend = covariance.backend
        self.n_outputs = self.grid.shape[-1] if len(self.grid.shape) > len(factors) else 1
        self.converged = True

    @property
    def n_observed(self) -> int:
        return self.grid.n_observed

    @property
    def result_precision(self) -> str:
        """The type of a predicted grid."""
        return "float64"

    def grid_terms(self, levels: Sequence[np.ndarray]) -> tuple[Kronecker, Array] | None:
        """Return a product and a grid that it maps to the mean at these levels, if there is one."""
        return None

    @abstractmethod
    def to_plain(self) -> dict[str, Any]:
        """Solve, if that is still to do, and return what saves doing so again."""

    @abstractmethod
    def mean(self, queries: Queries) -> np.ndarray: ...

    @abstractmethod
    def variance(self, queries: Queries) -> np.ndarray:
        """Return the posterior variance, without the white noise."""

    @abstractmethod
    def explained(self, queries: Queries) -> np.ndarray:
        """Return the part of the queries' prior covariance that the data explain."""

    @abstractmethod
    def log_likelihood(self, rough: bool = False) -> float:
        """Return the log marginal likelihood. ``rough`` allows an error of a few units."""

    def locate(self, X: np.ndarray, outputs: Sequence[int] | None = None) -> Queries:
        outputs = range(self.n_outputs) if outputs is None else outputs
        return Queries.of(X, self.factors, self.grid, outputs)

    def cross(self, queries: Queries) -> list[Kronecker]:
        """Return the terms of the covariance of the queries' levels with the grid's."""
        levels = [self.backend.array(levels) for levels in queries.levels]
        return self.hyperparameters.between(levels, self.model.levels)

    def prior(self, queries: Queries) -> np.ndarray:
        return self.hyperparameters.variances(queries.levels, queries.cells)

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        queries = self.locate(X)
        variance = self.variance(queries).reshape(len(X), -1) if spread else None
        return self.mean(queries).reshape(len(X), -1), variance

    def noise(self, X: np.ndarray) -> np.ndarray:
        queries, model = self.locate(X), self.hyperparameters
        relative = model.relative_cell_noise(queries.levels, queries.cells)
        return model.noise * relative.reshape(len(X), -1)

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        queries = self.locate(X, outputs)
        levels = [self.backend.array(levels) for levels in queries.levels]
        terms = self.hyperparameters.between(levels, levels)
        prior = sum(term.entries(queries.cells, queries.cells) for term in terms)
        return to_host(prior) - self.explained(queries)


class SolvedPosterior(GridPosterior):
    """A posterior that holds its data, and so can solve for other targets too."""

    @cached_property
    def weights(self) -> Array:
        """``α = A_XX⁻¹ y``, as `solve` returns it."""
        return self.solve(self.backend.array(self.grid.values[None]))

    @abstractmethod
    def solve(self, targets: Array) -> Array:
        """Return the weights for each row of values at the observed cells."""

    @abstractmethod
    def combine(self, weights: Array, queries: Queries) -> np.ndarray:
        """Return the queries' covariance with the grid, times each set of weights."""

    @abstractmethod
    def output_covariances(self, queries: Queries) -> np.ndarray:
        """Return each row's covariance between its outputs, all of which are asked for."""

    def prior_covariances(self, queries: Queries) -> np.ndarray:
        """Return `output_covariances` before any data."""
        model, count = self.hyperparameters, self.n_outputs
        total = self.prior(queries).reshape(-1, count)
        signal = (
            replace(model, series=None).variances(queries.levels, queries.cells).reshape(-1, count)
        )
        across = (
            evaluate(model.kernels[-1], self.grid.levels[-1]).matrix
            if count > 1
            else np.ones((1, 1))
        )
        return signal[:, :1, None] * across / across[0, 0] + (total - signal)[..., None] * np.eye(
            count
        )

    def to_plain(self) -> dict[str, Any]:
        return {"weights": to_host(self.weights)}

    def mean(self, queries: Queries) -> np.ndarray:
        return self.combine(self.weights, queries)[0]

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the prior on a grid that has the queries too, and correct by the data."""
        queries, grid, backend = self.locate(X), self.grid, self.backend
        levels, cells = [], []
        for trained, asked, known, own in zip(
            grid.levels, queries.levels, queries.known, queries.cells, strict=True
        ):
            levels.append(backend.array(np.concatenate([trained, asked[known < 0]])))
            cells.append(np.where(known < 0, len(trained) + np.cumsum(known < 0) - 1, known)[own])
        shape = tuple(x.shape[0] for x in levels)
        # Scattered rows would span a vast grid, and then their joint covariance is cheaper.
        if math.prod(shape) > max(4 * grid.size, len(queries) ** 2) or math.prod(shape) > 2**27:
            return super().sample(X, count, rng)
        self.require_factorable(shape)
        terms = self.hyperparameters.between(levels, levels)
        roots = [Kronecker(tuple(map(covariance_root, term.factors))) for term in terms]
        asked_cells = backend.index(np.ravel_multi_index(tuple(cells), shape))
        observed = Selection.of(np.ravel_multi_index(grid.cells, shape), shape, backend)
        noise = backend.array(np.sqrt(self.model.cell_noise + self.model.extra))
        xp, deviations = backend.xp, []
        for size in batch_sizes(count, math.prod(shape)):
            prior = sum(root @ backend.normal(rng, size, *shape) for root in roots)
            data = observed.gather(prior) + noise * backend.normal(rng, size, grid.n_observed)
            there = to_host(xp.take(xp.reshape(prior, (size, -1)), asked_cells, axis=1))
            deviations.append(there - self.combine(self.solve(data), queries))
        return (self.mean(queries) + np.concatenate(deviations)).T.reshape(len(X), -1, count)

    @staticmethod
    def require_factorable(shape: tuple[int, ...]) -> None:
        require_memory(
            8.0 * 6 * sum(size**2 for size in shape),
            f"Drawing jointly at {max(shape):,} levels of one factor",
            "Ask for fewer distinct rows at a time.",
        )


def batch_sizes(count: int, length: int) -> Iterator[int]:
    """Split ``count`` vectors of this length into batches of bounded memory."""
    step = max(1, BLOCK_ENTRIES // length)
    return (min(step, count - start) for start in range(0, count, step))


class DensePosterior(SolvedPosterior):
    """Weights are vectors over the observed cells, and everything is exact."""

    @cached_property
    def solver(self) -> DenseSolver:
        return DenseSolver(self.model)

    def solve(self, targets: Array) -> Array:
        return self.solver.solve(targets)

    def combine(self, weights: Array, queries: Queries) -> np.ndarray:
        return np.concatenate([to_host(weights @ rows.mT) for rows in self._rows(queries)], axis=1)

    def variance(self, queries: Queries) -> np.ndarray:
        whites = (rows @ self.solver.whitener.mT for rows in self._rows(queries))
        explained = [to_host(self.backend.xp.vecdot(white, white)) for white in whites]
        return remaining(self.prior(queries), np.concatenate(explained))

    def explained(self, queries: Queries) -> np.ndarray:
        whitener = self.solver.whitener
        white = self.backend.xp.concat([rows @ whitener.mT for rows in self._rows(queries)])
        return to_host(white @ white.mT)

    def output_covariances(self, queries: Queries) -> np.ndarray:
        shape = (-1, self.n_outputs, self.grid.n_observed)
        whites = (
            to_host(rows @ self.solver.whitener.mT).reshape(shape) for rows in self._rows(queries)
        )
        return self.prior_covariances(queries) - np.concatenate([w @ w.mT for w in whites])

    def log_likelihood(self, rough: bool = False) -> float:
        return self.solver.log_likelihood()

    def _rows(self, queries: Queries) -> Iterator[Array]:
        """Yield the queries' covariance with the observed cells, a block at a time."""
        step = max(1, BLOCK_ENTRIES // (self.grid.n_observed * self.n_outputs)) * self.n_outputs
        for start in range(0, len(queries), step):
            block = queries.subset(slice(start, start + step))
            yield sum(term.entries(block.cells, self.grid.cells) for term in self.cross(block))
