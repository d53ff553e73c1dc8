"""A posterior with what was taken out of its targets put back: a trend, and varying noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._tables.keys import Keys
from .noise import NoiseModel
from .posterior import Posterior
from .trend import Trend


class Adjusted(Posterior):
    def __init__(self, inner: Posterior, trend: Trend | None, noise: NoiseModel | None) -> None:
        super().__init__(inner.solver)
        self.inner = inner
        self.trend = trend
        self.noise_model = noise

    def noise(self, X: np.ndarray) -> np.ndarray:
        return self.inner.noise(X) * (self.noise_model(X)[:, None] if self.noise_model else 1.0)

    def _trend_mean(self, X: np.ndarray) -> np.ndarray | float:
        trend = self.trend
        if trend is None:
            return 0.0
        moved = trend.unexplained(self.solver, X, range(self.n_outputs), trend.correction[:, None])
        return trend.first_mean(X) + moved.reshape(len(X), -1)

    def _trend_root(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return a root of the covariance that uncertain coefficients add."""
        if self.trend is None:
            return np.zeros((len(X) * len(outputs), 0))
        return self.trend.unexplained(self.solver, X, outputs, self.trend.root)

    def moments(
        self, X: np.ndarray, spread: bool, include_noise: bool = False
    ) -> tuple[np.ndarray, Any]:
        mean, variance = self.inner.moments(X, spread)
        if spread:
            root = self._trend_root(X, range(self.n_outputs))
            variance = variance + np.sum(root**2, axis=1).reshape(len(X), -1)
            variance += self.trend.unseen_variance(X) if self.trend else 0.0
            variance += self.noise(X) if include_noise else 0.0
        return mean + self._trend_mean(X), variance

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        root = self._trend_root(X, outputs)
        return self.inner.consistent_covariance(X, outputs) + root @ root.T

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = self.inner.sample(X, count, rng) + self._trend_mean(X)
        root = self._trend_root(X, range(self.n_outputs))
        draws += (rng.standard_normal((count, root.shape[1])) @ root.T).reshape(draws.shape)
        if self.trend is not None and (unseen := self.trend.unseen_variance(X)).any():
            labelled = [column for column, _ in self.trend.basis.label_effects()]
            keys = Keys.of_rows(np.minimum(X[:, labelled], 0))
            effects = rng.standard_normal((count, keys.count, self.n_outputs))
            draws += np.sqrt(unseen) * effects[:, keys.codes]
        return draws
