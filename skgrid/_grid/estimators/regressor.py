"""The fit that both grid estimators share."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._base.arguments import AUTO, COMMON_CONSTRAINTS, COUNT, one_of
from ..._base.regressor import WithLikelihood
from ..._base.summary import length_scale_lines, noise_lines, season_lines, solver_line
from ..._inference.learning import Learner
from ..._inference.posterior import Posterior
from ..._inference.trend import Trend
from ..._model.seasons import settle_seasons
from ..._plan import thresholds
from ..._plan.choose import plan_grid, plan_part, suits_panel
from ..._plan.plan import Plan
from ..._tables.keys import find_rows
from ..._tables.table import Source, Table
from ..._tables.targets import TargetMap
from ..covariance.model import GridModel
from ..covariance.noisy_series import count_noisy_levels, keep_nuggets
from ..covariance.start import learned_attributes, starting_model
from ..data.grid import Grid
from ..learning.holes import plan_for_holes
from ..learning.parts import Parts, stages_of
from ..learning.stages import learn_by_adam, learn_by_newton
from ..panel.data import Layout
from ..panel.growing import stretched
from ..panel.posterior import PanelPosterior
from ..panel.solver import PanelModel, PanelSolver
from ..panel.trial import fit_panel
from ..posterior.conditioning import grid_posterior
from ..solvers.fourier import lattice_size
from ..solvers.registry import SOLVERS
from ..streaming.solver import StreamedSolver
from .problem import Problem


class GridRegressor(WithLikelihood):
    _allowed: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "solver": [one_of("auto", *SOLVERS)],
        "variance": [one_of("auto", "exact", "sampled")],
        "n_samples": [AUTO, COUNT],
        "optimizer": [one_of("auto", "adam"), None],
    }
    _own_noise_models = (PanelModel,)
    seasons: Any
    solver: str
    variance: str
    n_samples: int | str

    def _with_seasons(self, problem: Problem) -> Problem:
        column = problem.time[1] if problem.time else None
        columns = problem.schema.columns
        seasons = settle_seasons(self.seasons, columns, column, problem.along, self._searching)
        return replace(problem, seasons=seasons)

    def _may_vary_noise(self, table: Table) -> bool:
        small = len(table.values) <= thresholds.MOST_CELLS_FOR_VARYING_NOISE
        return small and super()._may_vary_noise(table)

    def _terms_at(self, data: Grid, trend: Trend, table: Table) -> np.ndarray:
        """A cell that pools several rows has the mean of their terms."""
        seen = [j for factor in data.factors for j in factor]
        rows = table.inputs[table.rows]
        cells = find_rows(
            np.column_stack([rows[:, seen], table.outputs]),
            np.column_stack([data.columns(seen), data.outputs]),
        )
        sums = [np.bincount(cells, table.weights * term) for term in trend.basis(rows).T]
        return np.column_stack(sums) / sums[0][:, None]

    def _start(self, problem: Problem, kernel: Any, series_noise: Any = None) -> GridModel:
        return starting_model(
            problem.schema,
            problem.grid,
            unit=problem.unit,
            kernel=kernel,
            noise=self.noise,
            series_noise=series_noise,
            seasons=problem.seasons,
            learning=self.optimizer is not None and problem.informative,
        )

    def _as_panel(
        self, problem: Problem, start: GridModel, plan: Plan, between_series: str
    ) -> tuple[dict[str, Any], Posterior] | None:
        """Fit a learned covariance between series, if that is asked for or wins its trial."""
        forced = between_series == "learned"
        if forced and start.further:
            raise ValueError(
                "between_series='learned' takes one product of kernels, and not a sum."
            )
        free = self._searching and self.optimizer == "auto" and self.normalize_y
        free = free and not problem.uneven_noise
        if not forced and not (between_series == "auto" and free and plan.leaves_solver_open):
            return None
        if problem.time is None or problem.beat is None or problem.grid.shape[problem.time[0]] < 12:
            if forced:
                message = (
                    "between_series='learned' needs a factor of 12 or more evenly spaced times."
                )
                warnings.warn(f"{message} The kernel is used alone.", UserWarning, stacklevel=5)
            return None
        layout = Layout.of(problem.grid, problem.time[0], problem.beat, problem.seasons.periods)
        suited = suits_panel(problem.grid, *layout.shape, bool(problem.seasons), problem.like_image)
        if not forced and not suited:
            return None
        learning = self.optimizer is not None
        found = fit_panel(
            problem.grid,
            layout,
            start,
            plan,
            forced=forced,
            learning=learning,
            coordinates=problem.coordinates if self._searching else [],
        )
        if found is None:
            return None
        model, learner = found[0], Learner(1)
        learner.n_iter = found[1]
        plan = replace(plan, solver="fill")
        solver = PanelSolver(model, problem.grid, plan)
        return self._fitted(
            problem, learner, plan, solver, weights=solver.condition()
        ), PanelPosterior(solver)

    def _asked_plan(self) -> Plan:
        n_samples = None if isinstance(self.n_samples, str) else int(self.n_samples)
        return self._plan(self.solver, variance=self.variance, n_samples=n_samples)

    @staticmethod
    def _settle(plan: Plan, problem: Problem, start: GridModel, joint: bool = False) -> Plan:
        """Settle on a solver, or refuse."""
        grid = problem.grid
        sizes = zip(problem.names, grid.shape, strict=False)
        described = " × ".join(f"{name[:8]} with {size:,} levels" for name, size in sizes)
        plan = replace(plan, summed=bool(start.further))
        return plan_grid(grid, plan, described, lattice_size(start, grid), joint)

    def _allow_for_holes(
        self, problem: Problem, start: GridModel, plan: Plan
    ) -> tuple[GridModel, Plan]:
        """Leave the settled plan for one that suits large holes, if no argument rules that out."""
        asked = self._asked_plan()
        usual = asked.leaves_solver_open and asked.preconditioner == asked.variance == "auto"
        learning = self._searching and self.optimizer == "auto" and problem.informative
        if usual and learning and asked.n_samples is None:
            return plan_for_holes(start, problem.grid, plan)
        return start, plan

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
        given = stages is not None
        stages = stages_of(problem.grid, plan) if stages is None else stages
        if rival is not None and self.kernel is None:
            rival = keep_nuggets(rival)
        with self._learner(start) as learner:
            if self.optimizer == "adam":
                parts = list(stages)[-1] if plan.matrix_free or given else [problem.grid]
                return learn_by_adam(learner, start, parts, plan_of), learner
            model = learn_by_newton(learner, start, stages, plan_of, rival)
        count = len(problem.grid) + problem.grid.repeats.sum()
        # A streamed grid holds only one nominal cell.
        return self._allow_for_learning(model, count if count > 1 else problem.grid.size), learner

    def _condition(
        self, problem: Problem, model: GridModel, learner: Learner, plan: Plan
    ) -> tuple[dict[str, Any], Posterior]:
        """Do the final solve, and return the fitted attributes with the posterior."""
        # The reported likelihood counts every row, copies included.
        posterior = grid_posterior(model, replace(problem.grid, repeats=problem.copies), plan)
        weights = posterior.solver.condition()
        return self._fitted(problem, learner, plan, posterior.solver, weights=weights), posterior

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], Posterior]:
        problem = Problem.of(table, old["factors"])
        problem = replace(problem, seasons=old.get("seasons") or problem.seasons)
        model = old["model"]
        plan = self._asked_plan()
        if isinstance(model, PanelModel):
            return self._panel_on(problem, model, old["levels"], plan)
        plan = self._settle(plan, problem, model, self._is_joint(old))
        if old["plan"].by_neighbours and not plan.matrix_free:
            plan = replace(plan, solver="ignore", preconditioner="neighbours")
        return self._condition(problem, model, Learner(1), plan)

    def _is_joint(self, state: dict[str, Any]) -> bool:
        return False

    def _panel_on(
        self, problem: Problem, model: PanelModel, levels: Any, plan: Plan
    ) -> tuple[dict[str, Any], Posterior]:
        """Keep the learned covariance if the grid still fits its ring, and else learn it again."""
        found = stretched(model, levels, problem.grid)
        if found is None:
            panel = self._as_panel(problem, model.product, plan, "learned")
            if panel is None:
                raise ValueError("These times are not evenly spaced, as this model's were.")
            return panel
        solver = PanelSolver(found, problem.grid, replace(plan, solver="fill"))
        weights = solver.condition()
        return self._fitted(
            problem, Learner(1), solver.plan, solver, weights=weights
        ), PanelPosterior(solver)

    def _source(self, action: str) -> Source:
        """An array's observed cells are its rows, in sorted order."""
        state = getattr(self, "_state", {})
        if "source" in state or "factors" not in state or "core" in state:
            return super()._source(action)
        grid = state["data"]
        inputs = grid.columns(range(len(state["schema"].columns)))
        targets = state["target_map"].to_user(grid.values[:, None])
        return Source(inputs, np.arange(len(grid)), targets, None)

    @staticmethod
    def _fitted(
        problem: Problem, learner: Learner, plan: Plan, solver: Any, **solution: Any
    ) -> dict[str, Any]:
        state = {
            "model": solver.model,
            "data": solver.data,
            "factors": solver.data.factors,
            "levels": solver.data.levels,
            "plan": plan,
            "seasons": problem.seasons,
            "converged": learner.converged and solver.converged,
        }
        return learned_attributes(getattr(solver.model, "product", solver.model)) | {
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
        panel = isinstance(state["model"], PanelModel)
        posterior = PanelPosterior(PanelSolver(*parts)) if panel else grid_posterior(*parts)
        posterior.solver.resume(state["weights"])
        return posterior

    def _describe(self) -> Iterator[str]:
        state = self._state
        grid = state["data"]
        model = getattr(state["model"], "product", state["model"])
        n_observed = grid.size - state["core"].n_gaps if "core" in state else len(grid)
        yield (
            f"Grid: {' × '.join(f'{size:,}' for size in grid.shape)} = {grid.size:,} cells, "
            f"{n_observed:,} observed, {1 - n_observed / grid.size:.1%} gaps"
        )
        yield solver_line(state)
        for axis, factor in enumerate(grid.factors):
            columns = [state["schema"].columns[j] for j in factor]
            names = ", ".join(str(column.name) for column in columns)
            drifts = (
                model is state["model"] and model.series is not None and axis == model.series_axis
            )
            yield (
                f"Factor {names}: {grid.shape[axis]:,} levels" + ", series drift along it" * drifts
            )
            for number, (_, kernels) in enumerate(model.products, start=1):
                lines = length_scale_lines(kernels[axis], columns)
                yield from (line + f", in product {number}" * bool(model.further) for line in lines)
        yield from season_lines(state.get("seasons"), state["schema"].columns)
        if isinstance(state["model"], PanelModel):
            yield from _panel_lines(state["model"], grid, state["target_map"])
            return
        yield from noise_lines(self.noise_, state["target_map"])
        if model.level_noise:
            yield f"  {count_noisy_levels(model, grid):,} rougher levels have more noise than that"


def _panel_lines(model: PanelModel, grid: Grid, target_map: TargetMap) -> Iterator[str]:
    layout = model.layout
    yield (
        f"Between series: learned for {len(layout.series):,} series in "
        f"{len(model.spectrum.bands) - 2} bands of frequencies, and shrunk toward the kernels above"
    )
    sloped = np.count_nonzero(model.baseline.slopes)
    yield f"  each has its own level and scale, and {sloped} have a slope"
    if not layout.beat.present.all():
        yield f"  {1 - layout.beat.present.mean():.0%} of the week is never measured"
    outputs = layout.series_cells(grid).outputs
    noise = model.spectrum.noise * model.baseline.scales**2
    yield from noise_lines(np.bincount(outputs, noise) / np.bincount(outputs), target_map)
