"""Predictions from each row's nearest neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from .._base.dense import DenseGP
from .._base.local import Neighbourhoods, nested_moments, solved
from .._base.nearby import Nearby
from .._base.regressor import Posterior
from .._linalg.backend import to_host
from .._linalg.sparse import Sparse
from .._linalg.threads import blocks
from ..kernels._evaluate import evaluate
from .likelihoods import Likelihood
from .problem import Model, Problem, gaussianised

MOST_JOINT_NEIGHBORS = 15_000


class LatentPosterior(Posterior):
    """The latent values. ``copies`` is the noise that merging near-copies took out of the data."""

    def __init__(self, problem: Problem, model: Model, count: int, copies: np.ndarray) -> None:
        self.problem, self.model, self.count = problem, model, min(count, len(problem.data))
        self.n_outputs, self.white = len(model.covariance.noise), model.covariance.noise + copies
        self.nearby = Nearby(
            model.covariance, problem.data, problem.labelled, problem.backend, problem.n_jobs
        )

    @cached_property
    def dense(self) -> DenseGP | None:
        """One factorisation for every row, where they all have the same neighbours."""
        problem = self.problem
        shared = self.count == len(problem.data) and type(self.model.likelihood) is Likelihood
        return DenseGP(self.model.covariance, problem.data, problem.backend) if shared else None

    def _pairs(self, X: np.ndarray, outputs: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each input and output, and that output."""
        which = np.tile(outputs, len(X))
        if self.n_outputs == 1:
            return X, which
        return np.column_stack([np.repeat(X, len(outputs), axis=0), which]), which

    def _neighbourhoods(
        self, rows: np.ndarray, outputs: np.ndarray, count: int
    ) -> Iterator[tuple[np.ndarray, Neighbourhoods]]:
        for found, local in self.nearby.neighbourhoods(rows, count, outputs):
            yield found, gaussianised(self.model, local, self.problem.n_jobs)

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        rows, outputs = self._pairs(X, range(self.n_outputs))
        if self.dense is not None:
            mean, variance = self.dense.moments(rows, spread)
        else:
            job = partial(nested_moments, self.model.covariance, counts=[self.count])
            parts = [
                local.stacked(job, self.problem.n_jobs)
                for _, local in self._neighbourhoods(rows, outputs, self.count)
            ]
            mean, variance = map(np.concatenate, zip(*parts, strict=True))
        shape = len(X), -1
        return mean.reshape(shape), variance.reshape(shape) if spread else None  # type: ignore[union-attr]

    def noise(self, X: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.white, (len(X), self.n_outputs))

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return the covariance, under the prior, of the errors of the rows' own predictions.

        Each error is a weighted sum of values, so the matrix is positive semi-definite.
        """
        rows, which = self._pairs(X, outputs)
        if self.dense is not None:
            return self.dense.covariance(rows)
        model, data, count = self.model.covariance, self.problem.data, self.count
        if len(data) > MOST_JOINT_NEIGHBORS:  # The cost grows as the square of all the neighbours.
            count = min(count, max(16, MOST_JOINT_NEIGHBORS // len(rows)))

        def weights(local: Neighbourhoods) -> tuple[np.ndarray, np.ndarray]:
            w = solved(model, local, evaluate(model.kernel, local.inputs).matrix)[0]
            return to_host(w), to_host(w * (model.amplitude * local.noise(model)) ** 0.5)

        parts = [
            (found, *local.stacked(weights, self.problem.n_jobs))
            for found, local in self._neighbourhoods(rows, which, count)
        ]
        found, w, shaken = map(np.concatenate, zip(*parts, strict=True))
        used, places = np.unique(np.maximum(found, 0).ravel(), return_inverse=True)
        where = np.repeat(np.arange(len(rows)), found.shape[1]), places
        w, shaken = (scipy.sparse.csr_array((part.ravel(), where)) for part in (w, shaken))
        errors = scipy.sparse.hstack([-w, scipy.sparse.eye_array(len(rows))], format="csc")
        points, result = np.vstack([data.inputs[used], rows]), (shaken @ shaken.T).toarray()
        on_device, combine = self.problem.backend.array(points), Sparse(errors.tocsr())
        for some in blocks(len(points), 2**22 // len(points)):
            block = model.between(on_device[some, :], on_device)
            result += errors[:, some] @ to_host(combine @ block)
        return result


class ResponsePosterior(Posterior):
    """The expected value of an observation, which the likelihood derives from the latent one."""

    def __init__(self, latent: LatentPosterior) -> None:
        self.latent, self.likelihood, self.n_outputs = (
            latent,
            latent.model.likelihood,
            latent.n_outputs,
        )

    def predictive(
        self, X: np.ndarray, spread: bool, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        mean, variance = self.likelihood.response(*self.latent.moments(X, True))  # type: ignore[arg-type]
        if include_noise:
            variance = variance + self.likelihood.scatter(self.latent.white, mean, variance)
        return mean, variance if spread else None

    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        return self.predictive(X, spread, False)

    def noise(self, X: np.ndarray) -> np.ndarray:
        return self.likelihood.scatter(self.latent.white, *self.moments(X, True))  # type: ignore[arg-type]

    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return the latent correlations, with the variances of the expected values."""
        latent = self.latent.consistent_covariance(X, outputs)
        scales = np.sqrt(self.moments(X, True)[1][:, outputs].ravel() / np.diag(latent))  # type: ignore[index]
        return latent * np.outer(scales, scales)

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.likelihood.expected(self.latent.sample(X, count, rng))

    def quantiles(self, X: np.ndarray, shares: Sequence[float]) -> np.ndarray:
        mean, variance = self.latent.moments(X, True)
        assert variance is not None
        found = np.empty((len(shares), *mean.shape))
        for some in blocks(len(X), 2048 // self.n_outputs):
            for row, share in zip(found, shares, strict=True):
                row[some] = self.likelihood.quantile(
                    share, self.latent.white, mean[some], variance[some]
                )
        return found
