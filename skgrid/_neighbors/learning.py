"""Learning in rounds: find neighbours for a sample of rows, then take Newton steps on its score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._inference.learning import Learner, Stage
from .._inference.neighbourhoods import nested_moments
from .._model.defaults import with_smoothness
from .likelihoods import Likelihood
from .problem import LatentModel, Problem

STEPS_PER_ROUND = 5
LEAST_GAIN = 0.01
"""In log density for each row."""
COUNTS = (32, 48, 64, 96, 128)
TRIAL_ROWS = 1000
COST = 0.002
"""The log density for each row that the time of 128 neighbours is worth."""

Climb = tuple[LatentModel, Any]
"""A model, and the Newton rule that reached it."""


def _round(problem: Problem, model: LatentModel, size: int, count: int) -> Stage:
    """Return a sample of rows with their neighbours, which stay fixed while it is climbed."""
    rows = problem.order[:size]
    local = problem.local(model, rows, count, problem.objective)
    objective = partial(problem.slope, rows=rows, local=local)
    # The optimum of a sample is only near that of all the rows, so it needs less polish.
    gain_per_row = 2e-3 if len(rows) < len(problem.data) else 5e-4
    return Stage(objective, len(rows), max(0.1, gain_per_row * len(rows)))


def learn_in_rounds(
    learner: Learner,
    problem: Problem,
    start: LatentModel,
    *,
    batch_size: int,
    count: int,
    own_kernel: bool,
) -> LatentModel:
    """Double the sample up to ``batch_size``. Then repeat until fresh neighbours gain nothing."""
    model = start
    most = min(batch_size, len(problem.data))
    sizes = [most // 8, most // 8, most // 4, most // 2] if most >= 2000 else [min(most, 500)]
    for number, size in enumerate(sizes):
        stage = _round(problem, model, size, min(count, 32) if number < 2 else count)
        climb = partial(learner.climb, stage=stage, max_iter=min(learner.max_iter, 8))
        model, rule = climb(model)
        if own_kernel and number == min(2, len(sizes) - 1):
            middle = (model, rule) if rule.converged else climb(model)
            # The score is noisy. Its square root is about two standard errors of a difference.
            model = _best_smoothness(middle, climb, LEAST_GAIN * size + size**0.5)
    used = 0
    record = -np.inf
    settled = False
    while used < learner.max_iter and not settled:
        steps = min(learner.max_iter - used, STEPS_PER_ROUND)
        found: Climb = learner.climb(model, _round(problem, model, most, count), steps)
        model, rule = found
        used += learner.last_steps
        settled = rule.value - max(rule.first_value, record) < max(2.0, LEAST_GAIN * most)
        record = rule.value
    learner.n_iter = max(learner.n_iter, used)
    learner.converged = settled
    return model


def _best_smoothness(
    middle: Climb, climb: Callable[[LatentModel], Climb], margin: float
) -> LatentModel:
    """Go from Matérn 3/2 to smoother kernels, or else to a rougher one, while it clearly pays."""
    best, rule = middle
    for way in ((2.5, np.inf), (0.5,)):
        for nu in way:
            kernel = with_smoothness(best.covariance.kernel, nu)
            trial, other = climb(replace(best, covariance=replace(best.covariance, kernel=kernel)))
            if other.value < rule.value + margin:
                break
            best = trial
            rule = other
        if best is not middle[0]:
            break
    return best


def choose_count(
    problem: Problem, model: LatentModel, n_neighbors: int | None, taught: int | None
) -> int:
    """Choose how many neighbours to predict with.

    ``taught`` is the count that learning used, if there was any. One factorisation for each row of
    a sample scores every count.
    """
    rows = problem.order[:TRIAL_ROWS]
    data = problem.data
    most = n_neighbors or max(model.likelihood.most_neighbors, taught or 0)
    if most >= len(data) or n_neighbors:
        return min(most, len(data))
    counts = sorted({k for k in COUNTS if k < most} | {taught or most, most})
    local = problem.local(model, rows, most, "loo")
    job = partial(nested_moments, model.covariance, counts=counts)
    means, variances = local.stacked(job, problem.n_jobs)
    trials = [problem.held(model, rows, means[:, j], variances[:, j]) for j in range(len(counts))]
    scores = np.array([model.likelihood.score(held).value for held in trials])
    if type(model.likelihood) is Likelihood:
        # The density all but ignores rows with wide error bars, so squared errors count too.
        squares = np.array([held.weights * (held.values - held.mean)[:, 0] ** 2 for held in trials])
        scores = scores - squares / (2 * squares.mean(axis=1).min() + 1e-300)
    worth = scores.mean(axis=1) - COST * (np.array(counts) / 128) ** 2
    # The score is noisy. Prefer fewer neighbours only if they win by a standard error.
    worth -= (scores - scores[-1]).std(axis=1) / np.sqrt(len(rows))
    return counts[int(worth.argmax())]
