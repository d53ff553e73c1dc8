"""Predictions from each row's nearest neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._inference.dense import DenseSolver
from .._inference.nearby import Nearby
from .._inference.neighbourhoods import Neighbourhoods, nested_moments, solved
from .._inference.posterior import Posterior
from .._inference.solver import Solver
from .._linalg.backend import to_host
from .._linalg.caching import cached_property
from .._linalg.sparse import Sparse
from .._linalg.threads import blocks
from .._plan import thresholds
from .._tables.observations import Points
from ..kernels._evaluate import evaluate
from .likelihoods import Likelihood
from .problem import LatentModel, by_row, gaussianised


class NeighborSolver(Solver):
    """The latent values. ``copies`` is the noise that merging near-copies took out of the data."""

    def __init__(
        self, nearby: Nearby, likelihood: Likelihood, count: int, copies: np.ndarray
    ) -> None:
        self.nearby = nearby
        self.model = nearby.model
        self.backend = nearby.backend
        self.likelihood = likelihood
        self.count = min(count, len(nearby.data))
        self.noise = self.model.noise + copies

    @cached_property
    def dense(self) -> DenseSolver | None:
        """One factorisation for every row, where they all have the same neighbours."""
        data = self.nearby.data
        shared = self.count == len(data) and type(self.likelihood) is Likelihood
        return DenseSolver(self.model, data, self.backend) if shared else None

    def locate(self, X: np.ndarray, outputs: Sequence[int]) -> Points:
        """With several outputs, the kernel reads which from a last column."""
        points = super().locate(X, outputs)
        if self.model.n_outputs == 1:
            return points
        return replace(points, inputs=np.column_stack([points.inputs, points.outputs]))

    def _neighbourhoods(
        self, points: Points, count: int
    ) -> Iterator[tuple[np.ndarray, Neighbourhoods]]:
        model = LatentModel(self.model, self.likelihood)
        for found, local in self.nearby.neighbourhoods(points, count):
            yield found, gaussianised(model, local, self.nearby.n_jobs)

    def moments(self, points: Points, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The classifier's means have a column for each class."""
        if self.dense is not None:
            return self.dense.moments(points, spread)
        job = partial(nested_moments, self.model, counts=[self.count])
        batches = self._neighbourhoods(points, self.count)
        parts = [local.stacked(job, self.nearby.n_jobs) for _, local in batches]
        mean, variance = map(np.concatenate, zip(*parts, strict=True))
        shape = len(points), *self.nearby.data.values.shape[1:]
        return mean.reshape(shape), by_row(variance[:, 0], len(points)) if spread else None

    def white(self, points: Points) -> np.ndarray:
        return self.noise[points.outputs]

    def covariance(self, points: Points) -> np.ndarray:
        """Return the covariance, under the prior, of the errors of the rows' own predictions.

        Each error is a weighted sum of values, so the matrix is positive semi-definite.
        """
        if self.dense is not None:
            return self.dense.covariance(points)
        rows = points.inputs
        model = self.model
        count = self.count
        if (
            len(self.nearby.data) > thresholds.MOST_JOINT_NEIGHBORS
        ):  # The cost grows as the square of all the neighbours.
            count = min(count, max(16, thresholds.MOST_JOINT_NEIGHBORS // len(rows)))

        def weights(local: Neighbourhoods) -> tuple[np.ndarray, np.ndarray]:
            w = solved(model, local, evaluate(model.kernel, local.inputs).matrix)[0]
            return to_host(w), to_host(w * (model.amplitude * local.noise(model)) ** 0.5)

        parts = [
            (found, *local.stacked(weights, self.nearby.n_jobs))
            for found, local in self._neighbourhoods(points, count)
        ]
        found, w, noise_terms = map(np.concatenate, zip(*parts, strict=True))
        used, places = np.unique(np.maximum(found, 0).ravel(), return_inverse=True)
        where = np.repeat(np.arange(len(rows)), found.shape[1]), places
        w, noise_terms = (
            scipy.sparse.csr_array((part.ravel(), where)) for part in (w, noise_terms)
        )
        errors = scipy.sparse.hstack([-w, scipy.sparse.eye_array(len(rows))], format="csc")
        joined = np.vstack([self.nearby.data.inputs[used], rows])
        result = (noise_terms @ noise_terms.T).toarray()
        on_device = self.nearby.backend.array(joined)
        combine = Sparse(errors.tocsr())
        for some in blocks(len(joined), 2**22 // len(joined)):
            block = model.between(on_device[some, :], on_device)
            result += errors[:, some] @ to_host(combine @ block)
        return result


class ResponsePosterior(Posterior):
    """The expected value of an observation, which the likelihood derives from the latent one."""

    def __init__(self, solver: NeighborSolver) -> None:
        super().__init__(solver)
        self.latent = Posterior(solver)
        self.likelihood = solver.likelihood

    def moments(
        self, X: np.ndarray, spread: bool, include_noise: bool = False
    ) -> tuple[np.ndarray, Any]:
        mean, variance = self.likelihood.response(*self.latent.moments(X, True))
        if include_noise:
            variance = variance + self.likelihood.scatter(self.solver.noise, mean, variance)
        return mean, variance if spread else None

    def noise(self, X: np.ndarray) -> np.ndarray:
        return self.likelihood.scatter(self.solver.noise, *self.moments(X, True))

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return the latent correlations, with the variances of the expected values."""
        latent = self.latent.consistent_covariance(X, outputs)
        scales = np.sqrt(self.moments(X, True)[1][:, outputs].ravel() / np.diag(latent))
        return latent * np.outer(scales, scales)

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.likelihood.expected(self.latent.sample(X, count, rng))

    def quantiles(self, X: np.ndarray, shares: np.ndarray) -> np.ndarray:
        mean, variance = self.latent.moments(X, True)
        noise = self.solver.noise
        found = np.empty((len(shares), *mean.shape))
        for some in blocks(len(X), 2048 // self.n_outputs):
            for row, share in zip(found, shares, strict=True):
                row[some] = self.likelihood.quantile(share, noise, mean[some], variance[some])
        return found
