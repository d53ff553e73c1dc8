"""What the nearest-neighbour regressor and classifier share: the fit, and what it saves."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._base.defaults import lacks_distance
from .._base.estimator import AUTO, COUNT, Estimator, seed_from
from .._base.hyperparameters import Hyperparameters
from .._base.progress import progress_bar, warn_unconverged
from .._linalg.backend import select_backend
from .._tables.limits import require_memory
from .._tables.schema import Schema
from .._tables.table import Observations
from .classes import OneAgainstAll
from .learning import choose_count, learn
from .likelihoods import Binomial, Likelihood, NegativeBinomial, StudentT
from .posterior import LatentPosterior
from .problem import Model, Problem

ROWS_PER_PARAMETER = 30
"""With fewer, hyperparameters overfit the leave-one-out score, and error bars come out narrow."""
CONSTRAINTS = {"n_neighbors": [AUTO, COUNT], "batch_size": [COUNT]}
LIKELIHOODS = {
    "gaussian": Likelihood,
    "student_t": StudentT,
    "binomial": Binomial,
    "negative_binomial": NegativeBinomial,
    "classes": OneAgainstAll,
}


class NeighborEstimator(Estimator):
    n_neighbors: Any
    batch_size: int

    def _fit_neighbors(
        self,
        start: Model,
        data: Observations,
        schema: Schema,
        objective: str,
        copies: np.ndarray,
        learning: bool,
    ) -> tuple[Model, dict[str, Any]]:
        """Return the learned model, and the fitted attributes that both estimators have."""
        if self.kernel is not None and lacks_distance(self.kernel, len(schema.columns)):
            warnings.warn(
                f"The kernel {self.kernel} can tie distant rows closely, so their nearest "
                "neighbours may mislead. Use a kernel that decays with distance, or ExactGP.",
                UserWarning,
                stacklevel=5,
            )
        given = None if isinstance(self.n_neighbors, str) else min(self.n_neighbors, len(data))
        require_memory(200.0 * (given or 0) ** 2, f"Using {given} neighbours", "Lower n_neighbors.")
        labelled = schema.labelled
        backend, seed = select_backend(self.device), seed_from(self.random_state)
        if objective == "loo" and len(data) < ROWS_PER_PARAMETER * len(start.theta):
            objective = "vecchia"
        problem = Problem(data, labelled, objective, backend, self.n_jobs, seed)
        model, n_iter = start, 1
        if learning:
            with progress_bar(self.verbose, "Learning") as bar:
                model, n_iter, converged = learn(
                    problem,
                    start,
                    batch_size=self.batch_size,
                    n_neighbors=given or len(data),
                    own_kernel=self.kernel is None,
                    max_iter=self.max_iter or 100,
                    on_step=bar.update,
                )
            if not converged:
                warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
        model, count = choose_count(problem, model, given, learning)
        kind = next(name for name, kind in LIKELIHOODS.items() if type(model.likelihood) is kind)
        state = {
            "covariance": model.covariance.to_plain(),
            "likelihood": (kind, vars(model.likelihood).copy()),
            "data": vars(data).copy(),
            "labelled": labelled,
            "copies": copies,
            "device": self.device,
        }
        return model, {
            "n_neighbors_": count,
            "objective_": objective,
            "n_iter_": n_iter,
            "_state": state,
        }

    def _latent(self, fitted: dict[str, Any]) -> LatentPosterior:
        state = fitted["_state"]
        kind, parameters = state["likelihood"]
        model = Model(Hyperparameters(**state["covariance"]), LIKELIHOODS[kind](**parameters))
        data, backend = Observations(**state["data"]), select_backend(state["device"])
        problem = Problem(data, state["labelled"], "loo", backend, self.n_jobs, 0)
        return LatentPosterior(problem, model, fitted["n_neighbors_"], state["copies"])
