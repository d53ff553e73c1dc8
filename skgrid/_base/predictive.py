"""A model's predictive distribution, reached through any scikit-learn wrappers around it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from .._linalg.caching import cached_property

SHARES = (np.arange(200) + 0.5) / 200
"""Quantiles that stand in for a whole distribution."""


class Predictive:
    """Searches, pipelines and transformed targets do not all pass ``return_std`` on."""

    def __init__(self, estimator: Any, X: Any) -> None:
        self.transformers = []
        while True:
            if hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            elif isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif isinstance(estimator, TransformedTargetRegressor):
                self.transformers.append(estimator.transformer_)
                estimator = estimator.regressor_
            else:
                break
        self.estimator = estimator
        self.X = X
        self.warped = getattr(estimator, "warp_", None) is not None
        self.normal = not self.warped and not self.transformers

    @cached_property
    def _inner(self) -> tuple[np.ndarray, np.ndarray]:
        return self.estimator.predict(self.X, return_std=True)

    def _outward(self, values: np.ndarray) -> np.ndarray:
        matrix = values.reshape(len(values), -1)
        for transformer in reversed(self.transformers):
            matrix = np.asarray(transformer.inverse_transform(matrix))
        return matrix.reshape(values.shape)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return them along a last axis, for shares that lie evenly about one half."""
        if self.warped:
            inner = self.estimator.predict_quantiles(self.X, shares)
        else:
            mean, std = self._inner
            inner = mean[..., None] + std[..., None] * special.ndtri(shares)
        # A transformer may turn the order round.
        return np.sort(np.stack([self._outward(q) for q in np.moveaxis(inner, -1, 0)], axis=-1))

    def interval(self, coverage: float) -> np.ndarray:
        return np.moveaxis(self.quantiles(np.array([1 - coverage, 1 + coverage]) / 2), -1, 0)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.transformers:
            return self._inner
        values = self.quantiles(SHARES)
        return values.mean(axis=-1), values.std(axis=-1) / special.ndtri(SHARES).std()

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return it for a matrix of targets, with NaN where they have it."""
        missing = np.isnan(y)
        inner = y
        if missing.any() and self.transformers:
            inner = np.where(missing, self.moments()[0].reshape(y.shape), y)
        for transformer in self.transformers:
            inner = np.asarray(transformer.transform(inner))
        mean, std = (values.reshape(y.shape) for values in self._inner)
        if self.warped:
            density = self.estimator._log_density(self.X, inner)
        else:
            density = -(((inner - mean) / std) ** 2) / 2 - np.log(std * np.sqrt(2 * np.pi))
        if self.transformers:
            step = 1e-4 * std
            density -= np.log(
                np.abs(self._outward(inner + step) - self._outward(inner - step)) / (2 * step)
            )
        return np.where(missing, np.nan, density)
