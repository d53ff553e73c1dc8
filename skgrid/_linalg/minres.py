"""Batched, preconditioned MINRES."""

from __future__ import annotations

import numpy as np

from skgrid._linalg.reporting import tracked

from .backend import Array, Backend, clamp, row_dots
from .cg import Solve, safe_ratio
from .convergence import Convergence
from .operators import Operator


def minimal_residual(
    operator: Operator,
    rhs: Array,
    *,
    tol: float,
    max_iter: int,
    preconditioner: Operator,
    unit: float = np.inf,
) -> Solve:
    """Solve as `conjugate_gradients` does, but with a residual that falls at every step.

    For a positive definite matrix, these conjugate residual recurrences give MINRES's iterates.
    """
    xp = Backend.of(rhs).xp
    solution = xp.zeros_like(rhs)
    residual = rhs
    smoothed = preconditioner @ rhs
    size = row_dots(residual, smoothed)
    goal = tol**2 * clamp(size, None, unit)
    direction = smoothed
    image = operator @ smoothed
    energy = row_dots(smoothed, image)
    convergence = Convergence(size, goal, max_iter)
    for n_iter in tracked(range(max_iter + 1), "iterations"):
        if convergence.says_stop(n_iter, size):
            break
        active = size > goal
        correction = preconditioner @ image
        step = safe_ratio(energy, row_dots(image, correction), active)[:, None]
        solution = solution + step * direction
        residual = residual - step * image
        smoothed = smoothed - step * correction
        pushed = operator @ smoothed
        previous = energy
        energy = row_dots(smoothed, pushed)
        size = row_dots(residual, smoothed)
        weight = safe_ratio(energy, previous, active)[:, None]
        direction = smoothed + weight * direction
        image = pushed + weight * image
    return Solve(solution, n_iter, convergence.reached)
