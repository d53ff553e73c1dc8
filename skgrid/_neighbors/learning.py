"""Learning in rounds: find neighbours for a sample of rows, then take Newton steps on its score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.defaults import with_smoothness
from .._base.local import nested_moments
from .._base.optimize import Slope, newton, with_prior
from .likelihoods import Held, Likelihood
from .problem import Model, Problem

LEARNING_NEIGHBORS = 48
STEPS_PER_ROUND = 5
LEAST_GAIN = 0.01
"""In log density for each row."""
COUNTS = (32, 48, 64, 96, 128)
TRIAL_ROWS = 1000
COST = 0.002
"""The log density for each row that the time of 128 neighbours is worth."""


class Round:
    """A sample of rows with their neighbours, which stay fixed while it is climbed."""

    def __init__(self, problem: Problem, model: Model, size: int, count: int) -> None:
        self.problem, self.rows = problem, problem.order[:size]
        self.local = problem.local(model, self.rows, count, problem.objective)

    def climb(
        self, model: Model, centre: np.ndarray, steps: int, on_step: Callable[[], object]
    ) -> Climb:
        values: list[float] = []
        posterior = with_prior(
            lambda theta: self.problem.slope(model.with_theta(theta), self.rows, self.local), centre
        )

        def objective(theta: np.ndarray) -> Slope:
            slope = posterior(theta)
            values.append(slope.value or 0.0)
            return slope

        least = max(0.1, 5e-4 * len(self.rows))
        ascent = newton(
            objective, model.theta, model.bounds, max_iter=steps, min_gain=least, on_step=on_step
        )
        return Climb(model.with_theta(ascent.theta), ascent.n_iter, values[0], max(values))


@dataclass(frozen=True)
class Climb:
    model: Model
    n_iter: int
    before: float
    after: float


def learn(
    problem: Problem,
    start: Model,
    *,
    batch_size: int,
    n_neighbors: int,
    own_kernel: bool,
    max_iter: int,
    on_step: Callable[[], object],
) -> tuple[Model, int, bool]:
    """Return the model, the most steps at one sample size, and whether learning settled.

    Samples double up to ``batch_size``. Rounds then repeat until fresh neighbours gain nothing.
    """
    model, most, n_iter = start, min(batch_size, len(problem.data)), 1
    count = min(n_neighbors, LEARNING_NEIGHBORS)
    sizes = [most // 8, most // 8, most // 4, most // 2] if most >= 2000 else [min(most, 500)]
    for stage, size in enumerate(sizes):
        sample = Round(problem, model, size, min(count, 32) if stage < 2 else count)
        climb = partial(sample.climb, centre=start.theta, steps=min(max_iter, 8), on_step=on_step)
        found = climb(model)
        if own_kernel and stage == min(2, len(sizes) - 1):
            # The square root is about twice the luck in a difference of two such scores.
            found = _best_smoothness(climb(found.model), climb, LEAST_GAIN * size + size**0.5)
        model, n_iter = found.model, max(n_iter, found.n_iter)
    used, record = 0, -np.inf
    while used < max_iter:
        steps = min(max_iter - used, STEPS_PER_ROUND)
        found = Round(problem, model, most, count).climb(model, start.theta, steps, on_step)
        model, used = found.model, used + found.n_iter
        if found.after - max(found.before, record) < max(2.0, LEAST_GAIN * most):
            return model, max(used, n_iter), True
        record = found.after
    return model, max_iter, False


def _best_smoothness(middle: Climb, climb: Callable[[Model], Climb], margin: float) -> Climb:
    """Go from Matérn 3/2 to smoother kernels, or else to a rougher one, while it clearly pays."""
    best = middle
    for way in ((2.5, np.inf), (0.5,)):
        for nu in way:
            covariance = best.model.covariance
            covariance = replace(covariance, kernel=with_smoothness(covariance.kernel, nu))
            trial = climb(replace(best.model, covariance=covariance))
            if trial.after < best.after + margin:
                break
            best = trial
        if best is not middle:
            break
    return best


def choose_count(
    problem: Problem, model: Model, n_neighbors: int | None, learned: bool
) -> tuple[Model, int]:
    """Choose how many neighbours to predict with, and rescale the variances for that many.

    One factorisation for each row of a sample scores every count.
    """
    rows, likelihood, data = problem.order[:TRIAL_ROWS], model.likelihood, problem.data
    most = n_neighbors or likelihood.most_neighbors
    if most >= len(data) or (n_neighbors and (not learned or most <= LEARNING_NEIGHBORS)):
        return model, min(most, len(data))
    counts = [k for k in COUNTS if k < most] + [most]
    local = problem.local(model, rows, most, "loo")
    job = partial(nested_moments, model.covariance, counts=counts)
    means, variances = local.stacked(job, problem.n_jobs)
    trials = [problem.held(model, rows, means[:, j], variances[:, j]) for j in range(len(counts))]
    scores = np.array([likelihood.score(held).value for held in trials])
    if type(likelihood) is Likelihood:
        # The density all but ignores the rows with wide error bars, so squared errors count too.
        squares = np.array([held.weights * (held.values - held.mean)[:, 0] ** 2 for held in trials])
        scores = scores - squares / (2 * squares.mean(axis=1).min() + 1e-300)
    worth = scores.mean(axis=1) - COST * (np.array(counts) / 128) ** 2
    # A few hard rows can decide this, so fewer neighbours must win by more than their luck.
    worth -= (scores - scores[-1]).std(axis=1) / np.sqrt(len(rows))
    best = -1 if n_neighbors else int(worth.argmax())
    if learned and type(likelihood) is Likelihood and data.repeats.sum() < len(data) / 10:
        factor = _variance_factor(trials[counts.index(LEARNING_NEIGHBORS)], trials[best])
        old = model.covariance
        noise = np.clip(old.noise * factor, *old.noise_bounds or (0, np.inf))
        model = replace(
            model, covariance=replace(old, amplitude=old.amplitude * factor, noise=noise)
        )
    return model, counts[best]


def _variance_factor(learned: Held, used: Held) -> float:
    """Compare standardised errors with those at the count that learning calibrated.

    The same rows are in both, so most of their luck cancels. Only a clear change is returned.
    """
    old, new = (
        (held.values - held.mean)[:, 0] ** 2 / (held.variance + held.noise / held.weights) + 1e-12
        for held in (learned, used)
    )
    ratio = new.mean() / old.mean()
    doubt = 2 * np.std(new - ratio * old) / old.mean() / np.sqrt(len(old))
    return float(np.clip(1.0, ratio - doubt, ratio + doubt))
