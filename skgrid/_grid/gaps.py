"""The posterior precision of the uncertain cells, ``Q = [A⁻¹]_ZZ + D⁻¹``, and its blocks.

A cell is uncertain if it is a gap, or was measured with extra noise ``d`` (the diagonal of
``D``, infinite for a gap).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.backend import Backend, add_diagonal
from .._linalg.operators import Diagonal, Masked, Operator, Selection, Sum, multiply_along, unfold
from .._linalg.preconditioners import BlockJacobi
from .covariance import GridCovariance
from .layout import Grid
from .spectrum import Spectrum

LONGEST_BLOCK = 64
SHORTEST_BLOCK = 3
MOST_ENTRIES = 2**24
"""Blocks shorten where they would together hold more numbers than this."""


@dataclass(frozen=True)
class GapBlocks:
    """The uncertain cells, grouped into runs along one axis and sorted by the runs' lengths."""

    axis: int
    cells: np.ndarray
    """Positions in the flattened grid: the lone cells, and then each stack of runs."""
    n_singles: int
    stacks: list[tuple[np.ndarray, np.ndarray]]
    """For each length, the series that each run is in, and its steps along the axis."""

    @classmethod
    def of(cls, grid: Grid) -> GapBlocks:
        uncertain = np.ones(grid.size, dtype=bool)
        uncertain[grid.flat[grid.excess == 0]] = False
        uncertain = uncertain.reshape(grid.shape)
        views = [np.moveaxis(uncertain, axis, -1) for axis in range(uncertain.ndim)]
        axis = int(np.argmax([np.count_nonzero(v[..., 1:] & v[..., :-1]) for v in views]))
        length, stride = grid.shape[axis], math.prod(grid.shape[axis + 1 :])
        series, steps = np.nonzero(views[axis].reshape(-1, length))

        longest = int(np.clip(MOST_ENTRIES // max(len(steps), 1), 1, LONGEST_BLOCK))
        first = np.diff(series, prepend=-1) > 0
        if length > longest:
            first |= np.diff(steps, prepend=-1) > 1
        run_starts = np.flatnonzero(first)[np.cumsum(first) - 1]
        first |= (np.arange(len(steps)) - run_starts) % longest == 0
        block = np.cumsum(first) - 1
        sizes = np.bincount(block)[block]
        sizes[sizes < SHORTEST_BLOCK] = 1

        order = np.argsort(sizes, kind="stable")
        series, steps, sizes = series[order], steps[order], sizes[order]
        stacks = [
            (series[sizes == size][::size], steps[sizes == size].reshape(-1, size))
            for size in np.unique(sizes[sizes > 1])
        ]
        cells = (series // stride * length + steps) * stride + series % stride
        return cls(axis, cells, int(np.count_nonzero(sizes == 1)), stacks)


class GapPrecision:
    """``Q`` as an operator on vectors of uncertain cells, with its block Jacobi preconditioner."""

    def __init__(self, covariance: GridCovariance, spectrum: Spectrum) -> None:
        grid, backend = covariance.grid, covariance.backend
        self.spectrum, self.blocks = spectrum, GapBlocks.of(grid)
        self.size = len(self.blocks.cells)
        self.selection = Selection.of(self.blocks.cells, grid.shape, backend)
        measured, noisy = np.zeros(grid.size), grid.excess > 0
        measured[grid.flat[noisy]] = 1 / covariance.extra[noisy]
        self.measured = backend.array(measured[self.blocks.cells])
        """The diagonal of ``D⁻¹``."""
        self._any_measured = bool(noisy.any())
        self.jacobi = self._block_jacobi(backend)

    def operator(self, backend: Backend) -> Operator:
        masked = Masked(self.spectrum.inverse(backend), self.selection)
        return (
            Sum((masked, Diagonal(backend.array(self.measured)))) if self._any_measured else masked
        )

    def _block_jacobi(self, backend: Backend) -> BlockJacobi:
        """A series' own block of ``A⁻¹`` is ``B diag(w) Bᵀ``, with ``w`` summed over other axes."""
        xp, axis, start = backend.xp, self.blocks.axis, self.blocks.n_singles
        squares, basis = self.spectrum.squared_basis(), self.spectrum.basis.factors[axis]
        weights = squares.without(axis) @ self.spectrum.shrinkage[None, ...]
        diagonal = self.selection.gather(multiply_along(squares.factors[axis], weights, axis + 1))
        singles = diagonal[0, :start] + self.measured[:start]
        by_series = xp.asarray(unfold(weights, axis + 1).mT ** 0.5)
        stacks = []
        for series, steps in self.blocks.stacks:
            chunk, parts = max(1, 2**19 // (steps.shape[1] * basis.shape[0])), []
            for i in range(0, len(series), chunk):
                some = steps[i : i + chunk]
                rows = xp.take(basis, backend.index(some.ravel()), axis=0)
                rows = xp.reshape(rows, (*some.shape, -1))
                rows *= xp.take(by_series, backend.index(series[i : i + chunk]), axis=0)[:, None, :]
                parts.append(rows @ rows.mT)
            measured = xp.reshape(self.measured[start : start + steps.size], steps.shape)
            stacks.append(add_diagonal(xp.concat(parts), measured))
            start += steps.size
        return BlockJacobi.of(singles, stacks)
