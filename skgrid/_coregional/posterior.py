"""Predictions for a long table, in which a column names each row's output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.posterior import Posterior
from .._tables.keys import find_rows
from .._tables.observations import Points
from .._tables.targets import TargetMap


@dataclass(frozen=True)
class OutputColumn:
    """Where a long table names its outputs, their values there, and how each was normalised."""

    position: int
    levels: np.ndarray
    target_map: TargetMap


class LongPosterior(Posterior):
    """Works before normalisation, since each row has its own output's scale.

    An output that was never seen gets the mean and variance of the known ones taken together.
    """

    def __init__(self, wide: Posterior, column: OutputColumn) -> None:
        super().__init__(wide.solver, wide.method)
        self.n_outputs = 1
        self.column = column
        self.offset = column.target_map.offset
        self.scale = column.target_map.scale
        self._unseen = float(np.var(self.offset) + np.mean(self.scale**2) * self.solver.model.unit)

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, Points]:
        """Return which rows have a known output, and those rows as points."""
        outputs = find_rows(X[:, [self.column.position]], self.column.levels[:, None])
        known = outputs >= 0
        return known, Points(np.delete(X[known], self.column.position, axis=1), outputs[known])

    def moments(
        self, X: np.ndarray, spread: bool, include_noise: bool = False
    ) -> tuple[np.ndarray, Any]:
        known, points = self._split(X)
        mean = np.full(len(X), self.offset.mean())
        variance = np.full(len(X), self._unseen)
        if known.any():
            own_mean, own_variance = self.at(points, spread)
            mean[known] = self.offset[points.outputs] + self.scale[points.outputs] * own_mean
            if own_variance is not None:
                variance[known] = self.scale[points.outputs] ** 2 * own_variance
        return mean[:, None], variance[:, None] + include_noise * self.noise(X) if spread else None

    def noise(self, X: np.ndarray) -> np.ndarray:
        known, points = self._split(X)
        by_output = self.solver.model.noise * self.scale**2
        noise = np.full((len(X), 1), by_output.mean())
        noise[known, 0] = by_output[points.outputs]
        return noise

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        known, points = self._split(X)
        covariance = self._unseen * np.eye(len(X))
        if known.any():
            scales = np.outer(self.scale[points.outputs], self.scale[points.outputs])
            covariance[np.ix_(known, known)] = scales * self.solver.covariance(points)
        return covariance
