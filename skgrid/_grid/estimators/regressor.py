"""The fit that both grid estimators share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._base.estimator import AUTO, COMMON_CONSTRAINTS, COUNT, one_of
from ..._base.regressor import WithLikelihood
from ..._base.summary import length_scale_lines, noise_lines, solver_line
from ..._inference.learning import Learner
from ..._inference.posterior import Posterior
from ..._plan.choose import plan_grid, plan_part
from ..._plan.plan import Plan
from ..._tables.schema import Schema
from ..._tables.table import Table
from ..covariance.model import GridModel
from ..covariance.noisy_series import count_noisy_levels, keep_nuggets
from ..covariance.start import learned_attributes, starting_model
from ..data.factors import place_on_grid
from ..data.grid import Grid
from ..learning.parts import Parts, stages_of
from ..learning.stages import learn_by_adam, learn_by_newton
from ..posterior.conditioning import grid_posterior
from ..solvers.fourier import lattice_size
from ..solvers.registry import SOLVERS
from ..streaming.solver import StreamedSolver


@dataclass(frozen=True)
class Problem:
    """Normalised observations on a grid."""

    schema: Schema
    grid: Grid
    unit: float
    informative: bool
    copies: np.ndarray
    """How many rows beyond the first each cell had."""

    @classmethod
    def of(cls, table: Table, factors: list[list[int]]) -> Problem:
        grid, order = place_on_grid(table, factors)
        return cls(table.schema, grid, table.unit, table.informative, table.counts[order] - 1)

    @property
    def names(self) -> list[list[Any]]:
        return [[self.schema.columns[j].name for j in factor] for factor in self.grid.factors]


class GridRegressor(WithLikelihood):
    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "solver": [one_of("auto", *SOLVERS)],
        "variance": [one_of("auto", "exact", "sampled")],
        "n_samples": [AUTO, COUNT],
        "optimizer": [one_of("auto", "adam"), None],
    }
    solver: str
    variance: str
    n_samples: int | str

    def _start(self, problem: Problem, kernel: Any, series_noise: Any = None) -> GridModel:
        return starting_model(
            problem.schema,
            problem.grid,
            unit=problem.unit,
            kernel=kernel,
            noise=self.noise,
            series_noise=series_noise,
            learning=self.optimizer is not None and problem.informative,
        )

    def _asked_plan(self) -> Plan:
        n_samples = None if isinstance(self.n_samples, str) else int(self.n_samples)
        return self._plan(self.solver, variance=self.variance, n_samples=n_samples)

    @staticmethod
    def _settle(plan: Plan, problem: Problem, start: GridModel, joint: bool = False) -> Plan:
        """Settle on a solver, or refuse."""
        grid = problem.grid
        sizes = zip(problem.names, grid.shape, strict=False)
        described = " × ".join(f"{name[:8]} with {size:,} levels" for name, size in sizes)
        return plan_grid(grid, plan, described, lattice_size(start, grid), joint)

    def _learn(
        self,
        problem: Problem,
        start: GridModel,
        plan: Plan,
        stages: Iterable[Parts] | None = None,
        rival: GridModel | None = None,
    ) -> tuple[GridModel, Learner]:
        def plan_of(part: Grid) -> Plan:
            """Only the whole grid has to use the solver that was asked for."""
            whole = part is problem.grid and not plan.matrix_free
            return plan if whole else plan_part(part, plan)

        if self.optimizer is None or not problem.informative:
            return start, Learner(1)
        stages = stages_of(problem.grid, plan) if stages is None else stages
        if rival is not None and self.kernel is None:
            rival = keep_nuggets(rival)
        with self._learner(start) as learner:
            if self.optimizer == "adam":
                return learn_by_adam(learner, start, list(stages)[-1], plan_of), learner
            return learn_by_newton(learner, start, stages, plan_of, rival), learner

    def _condition(
        self, problem: Problem, model: GridModel, learner: Learner, plan: Plan
    ) -> tuple[dict[str, Any], Posterior]:
        """Do the final solve, and return the fitted attributes with the posterior."""
        # The reported likelihood counts every row, copies included.
        posterior = grid_posterior(model, replace(problem.grid, repeats=problem.copies), plan)
        weights = posterior.solver.condition()
        return self._fitted(problem, learner, plan, posterior.solver, weights=weights), posterior

    @staticmethod
    def _fitted(
        problem: Problem, learner: Learner, plan: Plan, solver: Any, **solution: Any
    ) -> dict[str, Any]:
        state = {
            "model": solver.model,
            "data": solver.data,
            "plan": plan,
            "converged": learner.converged and solver.converged,
        }
        return learned_attributes(solver.model) | {
            "factors_": problem.names,
            "solver_": plan.solver,
            "n_iter_": learner.n_iter,
            "_state": state | solution,
        }

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state = fitted["_state"]
        parts = state["model"], state["data"], state["plan"]
        if "core" in state:
            return Posterior(StreamedSolver(*parts, state["core"]))
        posterior = grid_posterior(*parts)
        posterior.solver.resume(state["weights"])
        return posterior

    def _describe(self) -> Iterator[str]:
        state = self._state
        grid = state["data"]
        model = state["model"]
        n_observed = grid.size - state["core"].n_gaps if "core" in state else len(grid)
        yield (
            f"Grid: {' × '.join(f'{size:,}' for size in grid.shape)} = {grid.size:,} cells, "
            f"{n_observed:,} observed, {1 - n_observed / grid.size:.1%} gaps"
        )
        yield solver_line(state)
        for axis, factor in enumerate(grid.factors):
            columns = [state["schema"].columns[j] for j in factor]
            names = ", ".join(str(column.name) for column in columns)
            drifts = model.series is not None and axis == model.series_axis
            yield (
                f"Factor {names}: {grid.shape[axis]:,} levels" + ", series drift along it" * drifts
            )
            yield from length_scale_lines(model.kernels[axis], columns)
        yield from noise_lines(self.noise_, state["target_map"])
        if model.level_noise:
            yield f"  {count_noisy_levels(model, grid):,} rougher levels have more"
