"""Fitting a panel, if it fills hidden cells better than a product of kernels does."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._inference.progress import progress_bar
from ..._linalg.threads import one_blas_thread
from ..._model.correlations import correlations
from ..._plan import thresholds
from ..._plan.choose import plan_part
from ..._plan.memory import require_memory
from ..._plan.plan import Plan
from ..._tables.keys import distinct_rows
from ...kernels import Coregional
from ..covariance.model import GridModel
from ..data.grid import Grid
from ..learning.parts import FIRST_CELLS, best_run, window
from ..learning.separability import trial_fit
from ..solvers.registry import grid_solver
from .data import Layout, Panel
from .learning import Chain
from .new_series import SiteKernels, series_correlations
from .solver import PanelModel

HIDDEN_SHARE = 0.08
TRIAL_SERIES = 96
TRIAL_CELLS = 60_000
TRIAL_STEPS = 1_000
ROUNDS = (5, 4, 9)
"""Before the trial, before the error bars are checked, and with the hidden cells given back."""
MARGIN = 0.95
"""A panel's squared error must be under this share of the product's, which is the simpler model."""


def fit_panel(
    grid: Grid,
    layout: Layout,
    start: GridModel,
    plan: Plan,
    *,
    forced: bool,
    learning: bool,
    coordinates: Sequence[int],
) -> tuple[PanelModel, int] | None:
    """Return the model and its rounds of learning, or None if it loses and is not ``forced``.

    ``coordinates`` are the columns that kernels for new series may be learned on.
    """
    require_memory(
        150.0 * math.prod(layout.shape) + 2000.0 * len(layout.series) ** 2,
        f"A learned covariance between {len(layout.series):,} series",
        "Use between_series='kernel'.",
    )
    product = _product_on_part(start, grid, plan) if learning else start
    series = layout.series_cells(grid)
    kernel = series_correlations(product, layout.axis, series, series)
    whole = Panel.of(grid, layout)
    hidden = hide_like_gaps(whole, np.random.default_rng(plan.seed))
    rows = _trial_rows(kernel)
    with (
        progress_bar(plan.verbose, "Learning the panel", sum(ROUNDS), "round") as bar,
        one_blas_thread(),
    ):
        chain = None
        if not forced:
            chain = Chain(whole.without(hidden).some_series(rows), kernel[np.ix_(rows, rows)], plan)
            chain.run(ROUNDS[0], bar.update)
            if not _beats_product(chain, hidden[rows], product, grid, plan):
                return None
        if chain is None or len(rows) < len(kernel):
            chain = Chain(whole.without(hidden), kernel, plan)
            chain.run(ROUNDS[0], bar.update)
        chain.run(ROUNDS[1], bar.update)
        factor = chain.spread_factor(hidden, whole.values) if hidden.sum() >= 50 else 1.0
        chain.panel = whole
        chain.run(ROUNDS[2], bar.update)
    x = chain.x[:, : layout.n_steps].astype(float)
    levels = chain.baseline.levels + chain.baseline.scales * x.mean(axis=1)
    sites = SiteKernels.learn(series, coordinates, levels, x)
    model = PanelModel(layout, chain.final_baseline(factor), chain.spectrum, product, sites)
    return model, chain.n_rounds


def hide_like_gaps(panel: Panel, rng: np.random.Generator) -> np.ndarray:
    """Mark some observed cells that lie under the real gaps, once those are moved in time.

    A panel with hardly any gaps gets runs of every length from 1 to a twentieth of its steps.
    """
    n_series = len(panel.values)
    n_steps = panel.layout.n_steps
    observed = panel.observed[:, :n_steps]
    shift = rng.integers(n_steps // 4, 3 * n_steps // 4)
    hidden = observed & np.roll(~observed, (1, shift), (0, 1))
    wanted = HIDDEN_SHARE * observed.sum()
    if hidden.sum() < wanted / 4:
        lengths = np.geomspace(1, max(1, n_steps / 20), 4).astype(int)
        runs = (rng.random((n_series, n_steps)) < HIDDEN_SHARE / 4 for _ in lengths)
        pairs = zip(runs, lengths, strict=True)
        hidden = observed & np.any(
            [run[:, np.arange(n_steps) // size] for run, size in pairs], axis=0
        )
    # Keep evenly spread stretches of it, so that any long window has some.
    stretches = np.arange(n_steps) * 40 // n_steps
    hidden &= stretches * 0.618 % 1 < max(wanted, 500) / max(1, hidden.sum())
    hidden &= hidden.sum(axis=1, keepdims=True) < observed.sum(axis=1, keepdims=True) / 2
    return np.pad(hidden, ((0, 0), (0, panel.layout.length - n_steps)))


def _trial_rows(kernel: np.ndarray) -> np.ndarray:
    """Return the series that the kernel ties most closely to a central one."""
    centre = np.abs(kernel).sum(axis=1).round(6).argmax()
    return np.sort(np.argsort(-np.abs(kernel[centre]).round(6), kind="stable")[:TRIAL_SERIES])


def _as_one_output(model: GridModel, grid: Grid) -> tuple[GridModel, Grid]:
    """Make many outputs a plain factor with fixed correlations, to leave few parameters."""
    if model.n_outputs <= thresholds.MOST_COREGIONAL_LEVELS:
        return model, grid
    count = model.n_outputs
    rows = np.hstack([grid.coordinates(axis) for axis in range(len(grid.factors))])
    inputs, places = distinct_rows(rows)
    values, vectors = np.linalg.eigh(correlations(inputs, places, grid.outputs, grid.values, count))
    mixing = vectors[:, -4:] * np.sqrt(0.9 * np.abs(values[-4:]))
    coupling = Coregional(None, 4, mixing, 1 - np.sum(mixing**2, axis=1), "fixed", "fixed")
    model = replace(model, kernels=(*model.kernels[:-1], coupling), output_noise=None)
    return model, replace(grid, factors=[*grid.factors, []])


def _product_on_part(start: GridModel, grid: Grid, plan: Plan) -> GridModel:
    model, grid = _as_one_output(start, grid)
    orders = [np.random.default_rng(plan.seed).permutation(size) for size in grid.shape]
    cells = FIRST_CELLS / min(1.0, 2 * (1 - grid.gap_share))
    part = grid.subset(window(grid, cells, orders, longest=400))
    learned = trial_fit(model, [part], plan)
    return learned if model is start else replace(learned, output_noise=np.ones(start.n_outputs))


def _beats_product(
    chain: Chain, hidden: np.ndarray, product: GridModel, grid: Grid, plan: Plan
) -> bool:
    """Compare squared errors on the hidden cells of a window, which the product is solved on."""
    layout = chain.panel.layout
    rows, steps = np.divmod(layout.cells_of(grid), layout.length)
    length = min(layout.n_steps, TRIAL_STEPS, TRIAL_CELLS // len(hidden))
    first = best_run(hidden.sum(axis=0)[: layout.n_steps], length)
    inside = (rows >= 0) & (first <= steps) & (steps < first + length)
    asked = inside & hidden[rows, steps]
    if asked.sum() < 20:
        return False
    train = grid.subset(inside & ~asked)
    solver = grid_solver(
        product, train, replace(plan_part(train, plan), tol=0.01, max_solver_iter=300)
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        theirs = (solver.mean(grid.subset(asked)) - grid.values[asked]) ** 2
    ours = (chain.mean()[rows[asked], steps[asked]] - grid.values[asked]) ** 2
    gains = MARGIN * theirs - ours
    return bool(gains.mean() > 2 * gains.std() / np.sqrt(len(gains)))
