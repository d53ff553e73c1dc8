"""The fit of every regressor: read the table, choose a recipe, and condition on the rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.utils.validation import check_is_fitted

from .._model.given import terms_of_sum
from .._plan import thresholds
from .._plan.plan import Plan
from .._recipe.choose import fit_table
from .._recipe.core import Sketch
from .._recipe.recipe import Fit, Recipe
from .._recipe.report import common_attributes, describe
from .._recipe.request import Method, Request
from .._tables.reading import Rows, read_more_inputs, read_new_inputs, require_targets
from .._tables.table import Source, Table, tabulate
from .arguments import limits_from
from .estimator import Estimator, on_device


@contextmanager
def explain_failures() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise np.linalg.LinAlgError(
            "The covariance is not positive definite to rounding. Raise noise, or check that the "
            "kernel is valid for these columns."
        ) from error


class Fitting(Estimator):
    """A subclass provides ``_methods`` and ``_asked_plan``."""

    normalize_y: bool
    warp: Any
    trend: Any
    noise_model: str
    y_range: Any
    _fit: Fit
    _held: Recipe | None

    _reads_globe: ClassVar[bool] = False
    """Whether the default kernel treats columns named as latitude and longitude as such."""
    _shares_cores: ClassVar[bool] = False
    """Whether a core that several estimators share may stand in for its own."""
    _method_arguments: ClassVar[dict[str, Any]] = {}
    """The defaults of those arguments that describe its own method, and so ask for it."""

    def _methods(self, table: Table) -> Sequence[Method]:
        """List the estimator's own ways to learn a core. The first serves if none is judged."""
        raise NotImplementedError

    def _asked_plan(self) -> Plan:
        raise NotImplementedError

    def _sketched(self, sketch: Sketch, fit: Fit) -> dict[str, Any]:
        """Return the estimator's own fitted attributes, for a shared core."""
        raise NotImplementedError

    @on_device
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
    ) -> Self:
        """Choose the model, learn it, and condition on the data.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, dates and labels. Any may be missing, but for a time or a place.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance. Zero drops the row.
        noise_std : float or array-like of shape (n_samples,), default=None
            Each row's known measurement error, in the units of ``y``, which must be one column. It
            adds to the learned noise. Error bars for new rows include only the learned noise.

        Returns
        -------
        self
        """
        return self._fit_table(self._read(X, y, sample_weight, noise_std))

    def _fit_table(self, table: Table) -> Self:
        self._require_within_range(table.source)
        with explain_failures():
            if self._held is not None:
                return self._take(self._held.condition_on(table))
            return self._take(fit_table(table, self._request(table)))

    def _rows(self, X: Any, y: Any, sample_weight: Any, noise_std: Any) -> Rows:
        owner = type(self).__name__
        if self._held is None:
            globe = self._reads_globe and self._searching
            schema, inputs = read_new_inputs(X, y, owner, self._searching, globe)
        else:
            require_targets(y, owner)
            schema, inputs = read_more_inputs(self._held.schema, self._held.schema.open(X, owner))
        return Rows.of(schema, inputs, y, sample_weight, noise_std)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, noise_std: Any = None, lenient: bool = False
    ) -> Table:
        rows = self._rows(X, y, sample_weight, noise_std)
        held = self._held
        judged = held.holdout is not None if held else self._searching
        table = rows.table(self.normalize_y, held.roles if held else None, lenient, judged)
        whites = (term for term in terms_of_sum(self.kernel) if type(term) is WhiteKernel)
        if sample_weight is None or not any(w.hyperparameter_noise_level.fixed for w in whites):
            return table
        # With a fixed noise, weights are known precisions, as scikit-learn's alpha gives them.
        # They say nothing of how often a value occurs, so they stay out of the scaling.
        parts = table.schema, table.roles, table.source, table.target_map, self.normalize_y
        return table.normalised_by(tabulate(*parts, np.ones(len(rows.weights))).target_map)

    def _require_within_range(self, source: Source) -> None:
        low, high = limits_from(self.y_range)
        outside = source.measured & ((source.targets < low) | (source.targets > high))
        if outside.any():
            raise ValueError(
                f"y_range is {tuple(self.y_range)}, but y has {source.targets[outside][0]:g}. "
                "Widen y_range, or correct that value."
            )

    @property
    def _named_arguments(self) -> list[str]:
        """Those of `_method_arguments` that the user has set."""
        defaults = self._method_arguments.items()
        return [name for name, usual in defaults if str(getattr(self, name)) != str(usual)]

    def _request(self, table: Table) -> Request:
        """Gather what the arguments ask of a fit on this table."""
        named = self._named_arguments + ["trend"] * (str(self.trend) != "auto")
        notes = []
        if named and self._searching:
            notes.append(
                f"since {', '.join(named)} was set, the estimator's own kernel had no rival"
            )
        if self._searching and table.n_outputs > thresholds.MOST_SHARED_OUTPUTS:
            notes.append(
                f"over {thresholds.MOST_SHARED_OUTPUTS} outputs get effects for covariates only"
            )
        return Request(
            methods=self._methods,
            plan=self._asked_plan(),
            searching=self._searching and table.informative,
            learning=self.optimizer is not None,
            normalize=self.normalize_y,
            warp=self.warp,
            trend=self.trend,
            seasons=getattr(self, "seasons", "auto"),
            noise_model=self.noise_model,
            y_range=limits_from(self.y_range),
            max_iter=self.max_iter or 100,
            shares=self._shares_cores and not named,
            forecasts=not named,
            notes=tuple(notes),
        )

    def _take(self, fit: Fit) -> Self:
        """Become a fitted model."""
        recipe = fit.recipe
        shown = fit.solution, recipe.schema, recipe.widening
        sketch = recipe.core.sketch(*shown)
        own = recipe.core.attributes(*shown) if sketch is None else self._sketched(sketch, fit)
        # Some attributes answer an argument, which not every estimator has.
        optional = ("seasons", "between_series", "series_noise", "separable")
        absent = {f"{name}_" for name in optional if not hasattr(self, name)}
        found = common_attributes(fit) | own
        return self._adopt(fit, {name: found[name] for name in found.keys() - absent})

    def _source(self, action: str) -> Source:
        check_is_fitted(self)
        if self._fit.source is None:
            raise ValueError(
                f"{action} needs the training rows, which this model did not keep. It was "
                "streamed, has a likelihood other than 'gaussian', or was saved by an older skgrid."
            )
        return self._fit.source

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
        recipe = self._fit.recipe
        rows = Rows.of(*read_more_inputs(*self._open(X)), y, sample_weight).after(old)
        table = rows.table(self.normalize_y, recipe.roles, judged=recipe.holdout is not None)
        self._require_within_range(table.source)
        with explain_failures():
            return self._take(recipe.condition_on(table))

    def _learned(self) -> Recipe | None:
        recipe = self._fit.recipe
        return recipe if recipe.core.conditions else None

    def _describe(self) -> Iterator[str]:
        return describe(self._fit)
