"""Which estimator suits a table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.regressor import Regressor
from .._coregional.large_linear import LargeLinearGP
from .._exact.exact import ExactGP
from .._grid.data.covariates import find_covariates
from .._grid.data.factors import find_factors
from .._grid.data.lattice import is_even
from .._grid.estimators.gappy_grid import GappyGridGP
from .._grid.estimators.latent_kronecker import LatentKroneckerGP
from .._model.defaults import spans_globe, split_white
from .._model.seasons import seasons_of_table
from .._model.state_space import StateSpace
from .._neighbors.regressor import NearestNeighborGP
from .._plan import thresholds
from .._tables.beat import Beat
from .._tables.keys import Keys
from .._tables.table import Table

MOST_CELLS_PER_ROW = 10
"""A sparser grid spends its time on the gaps."""
SHORTEST_SIDE = 32
"""Of what counts as an image."""


def candidates(
    table: Table, kernel: Kernel | None = None, seasons: Any = "auto"
) -> Iterator[tuple[type[Regressor], str]]:
    """Yield estimators with the reason for each, best first. The last takes any table."""
    inputs = table.inputs
    columns = table.schema.columns
    shape = _grid_shape(table)
    if len(columns) == 2 and spans_globe(columns, inputs) and table.n_outputs == 1:
        shape = []  # A lattice of degrees is flat, and the estimators below know the sphere.
    if len(shape) > 1 and math.prod(shape) <= MOST_CELLS_PER_ROW * len(inputs):
        sides = " × ".join(f"{size:,}" for size in shape)
        flat = len(columns) == 2 and all(column.kind == "number" for column in columns)
        if flat and min(shape) >= SHORTEST_SIDE and all(is_even(np.unique(x)) for x in inputs.T):
            yield GappyGridGP, f"the rows are pixels of an even {sides} lattice"
        yield LatentKroneckerGP, f"the rows lie on a {sides} grid"
    few_numbers = len(columns) <= 3 and not table.schema.labelled
    if 1 < table.n_outputs <= thresholds.MOST_COUPLED_OUTPUTS and few_numbers:
        yield LargeLinearGP, f"{table.n_outputs} outputs share a few columns of numbers"
    if table.n_outputs > 1 and len(inputs) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT:
        yield LatentKroneckerGP, f"{table.n_outputs} outputs are measured on the same rows"
    if (
        len(columns) == 1
        and not table.schema.labelled
        and len(inputs) > thresholds.ALWAYS_DENSE_ROWS
    ):
        markov = kernel is None or StateSpace.of(split_white(kernel)[0]) is not None
        if markov and not seasons_of_table(seasons, table, kernel is None):
            yield ExactGP, "the rows are one long series with no seasons, which is solved exactly"
        if Beat.of(inputs[:, 0], columns[0].kind == "date"):
            yield LatentKroneckerGP, "the rows are one long series with even steps"
    if len(inputs) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT:
        yield ExactGP, f"{len(inputs):,} distinct rows are few enough to solve exactly"
    yield NearestNeighborGP, f"{len(inputs):,} distinct rows form no grid that can be solved"


def _grid_shape(table: Table) -> list[int]:
    """Return the number of levels of each factor. Scattered rows are one factor."""
    inputs = table.inputs
    covariates = find_covariates(inputs, table.schema)
    counts = (Keys.of(x).count for j, x in enumerate(inputs.T) if j not in covariates)
    # Where most levels have a single row, a grid saves nothing, and the search is slow.
    if len(inputs) > thresholds.MOST_ROWS_FOR_AUTO_EXACT and max(counts) > 0.75 * len(inputs):
        return [len(inputs)]
    factors = find_factors(inputs, table.schema, covariates)
    return [Keys.of_rows(inputs[:, factor]).count for factor in factors]
