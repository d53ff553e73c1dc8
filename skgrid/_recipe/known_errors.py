"""Known measurement errors, which add to the learned noise.

Every solver divides the noise ``σ²`` by a row's weight, and a known error enters through that
weight, given ``σ²``. So the fit is repeated until it learns the ``σ²`` that it assumed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._tables.table import Table
from .recipe import Fit
from .request import Request

MOST_FITS = 6
AGREEMENT = 0.03
"""In the logarithm of ``σ²``."""


def with_known_errors(
    table: Table, request: Request, fit_with: Callable[[Table, Request, float], Fit]
) -> Fit:
    """``fit_with`` fits the table for an assumed ``σ²``."""
    noise = 0.1 * table.unit
    tried: list[tuple[float, float]] = []
    for _ in range(MOST_FITS):
        fit = fit_with(table, request, noise)
        X = fit.recipe.roles.filled(fit.recipe.examples)
        tried.append((noise, float(fit.inner.noise(X).mean())))
        if abs(np.log(tried[-1][1] / noise)) <= (AGREEMENT if request.learning else 1e-12):
            break
        noise = _next_noise(tried) if request.learning else tried[-1][1]
    return fit


def _next_noise(tried: list[tuple[float, float]]) -> float:
    """Return the ``σ²`` to try next, given the pairs of those assumed and those then learned."""
    assumed, learned = np.log(tried).T
    misses = learned - assumed
    slope = -1.0 if len(tried) == 1 else np.diff(misses)[-1] / (np.diff(assumed)[-1] or 1.0)
    return float(np.exp(assumed[-1] + np.clip(misses[-1] / np.clip(-slope, 0.1, 1.0), -6, 6)))
