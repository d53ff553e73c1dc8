"""The regressor API, on top of a posterior that works in normalised units."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from .._linalg.backend import covariance_root
from .._tables.limits import require_memory
from .._tables.schema import read_numbers
from .._tables.table import Scaling, Table, read_table, read_weights, require_length
from .estimator import Estimator, on_device, require_count, seed_from
from .parallel import in_parallel


class Posterior(ABC):
    """A fitted GP. Results have a row for each input and a column for each output."""

    n_outputs: int

    @abstractmethod
    def moments(self, X: np.ndarray, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the mean and, if ``spread``, the variance without the white noise."""

    @abstractmethod
    def noise(self, X: np.ndarray) -> np.ndarray:
        """Return the white noise variance of a new observation."""

    @abstractmethod
    def covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return the joint covariance of some outputs, ordered by row and then by output."""

    def predictive(
        self, X: np.ndarray, spread: bool, include_noise: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return `moments`, with the noise added on request."""
        mean, variance = self.moments(X, spread)
        if variance is not None and include_noise:
            variance = variance + self.noise(X)
        return mean, variance

    def consistent_covariance(self, X: np.ndarray, outputs: Sequence[int]) -> np.ndarray:
        """Return `covariance`, rescaled so that its diagonal is exactly that of `moments`."""
        size = len(X) * len(outputs)
        require_memory(
            40 * size**2,
            f"A joint covariance of {size:,} values",
            "Ask for fewer rows at a time, or use return_std=True.",
        )
        covariance = self.covariance(X, outputs)
        covariance = (covariance + covariance.T) / 2
        variance = self.moments(X, True)[1][:, outputs].ravel()  # type: ignore[index]
        # Where rounding has eaten the variance, the rest of that row is rounding too.
        ratio = np.sqrt(variance / np.maximum(np.diag(covariance), variance / 100))
        covariance *= np.outer(ratio, ratio)
        np.fill_diagonal(covariance, variance)
        return covariance

    def sample(self, X: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint draws, with shape (rows, outputs, count)."""
        root = covariance_root(self.consistent_covariance(X, range(self.n_outputs)))
        deviations = root @ rng.standard_normal((len(root), count))
        return self.moments(X, False)[0][..., None] + deviations.reshape(len(X), -1, count)


def remaining(prior: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Return ``prior − explained``, with its rounding error added in, which makes it positive."""
    return np.hypot(prior - explained, 4 * np.finfo(float).eps * prior + np.finfo(float).tiny)


@contextmanager
def explain_failures() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            "The covariance is not positive definite to rounding. Raise noise, or check that the "
            "kernel is valid for these columns."
        ) from error


class Regressor(MultiOutputMixin, RegressorMixin, Estimator):
    """A subclass provides ``_fit`` and ``_restore``."""

    normalize_y: bool
    _posterior: Posterior

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        """Return the fitted attributes, and the posterior if the fit has already built it."""
        raise NotImplementedError

    @on_device
    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Learn the hyperparameters, and condition on the data.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, dates and labels, with none missing.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance. Zero drops the row.

        Returns
        -------
        self
        """
        return self._fit_table(self._read(X, y, sample_weight))

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Table:
        return read_table(
            X, y, sample_weight, normalize=self.normalize_y, owner=type(self).__name__
        )

    def _fit_table(self, table: Table) -> Self:
        if self.optimizer is not None:
            table = table.mute_constant_outputs()
        with explain_failures():
            fitted, posterior = self._fit(table)
        fitted["_state"].setdefault("scaling", asdict(table.scaling))
        self._adopt(table.schema, fitted, posterior)
        return self

    @on_device
    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, include_noise: bool = True
    ) -> Any:
        """Predict the mean and, on request, the spread of a new observation.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        return_std : bool, default=False
            Also return each row's standard deviation.
        return_cov : bool, default=False
            Also return the covariance between the rows.
        include_noise : bool, default=True
            False leaves the white noise out of the spread.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        std : ndarray with the shape of ``mean``
            Only with ``return_std``.
        cov : ndarray of shape (n_samples, n_samples) or (n_samples, n_samples, n_outputs)
            Only with ``return_cov``.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        schema, frame = self._open(X)
        scaling, spread = Scaling(**self._state["scaling"]), None
        if return_cov:
            spread = self._covariances(schema.encode(frame), include_noise) * scaling.scale**2
        mean = np.empty((frame.shape[0], len(scaling.scale)))
        if return_std:
            spread = np.empty_like(mean)
        jobs = ((self, *chunk, return_std, include_noise) for chunk in schema.chunks(frame))
        for rows, centre, variance in in_parallel(_predict_chunk, jobs, self.n_jobs):
            mean[rows] = scaling.offset + scaling.scale * centre
            if variance is not None and spread is not None:
                spread[rows] = scaling.scale * np.sqrt(variance)
        squeeze = (..., 0) if scaling.flat else ...
        return mean[squeeze] if spread is None else (mean[squeeze], spread[squeeze])

    def _covariances(self, inputs: np.ndarray, include_noise: bool) -> np.ndarray:
        posterior, count = self._posterior, len(inputs)
        require_memory(
            8 * count**2 * (4 + 3 * posterior.n_outputs),
            f"return_cov for {count:,} rows",
            "Ask for fewer rows at a time, or use return_std=True or sample_y.",
        )
        outputs = range(posterior.n_outputs)
        stack = np.stack([posterior.consistent_covariance(inputs, [j]) for j in outputs], axis=-1)
        if include_noise:
            stack[np.diag_indices(count)] += posterior.noise(inputs)
        return stack

    def predict_interval(self, X: Any, coverage: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Predict a central interval for a new observation.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        coverage : float, default=0.95
            The probability inside the interval.

        Returns
        -------
        lower, upper : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        """
        width = half_width(coverage)
        mean, std = self.predict(X, return_std=True)
        return mean - width * std, mean + width * std

    @on_device
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Draw functions from the posterior, jointly over rows and outputs, without white noise.

        Parameters
        ----------
        X : array-like or data frame of shape (n_rows, n_features)
            The same columns as in `fit`.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState or None, default=0
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
        """
        require_count(n_samples=n_samples)
        schema, frame = self._open(X)
        scaling, rng = (
            Scaling(**self._state["scaling"]),
            np.random.default_rng(seed_from(random_state)),
        )
        size = frame.shape[0] * len(scaling.scale) * n_samples
        require_memory(
            24 * size, f"Drawing {size:,} values", "Lower n_samples, or pass fewer rows."
        )
        draws = self._posterior.sample(schema.encode(frame), int(n_samples), rng)
        draws = scaling.offset[:, None] + scaling.scale[:, None] * draws
        return draws[:, 0] if scaling.flat else draws

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return R² on the values of ``y`` that are not NaN, averaged over outputs.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row in the score.

        Returns
        -------
        float
        """
        mean, truth = self.predict(X), read_numbers(y, "y")[1]
        require_length(truth, len(mean), "y")
        weights = read_weights(sample_weight, len(mean))
        pairs = zip(truth.reshape(len(mean), -1).T, mean.reshape(len(mean), -1).T, strict=True)
        scores = [
            r2_score(true[known], predicted[known], sample_weight=weights[known])
            for true, predicted in pairs
            if (known := ~np.isnan(true)).any()
        ]
        if not scores:
            raise ValueError("y has no finite value to score against.")
        return float(np.mean(scores))


@on_device
def _predict_chunk(
    model: Regressor, rows: slice, inputs: np.ndarray, spread: bool, include_noise: bool
) -> tuple[slice, np.ndarray, np.ndarray | None]:
    return rows, *model._posterior.predictive(inputs, spread, include_noise)


def predict_with_std(estimator: Any, X: Any) -> tuple[np.ndarray, np.ndarray]:
    """Predict through searches and pipelines, which do not all pass ``return_std`` on."""
    if hasattr(estimator, "best_estimator_"):
        return predict_with_std(estimator.best_estimator_, X)
    if isinstance(estimator, Pipeline):
        return predict_with_std(
            estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X
        )
    return estimator.predict(X, return_std=True)


def half_width(coverage: Any, name: str = "coverage") -> float:
    """Return how many standard deviations a central interval reaches to each side."""
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but is {coverage!r}.")
    return float(scipy.special.ndtri((1 + float(coverage)) / 2))
