"""The last step of a search: the winner's error bars, for gaps and for forecasts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._plan import thresholds
from .judge import Judge, Trial, beats
from .recipe import Forecast, Holdout, Recipe

FORECAST_MARGIN = 0.2
"""One last stretch is one throw of the dice, so another core must forecast this much better."""
PART_DOUBT = 0.12
"""The errors in a part of a grid are within about this share of those in the whole."""


def calibrated(recipe: Recipe, judge: Judge, trial: Trial, plain: Trial, n_rows: int) -> Recipe:
    """Return the winner's recipe with the error bars that its ``trial`` calls for."""
    errors = trial.errors
    partial = not judge.whole and judge.lattice is not None
    widening = errors.widening(PART_DOUBT * partial)
    widening = widening if recipe.core.may_narrow else max(widening, 1.0)
    holdout = Holdout(
        int(np.count_nonzero(~np.isnan(errors.truth))),
        errors.rmse,
        errors.coverage(widening),
        plain.errors.first(len(errors.truth)).rmse,
        judge.description,
        tuple(judge.tried),
    )
    target_map = replace(recipe.target_map, shape=errors.shape())
    large = n_rows > thresholds.ROUGH_WARPED_MEAN_FROM
    usual = errors.usual_signal() if large and recipe.core.draws_error_bars else None
    return replace(
        recipe, target_map=target_map, widening=widening, holdout=holdout, usual_signal=usual
    )


def choose_forecast(judge: Judge, series: Recipe, rival: Recipe | None) -> Forecast:
    """Forecast by the series' own course, unless a ``rival`` forecasts far better."""
    errors = judge.forecasts(series)
    is_series = rival is not None and type(rival.core) is type(series.core)
    forecast = Forecast(1.0) if is_series else Forecast(1.0, series.core, series.effects)
    if errors is None:
        return forecast
    theirs = None if rival is None or is_series else judge.forecasts(rival)
    if theirs is not None and beats(theirs, errors, FORECAST_MARGIN):
        return Forecast(theirs.widening_ahead())
    return replace(forecast, widening=errors.widening_ahead())
