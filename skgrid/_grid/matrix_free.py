"""What solvers and posteriors share when the longest factor is never stored as a matrix."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.regressor import Posterior
from .._linalg.backend import Array, Backend, to_host
from .._linalg.operators import Diagonal, Kronecker, Masked, Operator, Sum, unfold
from ..kernels import Nugget
from ..kernels._evaluate import evaluate
from .covariance import GridCovariance
from .ignore import IgnoreSolver
from .iterative import IterativePosterior
from .queries import Queries


@dataclass(frozen=True)
class Along:
    """Applies a function of a batch of vectors along one axis, between two Kronecker products."""

    axis: int
    function: Callable[[Array], Array]
    before: Kronecker
    after: Kronecker | None = None

    def __matmul__(self, grids: Array) -> Array:
        xp = Backend.of(grids).xp
        moved = xp.moveaxis(self.before @ grids, self.axis + 1, -1)
        product = self.function(xp.reshape(moved, (-1, moved.shape[-1])))
        grids = xp.moveaxis(xp.reshape(product, (*moved.shape[:-1], -1)), -1, self.axis + 1)
        return grids if self.after is None else self.after @ grids


class MatrixFreeSolver(IgnoreSolver):
    def __init__(self, covariance: GridCovariance, max_iter: int) -> None:
        super().__init__(covariance, max_iter)
        self.axis = int(np.argmax(self.grid.shape))

    @abstractmethod
    def factor(self, kernel: Kernel, rows: np.ndarray | None = None) -> Operator:
        """Return the kernel between ``rows`` and the longest axis's levels, or within those."""

    def factor_rows(self, kernel: Kernel, rows: np.ndarray) -> Array:
        """Return `factor` as a dense matrix."""
        return evaluate(kernel, self.backend.array(rows), self.covariance.levels[self.axis]).matrix

    def terms(self, levels: list[Array]) -> list[tuple[Kernel, Kronecker]]:
        """Return each term's kernel on the longest axis, and its other factors from ``levels``."""
        model, own = self.covariance.covariance, self.covariance.levels
        # One level stands in for the longest axis, and its factor is then dropped.
        left, right = (
            [x[:1, :] if j == self.axis else x for j, x in enumerate(s)] for s in (levels, own)
        )
        others = [
            term.without(self.axis) for term in replace(model, amplitude=1.0).between(left, right)
        ]
        drift = model.series if model.series_axis == self.axis else Nugget()
        return list(zip([model.amplitude * model.kernels[self.axis], drift], others, strict=False))

    @cached_property
    def _products(self) -> list[tuple[Operator, Kronecker]]:
        return [
            (self.factor(kernel), others) for kernel, others in self.terms(self.covariance.levels)
        ]

    def _operator(self, backend: Backend) -> Operator:
        terms = tuple(Along(self.axis, c.__matmul__, others) for c, others in self._products)
        noise = Diagonal(backend.array(self.covariance.cell_noise + self.covariance.extra))
        return Sum((Masked(Sum(terms), self.observed), noise))


class MatrixFreePosterior(IterativePosterior):
    @cached_property
    @abstractmethod
    def solver(self) -> MatrixFreeSolver: ...

    @abstractmethod
    def rough_variance(self, queries: Queries) -> np.ndarray:
        """Return the variance given nearby cells alone, which bounds the exact one."""

    def mean(self, queries: Queries) -> np.ndarray:
        return self.combine(self.weights, queries)[0]

    def combine(self, weights: Array, queries: Queries) -> np.ndarray:
        solver, xp = self.solver, self.backend.xp
        axis, count, result = solver.axis, weights.shape[0], 0.0
        vectors = unfold(weights, axis + 1).mT
        rest = [size for j, size in enumerate(self.grid.shape) if j != axis]
        for kernel, others in solver.terms([self.backend.array(x) for x in queries.levels]):
            moved = solver.factor(kernel, queries.levels[axis]) @ vectors
            grids = xp.moveaxis(xp.reshape(moved, (count, *rest, -1)), -1, axis + 1)
            result += to_host(others.product_at(grids, queries.cells))
        return np.asarray(result)

    def cross(self, queries: Queries) -> list[Kronecker]:
        solver, axis, terms = self.solver, self.solver.axis, []
        for kernel, others in solver.terms([self.backend.array(x) for x in queries.levels]):
            rows = solver.factor_rows(kernel, queries.levels[axis])
            terms.append(others.replacing(axis, rows))
        return terms

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return Posterior.sample(self, X, count, rng)

    def variance(self, queries: Queries) -> np.ndarray:
        exact = self.settings.variance == "exact"
        return self._exact_variance(queries) if exact else self.rough_variance(queries)
