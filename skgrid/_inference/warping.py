"""Choosing a Box-Cox power, by the likelihood of a plain GP on a few patches, with its Jacobian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg.backend import Backend
from .._model.defaults import column_spreads
from .._model.kernel_model import KernelModel
from .._tables.observations import Observations
from .._tables.table import Table
from .._tables.targets import box_cox
from .learning import Learner, Stage, dense_objective
from .patches import patches

POWERS = (0.5, 0.0)
PATCH_ROWS = 200
N_PATCHES = 5
LEAST_SKEW = 0.3
LEAST_GAIN = 0.03
"""What a stronger warp must gain in log density for each row. A milder one has steadier means."""


def power_from(warp: Any) -> float | None:
    """Read a ``warp`` argument other than "auto"."""
    return 0.0 if warp == "log" else None if warp is None else float(warp)


def settle_warp(asked: Any, table: Table, search: bool, allow_log: bool = True) -> float | None:
    """Return the power that was asked for, or for "auto" the one that a ``search`` finds."""
    if asked != "auto":
        return power_from(asked)
    centred = table.values - table.values.mean()
    skewed = np.mean(centred**3) > LEAST_SKEW * np.mean(centred**2) ** 1.5
    if not search or table.least < 0 or len(centred) < 20 or not skewed:
        return None
    parts = _sample(table)
    count = sum(map(len, parts))
    powers = [power for power in POWERS if power or (allow_log and table.least > 0)]
    scores = dict(zip([None, *powers], _scores(table, parts, powers), strict=True))
    enough = max(scores.values()) - max(4.0, LEAST_GAIN * count)
    return next(power for power, score in scores.items() if score >= enough)


def _sample(table: Table) -> list[Observations]:
    """Return patches of one output each, whose values are the targets as they were given."""
    data = table.observations()
    target_map = table.target_map
    values = target_map.offset[data.outputs] + target_map.scale[data.outputs] * data.values
    values[values < 1e-12 * target_map.scale[data.outputs]] = table.least
    outputs = [part for part in replace(data, values=values).by_output() if np.ptp(part.values)]
    outputs = outputs[:: 1 + len(outputs) // (N_PATCHES + 1)]
    parts = []
    for part in outputs:
        if len(part) <= 2 * PATCH_ROWS:
            parts.append(part)
            continue
        places = (part.inputs - part.inputs[0]) / column_spreads(part.inputs)
        most = max(1, N_PATCHES // len(outputs))
        dense, thin = patches(places, PATCH_ROWS, most, np.random.default_rng(0))
        parts += [part.subset(rows) for rows in dense + thin[: len(outputs) == 1]]
    return parts


def _scores(table: Table, parts: list[Observations], powers: list[float]) -> Iterator[float]:
    """Yield the log likelihood of the targets with no warp, and then with each power."""
    # With no names, labels share one correlation, which leaves few parameters.
    columns = [replace(column, labels=()) for column in table.input_columns]
    rows = np.vstack([part.inputs for part in parts])
    model = KernelModel.for_rows(None, "auto", columns, rows, table.n_outputs)
    learner = Learner(12, centre=model.theta)
    everything = np.concatenate([part.values for part in parts])
    outputs = np.concatenate([part.outputs for part in parts])
    resolution = np.diff(np.unique(everything)).min(initial=np.inf)
    for power in [None, *powers]:
        warped = []
        jacobian = 0.0
        for part in parts:
            alike = box_cox(everything[outputs == part.outputs[0]], power)
            spread = alike.std() or 1.0
            values = (box_cox(part.values, power) - alike.mean()) / spread
            warped.append(
                replace(part, values=values, scatter=0 * values, repeats=0 * part.repeats)
            )
            jacobian += _log_slopes(part.values, power, resolution).sum() - len(part) * np.log(
                spread
            )
        stage = Stage(dense_objective(warped, Backend()), len(rows), 0.3, small=True)
        model, rule = learner.climb(model, stage)
        yield (rule.value or 0.0) + jacobian


def _log_slopes(y: np.ndarray, power: float | None, resolution: float) -> np.ndarray:
    """A zero stands for anything that rounds to it, since the slope there is infinite."""
    if power is None:
        return np.zeros(len(y))
    smallest = max(resolution, y[y > 0].min(initial=np.inf)) if (y > 0).any() else resolution
    at_zero = (power - 1) * np.log(smallest / 2) - np.log(power or 1.0)
    return np.where(y > 0, (power - 1) * np.log(np.where(y > 0, y, 1.0)), at_zero)
