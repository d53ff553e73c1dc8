"""The daily work with a fitted regressor: checking it, adding rows, and taking it apart."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._inference.components import seasonal_parts
from .._inference.posterior import Posterior
from .._linalg.threads import blocks
from .._tables.columns import Column
from .._tables.rounding import snap
from .._tables.schema import CHUNK_ROWS, read_numbers
from .._tables.table import Source, Table, build_table, read_weights, require_length
from .additions import WithAdditions
from .estimator import on_device
from .summary import Summary

DATA_KEYS = ("data", "weights", "source", "digests", "core", "limits", "axes", "labels")
"""The parts of a state that come from the rows, and not from learning."""


class Fitted(WithAdditions):
    """A subclass provides ``_condition_on``."""

    _posterior: Posterior

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """Return what ``_fit`` does, for the model in an ``old`` state and with no learning."""
        raise NotImplementedError

    def _adopt_table(self, table: Table, fitted: dict[str, Any], posterior: Any) -> Self:
        fitted["_state"]["source"] = table.source if self._is_gaussian else None
        self._adopt(table.schema, fitted, posterior)
        return self

    def _source(self, action: str) -> Source:
        check_is_fitted(self)
        if not self._is_gaussian:
            raise ValueError(f"{action} needs likelihood='gaussian'.")
        if self._state.get("source") is None:
            raise ValueError(
                f"{action} needs the training rows, which this model did not keep. It was "
                "interpolated, streamed, given an output_column, or saved by an older skgrid."
            )
        return self._state["source"]

    def _refit(self, table: Table, learned: dict[str, Any]) -> Self:
        """Condition on a table, with all that the attributes ``learned`` hold kept fixed."""
        old = learned["_state"]
        trend = old.get("trend")
        if trend is not None or learned.get("between_series_") == "learned":
            table = table.normalised_by(old["target_map"])  # Their levels are on that scale.
        if trend is not None:
            table = self._minus(replace(table, covariates=tuple(trend.covariates)), trend)
        fitted, posterior = self._fit_rest(
            table, trend, old.get("noise_model"), lambda rest: self._condition_on(rest, old)
        )
        fitted["_state"] = {k: v for k, v in old.items() if k not in DATA_KEYS} | fitted["_state"]
        return self._adopt_table(table, learned | fitted, posterior)

    def _learned_so_far(self) -> dict[str, Any]:
        check_is_fitted(self)
        return {k: v for k, v in vars(self).items() if k.endswith("_") or k == "_state"}

    @on_device
    def update(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Condition on more rows, and keep the hyperparameters.

        The rows may have new dates, sites and labels. If it fails, the model is as it was. A
        learned covariance between series is learned again for a new series, or once the new dates
        add about a twentieth to its span.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance.

        Returns
        -------
        self
        """
        old = self._source("update")
        schema, frame = self._open(X)
        inputs = schema.encode(frame)
        targets = read_numbers(y, "y")[1]
        require_length(targets, len(inputs), "y")
        targets = targets.reshape(len(inputs), -1)
        count = old.targets.shape[1]
        if targets.shape[1] != count:
            raise ValueError(f"y has {targets.shape[1]} outputs, but the model has {count}.")
        for j, known in enumerate(old.inputs.T):
            inputs[:, j] = snap(inputs[:, j], np.unique(known))
        table = build_table(
            schema,
            np.vstack([old.inputs[old.rows], inputs]),
            [Column(j if count > 1 else "", owner="y") for j in range(count)],
            np.vstack([old.targets, targets]),
            np.r_[old.row_weights, read_weights(sample_weight, len(inputs))],
            self.normalize_y,
            self._state["target_map"].power,
        )
        return self._refit(table, self._learned_so_far())

    @on_device
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Predict each training value from all the others, with no refit.

        It takes the time of error bars on the training rows, and is exact where those are.

        Returns
        -------
        mean, std : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            For the rows in the order given, noise included, and NaN where ``y`` was not used.
        """
        source = self._source("leave_one_out")
        target_map = self._state["target_map"]
        posterior = self._posterior
        parts = (source.inputs[some] for some in blocks(len(source.inputs), CHUNK_ROWS))
        found = [(*posterior.moments(X, True), posterior.noise(X)) for X in parts]
        mean, variance, noise = (np.vstack(own)[source.rows] for own in zip(*found, strict=True))
        used = ~np.isnan(source.targets) & (source.row_weights > 0)[:, None]
        noise = noise / np.where(used, source.row_weights[:, None], 1.0)
        values = target_map.to_model(np.where(used, source.targets, np.nan))
        # One minus the leverage. No value is harder to predict than under a very wide prior.
        kept = np.maximum(1 - variance / noise, noise / (noise + 1e3 * np.nanmean(values**2)))
        moments = target_map.moments(np.nan_to_num(values - (values - mean) / kept), noise / kept)
        mean, std = (target_map.shaped(np.where(used, own, np.nan)) for own in moments)
        return mean, std

    def _left_out_targets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the training values, with `leave_one_out`."""
        mean, std = self.leave_one_out()
        return self._source("leave_one_out").targets.reshape(mean.shape), mean, std

    def summary(self, leave_one_out: bool = False) -> str:
        """Describe the fit: its data, solver, convergence, length scales, noise and additions.

        Parameters
        ----------
        leave_one_out : bool, default=False
            Also report the error and coverage of `leave_one_out`.

        Returns
        -------
        str
        """
        text = super().summary()
        if not leave_one_out:
            return text
        truth, mean, std = self._left_out_targets()
        rmse = np.sqrt(np.nanmean((truth - mean) ** 2))
        share = np.mean((np.abs(truth - mean) < 1.96 * std)[~np.isnan(mean)])
        return Summary(f"{text}\nLeave one out: RMSE {rmse:.4g}, and 95% coverage {share:.1%}")

    @on_device
    def predict_components(self, X: Any) -> dict[str, np.ndarray]:
        """Split the mean, or under a warp that of the warped ``y``, into parts that sum to it.

        A season is what repeats in the mean across the five cycles around a row, less what the
        shorter seasons hold.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.

        Returns
        -------
        dict of ndarray of shape (n_samples,) or (n_samples, n_outputs)
            "trend", which has the constant, then one such as "season 7" for each period, and
            "rest".
        """
        schema, frame = self._open(X)
        state = self._state
        target_map = state["target_map"]
        inputs = schema.encode(frame)

        def trend_at(rows: np.ndarray) -> np.ndarray:
            trend = state.get("trend")
            return trend.mean(rows) if trend else np.zeros((len(rows), len(target_map.scale)))

        def detrended(rows: np.ndarray) -> np.ndarray:
            chunks = (rows[some] for some in blocks(len(rows), CHUNK_ROWS))
            return np.vstack([self._posterior.moments(c, False)[0] - trend_at(c) for c in chunks])

        seasons = dict(seasonal_parts(detrended, inputs, state.get("seasons")))
        parts = {"trend": trend_at(inputs), **seasons}
        parts["rest"] = detrended(inputs) - sum(seasons.values())
        parts = {name: target_map.scale * values for name, values in parts.items()}
        parts["trend"] += target_map.offset
        return {name: target_map.shaped(values) for name, values in parts.items()}

    def frozen(self) -> Self:
        """Return an unfitted clone that learns nothing, and has all that this model learned.

        Fitting it on the same rows gives the same model, and its own clones are frozen too. Once
        an argument is changed, only what the arguments say is kept.

        Returns
        -------
        estimator
        """
        learned = self._learned_so_far()
        result = super().frozen()
        # An older grid model has not recorded its factors, and relies on its arguments alone.
        whole = "factors" in self._state or not hasattr(self, "factors_")
        if whole and "core" not in self._state and "long" not in self._state:
            state = {name: value for name, value in self._state.items() if name not in DATA_KEYS}
            result._held = self._saved(learned | {"_state": state})
        return result

    def _fit_held(self, table: Table) -> Self:
        learned = self._loaded(self._held)
        old = learned["_state"]
        if table.n_outputs != len(old["target_map"].scale):
            raise ValueError(f"This frozen model has {len(old['target_map'].scale)} output(s).")
        return self._refit(table.with_schema(old["schema"]), learned)
