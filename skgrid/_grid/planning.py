"""Choosing a solver by its cost, and refusing a table that none can take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._linalg.backend import Backend, select_backend
from .._tables.limits import MOST_DENSE_ROWS, TooLargeError, fits_in_memory, require_memory
from .covariance import Covariance, GridCovariance
from .fill import FillSolver
from .ignore import IgnoreSolver
from .lattice import Lattice
from .layout import Grid
from .penalize import PenalizeSolver
from .solver import GridSolver

SOLVERS: dict[str, Callable[..., GridSolver]] = {
    "fill": FillSolver,
    "ignore": IgnoreSolver,
    "penalize": PenalizeSolver,
}
FFT_FROM_LEVELS = 4_000
MOST_LEVELS = 20_000
MOST_LAZY_LEVELS = 200_000
MOST_CORE_ON_CLUSTER = 2**22
MOST_CELLS_PER_ROW = 1_000
ALWAYS_DENSE_ROWS = 1_000
FILL_UP_TO = 0.9
"""The share of gaps past which ignoring them is cheaper than filling them."""
SINGLE_PRECISION_FROM = 20_000
"""Smaller grids are quick in double precision."""


@dataclass(frozen=True)
class Settings:
    """How to compute. These are plain values, and are saved with a model."""

    solver: str
    variance: str
    n_samples: int | None
    tol: float
    max_solver_iter: int
    precision: str
    device: str
    seed: int
    verbose: int
    fft: bool = False
    """Whether the longest factor is multiplied by FFT."""
    preconditioner: str | None = "auto"
    rank: int | None = None
    logdet: str = "auto"
    lazy: bool = False
    """Whether the longest factor is computed afresh at each product."""

    @property
    def matrix_free(self) -> bool:
        return self.fft or self.lazy

    @property
    def needs_spectrum(self) -> bool:
        """Whether an option asks for the eigenvectors of every factor."""
        return self.preconditioner == "eigen" or "nystrom" in (self.variance, self.logdet)

    @property
    def backend(self) -> Backend:
        return select_backend(self.device)

    def rough_backend(self, solver: GridSolver) -> Backend:
        """Return the backend for loose solves, which is single precision where that is safe."""
        large = self.precision == "auto" and solver.grid.size >= SINGLE_PRECISION_FROM
        # The other solvers' weights are large and cancel, which single precision cannot bear.
        single = (large or self.precision == "float32") and isinstance(solver, FillSolver)
        return self.backend.with_precision("float32" if single else "float64")

    def grid_solver(self, covariance: GridCovariance) -> GridSolver:
        return SOLVERS[self.solver](
            covariance, self.max_solver_iter, self.preconditioner, self.rank
        )


def dense_bytes(grid: Grid) -> float:
    return 8.0 * (5 * grid.n_observed**2 + 6 * sum(size**2 for size in grid.shape))


def grid_bytes(grid: Grid) -> float:
    return 500.0 * grid.size + 8.0 * 14 * sum(size**2 for size in grid.shape)


def cheapest_solver(grid: Grid) -> str:
    """Choose by the cost of one likelihood evaluation, among the solvers that fit."""
    rows, cubes = grid.n_observed, sum(size**3 for size in grid.shape)
    product = grid.size * sum(grid.shape)
    # Lin et al.: past this point a Kronecker product costs more than a dense one.
    past_break_even = product >= rows**2
    # An evaluation takes some thousands of products, beside its eigendecompositions.
    cheap = rows <= ALWAYS_DENSE_ROWS or rows**3 <= 3000 * product + 10 * cubes
    possible = rows <= MOST_DENSE_ROWS and fits_in_memory(dense_bytes(grid))
    if possible and (past_break_even or cheap):
        return "dense"
    return "fill" if grid.gap_share <= FILL_UP_TO else "ignore"


def choose_solver(grid: Grid, asked: str, factors: str) -> str:
    """Return the solver to use, or refuse. ``factors`` describes them for the error."""
    solver = cheapest_solver(grid) if asked == "auto" else asked
    rows = grid.n_observed
    if solver == "dense":
        advice = "Use solver='auto', or fit on fewer rows."
        require_memory(dense_bytes(grid), f"The dense solver on {rows:,} rows", advice)
        return solver
    advice = (
        "Round the coordinates so that rows share levels, drop any column that differs from row "
        "to row, or use NearestNeighborGP or SoftKIGP, which need no grid."
    )
    sparse = asked == "auto" and grid.size > MOST_CELLS_PER_ROW * rows
    if sparse or max(grid.shape) > (MOST_LEVELS if len(grid.shape) > 1 else MOST_DENSE_ROWS):
        raise TooLargeError(
            f"These {rows:,} rows form no grid that can be solved: the factors are {factors}. A "
            f"factor may have {MOST_LEVELS:,} levels (the longest {MOST_LAZY_LEVELS:,}, on a full "
            f"enough grid), and a grid {MOST_CELLS_PER_ROW:,} cells for each row. A dense GP would "
            f"need about {dense_bytes(grid) / 1e9:,.0f} GB. {advice}"
        )
    require_memory(grid_bytes(grid), f"The grid of {factors}", advice)
    return solver


def suits_fft(grid: Grid, covariance: Covariance, settings: Settings, joint: bool) -> bool:
    """Say whether to multiply the longest factor by FFT. ``joint`` factors do so when shorter."""
    axis = int(np.argmax(grid.shape))
    shortest = FFT_FROM_LEVELS if not joint else 1_500 if settings.solver == "auto" else 2
    if (
        settings.solver not in ("auto", "ignore")
        or settings.needs_spectrum
        or grid.shape[axis] < shortest
    ):
        return False
    drift = covariance.series
    stationary = covariance.kernels[axis].is_stationary()
    stationary &= drift is None or (covariance.series_axis == axis and drift.is_stationary())
    others = sorted(grid.shape)[:-1]
    feasible = (
        grid.size <= MOST_CELLS_PER_ROW * grid.n_observed and max(others, default=0) <= MOST_LEVELS
    )
    lattice = Lattice.of(grid.levels[axis]) if stationary and feasible else None
    if lattice is None:
        return False
    padded = float(np.prod(2.0 * (lattice.points.max(axis=0) + 1)))
    need = (
        250.0 * grid.size
        + 8 * padded * (12 + 2 * grid.size / grid.shape[axis])
        + 50.0 * sum(n**2 for n in others)
    )
    require_memory(
        need, f"A lattice of {grid.size:,} cells", "Fit on part of it, or on a coarser copy."
    )
    return True


def suits_lazy(grid: Grid, settings: Settings) -> bool:
    """Say whether the longest factor is too large to store, on a grid that is worth solving so."""
    *others, longest = sorted(grid.shape)
    storable = longest <= MOST_LEVELS and (
        longest < FFT_FROM_LEVELS or fits_in_memory(grid_bytes(grid))
    )
    if storable or settings.solver not in ("auto", "ignore") or settings.needs_spectrum:
        return False
    # With about one row to a level, the table is no grid, and other estimators suit it better.
    if longest > MOST_LAZY_LEVELS or grid.n_observed < 2 * longest or max(others) > MOST_LEVELS:
        return False
    if grid.size > 20 * grid.n_observed:
        return False
    need = 300.0 * grid.size + 1000.0 * grid.n_observed + 50.0 * sum(n**2 for n in others)
    require_memory(need, f"A grid of {grid.size:,} cells", "Fit on part of it, or use SoftKIGP.")
    return True


def require_streamable(n_modes: int, precision: str, on_cluster: bool) -> None:
    job = f"A core of {n_modes:,} eigenvectors"
    advice = "Use a smoother kernel, such as an RBF with longer length scales, or part of the grid."
    if on_cluster and n_modes > MOST_CORE_ON_CLUSTER:
        raise TooLargeError(
            f"{job} is too large to send to the workers at each iteration. The limit is "
            f"{MOST_CORE_ON_CLUSTER:,}. {advice}"
        )
    require_memory((13.0 * np.dtype(precision).itemsize + 16) * n_modes, job, advice)
