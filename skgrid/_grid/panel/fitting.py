"""Learning a panel: a product of kernels on part of it, and then its own covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._inference.progress import progress_bar
from ..._linalg.threads import one_blas_thread
from ..._model.correlations import correlations
from ..._plan import thresholds
from ..._plan.memory import require_memory
from ..._plan.plan import Plan
from ..._tables.keys import distinct_rows
from ...kernels import Coregional
from ..covariance.model import GridModel
from ..data.grid import Grid
from ..learning.parts import FIRST_CELLS, window
from ..learning.quick import trial_fit
from .data import Layout, Panel
from .estimate import diagonalised
from .learning import Chain
from .new_series import SiteKernels, series_correlations
from .solver import PanelModel

ROUNDS = 18
QUICK_ROUNDS = 5
N_RUNS = 3
"""The rounds fall into so many runs. The model is the mean of the last."""


def learn_panel(
    grid: Grid,
    layout: Layout,
    product: GridModel,
    plan: Plan,
    coordinates: Sequence[int],
    n_rounds: int = ROUNDS,
) -> PanelModel:
    """Learn a covariance that is shrunk toward that of the ``product``.

    ``coordinates`` are the columns that kernels for new series may be learned on.
    """
    require_memory(
        150.0 * math.prod(layout.shape) + 2000.0 * len(layout.series) ** 2,
        f"A learned covariance between {len(layout.series):,} series",
        "Use between_series='kernel'.",
    )
    series = layout.series_cells(grid)
    kernel = series_correlations(product, layout.axis, series, series)
    with (
        progress_bar(plan.verbose, "Learning the panel", n_rounds, "round") as bar,
        one_blas_thread(),
    ):
        chain = Chain(Panel.of(grid, layout), kernel, plan)
        for some in np.array_split(range(n_rounds), N_RUNS):
            last_run = chain.run(len(some), bar.update)
        spectrum = diagonalised(last_run)
    x = chain.x[:, : layout.n_steps].astype(float)
    levels = chain.baseline.levels + chain.baseline.scales * x.mean(axis=1)
    sites = SiteKernels.learn(series, coordinates, levels, x)
    return PanelModel(layout, chain.baseline, spectrum, product, sites)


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


def product_on_part(start: GridModel, grid: Grid, plan: Plan) -> GridModel:
    """Learn a product of kernels quickly, on a window of the grid."""
    model, grid = _as_one_output(start, grid)
    orders = [np.random.default_rng(plan.seed).permutation(size) for size in grid.shape]
    cells = FIRST_CELLS / min(1.0, 2 * (1 - grid.gap_share))
    # A few series are solved densely, where the cost is the cube of their rows.
    longest = 160 if grid.size <= 6 * max(grid.shape) else 400
    part = grid.subset(window(grid, cells, orders, longest=longest))
    learned = trial_fit(model, [part], plan)
    return learned if model is start else replace(learned, output_noise=np.ones(start.n_outputs))
