"""Predictions from a grid that is solved by FFT."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._linalg.threads import one_blas_thread
from .._tables.keys import Keys, members_of
from .covariance import GridCovariance
from .fourier import FourierSolver
from .iterative import IterativePosterior
from .matrix_free import MatrixFreePosterior
from .planning import cheapest_solver
from .posterior import DensePosterior, SolvedPosterior
from .queries import Queries

FIRST_WINDOW, LARGEST_WINDOW = 256, 2048


class FourierPosterior(MatrixFreePosterior):
    """The mean is exact. Unless it is asked to be exact too, a variance comes from a window.

    The lattice is cut into cells, and each is conditioned on the levels nearest to it. Fewer
    data can only widen an error bar, and the window grows until that effect is slight.
    """

    @cached_property
    def solver(self) -> FourierSolver:
        return FourierSolver(self.model, self.settings.max_solver_iter)

    def rough_variance(self, queries: Queries) -> np.ndarray:
        variance = np.empty(len(queries))
        for chosen, window, asked in self._windows(queries):
            with one_blas_thread(window.grid.is_small):
                variance[chosen] = window.variance(asked)
        return variance

    def output_covariances(self, queries: Queries) -> np.ndarray:
        count = self.n_outputs
        result = np.empty((len(queries) // count, count, count))
        for chosen, window, asked in self._windows(queries):
            result[chosen[::count] // count] = window.output_covariances(asked)
        return result

    def _windows(self, queries: Queries) -> Iterator[tuple[np.ndarray, SolvedPosterior, Queries]]:
        axis, size = self.solver.axis, self._window_size
        side = self._side(size)
        cells = np.floor(self.solver.lattice.locate(queries.levels[axis])[0] / side)
        keys = Keys.of_rows(cells)
        members = members_of(Keys(keys.codes[queries.cells[axis]], keys.count))
        for cell, chosen in zip(cells[keys.examples()], members, strict=True):
            window = self._window((cell + 0.5) * side, size)
            yield chosen, window, queries.subset(chosen).on(window.grid)

    def _side(self, size: int) -> int:
        """Return the side of the cells that a window of this many levels serves."""
        dimensions = max(1, int(np.count_nonzero(self.solver.lattice.points.max(axis=0))))
        return max(1, round(size ** (1 / dimensions) / 2))

    @cached_property
    def _index(self) -> tuple[KDTree, np.ndarray, np.ndarray]:
        """A tree of the levels, and the observed cells sorted by level with each level's start."""
        cells = self.grid.cells[self.solver.axis]
        starts = np.r_[0, np.cumsum(np.bincount(cells))]
        return KDTree(self.solver.lattice.points), np.argsort(cells, kind="stable"), starts

    def _window(self, centre: np.ndarray, size: int) -> SolvedPosterior:
        tree, order, starts = self._index
        levels = np.atleast_1d(tree.query(centre, min(size, tree.n))[1])
        counts = starts[levels + 1] - starts[levels]
        places = np.repeat(starts[levels] - np.cumsum(counts) + counts, counts) + np.arange(
            counts.sum()
        )
        part = self.grid.subset(np.sort(order[places]))
        settings = replace(self.settings, solver=cheapest_solver(part), fft=False, verbose=0)
        kind = DensePosterior if settings.solver == "dense" else IterativePosterior
        model = GridCovariance(self.hyperparameters, part, self.backend)
        return kind(model, self.factors, settings)

    @cached_property
    def _window_size(self) -> int:
        """Double the window until error bars near the edges of sample cells shrink under 1%."""
        lattice, axis, size = self.solver.lattice, self.solver.axis, FIRST_WINDOW
        rng = np.random.default_rng(0)
        while size < min(LARGEST_WINDOW, len(lattice.points)):
            changes = []
            for centre in rng.random((6, len(lattice.steps))) * lattice.points.max(axis=0):
                places = np.round(centre + (rng.random((32, len(centre))) - 0.5) * self._side(size))
                levels = [x[rng.integers(len(x), size=32)] for x in self.grid.levels]
                levels[axis] = lattice.origin + places * lattice.steps
                probes = Queries.at(levels, self.grid)
                windows = (self._window(centre, n) for n in (size, 2 * size))
                narrow, wide = (window.variance(probes.on(window.grid)) for window in windows)
                changes.append(np.mean(np.sqrt(narrow / wide)) - 1)
            if math.fsum(changes) / len(changes) < 0.01:
                break
            size *= 2
        return size
