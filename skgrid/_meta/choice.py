"""Which estimator suits a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.regressor import Regressor
from .._coregional.large_linear import LargeLinearGP
from .._exact.exact import ExactGP
from .._grid.data.lattice import is_even
from .._grid.estimators.gappy_grid import GappyGridGP
from .._grid.estimators.latent_kronecker import LatentKroneckerGP
from .._model.defaults import spans_globe, split_white
from .._model.seasons import seasons_of_table
from .._model.state_space import StateSpace
from .._neighbors.regressor import NearestNeighborGP
from .._plan import thresholds
from .._recipe.core import as_kernel_sees
from .._tables.beat import Beat
from .._tables.keys import Keys
from .._tables.table import Table

SHORTEST_SIDE = 32
"""Of what counts as an image."""


def candidates(
    table: Table, kernel: Kernel | None = None, seasons: Any = "auto", effects: bool = True
) -> Iterator[tuple[type[Regressor], str]]:
    """Yield estimators with the reason for each, best first. The last takes any table.

    With no ``effects`` to carry them, covariates leave no grid.
    """
    table = as_kernel_sees(table)
    inputs = table.inputs
    columns = table.schema.columns
    factors = table.roles.factors if effects or not table.roles.covariates else ()
    shape = [Keys.of_rows(inputs[:, factor]).count for factor in factors]
    if len(columns) == 2 and spans_globe(columns, inputs) and table.n_outputs == 1:
        shape = []  # A lattice of degrees is flat, and the estimators below know the sphere.
    if shape:
        sides = " × ".join(f"{size:,}" for size in shape)
        flat = len(columns) == 2 and all(column.kind == "number" for column in columns)
        if (
            flat
            and not table.roles.clock
            and min(shape) >= SHORTEST_SIDE
            and all(is_even(np.unique(x)) for x in inputs.T)
        ):
            yield GappyGridGP, f"the rows are pixels of an even {sides} lattice"
        yield LatentKroneckerGP, f"the rows lie on a {sides} grid"
    few_numbers = len(columns) <= 3 and not table.schema.labelled
    if 1 < table.n_outputs <= thresholds.MOST_COUPLED_OUTPUTS and few_numbers:
        yield LargeLinearGP, f"{table.n_outputs} outputs share a few columns of numbers"
    if (
        1 < table.n_outputs <= thresholds.MOST_COUPLED_OUTPUTS
        and len(inputs) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
    ):
        yield LatentKroneckerGP, f"{table.n_outputs} outputs are measured on the same rows"
    if (
        len(columns) == 1
        and not table.schema.labelled
        and len(inputs) > thresholds.ALWAYS_DENSE_ROWS
    ):
        markov = kernel is None or StateSpace.of(split_white(kernel)[0]) is not None
        if markov and not seasons_of_table(seasons, table, kernel is None):
            yield ExactGP, "the rows are one long series with no seasons, which is solved exactly"
        if Beat.of(inputs[:, 0], columns[0].dated):
            yield LatentKroneckerGP, "the rows are one long series with even steps"
    if effects and table.roles.clock and len(inputs) > thresholds.MOST_ROWS_FOR_AUTO_EXACT:
        yield NearestNeighborGP, "the rows are a long run of times, with covariates"
    few = thresholds.MOST_ROWS_FOR_AUTO_EXACT
    if effects and len(columns) > 3 and table.n_outputs == 1:
        few = min(few, thresholds.DENSE_INTERACTIONS_UP_TO)
    if len(inputs) <= few:
        yield ExactGP, f"{len(inputs):,} distinct rows are few enough to solve exactly"
    yield NearestNeighborGP, f"{len(inputs):,} distinct rows form no grid that can be solved"
