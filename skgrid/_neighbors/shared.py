"""What the nearest-neighbour regressor and classifier share: the fit, and what it saves."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arguments import AUTO, COUNT
from .._base.estimator import Estimator
from .._inference.learning import Learner
from .._model.defaults import lacks_distance
from .._plan import thresholds
from .._plan.memory import require_memory
from .._tables.observations import Observations
from .core import NeighborCore
from .learning import choose_count, learn_in_rounds
from .mixture import as_terms
from .problem import LatentModel, Problem

CONSTRAINTS = {"n_neighbors": [AUTO, COUNT], "learning_neighbors": [COUNT], "batch_size": [COUNT]}


class NeighborEstimator(Estimator):
    n_neighbors: Any
    learning_neighbors: int
    batch_size: int
    kernel_: Any
    n_neighbors_: int
    objective_: str

    def _learn_neighbors(
        self,
        start: LatentModel,
        data: Observations,
        labelled: Sequence[int],
        objective: str,
        copies: np.ndarray,
        learning: bool,
    ) -> NeighborCore:
        """Learn the model, and how many neighbours it needs."""
        if any(
            k is not None and lacks_distance(k, data.inputs.shape[1] - (len(copies) > 1))
            for k in as_terms(self.kernel)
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
        problem = Problem(data, labelled, objective, plan.backend, self.n_jobs, plan.seed)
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
        count = choose_count(problem, model, given, taught if learning else None)
        if count == len(data):  # There were too few rows to choose among, and more may come.
            count = max(count, model.likelihood.most_neighbors)
        return NeighborCore(
            model=model,
            plan=plan,
            count=count if given is None else int(self.n_neighbors),
            objective=objective,
            copies=copies,
            given=self.kernel,
            **learner.outcome,
        )
