"""Choosing between a product of kernels along the axes, and one kernel on the whole lattice."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._inference.learning import Learner
from ..._model.defaults import matern
from ..._plan import thresholds
from ..._plan.choose import plan_part
from ..._plan.plan import Plan
from ..._tables.keys import Keys
from ..covariance.model import GridModel
from ..data.grid import Grid
from ..solvers.registry import grid_solver
from .parts import FIRST_CELLS, Parts, patches_of, window
from .stages import evidence, learn_by_newton

TRIAL_CELLS = 40_000
TRIAL_ITERATIONS = 600


def join_axes(grid: Grid) -> Grid:
    """Make all the factors one, whose levels are the observed points."""
    n_axes = len(grid.factors)
    keys = Keys.joined(
        Keys(cells, size) for cells, size in zip(grid.cells[:n_axes], grid.shape, strict=False)
    )
    first = keys.examples()
    points = np.hstack([grid.coordinates(axis)[first] for axis in range(n_axes)])
    levels = points, *grid.levels[n_axes:]
    cells = keys.codes, *grid.cells[n_axes:]
    return replace(grid, levels=levels, cells=cells, factors=[list(range(n_axes))])


def choose_smoothness(start: GridModel, grid: Grid, plan: Plan) -> GridModel:
    """Return the Matérn kernel, 1/2 or 3/2, that is more likely on some patches of the lattice."""
    parts = patches_of(grid, np.random.default_rng(plan.seed))[:8]
    fits = []
    for nu in (0.5, 1.5):
        kernels = (matern(grid.levels[0], nu), *start.kernels[1:])
        fits.append(trial_fit(replace(start, kernels=kernels), parts, plan))
    return max(fits, key=lambda fit: evidence(fit, parts, replace(plan, logdet="auto")))


def trial_fit(start: GridModel, parts: Parts, plan: Plan) -> GridModel:
    """Learn quickly and quietly, for a comparison with another model."""
    plan_of = partial(plan_part, plan=replace(plan, logdet="auto"))
    return learn_by_newton(Learner(30, centre=start.theta), start, [parts], plan_of)


def joint_predicts_better(product: GridModel, joint: GridModel, grid: Grid, plan: Plan) -> bool:
    """Hide cells of a sub-grid under a shifted copy of its real gaps, and compare the errors.

    Likelihoods would mostly compare the models at the range of one cell, not across a cloud.
    """
    sample = grid.subset(window(grid, TRIAL_CELLS))
    product = trial_fit(product, [sample.subset(window(sample, FIRST_CELLS))], plan)
    hidden = _shifted_gaps(sample, grid)
    plan = replace(plan, tol=0.01, max_solver_iter=TRIAL_ITERATIONS)
    errors = []
    for model, whole in ((product, sample), (joint, join_axes(sample))):
        train = whole.subset(~hidden)
        own = plan_part(train, plan)
        if model is joint and len(train) > thresholds.JOINT_FFT_FROM_LEVELS:
            own = replace(own, solver="ignore", fft=True)
        solver = grid_solver(model, train, own)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            mean = solver.mean(whole.subset(hidden))
        if not solver.converged:  # The field is very smooth, which suits the product.
            return False
        errors.append(np.mean((mean - sample.values[hidden]) ** 2))
    # The product is quicker, and has closed forms, so the other has to win clearly.
    return bool(errors[1] < 0.95 * errors[0])


def _shifted_gaps(sample: Grid, whole: Grid) -> np.ndarray:
    """Mark observed cells of ``sample`` that lie under gaps taken from elsewhere in the grid."""
    gaps = np.ones(whole.size, dtype=bool)
    rng = np.random.default_rng(0)
    gaps[whole.flat] = False
    masks = []
    for shift in rng.random((16, len(whole.shape))) * whole.shape:
        moved = tuple(cells + int(step) for cells, step in zip(sample.cells, shift, strict=True))
        masks.append(gaps[np.ravel_multi_index(moved, whole.shape, mode="wrap")])
    wanted = np.clip(whole.gap_share, 0.05, 0.4)
    hidden = min(masks, key=lambda mask: abs(mask.mean() - wanted))
    return hidden if 0.02 < hidden.mean() < 0.7 else rng.random(len(sample)) < 0.2
