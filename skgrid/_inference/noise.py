"""Noise that varies with the inputs, found from a pilot's leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from .._model.basis import Basis, terms_of
from .._tables.table import Table
from .pilot import Pilot
from .trend_search import MOST_LABELS

MOST_PATCHES = 24
LEAST_GAIN = 0.03
"""In log density for each row."""
LONGEST_TAIL = 6.0
"""A 98% point of more medians than this shows that the noise is not smooth. Normally it is 3.4."""
FREEDOM = 8.0
"""Errors are scored as Student's t, so that a few outliers do not pass for a noisy region."""


@dataclass(frozen=True)
class NoiseModel:
    """The noise variance over ``noise_``. Its logarithm is a mild curve in each column."""

    basis: Basis
    coef: np.ndarray
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The range of that logarithm on the training rows, which no other row leaves."""

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.basis(X) @ self.coef, *self.limits))


def settle_noise(table: Table, forced: bool) -> NoiseModel | None:
    """Return the noise model, if it is ``forced`` or the errors clearly call for one."""
    columns = table.input_columns
    chosen = [j for j, column in enumerate(columns) if len(column.labels) <= MOST_LABELS]
    basis = Basis.of(terms_of(columns, chosen, curves=True), table.inputs)
    pilot = Pilot(table, MOST_PATCHES)
    model = pilot.learn(table.values)[0]
    H = basis(table.inputs[pilot.rows])
    usual = model.noise[0] / pilot.weights[pilot.rows]
    errors, signal = pilot.left_out(model, table.values)
    coef, loss = _fit_log_variance(H, errors, signal, usual)
    gain = _fit_log_variance(H[:, :1], errors, signal, usual)[1] - loss
    clear = gain > max(len(basis.terms) * np.log(len(H)) / 2 + 2, LEAST_GAIN * len(H))
    # Where errors are mostly the signal's, they show a rougher function, and not more noise.
    if not forced and not (clear and np.median(usual / signal) > 1):
        return None
    weights = pilot.weights.copy()
    for _ in range(2):  # The signal's share of each error follows the noise around it.
        pilot.weights = weights / np.exp(np.clip(basis(table.inputs) @ coef, -12, 12))
        coef = _fit_log_variance(H, *pilot.left_out(model, table.values), usual)[0]
    errors, signal = pilot.left_out(model, table.values)
    scores = np.abs(errors) / np.sqrt(signal + usual * np.exp(np.clip(H @ coef, -12, 12)))
    if not forced and np.quantile(scores, 0.98) > LONGEST_TAIL * np.median(scores):
        return None
    logs = np.clip(basis(table.inputs) @ coef, -12, 12)
    coef[0] -= (shift := np.log(np.mean(np.exp(logs))))
    return NoiseModel(basis, coef, (logs.min() - shift, logs.max() - shift))


def _fit_log_variance(
    H: np.ndarray, errors: np.ndarray, signal: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the likeliest coefficients under a prior that pulls them to zero, and their loss."""

    def loss(coef: np.ndarray) -> tuple[float, np.ndarray]:
        noise = usual * np.exp(np.clip(H @ coef, -30, 30))
        scores = errors**2 / (signal + noise) / (FREEDOM - 2)
        value = np.sum(np.log(signal + noise) + (FREEDOM + 1) * np.log1p(scores)) + coef @ coef
        slopes = (1 - (FREEDOM + 1) * scores / (1 + scores)) * noise / (signal + noise)
        return value / 2, slopes @ H / 2 + coef

    found = minimize(loss, np.zeros(H.shape[1]), jac=True, method="L-BFGS-B")
    return found.x, found.fun


def with_noise_model(table: Table, noise: NoiseModel) -> Table:
    """Turn the noise model into weights."""
    relative = noise(table.inputs)[table.rows]
    change = table.log_weight_change - np.log(relative) @ (table.counts - 1)
    return replace(
        table,
        weights=table.weights / relative,
        scatter=table.scatter / relative,
        log_weight_change=change,
        uneven_noise=True,
    )
