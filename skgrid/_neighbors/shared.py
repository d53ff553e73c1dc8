"""What the nearest-neighbour regressor and classifier share: the fit, and what it saves."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.arguments import AUTO, COUNT
from .._base.estimator import Estimator
from .._base.summary import kernel_lines, solver_line
from .._inference.learning import Learner
from .._inference.nearby import Nearby
from .._model.defaults import lacks_distance
from .._plan import thresholds
from .._plan.memory import require_memory
from .._tables.observations import Observations
from .._tables.schema import Schema
from .learning import choose_count, learn_in_rounds
from .mixture import as_terms
from .posterior import NeighborSolver
from .problem import LatentModel, Problem

CONSTRAINTS = {"n_neighbors": [AUTO, COUNT], "learning_neighbors": [COUNT], "batch_size": [COUNT]}


class NeighborEstimator(Estimator):
    n_neighbors: Any
    learning_neighbors: int
    batch_size: int
    kernel_: Any
    n_neighbors_: int
    objective_: str

    def _fit_neighbors(
        self,
        start: LatentModel,
        data: Observations,
        schema: Schema,
        objective: str,
        copies: np.ndarray,
        learning: bool,
    ) -> tuple[LatentModel, dict[str, Any]]:
        """Return the learned model, and the fitted attributes that both estimators have."""
        if any(
            k is not None and lacks_distance(k, len(schema.columns)) for k in as_terms(self.kernel)
        ):
            warnings.warn(
                f"The kernel {self.kernel} can tie distant rows closely, so their nearest "
                "neighbours may mislead. Use a kernel that decays with distance, or ExactGP.",
                UserWarning,
                stacklevel=5,
            )
        given = None if isinstance(self.n_neighbors, str) else min(self.n_neighbors, len(data))
        require_memory(200.0 * (given or 0) ** 2, f"Using {given} neighbours", "Lower n_neighbors.")
        taught = min(given or len(data), self.learning_neighbors)
        n_problems = min(self.batch_size, len(data)) * start.likelihood.n_problems
        size = n_problems * (data.inputs.shape[1] + 4)
        need = learning * (16.0 * size * taught + 200.0 * taught**2)
        advice = "Lower learning_neighbors or batch_size."
        require_memory(need, f"Learning with {taught} neighbours", advice)
        plan = self._plan("neighbours")
        if objective == "loo" and len(data) < thresholds.ROWS_PER_PARAMETER * len(start.theta):
            objective = "vecchia"
        problem = Problem(data, schema.labelled, objective, plan.backend, self.n_jobs, plan.seed)
        model = start
        with Learner(self.max_iter or 100, self.verbose * learning, start.theta) as learner:
            if learning:
                model = learn_in_rounds(
                    learner,
                    problem,
                    start,
                    batch_size=self.batch_size,
                    count=taught,
                    own_kernel=self.kernel is None,
                )
        model, count = choose_count(problem, model, given, taught if learning else None)
        state = {
            "model": model,
            "data": data,
            "plan": plan,
            "copies": copies,
            "converged": learner.converged,
        }
        fitted = {"n_neighbors_": count, "objective_": objective, "n_iter_": learner.n_iter}
        return model, fitted | {"_state": state}

    def _solver(self, fitted: dict[str, Any]) -> NeighborSolver:
        state = fitted["_state"]
        model = state["model"]
        labelled = state["schema"].labelled
        nearby = Nearby(
            model.covariance, state["data"], labelled, state["plan"].backend, self.n_jobs
        )
        return NeighborSolver(nearby, model.likelihood, fitted["n_neighbors_"], state["copies"])

    def _describe(self) -> Iterator[str]:
        state = self._state
        yield f"Observations: {len(state['data']):,}"
        yield solver_line(state, f" ({self.n_neighbors_}), with the {self.objective_} objective")
        for kernel in as_terms(self.kernel_):
            yield from kernel_lines(kernel, state["schema"].columns)
