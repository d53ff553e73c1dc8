"""The one learning loop. A method supplies its stages, and a paper its update rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from .._linalg.backend import Backend
from .._linalg.threads import in_threads, one_blas_thread
from .._model.parameters import Parameters
from .._model.slope import Slope, summed
from .dense import DenseSolver
from .progress import progress_bar, warn_unconverged
from .rules import Newton, Rule

PRIOR_SPREAD = 3.0
"""The standard deviation of the wide normal prior, which keeps few rows from claiming certainty."""

M = TypeVar("M", bound=Parameters)
Objective = Callable[[Any], Slope]
"""The slope of what is maximised, at a model."""


@dataclass(frozen=True)
class Stage:
    """One objective to climb by Newton steps, usually the likelihood of some of the data."""

    objective: Objective
    n_observations: int
    min_gain: float
    carry: bool = False
    """Whether steps are so dear that the curvature is carried over from the stage before."""
    small: bool = False
    """Whether its matrix products are too small to share between threads."""


class Learner:
    """Moves models uphill, and keeps count. A ``centre`` puts a wide prior around it."""

    def __init__(self, max_iter: int, verbose: int = 0, centre: np.ndarray | None = None) -> None:
        self.max_iter = max_iter
        self.centre = centre
        self.bar = progress_bar(verbose, "Learning")
        self.n_iter = 1
        """The most steps of any stage."""
        self.converged = True
        """Whether the last stage stopped by itself."""
        self.curvature: np.ndarray | None = None
        """The last stage's, for each observation."""

    @property
    def outcome(self) -> dict[str, Any]:
        """What a core records of its learning."""
        return {"n_iter": self.n_iter, "converged": self.converged}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.bar.close()
        if error is None and not self.converged:
            warn_unconverged("Learning the hyperparameters", "Raise max_iter.")

    def follow(self, start: M, objective: Objective, rule: Rule, max_iter: int | None = None) -> M:
        """Take a rule's steps until it stops, and return the model that it ends at."""
        bounds = start.bounds
        theta = np.clip(start.theta, *bounds.T)
        rule.start(theta, objective(start.clone_with_theta(theta)), bounds)
        self.last_steps = 0
        while (step := rule.step()) is not None and self.last_steps < (max_iter or self.max_iter):
            self.last_steps += 1
            self.bar.update()
            theta = np.clip(rule.theta + step, *bounds.T)
            try:
                rule.observe(theta, objective(start.clone_with_theta(theta)))
            except np.linalg.LinAlgError as error:
                rule.fail(error)
        self.n_iter = max(self.n_iter, self.last_steps)
        self.converged = rule.converged
        return start.clone_with_theta(rule.theta)

    def climb(self, start: M, stage: Stage, max_iter: int | None = None) -> tuple[M, Newton]:
        """Take Newton steps on one stage. The rule that is returned says how far it got."""
        count = stage.n_observations
        known = self.curvature if stage.carry else None
        rule = Newton(stage.min_gain)
        if known is not None:  # Steps are dear, and gains this small for each row are invisible.
            rule = Newton(max(stage.min_gain, 0.004 * count), known * count)
        self.bar.set_postfix_str(f"on {count:,} observations")

        def objective(model: Parameters) -> Slope:
            slope = stage.objective(model)
            return slope if self.centre is None else slope + prior_slope(model.theta, self.centre)

        with one_blas_thread(stage.small):
            model = self.follow(start, objective, rule, max_iter)
        self.remember(rule, stage)
        return model, rule

    def remember(self, rule: Newton, stage: Stage) -> None:
        """Make this the climb that later stages build on."""
        self.curvature = rule.curvature / stage.n_observations
        self.converged = rule.converged


def prior_slope(theta: np.ndarray, centre: np.ndarray) -> Slope:
    gradient = (centre - theta) / PRIOR_SPREAD**2
    value = float(gradient @ (theta - centre)) / 2
    return Slope(gradient, lambda: np.eye(len(theta)) / PRIOR_SPREAD**2, value)


def dense_objective(parts: Sequence[Any], backend: Backend) -> Objective:
    """Return the sum of the exact log likelihoods of some parts of the data."""
    # Tiny parts are mostly Python, which threads cannot share.
    n_jobs = None if backend.xp is np and max(map(len, parts)) > 250 else 1

    def objective(model: Parameters) -> Slope:
        slopes = in_threads(lambda part: DenseSolver(model, part, backend).slope(), parts, n_jobs)
        return summed(slopes)

    return objective
