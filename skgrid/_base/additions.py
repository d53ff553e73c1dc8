"""What any regressor can add around its method: a trend, and noise that varies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._inference.adjusted import Adjusted
from .._inference.noise import NoiseModel, settle_noise, with_noise_model
from .._inference.posterior import Posterior
from .._inference.trend import Trend, linear_parts, trend_lines
from .._inference.trend_search import asked_columns, settle_trend
from .._plan import thresholds
from .._tables.table import Table
from .estimator import Estimator


class WithAdditions(Estimator):
    normalize_y: bool
    trend: Any
    noise_model: str
    trend_: Any
    _own_noise_models: tuple[type, ...] = ()

    @property
    def _is_gaussian(self) -> bool:
        return True

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        """Return the fitted attributes, and the posterior if the fit has already built it."""
        raise NotImplementedError

    def _fit_in_steps(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        """Take out a trend, find how the noise varies, and fit the method to the rest."""
        if self.optimizer is not None:
            table = table.mute_constant_outputs()
        table, trend = self._without_trend(table)
        noise_model = self._find_noise_model(table)
        if noise_model and self.noise_model == "auto" and self._own_noise_models:
            # A panel gives each series its own noise, and gains far more than a noise model.
            plain = self._fit_rest(table, trend, None, self._fit)
            if isinstance(plain[0]["_state"]["model"], self._own_noise_models):
                return plain
        return self._fit_rest(table, trend, noise_model, self._fit)

    def _fit_rest(
        self, table: Table, trend: Trend | None, noise_model: NoiseModel | None, fit: Any
    ) -> tuple[dict[str, Any], Posterior | None]:
        """Weigh the rows by their noise, ``fit`` them, and correct the trend that they lack."""
        if noise_model is not None:
            table = with_noise_model(table, noise_model)
        fitted, posterior = fit(table)
        state = fitted["_state"]
        state.setdefault("target_map", table.target_map)
        state["likelihood_offset"] = table.log_weight_change / 2
        if trend and posterior and (parts := linear_parts(posterior.solver)):
            terms = [self._terms_at(part.data, trend, table) for part in parts]
            trend = trend.corrected(parts, terms)
        state |= {"trend": trend, "noise_model": noise_model}
        return fitted, posterior

    def _may_search(self, table: Table) -> bool:
        return self._searching and self._is_gaussian and not table.long and table.informative

    def _covariates(self, table: Table, asked: list[int], search: bool) -> tuple[list[int], bool]:
        """Return the columns that vary from cell to cell, and whether to keep the kernel off them.

        They are among those ``asked`` for, or come from a ``search``.
        """
        return [], True

    def _terms_at(self, data: Any, trend: Trend, table: Table) -> np.ndarray:
        """Return the trend's terms at a solver's observations."""
        return trend.basis(data.inputs)

    def _without_trend(self, table: Table) -> tuple[Table, Trend | None]:
        asked = asked_columns(self.trend, table)
        if asked and (table.long or not self._is_gaussian):
            raise ValueError("trend needs a Gaussian likelihood, and no output_column.")
        search = str(self.trend) == "auto" and self._may_search(table) and self.normalize_y
        covariates, outside = self._covariates(table, asked, search)
        table = replace(table, covariates=tuple(covariates) * outside)
        constant = isinstance(self.trend, list | tuple) and self._is_gaussian and not table.long
        # As for any column that the kernel sees, only a small table needs a line to help it.
        small = len(table.values) <= thresholds.MOST_ROWS_FOR_ANY_TREND
        trend = settle_trend(table, asked + covariates * small, search, constant)
        return table if trend is None else self._minus(table, trend), trend

    @staticmethod
    def _minus(table: Table, trend: Trend) -> Table:
        means = trend.first_mean(table.inputs)[table.rows, table.outputs]
        return replace(table, values=table.values - means)

    def _may_vary_noise(self, table: Table) -> bool:
        """Say whether "auto" should look for noise that varies."""
        few = len(table.input_columns) - len(table.schema.labelled) <= thresholds.MOST_PILOT_COLUMNS
        enough = len(table.values) >= thresholds.FEWEST_FOR_PILOT
        return few and enough and self._may_search(table) and not table.uneven_noise

    def _find_noise_model(self, table: Table) -> NoiseModel | None:
        if self.noise_model == "varying":
            if table.n_outputs > 1 or table.long or not self._is_gaussian:
                raise ValueError(
                    "noise_model='varying' needs one output, and a Gaussian likelihood."
                )
            return settle_noise(table, forced=True)
        if self.noise_model == "auto" and table.n_outputs == 1 and self._may_vary_noise(table):
            return settle_noise(table, forced=False)
        return None

    def _adjusted(self, posterior: Posterior, state: dict[str, Any]) -> Posterior:
        additions = state.get("trend"), state.get("noise_model")
        return Adjusted(posterior, *additions) if any(additions) else posterior

    def _describe_additions(self) -> Iterator[str]:
        if noise_model := self._state.get("noise_model"):
            low, high = np.exp(np.array(noise_model.limits) / 2)
            yield f"  it varies with the inputs, from {low:.2g} to {high:.2g} times that"
        yield from trend_lines(self.trend_)
