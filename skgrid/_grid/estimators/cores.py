"""The cores of the grid estimators: a product of kernels, a panel, and a streamed array."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._effects.effects import Estimate
from ..._inference.posterior import Posterior
from ..._model.basis import Basis
from ..._recipe.core import Core, Solution, Solved
from ..._recipe.lines import length_scale_lines, noise_lines, solver_line
from ..._tables.keys import find_rows
from ..._tables.schema import Schema
from ..._tables.table import Table
from ..._tables.targets import TargetMap
from ..covariance.model import GridModel
from ..covariance.noisy_series import count_noisy_levels
from ..covariance.start import learned_attributes
from ..data.grid import Grid
from ..panel.fitting import learn_panel
from ..panel.growing import stretched
from ..panel.posterior import PanelPosterior
from ..panel.solver import PanelSolver
from ..posterior.conditioning import grid_posterior
from ..streaming.solver import StreamedSolver
from .problem import Problem


@dataclass(frozen=True, kw_only=True)
class GridCore(Core):
    """``model`` is a `GridModel`."""

    factors: list[list[int]]
    joint: bool = False
    """Whether one kernel spans a whole lattice."""
    by_neighbours: bool = False
    """Whether the holes were too large to fill."""

    draws_error_bars: ClassVar[bool] = True

    @property
    def product(self) -> GridModel:
        """The kernels that the fitted attributes show."""
        return self.model

    def solve(self, table: Table) -> Solved:
        problem = Problem.of(table, self.factors, self.seasons)
        plan = problem.settle(self.plan, self.model, self.joint)
        if self.by_neighbours and not plan.matrix_free and plan.solver != "dense":
            plan = replace(plan, solver="ignore", preconditioner="neighbours")
        # The reported likelihood counts every row, copies included.
        posterior = grid_posterior(self.model, replace(problem.grid, repeats=problem.copies), plan)
        solver = posterior.solver
        weights = solver.condition()
        return Solved(self, Solution(solver.data, weights, plan, solver.converged), posterior)

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        posterior = grid_posterior(self.model, solution.data, solution.plan)
        posterior.solver.resume(solution.weights)
        return posterior

    def terms_at(self, data: Grid, basis: Basis, table: Table) -> np.ndarray:
        """A cell that pools several rows has the mean of their terms."""
        seen = [j for factor in data.factors for j in factor]
        rows = table.inputs[table.rows]
        cells = find_rows(
            np.column_stack([rows[:, seen], table.outputs]),
            np.column_stack([data.columns(seen), data.outputs]),
        )
        sums = [np.bincount(cells, table.weights * term) for term in basis(rows).T]
        return np.column_stack(sums) / sums[0][:, None]

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        product = self.product if widening == 1 else self.product.widened(widening)
        return learned_attributes(product) | {
            "factors_": [[schema.columns[j].name for j in factor] for factor in self.factors],
            "solver_": solution.plan.solver,
            "between_series_": "kernel",
            "separable_": not self.joint,
        }

    def _n_observed(self, solution: Solution) -> int:
        return len(solution.data)

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        grid = solution.data
        model = self.product
        n_observed = self._n_observed(solution)
        shape = grid.shape
        if self.joint:  # Its one factor has only the cells that were observed.
            shape = (*(len(np.unique(column)) for column in grid.levels[0].T), *shape[1:])
        n_cells = math.prod(shape)
        yield (
            f"Grid: {' × '.join(f'{size:,}' for size in shape)} = {n_cells:,} cells, "
            f"{n_observed:,} observed, {1 - n_observed / n_cells:.1%} gaps"
        )
        yield solver_line(solution.plan, self.converged and solution.converged)
        for axis, factor in enumerate(grid.factors):
            columns = [schema.columns[j] for j in factor]
            names = ", ".join(str(column.name) for column in columns)
            drifts = model is self.model and model.series is not None and axis == model.series_axis
            yield (
                f"Factor {names}: {grid.shape[axis]:,} levels" + ", series drift along it" * drifts
            )
            for number, (_, kernels) in enumerate(model.products, start=1):
                lines = length_scale_lines(kernels[axis], columns)
                yield from (line + f", in product {number}" * bool(model.further) for line in lines)
        yield from self._noise_lines(grid, target_map, widening)

    def _noise_lines(self, grid: Grid, target_map: TargetMap, widening: float) -> Iterator[str]:
        model = self.model
        yield from noise_lines(learned_attributes(model)["noise_"] * widening, target_map)
        if model.level_noise:
            yield f"  {count_noisy_levels(model, grid):,} rougher levels have more noise than that"


@dataclass(frozen=True, kw_only=True)
class PanelCore(GridCore):
    """``model`` is a `PanelModel`."""

    levels: Sequence[np.ndarray]
    """Those of the grid that it was learned on."""

    @property
    def product(self) -> GridModel:
        return self.model.product

    @property
    def freedom(self) -> float:
        return 0.0  # It is only ever judged on rows that it has not seen.

    def solve(self, table: Table) -> Solved:
        """Keep the learned covariance if the grid still fits its ring, and else learn it again."""
        problem = Problem.of(table, self.factors, self.seasons)
        plan = replace(self.plan, solver="fill")
        model = stretched(self.model, self.levels, problem.grid)
        if model is None:
            layout = problem.layout
            if layout is None:
                raise ValueError("These times are not evenly spaced, as this model's were.")
            coordinates = self.model.sites.columns if self.model.sites else []
            model = learn_panel(problem.grid, layout, self.product, plan, coordinates)
        solver = PanelSolver(model, problem.grid, plan)
        solution = Solution(problem.grid, solver.condition(), plan, solver.converged)
        core = replace(self, model=model, levels=problem.grid.levels)
        return Solved(core, solution, PanelPosterior(solver))

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        solver = PanelSolver(self.model, solution.data, solution.plan)
        return PanelPosterior(solver.resume(solution.weights))

    def seasonal_parts(self, posterior: Posterior, X: np.ndarray) -> dict[float, np.ndarray]:
        parts = posterior.solver.seasonal_parts(posterior.locate(X))
        pairs = zip(self.seasons.periods[::-1], parts[::-1], strict=False)
        return {period: part.reshape(len(X), -1) for period, part in pairs}

    def attributes(self, solution: Solution, schema: Schema, widening: float) -> dict[str, Any]:
        return super().attributes(solution, schema, 1.0) | {"between_series_": "learned"}

    def _noise_lines(self, grid: Grid, target_map: TargetMap, widening: float) -> Iterator[str]:
        model = self.model
        layout = model.layout
        yield (
            f"Between series: learned for {len(layout.series):,} series in "
            f"{len(model.spectrum.bands) - 2} bands of frequencies, "
            "and shrunk toward the kernels above"
        )
        sloped = np.count_nonzero(model.baseline.slopes)
        yield f"  each has its own level and scale, and {sloped} have a slope"
        if not layout.beat.present.all():
            yield f"  {1 - layout.beat.present.mean():.0%} of the week is never measured"
        outputs = layout.series_cells(grid).outputs
        noise = widening * model.spectrum.noise * model.baseline.scales**2
        yield from noise_lines(np.bincount(outputs, noise) / np.bincount(outputs), target_map)


@dataclass(frozen=True, kw_only=True)
class StreamedCore(GridCore):
    """A solution's ``data`` are the array's outline, and its ``weights`` the solver's core."""

    conditions: ClassVar[bool] = False

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        return Posterior(StreamedSolver(self.model, solution.data, solution.plan, solution.weights))

    def _n_observed(self, solution: Solution) -> int:
        return solution.data.size - solution.weights.n_gaps
