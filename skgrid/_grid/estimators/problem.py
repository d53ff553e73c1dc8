"""Normalised observations on a grid, and where time runs in them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._linalg.caching import cached_property
from ..._model.seasons import Seasons, time_column
from ..._tables.beat import Beat
from ..._tables.keys import Keys
from ..._tables.schema import Schema
from ..._tables.table import Table
from ..data.factors import place_on_grid
from ..data.grid import Grid


@dataclass(frozen=True)
class Problem:
    """Normalised observations on a grid."""

    schema: Schema
    grid: Grid
    unit: float
    informative: bool
    copies: np.ndarray
    """How many rows beyond the first each cell had."""
    seasons: Seasons = field(default_factory=Seasons)
    uneven_noise: bool = False

    @classmethod
    def of(cls, table: Table, factors: list[list[int]]) -> Problem:
        table = table.pooled_over_covariates()
        grid, order = place_on_grid(table, factors)
        return cls(
            table.schema,
            grid,
            table.unit,
            table.informative,
            table.counts[order] - 1,
            uneven_noise=table.uneven_noise,
        )

    @property
    def names(self) -> list[list[Any]]:
        return [[self.schema.columns[j].name for j in factor] for factor in self.grid.factors]

    @cached_property
    def time(self) -> tuple[int, int] | None:
        """The axis and column that time runs along: of dates, or else the longest of numbers."""
        candidates = []
        for axis, factor in enumerate(self.grid.factors):
            columns = [self.schema.columns[j] for j in factor]
            position = time_column(columns, self.grid.levels[axis])
            if position is not None:
                dated = columns[position].kind != "number"
                candidates.append((dated, self.grid.shape[axis], axis, factor[position]))
        return max(candidates)[2:] if candidates else None

    @cached_property
    def beat(self) -> Beat | None:
        """The beat of the time axis, if that is one column and has one."""
        if self.time is None or len(self.grid.factors[self.time[0]]) > 1:
            return None
        axis, column = self.time
        return Beat.of(self.grid.levels[axis][:, 0], self.schema.columns[column].kind == "date")

    @property
    def like_image(self) -> bool:
        """Whether the grid is two axes of plain numbers, so that neither is known to be time."""
        kinds = [[self.schema.columns[j].kind for j in factor] for factor in self.grid.factors]
        return kinds == [["number"], ["number"]] and not self.grid.outputs.any()

    @property
    def coordinates(self) -> list[int]:
        """The columns of numbers that describe the series."""
        others = (f for axis, f in enumerate(self.grid.factors) if axis != (self.time or [-1])[0])
        return [j for factor in others for j in factor if self.schema.columns[j].kind != "label"]

    def along(self, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cell's value in a column, the number of its series, and its target."""
        grid = self.grid
        axis = next(axis for axis, factor in enumerate(grid.factors) if column in factor)
        others = [0 * grid.cells[axis], *grid.cells[:axis], *grid.cells[axis + 1 :]]
        times = grid.levels[axis][grid.cells[axis], grid.factors[axis].index(column)]
        return times, Keys.of_rows(np.column_stack(others)).codes, grid.values
