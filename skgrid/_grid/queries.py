"""Rows to predict, as cells of a grid of their own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._tables.keys import Keys, distinct_rows, find_rows
from .._tables.rounding import snap
from .layout import Grid

BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Queries:
    levels: tuple[np.ndarray, ...]
    """For each axis, the distinct coordinates that are asked for."""
    cells: tuple[np.ndarray, ...]
    known: tuple[np.ndarray, ...]
    """For each axis, each of those levels' place in the training grid, or -1."""

    @classmethod
    def of(
        cls, X: np.ndarray, factors: list[list[int]], grid: Grid, outputs: Sequence[int]
    ) -> Queries:
        """Ask for every row at each of ``outputs``, ordered by row and then by output."""
        levels, cells = [], []
        for columns, trained in zip(factors, grid.levels, strict=False):
            snapped = [snap(X[:, j], np.unique(x)) for j, x in zip(columns, trained.T, strict=True)]
            distinct, codes = distinct_rows(np.column_stack(snapped))
            levels.append(distinct)
            cells.append(np.repeat(codes, len(outputs)))
        if len(grid.levels) > len(factors):
            levels.append(np.array(outputs, dtype=float)[:, None])
            cells.append(np.tile(np.arange(len(outputs)), len(X)))
        return cls(tuple(levels), tuple(cells), ()).on(grid)

    @classmethod
    def at(cls, rows: Sequence[np.ndarray], grid: Grid) -> Queries:
        """Ask for cells that are given by their coordinates on each axis."""
        levels, cells = zip(*map(distinct_rows, rows), strict=True)
        return cls(levels, cells, ()).on(grid)

    def on(self, grid: Grid) -> Queries:
        """Return the same queries, for another training grid."""
        known = (find_rows(*pair) for pair in zip(self.levels, grid.levels, strict=True))
        return Queries(self.levels, self.cells, tuple(known))

    def __len__(self) -> int:
        return len(self.cells[0])

    def subset(self, chosen: np.ndarray | slice) -> Queries:
        """Keep some queries, and only the levels that they use."""
        keys = [Keys.of(cells[chosen]) for cells in self.cells]
        used = [cells[chosen][k.examples()] for cells, k in zip(self.cells, keys, strict=True)]
        return Queries(
            tuple(levels[old] for levels, old in zip(self.levels, used, strict=True)),
            tuple(k.codes for k in keys),
            tuple(known[old] for known, old in zip(self.known, used, strict=True)),
        )

    def positions(self, shape: Sequence[int]) -> np.ndarray:
        """Return each query's position in the flattened training grid, or -1."""
        places = [known[cells] for known, cells in zip(self.known, self.cells, strict=True)]
        flat = np.ravel_multi_index(tuple(places), tuple(shape), mode="clip")
        return np.where(np.min(places, axis=0) >= 0, flat, -1)

    def blocks(
        self, shape: tuple[int, ...], chosen: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Queries]]:
        """Split the ``chosen`` queries so that no block's cross-covariances are large."""
        if not len(chosen):
            return
        block, widths = self.subset(chosen), list(shape)
        widths[int(np.argmax(shape))] = max(max(shape), math.prod(shape) // max(shape))
        entries = [(len(x) - 1) * width for x, width in zip(block.levels, widths, strict=True)]
        axis = int(np.argmax(entries))
        if entries[axis] <= BLOCK_ENTRIES:
            yield chosen, block
        else:
            lower = block.cells[axis] < len(block.levels[axis]) // 2
            yield from self.blocks(shape, chosen[lower])
            yield from self.blocks(shape, chosen[~lower])
