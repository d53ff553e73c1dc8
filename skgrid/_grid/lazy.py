"""Grids with one factor too large to store, which is computed afresh at each product."""

from __future__ import annotations

import functools
import operator
from functools import cached_property

import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, Kernel

from .._base.anchored import Anchored
from .._base.defaults import length_scales
from .._base.dense import DenseGP
from .._base.hyperparameters import Hyperparameters
from .._base.local import noisy
from .._base.nearby import Nearby
from .._linalg.backend import Array, Backend
from .._linalg.operators import Function, Operator, Selection, Sum
from .._linalg.preconditioners import Preconditioner
from .._tables.keys import find_rows
from .._tables.table import Observations
from ..kernels import Nugget, OnColumns
from ..kernels._keops import keops_suits
from ..kernels._lazy import LazyKernel, faster_engine
from .matrix_free import MatrixFreePosterior, MatrixFreeSolver
from .queries import Queries

PRECONDITIONER_NEIGHBORS, VARIANCE_NEIGHBORS = 30, 256
MOST_ANCHORS, ANCHOR_ENTRIES = 4_000, 2**24


class LazySolver(MatrixFreeSolver):
    """Ignore the gaps, as Lin et al. do, and precondition by anchors and neighbours."""

    @cached_property
    def engine(self) -> str:
        kernel = self.covariance.covariance.kernels[self.axis]
        return faster_engine(kernel, self.covariance.levels[self.axis], None)

    def factor(self, kernel: Kernel, rows: np.ndarray | None = None) -> Operator:
        own = self.covariance.levels[self.axis]
        if type(kernel) is Nugget and kernel.variance == 1:  # Each series keeps its own drift.
            return Function(functools.partial(_matching, rows, self.grid.levels[self.axis]))
        engine = self.engine if self.engine == "tiles" or keops_suits(kernel, own) else "tiles"
        return LazyKernel(kernel, own if rows is None else self.backend.array(rows), own, engine)

    def as_rows(self, levels: tuple[np.ndarray, ...], cells: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return cells' coordinates, and last the square root of how noisy each one's series is."""
        relative = self.covariance.covariance.relative_cell_noise(levels, cells)
        return np.column_stack([*(x[c] for x, c in zip(levels, cells, strict=True)), relative**0.5])

    @cached_property
    def nearby(self) -> Nearby:
        """The same model, as one kernel on the rows of `as_rows`."""
        model, grid = self.covariance.covariance, self.grid
        edges = np.cumsum([x.shape[1] for x in grid.levels])
        *columns, last = (c.tolist() for c in np.split(np.arange(edges[-1] + 1), edges))
        parts = (OnColumns(k, own) for k, own in zip(model.kernels, columns, strict=True))
        kernel = model.amplitude * functools.reduce(operator.mul, parts)
        if model.series is not None:
            along = columns[model.series_axis]
            series = OnColumns(Nugget(), [j for j in range(edges[-1]) if j not in along])
            kernel += (
                OnColumns(model.series, along) * series * OnColumns(DotProduct(0.0, "fixed"), last)
            )
        none = np.broadcast_to(0, grid.n_observed)
        weights = 1 / (self.covariance.cell_noise + self.covariance.extra)
        data = Observations(
            self.as_rows(grid.levels, grid.cells), none, grid.values, weights, none, none
        )
        unscaled = [j for j, own in enumerate(length_scales(kernel, edges[-1] + 1)[:-1]) if not own]
        return Nearby(
            Hyperparameters(kernel, 1.0, np.ones(1), 1.0), data, unscaled, self.backend, None
        )

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """Anchor whole levels of the longest factor, which keeps the Kronecker structure."""
        grid, backend, axis = self.grid, self.backend, self.axis
        nearby = self.nearby.preconditioner(min(PRECONDITIONER_NEIGHBORS, grid.n_observed))
        size, most = grid.shape[axis], min(MOST_ANCHORS, 1 + grid.n_observed // 16)
        count = max(1, min(most * size // grid.n_observed, ANCHOR_ENTRIES // size))
        levels = np.unique(grid.cells[axis][nearby.order[:count]])
        anchors = np.flatnonzero(np.isin(grid.cells[axis], levels))[:most]
        cells = [along[anchors] for along in grid.cells]
        cells[axis] = np.searchsorted(levels, cells[axis])
        shape = (*grid.shape[:axis], len(levels), *grid.shape[axis + 1 :])
        chosen = Selection.of(np.ravel_multi_index(cells, shape), shape, backend)
        terms, within = [], 0.0
        for kernel, others in self.terms(self.covariance.levels):
            rows = self.factor_rows(kernel, grid.levels[axis][levels])
            terms.append(others.replacing(axis, rows))
            square = backend.xp.take(rows, backend.index(levels), axis=1)
            within += others.replacing(axis, square).entries(cells, cells)
        noise = backend.array(1 / self.nearby.data.weights[anchors])
        inward, outward = Sum(tuple(terms)), Sum(tuple(term.T for term in terms))
        return Anchored(
            nearby,
            anchors,
            noisy(within, noise, overwrite=True),
            Function(lambda batch: self.observed.gather(outward @ chosen.scatter(batch))),
            Function(lambda batch: chosen.gather(inward @ self.observed.scatter(batch))),
        )

    def _guides(self, backend: Backend) -> tuple[Operator, Operator | None]:
        return self.preconditioner, None


def _matching(rows: np.ndarray | None, levels: np.ndarray, batch: Array) -> Array:
    """Return each vector's entry for the level that equals each row, or else zero."""
    if rows is None:
        return batch
    backend, places = Backend.of(batch), find_rows(rows, levels)
    return backend.xp.take(batch, backend.index(np.maximum(places, 0)), axis=1) * backend.array(
        places >= 0
    )


class LazyPosterior(MatrixFreePosterior):
    """The mean is exact. Unless it is asked to be exact too, a variance comes from nearby cells."""

    @cached_property
    def solver(self) -> LazySolver:
        return LazySolver(self.model, self.settings.max_solver_iter)

    def rough_variance(self, queries: Queries) -> np.ndarray:
        rows = self.solver.as_rows(queries.levels, queries.cells)
        return self.solver.nearby.variances(rows, min(VARIANCE_NEIGHBORS, self.grid.n_observed), 16)

    def output_covariances(self, queries: Queries) -> np.ndarray:
        nearby, rows = self.solver.nearby, self.solver.as_rows(queries.levels, queries.cells)
        result = []
        for own in rows.reshape(-1, self.n_outputs, rows.shape[1]):
            found = np.vstack([f for f, _ in nearby.neighbourhoods(own, VARIANCE_NEIGHBORS // 2)])
            window = DenseGP(nearby.model, nearby.data.subset(np.unique(found)), self.backend)
            result.append(window.covariance(own))
        return np.array(result)
