"""Learning a grid's hyperparameters, first on small parts of it and then on the whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from tqdm import tqdm

from .._base.optimize import Adam, Ascent, Slope, newton, with_prior
from .._base.progress import progress_bar
from .covariance import Covariance, GridCovariance
from .dense import DenseSolver
from .iterative import condition
from .layout import Grid
from .likelihood import GridLikelihood, Trace
from .noisy_series import count_noisy_levels, is_glaring, keep_nuggets, propose_level_noise
from .planning import Settings, cheapest_solver

FIRST_CELLS = 8_000
FIRST_DENSE_ROWS = 400
CARRY_FROM_CELLS = 60_000
GROWTH = 4
"""The least ratio of sizes between one stage and the next."""


@dataclass(frozen=True)
class Learned:
    covariance: Covariance
    n_iter: int
    converged: bool


def learn(
    start: Covariance,
    grid: Grid,
    settings: Settings,
    max_iter: int,
    *,
    spot_noisy_series: bool = False,
    own_kernels: bool = False,
) -> Learned:
    """Maximise the marginal likelihood by Newton steps on the average information.

    The information costs a solve for each parameter. So on a large grid it is carried over
    from the stage before, and only gradients are computed.
    """
    covariance, known, n_iter = start, None, 0
    prior = start.theta if own_kernels else None
    rival = propose_level_noise(start, grid) if spot_noisy_series else None

    def robust(model: Covariance) -> Covariance:
        return keep_nuggets(model, grid) if own_kernels else model

    if rival is not None and is_glaring(rival):
        covariance, rival = robust(rival), None
    with progress_bar(settings.verbose, "Learning") as bar:
        for part in _stages(grid, settings):
            bar.set_postfix_str(f"{part.n_observed:,} of {grid.n_observed:,} cells")
            plan = settings if part is grid else replace(settings, solver=cheapest_solver(part))
            climb = partial(
                _climb, grid=part, settings=plan, max_iter=max_iter, bar=bar, prior=prior
            )
            covariance, ascent = climb(covariance, known=known)
            if rival is not None:
                rival, other = climb(robust(rival), known=None)
                if _evidence(rival, part, plan) > _evidence(covariance, part, plan):
                    covariance, ascent = rival, other
                rival = None
            known, n_iter = ascent.information / part.n_observed, max(n_iter, ascent.n_iter)
    return Learned(covariance, max(n_iter, 1), ascent.converged)


def _climb(
    start: Covariance,
    *,
    grid: Grid,
    settings: Settings,
    max_iter: int,
    bar: tqdm,
    prior: np.ndarray | None,
    known: np.ndarray | None,
) -> tuple[Covariance, Ascent]:
    """Run one stage. ``known`` is the information for each observation, from the last."""
    count = grid.n_observed
    carry = known is not None and settings.solver != "dense" and grid.size > CARRY_FROM_CELLS
    # Steps cost more as the grid grows, and gains this small for each observation are invisible.
    min_gain = 0.01 * count if carry else max(min(1e-7 * count, 1e-3) * count, 5e-3)
    if settings.solver != "dense" and grid.n_uncertain:
        min_gain = max(min_gain, 0.005 * len(start.theta))  # Less is lost in the gradient's noise.
    objective = _objective(start, grid, settings)
    ascent = newton(
        objective if prior is None else with_prior(objective, prior),
        start.theta,
        start.bounds,
        max_iter=max_iter,
        min_gain=min_gain,
        on_step=bar.update,
        information=known * count if carry and known is not None else None,
    )
    return start.with_theta(ascent.theta), ascent


def _evidence(covariance: Covariance, grid: Grid, settings: Settings) -> float:
    """Return the log likelihood, less a price for each noise scale taken from the same data."""
    posterior = condition(covariance, grid, [], replace(settings, tol=0.01))
    return posterior.log_likelihood(rough=True) - 2.0 * count_noisy_levels(covariance, grid)


def learn_by_adam(start: Covariance, grid: Grid, settings: Settings, max_iter: int) -> Learned:
    """Follow Lin et al.: a fixed number of Adam steps at a rate of 0.1, on Hutchinson probes."""
    objective, adam = _objective(start, grid, settings, "hutchinson"), Adam()
    theta, bounds = np.clip(start.theta, *start.bounds.T), start.bounds
    with progress_bar(settings.verbose, "Learning", max_iter) as bar:
        for _ in range(max_iter):
            theta = np.clip(theta + adam.step(objective(theta).gradient, 0.1), *bounds.T)
            bar.update()
    return Learned(start.with_theta(theta), max_iter, True)


def _objective(
    start: Covariance, grid: Grid, settings: Settings, trace: Trace | None = None
) -> Callable[[np.ndarray], Slope]:
    def evaluated(theta: np.ndarray) -> GridCovariance:
        return GridCovariance(start.with_theta(theta), grid, settings.backend)

    if settings.solver == "dense":
        return lambda theta: DenseSolver(evaluated(theta)).slope()
    if trace == "hutchinson":
        rank, n_draws, tol = 100, 10, 0.01
    else:
        trace = "gaps" if settings.solver == "fill" and grid.gap_share <= 0.6 else "prior"
        rank, n_draws, tol = None, int(np.clip(50_000 // grid.n_observed, 4, 32)), 0.02
    likelihood = GridLikelihood(trace, n_draws, tol, settings.seed)

    def objective(theta: np.ndarray) -> Slope:
        solver = settings.grid_solver(evaluated(theta), rank)
        return likelihood(solver, settings.rough_backend(solver))

    return objective


def _stages(grid: Grid, settings: Settings) -> Iterator[Grid]:
    """Yield up to three growing parts of the grid, and then the grid itself."""
    rng, dense = np.random.default_rng(settings.seed), settings.solver == "dense"
    size, first = (grid.n_observed, FIRST_DENSE_ROWS) if dense else (grid.size, FIRST_CELLS)
    if not dense:
        first = int(first / min(1.0, 2 * (1 - grid.gap_share)))
    count = min(3, round(math.log(size / first, GROWTH))) if size > first else 0
    ranks = rng.permutation(grid.n_observed) if dense else None
    orders = [rng.permutation(length) for length in grid.shape]
    for target in np.geomspace(first, size, count + 1)[:-1]:
        part = grid.subset(_window(grid, target, orders) if ranks is None else ranks < target)
        if part.n_observed >= 100:
            yield part
    yield grid


def _window(grid: Grid, n_cells: float, orders: list[np.ndarray]) -> np.ndarray:
    """Mark the cells of a sub-grid, made by shortening the longest axes.

    An axis of one column keeps a run of neighbours, since their spacing shows the roughness.
    """
    shape = list(grid.shape)
    while math.prod(shape) > n_cells:
        longest = int(np.argmax(shape))
        shape[longest] = int(shape[longest] * 0.95)
    keep = np.ones(grid.n_observed, dtype=bool)
    for levels, cells, length, order in zip(grid.levels, grid.cells, shape, orders, strict=True):
        if levels.shape[1] > 1:
            keep &= order[cells] < length
        else:
            totals = np.cumsum(np.r_[0, np.bincount(cells[keep], minlength=len(levels))])
            first = np.argmax(totals[length:] - totals[:-length])
            keep &= (cells >= first) & (cells < first + length)
    return keep
