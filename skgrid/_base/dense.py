"""The plain model's exact posterior and likelihood, by Cholesky."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.backend import (
    Array,
    Backend,
    add_diagonal,
    cholesky,
    invert_lower,
    log_determinant,
    to_host,
    total,
)
from .._linalg.threads import blocks
from .._tables.table import Observations
from ..kernels._evaluate import evaluate
from .hyperparameters import Hyperparameters
from .optimize import Slope
from .regressor import remaining


class DenseGP:
    def __init__(self, model: Hyperparameters, data: Observations, backend: Backend) -> None:
        self.model, self.data, self.backend = model, data, backend
        self.inputs = backend.array(data.inputs)
        self.noise = backend.array(model.noise[data.outputs] / data.weights)

    def _whitener_of(self, matrix: Array) -> Array:
        return invert_lower(cholesky(add_diagonal(matrix, self.noise, overwrite=True)))

    @cached_property
    def whitener(self) -> Array:
        """The lower triangular ``W`` with ``Wᵀ W = A⁻¹``."""
        matrix = self.backend.zeros(len(self.data), len(self.data))
        for some in blocks(len(self.data), 2**20 // len(self.data)):
            matrix[some, :] = self.cross(self.data.inputs[some])
        prior = self.model.variances(self.inputs)  # It is exact, where rounding shows in the rest.
        fix = prior - self.backend.xp.linalg.diagonal(matrix)
        return self._whitener_of(add_diagonal(matrix, fix, overwrite=True))

    @cached_property
    def weights(self) -> Array:
        return (self.whitener @ self.backend.array(self.data.values)) @ self.whitener

    def cross(self, rows: np.ndarray) -> Array:
        return self.model.between(self.backend.array(rows), self.inputs)

    def moments(self, rows: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        mean, explained = np.empty((2, len(rows)))
        for some in blocks(len(rows), min(512, 2**22 // len(self.data))):
            cross = self.cross(rows[some])
            mean[some] = to_host(cross @ self.weights)
            if spread:
                white = cross @ self.whitener.mT
                explained[some] = to_host(self.backend.xp.vecdot(white, white))
        return mean, remaining(self.model.variances(rows), explained) if spread else None

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        white = self.cross(rows) @ self.whitener.mT
        return self.model.between(rows) - to_host(white @ white.mT)

    def log_determinant(self) -> float:
        return -log_determinant(self.whitener)

    def slope(self) -> Slope:
        """Return the log likelihood, less a constant, with its gradient and average information."""
        model, backend, xp = self.model, self.backend, self.backend.xp
        found, values = evaluate(model.kernel, self.inputs), backend.array(self.data.values)
        whitener = self._whitener_of(model.amplitude * found.matrix)
        weights = (whitener @ values) @ whitener
        pull = whitener.mT @ whitener
        pull -= weights[:, None] * weights
        pull *= -model.amplitude / 2
        owned = backend.array(np.eye(len(model.noise))[self.data.outputs]) * self.noise[:, None]
        by_noise = to_host(xp.linalg.diagonal(pull) @ owned) / model.amplitude
        value, by_repeats, curvature = model.repeats_score(
            *self.data.repeat_totals(len(model.noise))
        )
        by_amplitude = total(xp.vecdot(pull, found.matrix))
        gradient = np.r_[found.gradient(pull), by_amplitude, by_noise + by_repeats]

        def information() -> np.ndarray:
            scaled = model.amplitude * weights
            moved = [
                *found.products(scaled),
                found.matrix @ scaled[:, None],
                owned * weights[:, None],
            ]
            white = whitener @ xp.concat(moved, axis=1)
            extra = np.r_[np.zeros(len(gradient) - len(curvature)), curvature]
            return to_host(white.mT @ white) / 2 + np.diag(extra)

        fit = total(weights * values) - log_determinant(whitener)
        return Slope(gradient, information, value - fit / 2)
