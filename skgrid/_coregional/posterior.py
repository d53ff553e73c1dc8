"""Predictions for a wide table, or for a long one with a column that names the output."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.regressor import Posterior
from .._linalg.backend import Array, to_host
from .._tables.keys import find_rows
from .._tables.table import Scaling
from .dense import DenseMixture
from .structured import StructuredMixture
from .windows import Windows


class WidePosterior(Posterior):
    def __init__(
        self, engine: DenseMixture | StructuredMixture, weights: Array | None = None
    ) -> None:
        self.engine, self.model, self.n_outputs = engine, engine.model, engine.model.n_outputs
        if weights is None:
            weights = engine.solve(engine.backend.array(engine.data.values[None]))[0, :]
        self.weights = engine.backend.array(weights)

    @cached_property
    def _variances(self) -> DenseMixture | Windows:
        engine = self.engine
        if isinstance(engine, DenseMixture):
            return engine
        return Windows(engine.model, engine.data, engine.grid, engine.backend)

    def pair_moments(
        self, inputs: np.ndarray, outputs: np.ndarray, spread: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        variance = self._variances.variance(inputs, outputs) if spread else None
        return self.engine.mean(self.weights, inputs, outputs), variance

    def pair_covariance(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        prior = self.model.between((inputs, outputs), (inputs, outputs), self.engine.backend)
        return to_host(prior) - self.engine.explained(inputs, outputs)

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        mean, variance = self.pair_moments(*_pairs(X, range(self.n_outputs)), spread)
        return mean.reshape(len(X), -1), None if variance is None else variance.reshape(len(X), -1)

    def noise(self, X: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.model.noise, (len(X), self.n_outputs))

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        return self.pair_covariance(*_pairs(X, outputs))


def _pairs(X: np.ndarray, outputs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(X, len(outputs), axis=0), np.tile(outputs, len(X))


class LongPosterior(Posterior):
    """Works in the user's units, since each row has its own output's scale.

    An output that was never seen gets the mean and variance of the known ones taken together.
    """

    n_outputs = 1

    def __init__(
        self, wide: WidePosterior, column: int, levels: np.ndarray, scaling: Scaling
    ) -> None:
        self.wide, self.column, self.levels, self.scaling = wide, column, levels, scaling
        self.weights = wide.weights
        self._unseen = float(np.var(scaling.offset) + np.mean(scaling.scale**2) * wide.model.unit)

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return which rows have a known output, and those rows' inputs and outputs."""
        outputs = find_rows(X[:, [self.column]], self.levels[:, None])
        known = outputs >= 0
        return known, np.delete(X[known], self.column, axis=1), outputs[known]

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        (known, inputs, outputs), scaling = self._split(X), self.scaling
        mean, variance = np.full(len(X), scaling.offset.mean()), np.full(len(X), self._unseen)
        if known.any():
            centre, doubt = self.wide.pair_moments(inputs, outputs, spread)
            mean[known] = scaling.offset[outputs] + scaling.scale[outputs] * centre
            if doubt is not None:
                variance[known] = scaling.scale[outputs] ** 2 * doubt
        return mean[:, None], variance[:, None] if spread else None

    def noise(self, X: np.ndarray) -> np.ndarray:
        noises = self.wide.model.noise * self.scaling.scale**2
        return np.append(noises, noises.mean())[
            find_rows(X[:, [self.column]], self.levels[:, None]), None
        ]

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        known, inputs, own = self._split(X)
        covariance, scales = self._unseen * np.eye(len(X)), self.scaling.scale[own]
        if known.any():
            covariance[np.ix_(known, known)] = self.wide.pair_covariance(inputs, own) * np.outer(
                scales, scales
            )
        return covariance
