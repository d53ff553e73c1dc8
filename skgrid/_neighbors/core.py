"""The nearest-neighbour estimators' core: a kernel, a likelihood, and how many neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._effects.effects import Estimate
from .._inference.nearby import Nearby
from .._inference.posterior import Posterior
from .._recipe.core import Core, Solution, Solved
from .._recipe.lines import kernel_lines, noise_lines, solver_line
from .._tables.observations import Observations
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from .copies import merge_near_copies
from .likelihoods import Likelihood, NegativeBinomial, StudentT
from .mixture import as_terms, unmixed
from .posterior import NeighborSolver, ResponsePosterior
from .problem import LatentModel


def with_outputs(table: Table) -> Observations:
    """With several outputs, the kernel reads which from a last column."""
    data = table.observations()
    if table.n_outputs == 1:
        return data
    return replace(data, inputs=np.column_stack([data.inputs, data.outputs]))


def without_copies(table: Table, backend: Any) -> tuple[Observations, np.ndarray]:
    """Merge near-copies, and return the noise that this takes out of each output too."""
    apart = table.schema.labelled + [-1] * (table.n_outputs > 1)
    return merge_near_copies(with_outputs(table), table.n_outputs, apart, backend)


@dataclass(frozen=True, kw_only=True)
class NeighborCore(Core):
    model: LatentModel
    count: int
    """The neighbours to predict with, where there are so many rows."""
    objective: str
    copies: np.ndarray
    """The noise that merging near-copies took out of each output."""
    given: Any = None
    """The ``kernel`` argument, whose form ``kernel_`` takes."""

    def solve(self, table: Table) -> Solved:
        data = (
            without_copies(table, self.plan.backend)[0]
            if self.copies.any()
            else with_outputs(table)
        )
        solution = Solution(data, None, self.plan)
        return Solved(self, solution, self.posterior(solution, table.schema, ()))

    def solver(self, data: Observations, labelled: Sequence[int]) -> NeighborSolver:
        nearby = Nearby(self.model.covariance, data, labelled, self.plan.backend, None)
        return NeighborSolver(nearby, self.model.likelihood, self.count, self.copies)

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        solver = self.solver(solution.data, schema.labelled)
        gaussian = type(solver.likelihood) is Likelihood
        return Posterior(solver) if gaussian else ResponsePosterior(solver)

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        shown = self.model.covariance.widened(widening)
        likelihood = self.model.likelihood
        copies = self.copies * widening
        found: dict[str, Any] = {
            "n_neighbors_": min(self.count, len(solution.data)),
            "objective_": self.objective,
        }
        if isinstance(likelihood, StudentT):
            found["degrees_of_freedom_"] = likelihood.freedom
        if isinstance(likelihood, NegativeBinomial):
            found["dispersion_"] = 1 / likelihood.size
        noise = copies
        if likelihood.has_noise:
            noise = likelihood.scatter(shown.noise + copies, copies, copies)
        return found | unmixed(replace(shown, noise=noise), self.given)

    def solver_lines(self, data: Observations) -> Iterator[str]:
        yield f"Observations: {len(data):,}"
        detail = f" ({min(self.count, len(data))}), with the {self.objective} objective"
        yield solver_line(self.plan, self.converged, detail)

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        shown = self.attributes(solution, schema, widening)
        yield from self.solver_lines(solution.data)
        for kernel in as_terms(shown["kernel_"]):
            yield from kernel_lines(kernel, schema.columns)
        likelihood = self.model.likelihood
        if type(likelihood) is not Likelihood:
            yield f"Likelihood: {type(likelihood).__name__}"
        if likelihood.has_noise:
            yield from noise_lines(shown["noise_"], target_map)
