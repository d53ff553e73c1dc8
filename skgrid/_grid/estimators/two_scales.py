"""The core for a field with large holes: a coarse term, and neighbours for the detail."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern

from ..._effects.effects import Estimate
from ..._inference.coarse import (
    N_NEIGHBORS,
    CoarseTerm,
    TwoScales,
    TwoScaleSolver,
    block_means,
    block_sides,
)
from ..._inference.learning import Learner, Stage, dense_objective
from ..._inference.patches import patches
from ..._inference.posterior import Posterior
from ..._model.kernel_model import KernelModel
from ..._plan import thresholds
from ..._plan.plan import Plan
from ..._recipe.core import Core, Sketch, Solution, Solved
from ..._recipe.lines import length_scale_lines, noise_lines
from ..._recipe.masks import Lattice
from ..._recipe.request import Method
from ..._tables.observations import Observations
from ..._tables.schema import Schema
from ..._tables.table import Table
from ..._tables.targets import TargetMap
from ...kernels import OnColumns

N_BLOCKS = 900
PATCH_ROWS = 300
N_PATCHES = 10


@dataclass(frozen=True, kw_only=True)
class TwoScaleCore(Core):
    model: TwoScales
    columns: list[int]
    """The grid's axes."""

    def solve(self, table: Table) -> Solved:
        solution = Solution(_on_axes(table, self.columns), None, self.plan)
        return Solved(self, solution, self.posterior(solution, table.schema, ()))

    def posterior(
        self, solution: Solution, schema: Schema, estimates: Sequence[Estimate]
    ) -> Posterior:
        return Posterior(TwoScaleSolver(self.model, solution.data, self.columns, self.plan.backend))

    def sketch(self, solution: Solution, schema: Schema, widening: float) -> Sketch:
        """Show the detail's kernel, an axis at a time."""
        fine = self.model.fine.widened(widening)
        kernels = [_matern(scale, fine.kernel.nu) for scale in fine.kernel.length_scale]
        kernels[0] = ConstantKernel(fine.amplitude, "fixed") * kernels[0]
        factors = [[j] for j in self.columns]
        return Sketch(factors, kernels, float(fine.noise[0]), "neighbours", N_NEIGHBORS)

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        columns = [schema.columns[j] for j in self.columns]
        yield f"Observations: {len(solution.data):,}, on a grid with large holes"
        yield "Solver: dense for the coarse term, neighbours for the detail, converged"
        yield "Coarse term, on the means of blocks:"
        yield from length_scale_lines(self.model.coarse.kernel, columns)
        yield "Detail:"
        yield from length_scale_lines(self.model.fine.kernel, columns)
        yield from noise_lines(self.model.fine.noise * widening, target_map)


def two_scale_method(table: Table, covariates: Sequence[int], plan: Plan) -> Method | None:
    """Return the method, if the table is a large field whose gaps lie together."""
    roles = table.roles
    columns = [j for factor in roles.factors for j in factor]
    plain = table.n_outputs == 1 and len(columns) == len(roles.factors) and not roles.clock
    large = len(table.values) >= thresholds.FEWEST_FOR_TWO_SCALES
    if not (plain and large and 2 <= len(columns) <= 4):
        return None
    lattice = Lattice.of(table)
    if lattice is None or not all(lattice.ordered) or not lattice.is_cloudy:
        return None
    learn = partial(_learn, sorted(columns), plan)
    return Method(
        "a coarse term and neighbours",
        learn,
        None,
        tuple(covariates),
        even_noise=True,
        two_parts=True,
    )


def _on_axes(table: Table, columns: list[int]) -> Observations:
    data = table.observations()
    return replace(data, inputs=data.inputs[:, columns])


def _matern(scales: np.ndarray, nu: float) -> Matern:
    return Matern(scales, np.multiply.outer(scales, [1e-3, 1e3]), nu=nu)


def _learn(columns: list[int], plan: Plan, table: Table, trial: Core | None) -> TwoScaleCore:
    """A ``trial`` on a thinned copy has seen the same blocks, so its coarse term stands."""
    data = _on_axes(table, columns)
    learner = Learner(12, plan.verbose)
    if trial is None:
        sides = block_sides(data.inputs, N_BLOCKS)
        means = block_means(data, sides)
        coarse = _climb(learner, _coarse_start(means, sides), [means], plan)
    else:
        coarse, sides = trial.model.coarse, trial.model.sides
    left = CoarseTerm(coarse, sides, data, plan.backend).left_of(data)
    unit = float(np.mean(left.values**2)) or 1e-12
    noise = np.array([0.05 * unit * data.weights.mean()])
    fine = trial.model.fine if trial else KernelModel(_matern(sides / 2, 0.5), unit, noise, unit)
    rng = np.random.default_rng(plan.seed)
    near = patches(left.inputs / fine.kernel.length_scale, PATCH_ROWS, N_PATCHES, rng)[0]
    parts = [left.subset(rows) for rows in near]
    fine = _climb(learner, fine, parts, plan)
    learner.bar.close()
    model = TwoScales(coarse, sides, fine)
    return TwoScaleCore(model=model, plan=plan, columns=columns, n_iter=learner.n_iter)


def _coarse_start(means: Observations, sides: np.ndarray) -> KernelModel:
    """Return a broad term, a narrower one, and a level for each slice of a cube's shortest axis."""
    spans = np.ptp(means.inputs, axis=0) + sides
    kernel: Kernel = _matern(spans / 2, 1.5) + ConstantKernel(0.3) * _matern(2 * sides, 1.5)
    counts = [len(np.unique(column.round(6))) for column in means.inputs.T]
    if len(sides) > 2 and min(counts) < len(means) / 20:
        shortest = int(np.argmin(counts))
        level = Matern(sides[shortest] / 2, "fixed", nu=0.5)
        kernel += ConstantKernel(0.1) * OnColumns(level, [shortest])
    unit = float(np.mean(means.values**2)) or 1e-12
    return KernelModel(kernel, unit, np.array([0.02 * unit]), unit)


def _climb(
    learner: Learner, start: KernelModel, parts: Sequence[Observations], plan: Plan
) -> KernelModel:
    learner.centre = start.theta
    count = sum(map(len, parts))
    stage = Stage(dense_objective(parts, plan.backend), count, 2e-3 * count, small=len(parts) > 1)
    return learner.climb(start, stage)[0]
