"""Choosing the default kernel's smoothness, rotation and second scale, for a few columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special
from sklearn.gaussian_process.kernels import Kernel

from .._model.basis import Basis, terms_of
from .._model.defaults import Shape, default_kernel
from .._plan import thresholds
from .._tables.table import Table
from .pilot import Pilot


def best_kernel(usual: Kernel, table: Table) -> Kernel:
    """Return the shape of Matérn kernel that a pilot finds clearly likeliest, or the usual one."""
    numbers = [j for j, column in enumerate(table.input_columns) if column.kind != "label"]
    few = 0 < len(numbers) <= thresholds.MOST_PILOT_COLUMNS
    if not few or table.n_outputs > 1 or len(table.values) < thresholds.FEWEST_FOR_PILOT:
        return usual
    pilot = Pilot(table)
    plain = len(default_kernel(pilot.columns, pilot.sample).theta)

    def evidence(shape: Shape) -> float:
        kernel = default_kernel(pilot.columns, pilot.sample, shape)
        price = (len(kernel.theta) - plain) * np.log(pilot.n_learned) / 2
        return pilot.learn(table.values, kernel)[1] - price

    best = Shape()
    score = evidence(best)
    margin = 2 + 0.004 * pilot.n_learned
    changes: list[dict] = [{"nu": 0.5}, {"nu": 2.5}, {"two_scales": True}]
    spreads = pilot.sample[:, numbers].std(axis=0)
    # A rotation means something only where the columns may share a unit.
    if len(numbers) in (2, 3) and spreads.max() < 10 * spreads.min():
        changes.append({"rotated": True})
    for change in changes:
        shape = replace(best, **change)
        if (found := evidence(shape)) > score + margin:
            best = shape
            score = found
    return default_kernel(table.input_columns, table.inputs, best)


def kernel_needs(table: Table, covariates: list[int]) -> bool:
    """Say whether a kernel clearly gains from seeing columns whose trend is taken out."""
    H = Basis.of(terms_of(table.input_columns, covariates, curves=True), table.inputs)(table.inputs)
    seeing = Pilot(table)
    blind = Pilot(table)
    blind.inputs[:, covariates] = 0
    kernel = default_kernel(seeing.columns, seeing.sample, Shape(0.5, two_scales=True))
    # Ordinary least squares would leave errors in the slopes, which a kernel would gain from.
    model = blind.learn(table.values - H @ np.linalg.lstsq(H, table.values)[0], kernel)[0]
    white = blind.whitened(model, np.column_stack([H, table.values]))
    residuals = table.values - H @ np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
    gain = seeing.learn(residuals, kernel)[1] - blind.learn(residuals, kernel)[1]
    # A likelihood ratio test at 1%, with two length scales for each column.
    return 2 * gain > special.chdtri(2 * len(covariates), 0.01)
