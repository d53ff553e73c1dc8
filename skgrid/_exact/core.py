"""The plain GP's core: one kernel, which the outputs share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._effects.effects import Estimate
from .._inference.dense import DenseSolver
from .._inference.posterior import Posterior
from .._inference.solver import Independent
from .._model.kernel_model import KernelModel
from .._model.state_space import StateSpace
from .._plan.choose import plan_exact
from .._plan.plan import Plan
from .._recipe.core import Core, Solution, Solved
from .._recipe.lines import kernel_lines, noise_lines, solver_line
from .._tables.observations import Observations
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from ..kernels._keops import require_keops
from ..kernels._lazy import faster_engine
from .lazy import LazyKernelSolver
from .series import SeriesSolver


def settle(plan: Plan, kernel: Kernel, table: Table, learning: bool, raced: str = "") -> Plan:
    """Choose the engine for a table, or refuse. ``raced`` is the lazy one that has won before."""
    markov = table.inputs.shape[1] == 1 and StateSpace.of(kernel) is not None
    plan = plan_exact(plan, np.bincount(table.outputs).tolist(), learning, markov)
    if plan.solver == "keops":
        require_keops(kernel, plan.backend.array(table.inputs))
    if plan.solver == "auto":
        rows = plan.backend.array(table.inputs)
        return replace(plan, solver=raced or faster_engine(kernel, rows, None))
    return plan


def exact_solver(
    model: KernelModel, data: Observations, plan: Plan, labelled: Sequence[int]
) -> DenseSolver | LazyKernelSolver | SeriesSolver:
    if plan.solver == "state_space":
        return SeriesSolver(model, data)
    if plan.solver == "dense":
        return DenseSolver(model, data, plan.backend)
    return LazyKernelSolver(model, data, plan, labelled, None)


@dataclass(frozen=True, kw_only=True)
class ExactCore(Core):
    model: KernelModel
    raced: str = ""
    """The lazy engine that was the faster, if they were timed. It is not saved."""

    def solve(self, table: Table) -> Solved:
        plan = settle(self.plan, self.model.kernel, table, False, self.raced)
        parts = table.final_observations().by_output()
        solvers = [exact_solver(self.model, part, plan, table.schema.labelled) for part in parts]
        weights = [solver.condition() for solver in solvers]
        solution = Solution(parts, weights, plan, all(solver.converged for solver in solvers))
        return Solved(self, solution, Posterior(Independent(solvers)))

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        plan = solution.plan
        if plan.solver == "keops":  # The model may have come from another machine.
            plan = replace(plan, solver="tiles")
        solvers = [
            exact_solver(self.model, data, plan, schema.labelled).resume(weights)
            for data, weights in zip(solution.data, solution.weights, strict=True)
        ]
        return Posterior(Independent(solvers))

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        return self.model.widened(widening).attributes() | {"engine_": solution.plan.solver}

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        yield f"Observations: {sum(map(len, solution.data)):,}"
        yield solver_line(solution.plan, self.converged and solution.converged)
        yield from kernel_lines(self.model.kernel, schema.columns)
        yield from noise_lines(self.model.noise * widening, target_map)
