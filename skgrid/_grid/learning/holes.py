"""Telling whether a grid's holes are so large that filling them would crawl."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._plan import thresholds
from ..._plan.plan import Plan
from ..covariance.model import GridModel
from ..data.grid import Grid
from ..solvers.fill import FillSolver
from .parts import samples_of, window
from .quick import trial_fit

TRIAL_CELLS = 30_000
TRIAL_ITERATIONS = 50
"""A fill that needs more than this for two digits costs more than finding every neighbour."""


def plan_for_holes(start: GridModel, grid: Grid, plan: Plan) -> tuple[GridModel, Plan]:
    """Return a plan that goes by neighbours if a trial fill crawls, and the trial's model."""
    if plan.matrix_free or plan.solver == "dense" or grid.size < thresholds.HOLES_FROM_CELLS:
        return start, plan
    rims = _rims(grid)
    if rims is None:
        return start, plan
    rng = np.random.default_rng(plan.seed)
    model = trial_fit(start, next(samples_of(grid, rng)), plan)
    orders = [rng.permutation(length) for length in grid.shape]
    part = grid.subset(window(grid, TRIAL_CELLS, orders, worth=rims))
    solver = FillSolver(model, part, replace(plan, solver="fill", max_solver_iter=TRIAL_ITERATIONS))
    if solver.solve_grids(solver.targets(solver.backend), 0.01).converged:
        return start, plan
    return model, replace(plan, solver="ignore", preconditioner="neighbours")


def _rims(grid: Grid) -> np.ndarray | None:
    """Mark the observed cells beside a gap, or return None if gaps do not clump along two axes."""
    gaps = np.ones(grid.shape, dtype=bool)
    gaps[grid.cells] = False
    rims = []
    for axis, levels in enumerate(grid.levels):
        if levels.shape[1] == 1 and len(levels) >= 16:
            beside = np.roll(gaps, 1, axis)[grid.cells]
            # Among scattered gaps, a cell's neighbour is a gap as often as any other cell is.
            if beside.mean() < grid.gap_share / 3:
                rims.append(beside)
    return np.any(rims, axis=0) if len(rims) >= 2 else None
