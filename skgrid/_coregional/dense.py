"""The exact model, by Cholesky: for small data, and for patches of large data."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._base.optimize import Slope
from .._base.regressor import remaining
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
from .._linalg.operators import Kronecker
from .._linalg.sparse import sum_by_index
from .._tables.keys import distinct_rows
from .._tables.table import Observations
from ..kernels._evaluate import evaluate
from .model import Mixture


class DenseMixture:
    def __init__(self, model: Mixture, data: Observations, backend: Backend) -> None:
        self.model, self.data, self.backend = model, data, backend
        self.noise = model.noise[data.outputs] / data.weights

    @cached_property
    def whitener(self) -> Array:
        """The lower triangular ``W`` with ``Wᵀ W = A⁻¹``."""
        return invert_lower(
            cholesky(
                add_diagonal(
                    self.cross(self.data.inputs, self.data.outputs), self.backend.array(self.noise)
                )
            )
        )

    def cross(self, inputs: np.ndarray, outputs: np.ndarray) -> Array:
        return self.model.between(
            (inputs, outputs), (self.data.inputs, self.data.outputs), self.backend
        )

    def solve(self, targets: Array) -> Array:
        return (targets @ self.whitener.mT) @ self.whitener

    def blocks(self, count: int) -> list[slice]:
        step = max(1, 2**21 // len(self.data))
        return [slice(start, start + step) for start in range(0, count, step)]

    def mean(self, weights: Array, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        parts = (
            self.cross(inputs[some], outputs[some]) @ weights for some in self.blocks(len(outputs))
        )
        return np.concatenate([to_host(part) for part in parts])

    def variance(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        whites = (
            self.cross(inputs[some], outputs[some]) @ self.whitener.mT
            for some in self.blocks(len(outputs))
        )
        explained = np.concatenate([to_host(self.backend.xp.vecdot(w, w)) for w in whites])
        return remaining(self.model.variances(inputs, outputs), explained)

    def explained(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        white = self.cross(inputs, outputs) @ self.whitener.mT
        return to_host(white @ white.mT)

    def slope(self) -> Slope:
        """Return the log likelihood, less a constant, with its gradient and average information."""
        model, data, backend, xp = self.model, self.data, self.backend, self.backend.xp
        weights = self.solve(backend.array(data.values))
        pull = self.whitener.mT @ self.whitener
        pull -= weights[:, None] * weights
        pull *= -0.5
        alpha, (points, places) = to_host(weights), distinct_rows(data.inputs)
        owners = np.eye(model.n_outputs)[data.outputs]
        marks, gradient, directions = backend.array(owners), [], []
        # α with a row for each distinct input and a column for each output.
        spread = backend.array(sum_by_index(owners * alpha[:, None], places, len(points)))
        for kernel, matrix, coupling, tangents in zip(
            model.kernels,
            model.matrices,
            model.coupling_evaluations,
            model.coupling_tangents,
            strict=True,
        ):
            found, mixed = evaluate(kernel, backend.array(points)), backend.array(matrix)
            slopes = pull * Kronecker((mixed,)).entries([data.outputs], [data.outputs])
            if len(points) < len(data):
                slopes = sum_by_index(
                    sum_by_index(slopes, places, len(points)).mT, places, len(points)
                )
            gradient.append(found.gradient(slopes))
            directions += [
                to_host(t @ (spread @ mixed))[places, data.outputs] for t in found.tangents()
            ]
            if len(tangents):
                slopes = pull * Kronecker((found.matrix,)).entries([places], [places])
                gradient.append(coupling.gradient(to_host(marks.mT @ slopes @ marks)))
                smoothed = to_host(found.matrix @ spread)[places]
                directions += list(np.einsum("pne,ne->pn", tangents[:, data.outputs], smoothed))
        own = (to_host(xp.linalg.diagonal(pull)) * self.noise) @ owners
        gradient.append(own + model.repeats_gradient(data))
        white = (
            backend.array(np.vstack([*directions, owners.T * self.noise * alpha]))
            @ self.whitener.mT
        )

        row_noise = model.noise[data.outputs]
        information = to_host(white @ white.mT) / 2
        last = np.arange(-model.n_outputs, 0)
        information[last, last] += (data.scatter / row_noise + data.repeats) @ owners / 4
        repeats = np.sum(data.scatter / row_noise + data.repeats * np.log(row_noise))
        fit = total(weights * backend.array(data.values))
        value = -(fit - log_determinant(self.whitener) + repeats) / 2
        return Slope(np.concatenate(gradient), lambda: information, float(value))
