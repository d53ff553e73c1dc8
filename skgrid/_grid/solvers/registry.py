"""Which solver a plan names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..._inference.dense import DenseSolver
from ..._inference.solver import LinearSolver
from ..._plan.plan import Plan
from ..covariance.model import GridModel
from ..data.grid import Grid
from .fill import FillSolver
from .fourier import FourierSolver
from .ignore import IgnoreSolver
from .lazy import LazySolver
from .neighbours import NeighbourSolver
from .penalize import PenalizeSolver

SOLVERS: dict[str, Callable[[GridModel, Grid, Plan], LinearSolver]] = {
    "dense": lambda model, grid, plan: DenseSolver(model, grid, plan.backend),
    "fill": FillSolver,
    "ignore": IgnoreSolver,
    "penalize": PenalizeSolver,
}


def grid_solver(model: GridModel, grid: Grid, plan: Plan) -> Any:
    """Return a solver that has not solved anything yet."""
    if plan.matrix_free:
        return (FourierSolver if plan.fft else LazySolver)(model, grid, plan)
    if plan.by_neighbours:
        return NeighbourSolver(model, grid, plan)
    return SOLVERS[plan.solver](model, grid, plan)
