"""Choosing between a product of kernels along the axes, and one kernel on the whole lattice."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.defaults import matern
from .._tables.keys import Keys
from .conditioning import condition
from .covariance import Covariance
from .layout import Grid
from .learning import Learner, evidence
from .parts import FIRST_CELLS, patches_of, window
from .planning import Settings, cheapest_solver
from .queries import Queries

TRIAL_CELLS = 40_000
TRIAL_ITERATIONS = 600
FEWEST_FOR_TRIAL = 200


def join_axes(grid: Grid, n_axes: int) -> Grid:
    """Make the leading axes one factor, whose levels are the observed points."""
    keys = Keys.joined(
        Keys(cells, size) for cells, size in zip(grid.cells[:n_axes], grid.shape, strict=False)
    )
    first = keys.examples()
    points = np.column_stack(
        [x[c[first], 0] for x, c in zip(grid.levels[:n_axes], grid.cells, strict=False)]
    )
    return replace(
        grid, levels=(points, *grid.levels[n_axes:]), cells=(keys.codes, *grid.cells[n_axes:])
    )


def choose_smoothness(start: Covariance, grid: Grid, settings: Settings) -> Covariance:
    """Return the Matérn kernel, 1/2 or 3/2, that is more likely on some patches of the lattice."""
    patches = patches_of(grid, np.random.default_rng(settings.seed))[:8]
    learner, fits = Learner(_quiet(settings), 30, own_kernels=True), []
    for nu in (0.5, 1.5):
        kernels = (matern(grid.levels[0], nu), *start.kernels[1:])
        fits.append(learner.learn(replace(start, kernels=kernels), [patches]).covariance)
    return max(fits, key=lambda fit: evidence(fit, patches, learner.settings))


def joint_predicts_better(
    product: Covariance, joint: Covariance, grid: Grid, settings: Settings
) -> bool:
    """Hide cells of a sub-grid under a shifted copy of its real gaps, and compare the errors.

    Likelihoods would mostly compare the models at the range of one cell, not across a cloud.
    """
    settings, n_axes = _quiet(settings), joint.kernels[0].length_scale.size
    sample = grid.subset(window(grid, TRIAL_CELLS))
    first = sample.subset(window(sample, FIRST_CELLS))
    product = Learner(settings, 30, own_kernels=True).learn(product, [[first]]).covariance
    hidden = _shifted_gaps(sample, grid)
    train = sample.subset(~hidden)
    asked = [
        levels[cells[hidden]] for levels, cells in zip(sample.levels, sample.cells, strict=True)
    ]
    together = [np.column_stack(asked[:n_axes]), *asked[n_axes:]]
    errors = []
    for model, part, rows in ((product, train, asked), (joint, join_axes(train, n_axes), together)):
        fft = model is joint and part.n_observed > 1500
        plan = replace(
            settings, solver="ignore" if fft else cheapest_solver(part), fft=fft, tol=0.01
        )
        posterior = condition(model, part, [], replace(plan, max_solver_iter=TRIAL_ITERATIONS))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            mean = posterior.mean(Queries.at(rows, part))
        if not posterior.converged:  # The field is very smooth, which suits the product.
            return False
        errors.append(np.mean((mean - sample.values[hidden]) ** 2))
    # The product is quicker, and has closed forms, so the other has to win clearly.
    return bool(errors[1] < 0.95 * errors[0])


def _shifted_gaps(sample: Grid, whole: Grid) -> np.ndarray:
    """Mark observed cells of ``sample`` that lie under gaps taken from elsewhere in the grid."""
    gaps, rng = np.ones(whole.size, dtype=bool), np.random.default_rng(0)
    gaps[whole.flat] = False
    masks = []
    for shift in rng.random((16, len(whole.shape))) * whole.shape:
        moved = tuple(cells + int(step) for cells, step in zip(sample.cells, shift, strict=True))
        masks.append(gaps[np.ravel_multi_index(moved, whole.shape, mode="wrap")])
    wanted = np.clip(whole.gap_share, 0.05, 0.4)
    hidden = min(masks, key=lambda mask: abs(mask.mean() - wanted))
    return hidden if 0.02 < hidden.mean() < 0.7 else rng.random(sample.n_observed) < 0.2


def _quiet(settings: Settings) -> Settings:
    return replace(settings, verbose=0, logdet="auto", preconditioner="auto")
