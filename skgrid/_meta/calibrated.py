"""Conformal intervals around any regressor that predicts a standard deviation."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import clone
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import _safe_indexing, indexable

from .._base.predictive import Predictive
from .._base.regressor import half_width
from .._base.summary import Summary
from .._tables.schema import read_numbers
from .auto import AutoGP
from .wrapper import Wrapper


class CalibratedGP(Wrapper):
    """Rescale a regressor's error bars, so that they hold its errors on held-out rows.

    A row's score is its error over its standard deviation. An interval reaches as many standard
    deviations as the scores' conformal quantile. It covers as it says, on average over rows, if
    new rows relate to the training rows as the held-out ones did. So give ``cv`` a splitter that
    holds out what you will predict: whole sites, say, or the ends of series.

    Parameters
    ----------
    estimator : regressor, pipeline or search, default=None
        It must predict standard deviations. None is `AutoGP`.
    cv : int, splitter or iterable of splits, default=None
        A number is that many shuffled folds, and None is 5.

    Attributes
    ----------
    estimator_ : estimator
        The estimator, fitted on all the rows.
    scores_ : list of ndarray
        Each output's held-out scores, in order of size.
    scale_ : float or ndarray of shape (n_outputs,)
        What standard deviations are multiplied by, for their 95% intervals to cover.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Examples
    --------
    >>> import numpy as np
    >>> from skgrid import CalibratedGP, ExactGP
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 5, (200, 1))
    >>> y = np.sin(X[:, 0]) + 0.3 * rng.normal(size=200)
    >>> too_sure = ExactGP(noise=0.01, optimizer=None)
    >>> bool(CalibratedGP(too_sure).fit(X, y).scale_ > 3)
    True
    """

    scores_: list[np.ndarray]
    scale_: Any

    def __init__(self, estimator: Any = None, cv: Any = None) -> None:
        self.estimator = estimator
        self.cv = cv

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.estimator is None or isinstance(self.estimator, AutoGP)
        return tags

    def fit(self, X: Any, y: Any, groups: ArrayLike | None = None, **per_row: Any) -> Self:
        """Score the estimator on each split, and fit it on all the rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The inputs.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        groups : array-like of shape (n_samples,), default=None
            For the splitter.
        **per_row : array-like of shape (n_samples,)
            For the estimator's ``fit``, such as ``sample_weight``.

        Returns
        -------
        self
        """
        estimator = AutoGP() if self.estimator is None else self.estimator
        whole = clone(estimator).fit(X, y, **per_row)
        truth = read_numbers(y, "y")[1]
        X = X if hasattr(X, "shape") or isinstance(X, list) else np.asarray(X)
        X, groups = indexable(X, groups)
        cv = 5 if self.cv is None else self.cv
        splitter = KFold(cv, shuffle=True, random_state=0) if isinstance(cv, int) else check_cv(cv)
        scores = []
        for train, test in splitter.split(X, truth, groups):
            extras = {k: v if np.isscalar(v) else np.asarray(v)[train] for k, v in per_row.items()}
            model = clone(estimator).fit(_safe_indexing(X, train), truth[train], **extras)
            mean, std = Predictive(model, _safe_indexing(X, test)).moments()
            scores.append(
                (np.abs(truth[test].reshape(mean.shape) - mean) / std).reshape(len(test), -1)
            )
        known = [np.sort(own[~np.isnan(own)]) for own in np.vstack(scores).T]
        if not all(map(len, known)):
            raise ValueError("cv holds out no measured value of some output. Use other splits.")
        self._adopt(whole, scores_=known, scale_=_reach(known, 0.95) / half_width(0.95))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the mean and, on request, the rescaled spread of a new observation.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        return_std : bool, default=False
            Also return each row's standard deviation.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        std : ndarray with the shape of ``mean``
            Only with ``return_std``.
        """
        if not return_std:
            return self._inner.predict(X)
        mean, std = Predictive(self._inner, X).moments()
        return mean, self.scale_ * std

    def predict_interval(self, X: Any, coverage: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Predict a conformal interval for a new observation.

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
        half_width(coverage)
        predictive = Predictive(self._inner, X)
        mean, std = predictive.moments()
        half = _reach(self.scores_, coverage) * std
        floor = 0.0 if predictive.warped and not predictive.transformers else -np.inf
        return np.maximum(mean - half, floor), mean + half

    def summary(self, **options: Any) -> str:
        """Describe the calibration, and the estimator if it can be.

        Parameters
        ----------
        **options
            For the estimator's own ``summary``.

        Returns
        -------
        str
        """
        inner = (
            self._inner.summary(**options) if hasattr(self._inner, "summary") else repr(self._inner)
        )
        count = sum(map(len, self.scores_))
        factors = np.round(self.scale_, 3)
        return Summary(f"Error bars times {factors}, from {count:,} held-out values\n{inner}")


def _reach(scores: list[np.ndarray], coverage: float) -> Any:
    """Return each output's conformal quantile. Past the largest score, a normal tail goes on."""
    found = []
    for own in scores:
        rank = int(np.ceil(coverage * (len(own) + 1)))
        covered = min(coverage, len(own) / (len(own) + 1))
        tail = special.ndtri((1 + coverage) / 2) / special.ndtri((1 + covered) / 2)
        found.append(own[min(rank, len(own)) - 1] * tail)
    return np.array(found) if len(found) > 1 else float(found[0])
