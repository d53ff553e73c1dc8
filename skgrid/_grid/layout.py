"""Observations as cells of a grid with gaps."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .tiles import Tiles


@dataclass(frozen=True)
class Grid:
    """The observed cells of a grid, in row-major order, with the rows of each averaged."""

    levels: tuple[np.ndarray, ...]
    """For each axis, the coordinates of its levels, one row each."""
    cells: tuple[np.ndarray, ...]
    """For each axis, every observed cell's level."""
    values: np.ndarray
    weights: np.ndarray
    """The total weight of each cell's rows."""
    scatter: np.ndarray
    """The weighted sum of squares of each cell's rows about their mean."""
    repeats: np.ndarray
    """The degrees of freedom in ``scatter``."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.levels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def n_observed(self) -> int:
        return len(self.values)

    @property
    def gap_share(self) -> float:
        return 1 - self.n_observed / self.size

    @property
    def is_small(self) -> bool:
        """Whether its matrix products are too small to share between threads."""
        return max(self.shape) <= 700 and self.size <= 30_000

    @cached_property
    def flat(self) -> np.ndarray:
        """Each observed cell's position in the flattened grid."""
        return np.ravel_multi_index(self.cells, self.shape)

    @cached_property
    def excess(self) -> np.ndarray:
        """Each cell's white noise beyond the best-measured cell's, as a multiple of it."""
        excess = self.weights.max() / self.weights - 1
        return np.where(excess > 1e-9, excess, 0.0)

    @property
    def n_uncertain(self) -> int:
        """The number of gaps, plus that of cells noisier than the best."""
        return self.size - self.n_observed + int(np.count_nonzero(self.excess))

    @cached_property
    def tiles(self) -> Tiles:
        uncertain = np.ones(self.size, dtype=bool)
        uncertain[self.flat[self.excess == 0]] = False
        return Tiles.of(uncertain.reshape(self.shape), [x.shape[1] == 1 for x in self.levels])

    def subset(self, keep: np.ndarray | slice) -> Grid:
        """Keep some cells, and drop the levels that this leaves empty."""
        used = [np.unique(cells[keep], return_inverse=True) for cells in self.cells]
        return replace(
            self,
            levels=tuple(levels[old] for levels, (old, _) in zip(self.levels, used, strict=True)),
            cells=tuple(new for _, new in used),
            values=self.values[keep],
            weights=self.weights[keep],
            scatter=self.scatter[keep],
            repeats=self.repeats[keep],
        )

    def to_plain(self) -> dict[str, Any]:
        """Return the fields for saving, with integers in the smallest type that holds them."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        cells = [
            c.astype(np.min_scalar_type(n)) for c, n in zip(self.cells, self.shape, strict=True)
        ]
        return fields | {"cells": cells}

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Grid:
        return replace(cls(**fields), cells=tuple(c.astype(np.intp) for c in fields["cells"]))
