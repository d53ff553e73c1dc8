"""The training data, and the score of a model on some of its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._base.hyperparameters import Hyperparameters
from .._base.local import Neighbourhoods, Source, joint_likelihood, moments_with_slopes
from .._base.optimize import Slope
from .._base.search import Metric, Search, first_kept, predecessors
from .._linalg.backend import Backend
from .._tables.table import Observations
from .likelihoods import Held, Likelihood


@dataclass(frozen=True)
class Model:
    covariance: Hyperparameters
    likelihood: Likelihood

    @property
    def theta(self) -> np.ndarray:
        return np.r_[self.covariance.theta, self.likelihood.theta]

    @property
    def bounds(self) -> np.ndarray:
        return np.vstack([self.covariance.bounds, self.likelihood.bounds])

    def with_theta(self, theta: np.ndarray) -> Model:
        count = len(theta) - len(self.likelihood.theta)
        return Model(
            self.covariance.with_theta(theta[:count]), replace(self.likelihood, theta=theta[count:])
        )


@dataclass(frozen=True)
class Problem:
    """The training data, and how to score a model on it."""

    data: Observations
    """With several outputs, the last column of its inputs says which."""
    labelled: Sequence[int]
    objective: str
    backend: Backend
    n_jobs: int | None
    seed: int

    @cached_property
    def source(self) -> Source:
        return Source(self.data, self.backend)

    @cached_property
    def order(self) -> np.ndarray:
        """The rows in the order that samples take them. Outputs take turns, so each is learned."""
        order = np.random.default_rng(self.seed).permutation(len(self.data))
        outputs, turns = self.data.outputs[order], np.empty(len(order), dtype=int)
        starts = np.cumsum(np.r_[0, np.bincount(outputs)])
        turns[np.argsort(outputs, kind="stable")] = np.arange(len(order)) - starts[np.sort(outputs)]
        return order[np.argsort(turns, kind="stable")]

    @cached_property
    def repeats(self) -> np.ndarray:
        """A few inputs can hold most of the repeats, so samples take a share of them all."""
        return self.data.repeat_totals()

    def neighbours(self, model: Model, rows: np.ndarray, count: int, objective: str) -> np.ndarray:
        data, n_outputs = self.data, len(model.covariance.noise)
        points = Metric.of(model.covariance.kernel, data.inputs, self.labelled)(data.inputs)
        if objective == "vecchia":
            order = np.random.default_rng(self.seed + 1).permutation(len(points))
            parts = predecessors(points, data.outputs, order, rows, count, self.backend)
            asked, found = map(np.concatenate, zip(*parts, strict=True))
            return found[np.argsort(asked)][np.argsort(np.argsort(rows))]
        search = Search(points, data.outputs, self.backend, len(rows))
        if objective == "mll":
            return search.query(points[rows], data.outputs[rows], count)
        found = search.query(points[rows], data.outputs[rows], count + 1)
        keep = found != rows[:, None]
        if n_outputs > 1 and count < len(data) - 1:
            # A new row has no other output to lean on, so half of the sample does without.
            twins = (data.inputs[found, :-1] == data.inputs[rows, None, :-1]).all(axis=2)
            keep &= ~twins | (np.arange(len(rows)) // n_outputs % 2 == 0)[:, None]
        return first_kept(found, keep, count)

    def local(self, model: Model, rows: np.ndarray, count: int, objective: str) -> Neighbourhoods:
        found = self.neighbours(model, rows, min(count, len(self.data)), objective)
        return gaussianised(model, self.source.gather(self.data.inputs[rows], found), self.n_jobs)

    def held(self, model: Model, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Held:
        data = self.data
        values, noise = data.values[rows].reshape(len(rows), -1), model.covariance.noise
        return Held(values, data.weights[rows], noise[data.outputs[rows]], mean, variance)

    def slope(self, model: Model, rows: np.ndarray, local: Neighbourhoods) -> Slope:
        """Score some rows, given their neighbours."""
        covariance, likelihood = model.covariance, model.likelihood
        if self.objective == "mll":
            slope = joint_likelihood(covariance, local, self.n_jobs)
        else:
            slope = self._predictive_slope(model, rows, local)
        noise = slice(len(covariance.theta) - len(covariance.noise), len(covariance.theta))
        value, by_noise, curvature = covariance.repeats_score(
            *self.repeats * len(rows) / len(self.data)
        )
        prior, by_own = likelihood.prior()
        gradient, extra = slope.gradient.copy(), np.zeros(len(slope.gradient))
        gradient[noise] += by_noise
        gradient[noise.stop :] += by_own
        extra[noise] = curvature
        return Slope(
            gradient,
            lambda: slope.information() + np.diag(extra),
            (slope.value or 0) + value + prior,
        )

    def _predictive_slope(self, model: Model, rows: np.ndarray, local: Neighbourhoods) -> Slope:
        mean, variance, by_mean, by_variance = local.stacked(
            partial(moments_with_slopes, model.covariance), self.n_jobs
        )
        score = model.likelihood.score(self.held(model, rows, mean, variance))
        count, n_outputs = by_variance.shape[1], len(model.covariance.noise)
        by_noise = np.eye(count)[count - n_outputs + self.data.outputs[rows]]
        chain = np.concatenate([by_mean, by_variance[:, None], by_noise[:, None]], axis=1)
        if not model.likelihood.has_noise:
            chain[:, :, -n_outputs:] = 0

        def in_theta(slopes: np.ndarray) -> np.ndarray:
            shared, own = np.split(slopes, [chain.shape[1]], axis=2)
            return np.concatenate([shared @ chain, own], axis=2).reshape(-1, count + own.shape[2])

        slopes = in_theta(score.slopes[:, None])
        directions = slopes if score.directions is None else in_theta(score.directions)
        return Slope(
            slopes.sum(axis=0), lambda: directions.T @ directions, float(score.value.sum())
        )


def gaussianised(model: Model, local: Neighbourhoods, n_jobs: int | None) -> Neighbourhoods:
    if type(model.likelihood).gaussianised is Likelihood.gaussianised:
        return local
    parts = local.each(partial(model.likelihood.gaussianised, model.covariance), n_jobs)
    xp = Backend.of(local.inputs).xp
    values, weights = (
        xp.concat([getattr(p, name) for p in parts]) for name in ("values", "weights")
    )
    return replace(local, values=values, weights=weights)
