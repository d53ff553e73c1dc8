"""Normalised observations on a grid, and where time runs in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._linalg.caching import cached_property
from ..._model.seasons import Seasons
from ..._plan.choose import plan_grid
from ..._plan.plan import Plan
from ..._tables.beat import Beat
from ..._tables.schema import Schema
from ..._tables.table import Table
from ..covariance.model import GridModel
from ..data.grid import Grid, place_on_grid
from ..panel.data import Layout
from ..solvers.fourier import lattice_size

FEWEST_STEPS = 12
"""Of a panel."""


def panel_beat(table: Table, factors: Sequence[Sequence[int]]) -> Beat | None:
    """Return the beat of time, if that is a factor of its own with enough even steps."""
    time = table.roles.time
    if time is None or [time] not in map(list, factors):
        return None
    times = np.unique(table.roles.filled(table.inputs)[:, time])
    return Beat.of(times, table.schema.columns[time].dated) if len(times) >= FEWEST_STEPS else None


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
    table: Table | None = None

    @classmethod
    def of(cls, table: Table, factors: Sequence[Sequence[int]], seasons: Seasons) -> Problem:
        """The kernel does not see the columns that are in no factor."""
        seen = {j for factor in factors for j in factor}
        covariates = tuple(j for j in range(table.inputs.shape[1]) if j not in seen)
        table = replace(table, covariates=covariates).pooled_over_covariates()
        grid, order = place_on_grid(table, list(map(list, factors)))
        copies = table.counts[order] - 1
        return cls(table.schema, grid, table.unit, table.informative, copies, seasons, table)

    def settle(self, plan: Plan, model: GridModel, joint: bool = False) -> Plan:
        """Settle on a solver, or refuse."""
        names = ([self.schema.columns[j].name for j in factor] for factor in self.grid.factors)
        sizes = zip(names, self.grid.shape, strict=False)
        described = " × ".join(f"{name[:8]} with {size:,} levels" for name, size in sizes)
        plan = replace(plan, summed=bool(model.further))
        return plan_grid(self.grid, plan, described, lattice_size(model, self.grid), joint)

    @cached_property
    def layout(self) -> Layout | None:
        """Where the cells lie in a panel, if they can form one."""
        table = self.table
        beat = None if table is None else panel_beat(table, self.grid.factors)
        if table is None or beat is None:
            return None
        axis = self.grid.factors.index([table.roles.time])  # type: ignore[list-item]
        return Layout.of(self.grid, axis, beat, self.seasons.periods)

    @property
    def coordinates(self) -> list[int]:
        """The columns of numbers that describe a panel's series."""
        time = self.table and self.table.roles.time
        seen = (j for factor in self.grid.factors for j in factor if j != time)
        return [j for j in seen if self.schema.columns[j].kind != "label"]
