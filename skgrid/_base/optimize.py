"""Optimisers for hyperparameters. They all maximise, within bounds."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

FRESH_STEPS = 12
PRIOR_SPREAD = 3.0
DAMPING = 1e-2
"""Added to the curvature, so that parameters that the data say nothing about stay put."""


@dataclass(frozen=True)
class Slope:
    """An objective near one point."""

    gradient: np.ndarray
    information: Callable[[], np.ndarray]
    """Computes a positive semi-definite stand-in for minus the Hessian."""
    value: float | None = None
    """None where only the gradient is affordable."""


@dataclass(frozen=True)
class Ascent:
    """Where an optimiser stopped."""

    theta: np.ndarray
    n_iter: int
    converged: bool
    information: np.ndarray
    value: float | None = None
    """The best value that the objective gave, if it gives any."""


def added(objectives: Sequence[Callable[[np.ndarray], Slope]]) -> Callable[[np.ndarray], Slope]:
    """Return the sum of objectives."""

    def objective(theta: np.ndarray) -> Slope:
        slopes = [part(theta) for part in objectives]
        values = [slope.value for slope in slopes if slope.value is not None]
        return Slope(
            np.sum([slope.gradient for slope in slopes], axis=0),
            lambda: np.sum([slope.information() for slope in slopes], axis=0),
            sum(values) if len(values) == len(slopes) else None,
        )

    return objective


def with_prior(
    objective: Callable[[np.ndarray], Slope], centre: np.ndarray
) -> Callable[[np.ndarray], Slope]:
    """Add a wide normal prior, which keeps a few rows from claiming certainty."""

    def posterior(theta: np.ndarray) -> Slope:
        slope, pull = objective(theta), (centre - theta) / PRIOR_SPREAD**2
        return Slope(
            slope.gradient + pull,
            lambda: slope.information() + np.eye(len(theta)) / PRIOR_SPREAD**2,
            None if slope.value is None else slope.value - pull @ (centre - theta) / 2,
        )

    return posterior


def newton(
    objective: Callable[[np.ndarray], Slope],
    theta: np.ndarray,
    bounds: np.ndarray,
    *,
    max_iter: int,
    min_gain: float,
    on_step: Callable[[], object],
    information: np.ndarray | None = None,
) -> Ascent:
    """Take trust-region Newton steps until one promises less than ``min_gain``.

    If ``information`` is given, it is carried along by secant updates in place of the
    objective's own. A point where ``objective`` raises ``LinAlgError`` counts as a failed step.
    """
    theta, carried = np.clip(theta, *bounds.T), information is not None
    slope: Slope | None = objective(theta)
    assert slope is not None
    gradient, value, radius = slope.gradient, slope.value, np.full(len(theta), 1.5)
    curvature = slope.information() if information is None else information
    for n_iter in range(max_iter + 1):
        step, promised = _bounded_step(gradient, curvature, bounds - theta[:, None], radius)
        if promised < min_gain or n_iter == max_iter:
            break
        on_step()
        slope = None  # Frees its matrices before the next are made.
        with contextlib.suppress(np.linalg.LinAlgError):
            slope = objective(theta + step)
        if slope is None or not np.isfinite(slope.gradient).all():
            radius = np.minimum(radius, np.abs(step).max()) / 3
            continue
        gained = (gradient + slope.gradient) @ step / 2
        if slope.value is not None and value is not None:
            gained = slope.value - value
        radius = _next_radius(radius, step, slope.gradient, gained / promised)
        # Fresh information is best far from the optimum, but can crawl along a ridge near it.
        secant = carried or (n_iter >= FRESH_STEPS and gained < max(1.0, 5 * min_gain))
        if secant:
            curvature = _secant_update(curvature, step, gradient - slope.gradient)
        if gained > 0:
            theta, gradient, value = theta + step, slope.gradient, slope.value
            # The old curvature is good enough to tell that this was the last step.
            last = _bounded_step(gradient, curvature, bounds - theta[:, None], radius)[1] < min_gain
            if not secant and not last:
                curvature = slope.information()
    if carried and promised < min_gain:
        # Evaluations are dear here, and so small a step needs no check.
        theta = theta + _bounded_step(gradient, curvature, bounds - theta[:, None], radius / 3)[0]
    return Ascent(theta, n_iter, promised < min_gain, curvature, value)


def off_plateaus(
    climb: Callable[[np.ndarray], Ascent], ascent: Ascent, start: np.ndarray, bounds: np.ndarray
) -> Ascent:
    """Climb again with parameters that ran off to a plateau moved, and keep the best.

    They go back to ``start``, in case they matter after all, and then far along the plateau,
    where damped steps only crawl.
    """
    for target in (start, np.minimum(bounds[:, 1], start + 15)):
        idle = (np.diag(ascent.information) < DAMPING) & (ascent.theta > start + 2)
        if not idle.any() or ascent.value is None:
            break
        with contextlib.suppress(np.linalg.LinAlgError):
            other = climb(np.where(idle, target, ascent.theta))
            if other.value is not None and other.value > ascent.value:
                ascent = replace(other, n_iter=max(ascent.n_iter, other.n_iter))
    return ascent


def _next_radius(
    radius: np.ndarray, step: np.ndarray, gradient: np.ndarray, quality: float
) -> np.ndarray:
    """Resize the trust region. Each parameter has its own side, so none holds up the rest."""
    if quality > 0.7:
        return np.minimum(2 * radius, 2.0)
    overshot = gradient * step < 0
    if quality > 0.25:
        return np.where(overshot, radius / 1.5, np.minimum(1.5 * radius, 2.0))
    radius = np.minimum(radius, np.abs(step).max())
    return np.where(overshot, radius / 4, radius / 1.5)


def _secant_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply a BFGS update, with Powell's damping to keep the matrix positive."""
    image = curvature @ step
    expected, found = step @ image, step @ change
    if expected <= 0:
        return curvature
    if found < 0.2 * expected:
        change = image + 0.8 * expected / (expected - found) * (change - image)
    return (
        curvature - np.outer(image, image) / expected + np.outer(change, change) / (step @ change)
    )


def _bounded_step(
    gradient: np.ndarray, information: np.ndarray, room: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, float]:
    """Maximise the quadratic model in a box, and return the step with its promised gain."""
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    roots = np.sqrt(np.clip(values, 0, None) + DAMPING)
    design, target = roots[:, None] * vectors.T, vectors.T @ gradient / roots
    lower, upper = np.clip(room.T, -radius, radius)
    box = lower, np.maximum(upper, lower + 1e-12)
    step = scipy.optimize.lsq_linear(design, target, box, method="bvls").x
    return step, float(gradient @ step - np.sum((design @ step) ** 2) / 2)


class Adam:
    """Adam's running moments, which turn each gradient into a step uphill."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: np.ndarray | float = 0.0
        self.square: np.ndarray | float = 0.0

    def step(self, gradient: np.ndarray, learning_rate: float) -> np.ndarray:
        self.count += 1
        self.mean = 0.9 * self.mean + 0.1 * gradient
        self.square = 0.999 * self.square + 0.001 * gradient**2
        spread = np.sqrt(self.square / (1 - 0.999**self.count))
        return learning_rate * self.mean / (1 - 0.9**self.count) / (spread + 1e-8)


class AdaDelta:
    """AdaDelta with the settings of Feinberg et al.: decay 0.9, momentum 0.5, offset 1e-4."""

    def __init__(self) -> None:
        self.gradients: np.ndarray | float = 0.0
        self.moves: np.ndarray | float = 0.0
        self.last: np.ndarray | float = 0.0

    def step(self, gradient: np.ndarray) -> np.ndarray:
        self.gradients = 0.9 * self.gradients + 0.1 * gradient**2
        step = 0.5 * self.last + np.sqrt((self.moves + 1e-4) / (self.gradients + 1e-4)) * gradient
        self.moves, self.last = 0.9 * self.moves + 0.1 * step**2, step
        return step
