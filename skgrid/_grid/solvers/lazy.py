"""Grids with one factor too large to store, which is computed afresh at each product."""

from __future__ import annotations

import functools
import operator

import numpy as np
from sklearn.gaussian_process.kernels import DotProduct, Kernel

from ..._inference.anchored import Anchored
from ..._inference.nearby import Nearby
from ..._inference.neighbourhoods import noisy
from ..._linalg.backend import Array, Backend, to_host
from ..._linalg.caching import cached_property
from ..._linalg.operators import Function, Operator, Selection, Sum
from ..._linalg.preconditioners import Preconditioner
from ..._model.defaults import length_scales
from ..._model.kernel_model import KernelModel
from ..._tables.keys import find_rows
from ..._tables.observations import Observations, Points
from ...kernels import Nugget, OnColumns
from ...kernels._keops import keops_suits
from ...kernels._lazy import LazyKernel, faster_engine
from ..data.cells import Cells
from .matrix_free import MatrixFreeSolver

PRECONDITIONER_NEIGHBORS = 30
MOST_ANCHORS = 4_000
ANCHOR_ENTRIES = 2**24


class LazySolver(MatrixFreeSolver):
    """Ignore the gaps, as Lin et al. do, and precondition by anchors and neighbours."""

    @cached_property
    def engine(self) -> str:
        kernel = self.model.kernels[self.axis]
        return faster_engine(kernel, self.matrices.levels[self.axis], None)

    def factor(self, kernel: Kernel, rows: np.ndarray | None = None) -> Operator:
        own = self.matrices.levels[self.axis]
        if type(kernel) is Nugget and kernel.variance == 1:  # Each series keeps its own drift.
            return Function(functools.partial(_matching, rows, self.grid.levels[self.axis]))
        engine = self.engine if self.engine == "tiles" or keops_suits(kernel, own) else "tiles"
        return LazyKernel(kernel, own if rows is None else self.backend.array(rows), own, engine)

    def as_points(self, cells: Cells) -> Points:
        """Return cells' coordinates, and last the square root of how noisy each one's series is."""
        relative = self.model.relative_cell_noise(cells.levels, cells.cells)
        rows = np.column_stack([*map(cells.coordinates, range(len(cells.levels))), relative**0.5])
        return Points(rows, np.zeros(len(cells), dtype=int))

    @cached_property
    def nearby(self) -> Nearby:
        """The same model, as one kernel on the rows of `as_points`."""
        model = self.model
        edges = np.cumsum([x.shape[1] for x in self.grid.levels])
        *columns, last = (c.tolist() for c in np.split(np.arange(edges[-1] + 1), edges))
        parts = (OnColumns(k, own) for k, own in zip(model.kernels, columns, strict=True))
        kernel = model.amplitude * functools.reduce(operator.mul, parts)
        if model.series is not None:
            along = columns[model.series_axis]
            series = OnColumns(Nugget(), [j for j in range(edges[-1]) if j not in along])
            kernel += (
                OnColumns(model.series, along) * series * OnColumns(DotProduct(0.0, "fixed"), last)
            )
        data = Observations.single(
            self.as_points(self.grid).inputs, self.grid.values, 1 / to_host(self.noise)
        )
        unscaled = [j for j, own in enumerate(length_scales(kernel, edges[-1] + 1)[:-1]) if not own]
        return Nearby(KernelModel(kernel, 1.0, np.ones(1), 1.0), data, unscaled, self.backend, None)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        """Anchor whole levels of the longest factor, which keeps the Kronecker structure."""
        grid = self.grid
        backend = self.backend
        axis = self.axis
        nearby = self.nearby.preconditioner(min(PRECONDITIONER_NEIGHBORS, len(grid)))
        size = grid.shape[axis]
        most = min(MOST_ANCHORS, 1 + len(grid) // 16)
        count = max(1, min(most * size // len(grid), ANCHOR_ENTRIES // size))
        levels = np.unique(grid.cells[axis][nearby.order[:count]])
        anchors = np.flatnonzero(np.isin(grid.cells[axis], levels))[:most]
        cells = [along[anchors] for along in grid.cells]
        cells[axis] = np.searchsorted(levels, cells[axis])
        shape = (*grid.shape[:axis], len(levels), *grid.shape[axis + 1 :])
        chosen = Selection.of(np.ravel_multi_index(cells, shape), shape, backend)
        terms = []
        within = 0.0
        for kernel, others in self.terms(self.matrices.levels):
            rows = self.factor_rows(kernel, grid.levels[axis][levels])
            terms.append(others.replacing(axis, rows))
            square = backend.xp.take(rows, backend.index(levels), axis=1)
            within += others.replacing(axis, square).entries(cells, cells)
        noise = backend.xp.take(self.noise, backend.index(anchors))
        inward = Sum(tuple(terms))
        outward = Sum(tuple(term.T for term in terms))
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
    backend = Backend.of(batch)
    places = find_rows(rows, levels)
    return backend.xp.take(batch, backend.index(np.maximum(places, 0)), axis=1) * backend.array(
        places >= 0
    )
