"""A few wild values, such as a typo or a closed day, which must not steer a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._tables.keys import find_rows
from .._tables.table import Table

WILD = 4.0
"""A wild residual is this many times the 98% point of them all. For normal ones, 9 deviations."""
FEWEST_ROWS = 30


@dataclass(frozen=True)
class Wild:
    """Distinct rows of ``X``, and what their weights are multiplied by for each output."""

    inputs: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, table: Table, residuals: Sequence[np.ndarray], counted: np.ndarray) -> Wild | None:
        """Find the observations that are wild in each set of ``residuals``, one for each warp.

        A long tail is tame under some warp, and so keeps its weight. Only the ``counted``
        observations set the usual size, so that rare sales among zeros are not wild.
        """
        sizes = np.full(len(table.values), np.inf)
        # A value that many rows share is no typo, so it is measured by the weight of one of them.
        for own in np.abs(residuals) * np.sqrt(table.weights / table.counts):
            for output in range(table.n_outputs):
                rows = table.outputs == output
                usual = own[rows & counted]
                enough = len(usual) >= FEWEST_ROWS
                edge = np.quantile(usual, 0.98, method="lower") if enough else np.inf
                sizes[rows] = np.minimum(sizes[rows], own[rows] / (edge + 1e-6))
        wild = sizes > WILD
        if not wild.any():
            return None
        # Such a value then counts for as much as one of the usual size.
        factors = table.cells(np.where(wild, 0.2 / np.maximum(sizes, 1) ** 2, 1.0))
        rows = np.unique(table.rows[wild])
        return cls(table.inputs[rows], np.where(factors[rows] > 0, factors[rows], 1.0))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        # Few rows can match, and only those are looked up.
        near = np.flatnonzero(
            np.isin(np.nansum(X, axis=1).round(4), np.nansum(self.inputs, axis=1).round(4))
        )
        factors = np.ones((len(X), self.factors.shape[1]))
        if len(near):
            places = find_rows(X[near], self.inputs)
            factors[near[places >= 0]] = self.factors[places[places >= 0]]
        return factors
