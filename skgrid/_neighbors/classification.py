"""The record of a fitted classifier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.caching import cached_property
from .._linalg.threads import blocks
from .._tables.observations import Observations
from .._tables.roles import Roles
from .._tables.schema import Schema
from .core import NeighborCore
from .posterior import NeighborSolver


@dataclass(frozen=True)
class ClassesRecipe:
    """All that a classifier has learned. It holds no rows."""

    schema: Schema
    roles: Roles
    classes: np.ndarray
    core: NeighborCore


@dataclass(frozen=True)
class Classification:
    """A recipe, with the rows that it is conditioned on."""

    recipe: ClassesRecipe
    data: Observations

    @property
    def schema(self) -> Schema:
        return self.recipe.schema

    @property
    def device(self) -> str:
        return self.recipe.core.plan.device

    @cached_property
    def solver(self) -> NeighborSolver:
        return self.recipe.core.solver(self.data, self.schema.labelled)

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        solver = self.solver
        X = self.recipe.roles.filled(X)
        chances = np.empty((len(X), len(self.recipe.classes)))
        for some in blocks(len(X), 2**15 // (chances.shape[1] * solver.likelihood.n_problems)):
            mean, variance = solver.moments(solver.locate(X[some], [0]), True)
            chances[some] = solver.likelihood.probabilities(mean, variance)
        return chances
