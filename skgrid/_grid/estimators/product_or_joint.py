"""Choosing between a kernel for each axis of an array, and one kernel on its whole lattice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.defaults import needs_all_columns
from ..._plan import thresholds
from ..._plan.plan import Plan
from ..covariance.model import GridModel
from ..data.lattice import is_even
from ..learning.separability import choose_smoothness, join_axes, joint_predicts_better
from .problem import Problem


def choose_model(
    problem: Problem,
    axes: list[np.ndarray],
    plan: Plan,
    start_of: Callable[[Problem], GridModel],
    *,
    kernel: Any,
    separable: str | bool,
    optimizing: bool,
) -> tuple[Problem, GridModel, bool]:
    """Return the problem in the form to solve, its starting covariance, and if it is joint."""
    grid = problem.grid
    columns = problem.schema.columns
    count = len(axes)
    auto = isinstance(separable, str)
    whole = needs_all_columns(kernel, count)
    uneven = [c for c, x in zip(columns, axes, strict=True) if c.kind == "label" or not is_even(x)]
    forced = whole if auto else not separable
    if forced and uneven and not auto:
        raise ValueError(
            f"{uneven[0].title} is not evenly spaced, and separable=False needs evenly spaced "
            "numbers or dates on every axis. Use separable=True."
        )
    learning = kernel is None and optimizing and problem.informative
    long_axes = sum(len(axis) >= 8 for axis in axes)
    learning &= not problem.seasons  # Both trials are for plain Matérn kernels.
    trial = auto and learning and not uneven and long_axes > 1 and grid.gap_share < 0.95
    trial &= (
        len(grid) >= thresholds.FEWEST_FOR_TRIAL and grid.size <= thresholds.MOST_CELLS_FOR_TRIAL
    )
    trial &= plan.solver in ("auto", "ignore", "dense") and not plan.needs_spectrum
    if not forced:
        product = start_of(problem)
        if not trial:
            return problem, product, False
    joined = replace(problem, grid=join_axes(grid))
    start = start_of(joined)
    if not start.kernels[0].is_stationary() and not auto:
        raise ValueError(f"separable=False needs a stationary kernel, and {kernel} is not.")
    if learning:
        start = choose_smoothness(start, joined.grid, plan)
    if forced or joint_predicts_better(product, start, grid, plan):
        return joined, start, True
    return problem, product, False
