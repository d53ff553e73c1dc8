"""Several outputs that share a kernel, and are otherwise unrelated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .regressor import Posterior


class OneOutput(Protocol):
    def moments(self, rows: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]: ...

    def covariance(self, rows: np.ndarray) -> np.ndarray: ...


class Independent(Posterior):
    def __init__(self, parts: Sequence[OneOutput], white: np.ndarray) -> None:
        self.parts, self.white, self.n_outputs = parts, white, len(parts)

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        means, variances = zip(*(part.moments(X, spread) for part in self.parts), strict=True)
        return np.column_stack(means), np.column_stack(variances) if spread else None

    def noise(self, X: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.white, (len(X), self.n_outputs))

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        count = len(outputs)
        result = np.zeros((len(X) * count,) * 2)
        for j, output in enumerate(outputs):
            result[j::count, j::count] = self.parts[output].covariance(X)
        return result
