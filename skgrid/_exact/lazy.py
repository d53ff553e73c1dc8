"""The plain model's posterior and likelihood, by preconditioned CG on a lazy kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.anchored import Anchored
from .._base.hyperparameters import Hyperparameters
from .._base.local import noisy
from .._base.nearby import Nearby
from .._base.optimize import Slope
from .._base.progress import warn_unconverged
from .._base.regressor import remaining
from .._linalg.backend import Array, Backend, to_host, total
from .._linalg.cg import conjugate_gradients
from .._linalg.lanczos import lanczos_log_determinant
from .._linalg.operators import Diagonal, Function, Operator, Sum
from .._linalg.threads import blocks
from .._tables.table import Observations
from ..kernels._lazy import LazyKernel

PRECONDITIONER_NEIGHBORS = 96
VARIANCE_NEIGHBORS = 384
N_PROBES = 15
MOST_ANCHORS, ANCHOR_ENTRIES = 2_000, 2**26


@dataclass(frozen=True)
class Settings:
    """How to compute. These are plain values, and are saved with a model."""

    engine: str
    variance: str
    tol: float
    max_solver_iter: int
    labelled: list[int]
    seed: int


class LazyGP:
    def __init__(
        self,
        model: Hyperparameters,
        data: Observations,
        backend: Backend,
        settings: Settings,
        n_jobs: int | None,
    ) -> None:
        self.model, self.data, self.backend, self.settings = model, data, backend, settings
        self.nearby = Nearby(model, data, settings.labelled, backend, n_jobs)
        self.inputs = backend.array(np.ascontiguousarray(data.inputs))
        self.noise = backend.array(model.noise[data.outputs] / data.weights)

    def lazy(self, rows: Array) -> LazyKernel:
        kernel = self.model.amplitude * self.model.kernel
        return LazyKernel(kernel, rows, self.inputs, self.settings.engine, self.nearby.n_jobs)

    @property
    def operator(self) -> Operator:
        return Sum((self.lazy(self.inputs), Diagonal(self.noise)))

    @cached_property
    def preconditioner(self) -> Anchored:
        count = len(self.data)
        nearby = self.nearby.preconditioner(min(PRECONDITIONER_NEIGHBORS, 8 + count // 50))
        anchors = nearby.order[: min(MOST_ANCHORS, 1 + count // 16, ANCHOR_ENTRIES // count)]
        xp, index = self.backend.xp, self.backend.index(anchors)
        rows, cross = xp.take(self.inputs, index, axis=0), self.backend.zeros(len(anchors), count)
        for some in blocks(count, 512):
            cross[:, some] = self.model.between(rows, self.inputs[some, :])
        within = noisy(self.model.between(rows), xp.take(self.noise, index))
        return Anchored(
            nearby, anchors, within, Function(lambda v: v @ cross), Function(lambda v: v @ cross.mT)
        )

    def solve(self, targets: Array, tol: float | None = None) -> Array:
        found = conjugate_gradients(
            self.operator,
            targets,
            tol=tol or self.settings.tol,
            max_iter=self.settings.max_solver_iter,
            preconditioner=self.preconditioner,
            unit=len(self.data),
        )
        if not found.converged:
            warn_unconverged("The CG solver")
        return found.solution

    @cached_property
    def weights(self) -> Array:
        return self.solve(self.backend.array(self.data.values[None]))[0, :]

    def moments(self, rows: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        mean = to_host(self.lazy(self.backend.array(rows)) @ self.weights[None, :])[0]
        if not spread:
            return mean, None
        if self.settings.variance == "neighbors":
            return mean, self.nearby.variances(rows, min(VARIANCE_NEIGHBORS, len(self.data)))
        explained = []
        for some in blocks(len(rows), min(256, 2**22 // len(self.data))):
            cross = self.model.between(self.backend.array(rows[some]), self.inputs)
            found = self.solve(cross)
            # In this form the solver's error is of second order, and can only widen the result.
            explained.append(
                to_host(self.backend.xp.vecdot(found, 2 * cross - self.operator @ found))
            )
        return mean, remaining(self.model.variances(rows), np.concatenate(explained))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        asked = self.backend.array(rows)
        found = self.backend.xp.concat(
            [
                self.solve(self.model.between(asked[some, :], self.inputs))
                for some in blocks(len(rows), 2**22 // len(self.data))
            ]
        )
        # The covariance of the errors of these solutions, which is valid however rough they are.
        across = to_host(self.lazy(asked) @ found)
        return (
            self.model.between(rows)
            - across
            - across.T
            + to_host(found @ (self.operator @ found).mT)
        )

    def log_determinant(self) -> float:
        value, converged = lanczos_log_determinant(
            self.operator,
            self.preconditioner,
            self.backend,
            np.random.default_rng(self.settings.seed),
            n_probes=N_PROBES + 1,
            max_iter=self.settings.max_solver_iter,
        )
        if not converged:
            warn_unconverged("The CG solver")
        return value

    def slope(self) -> Slope:
        """Estimate the log likelihood's gradient, with probes drawn from the preconditioner."""
        backend, model, xp = self.backend, self.model, self.backend.xp
        signs = np.random.default_rng(self.settings.seed).choice(
            [-1.0, 1.0], (N_PROBES, len(self.data))
        )
        probes = self.preconditioner.colour(backend.array(signs))
        first = self.solve(xp.concat([backend.array(self.data.values[None]), probes]), 0.03)
        second = xp.concat([first[:1, :], (self.preconditioner @ probes) / -N_PROBES]) / 2
        unscaled = LazyKernel(model.kernel, self.inputs, self.inputs, n_jobs=self.nearby.n_jobs)
        by_noise = model.repeats_score(*self.data.repeat_totals(len(model.noise)))[1]
        by_noise[self.data.outputs[0]] += total(first * second * self.noise)
        gradient = np.r_[model.amplitude * unscaled.gradient(first, second), by_noise]
        return Slope(gradient, lambda: np.zeros((len(gradient),) * 2))
