"""What additive effects leave of an ordinary table: noise, and perhaps interactions.

The interactions are one Matérn kernel on the evened numbers, with each label replaced by its
effect. Its length scales start from the sizes of the effects, since a column that does little alone
seldom does much with others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern

from .._effects.columns import evened
from .._effects.effects import Effects, Estimate
from .._effects.report import by_column
from .._effects.terms import Curve, Labels, Scored, Term
from .._inference.dense import DenseSolver
from .._inference.learning import Learner, Stage, dense_objective
from .._inference.nearby import Nearby
from .._inference.nearest import NearestSolver
from .._inference.patches import patches
from .._inference.solver import Solver
from .._linalg.backend import Backend
from .._model.kernel_model import KernelModel
from .._model.slope import Slope
from .._plan import thresholds
from .._plan.plan import Plan
from .._tables.columns import Column
from .._tables.observations import Observations, Points
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from ..kernels._evaluate import Evaluation
from .core import Sketch, Solution
from .lines import listed, noise_lines
from .shared import Process, SharedCore, each_output, one_or_each

MOST_FEATURES = 20
ROWS_PER_LABEL = 10
"""With fewer, a label's effect would give away the row's own value."""
BLOCK_ROWS = 400
N_BLOCKS = 5
N_NEIGHBORS = 96
SCALE_SPREAD = 1.0
"""The standard deviation of each log length scale's prior, about its start."""


class WhiteSolver(Solver):
    """A GP with nothing but noise."""

    def __init__(self, model: KernelModel, data: Observations) -> None:
        self.model = model
        self.data = data

    def moments(self, points: Points, spread: bool) -> tuple[np.ndarray, np.ndarray | None]:
        return np.zeros(len(points)), np.full(len(points), np.finfo(float).tiny) if spread else None

    def covariance(self, points: Points) -> np.ndarray:
        return np.finfo(float).tiny * np.eye(len(points))

    def log_likelihood(self) -> float:
        noise = self.model.noise[0] / self.data.weights
        misfit = np.sum(self.data.values**2 / noise)
        return self.model.log_likelihood(self.data, misfit, np.log(noise).sum())


@dataclass(frozen=True)
class Interactions(Process):
    """A kernel on a number from each of some columns. With no ``features``, white noise."""

    features: tuple[Term, ...]
    covariance: KernelModel

    @classmethod
    def none(cls, effects: Effects) -> Interactions:
        kernel = ConstantKernel(0.0, "fixed")
        return cls((), KernelModel(kernel, 1.0, np.array([effects.noise]), effects.unit))

    @property
    def freedom(self) -> float:
        return len(self.features) + 1 if self.features else 0

    def inputs(self, X: np.ndarray) -> np.ndarray:
        return np.hstack([X[:, :0], *(feature(X) for feature in self.features)])

    def solver(self, data: Observations, plan: Plan) -> Solver:
        if not self.features:
            return WhiteSolver(self.covariance, data)
        if plan.solver == "dense" or len(data) <= thresholds.DENSE_INTERACTIONS_UP_TO:
            return DenseSolver(self.covariance, data, plan.backend)
        return NearestSolver(Nearby(self.covariance, data, [], plan.backend, None), N_NEIGHBORS)

    def length_scales(self) -> dict[int, float]:
        """Return each column's, in its own units near its centre. A label's is in effects."""
        scales: Any = np.ravel(self.covariance.kernel.length_scale) if self.features else []
        pairs = zip(self.features, scales, strict=True)
        return {f.column: scale * (f.spread if isinstance(f, Curve) else 1) for f, scale in pairs}


@dataclass(frozen=True, kw_only=True)
class TableCore(SharedCore):
    """``model`` has `Interactions` for each output."""

    def _solver_name(self, solution: Solution) -> str:
        few = max(map(len, solution.data)) <= thresholds.DENSE_INTERACTIONS_UP_TO
        local = self.model[0].features and not (few or self.plan.solver == "dense")
        return "neighbours" if local else "dense"

    def _noise(self, widening: float) -> np.ndarray:
        return widening * np.concatenate([process.covariance.noise for process in self.model])

    def sketch(self, solution: Solution, schema: Schema, widening: float) -> Sketch:
        first = self.model[0]
        found = first.length_scales()
        columns = list(range(len(schema.columns)))
        ranges = np.nan_to_num(np.ptp(solution.data[0].inputs, axis=0)) + 1
        scales = np.array([found.get(j, 1e3 * ranges[j]) for j in columns])
        amplitude = first.covariance.amplitude if found else 1e-6 * first.covariance.unit
        shape = Matern(scales, np.outer(scales, [1e-5, 1e5]), nu=1.5)
        kernel: Kernel = ConstantKernel(widening * amplitude, "fixed") * shape
        solver = self._solver_name(solution)
        count = N_NEIGHBORS if solver == "neighbours" else len(solution.data[0])
        return Sketch([columns], [kernel], one_or_each(self._noise(widening)), solver, count)

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        yield f"Observations: {sum(map(len, solution.data)):,}"
        yield f"Solver: {self._solver_name(solution)}, converged"
        scales = [process.length_scales() for process in self.model]
        yield "Interactions: " + (
            "a Matérn kernel on the evened columns" if any(scales) else "none"
        )
        for j, column in enumerate(schema.columns):
            if column.kind != "label" and (own := [s[j] for s in scales if j in s]):
                unit = " days" * (column.kind != "number")
                yield f"  length scale of {column.name}: {listed(own)}{unit}"
        yield from noise_lines(self._noise(widening), target_map)


def effects_alone(effects: Sequence[Effects], table: Table, plan: Plan) -> TableCore:
    processes = tuple(map(Interactions.none, effects))
    return TableCore(model=processes, plan=plan, fills=table.roles.fills)


def learn_interactions(
    table: Table, effects: Sequence[Effects], plan: Plan, max_iter: int
) -> tuple[TableCore, tuple[Effects, ...]]:
    """Return the core, and the effects with their variances learned again beside it."""
    learner = Learner(max_iter, plan.verbose)
    pairs = zip(effects, each_output(table), strict=True)
    processes, effects = zip(*(_learn(learner, *pair, table, plan) for pair in pairs), strict=True)
    learner.bar.close()
    core = TableCore(model=processes, plan=plan, fills=table.roles.fills, n_iter=learner.n_iter)
    return core, effects


def _learn(
    learner: Learner, effects: Effects, data: Observations, table: Table, plan: Plan
) -> tuple[Interactions, Effects]:
    estimate = effects.estimate(data)
    features, sizes = features_of(table.schema.columns, data, estimate)
    if not features:
        return Interactions.none(effects), effects
    process = Interactions(features, starting_covariance(sizes, effects.noise, data))
    seen = replace(data, inputs=process.inputs(table.roles.filled(data.inputs)))
    start = process.covariance
    if len(data) > 2 * BLOCK_ROWS:
        left = replace(seen, values=data.values - estimate.mean(data.inputs))
        return replace(process, covariance=learn_on_blocks(learner, start, left, plan)), effects

    # With few rows the effects have taken up some of the rest, so the two are learned as a sum.
    design = estimate.design
    sizes = np.sqrt(np.append(effects.variances, effects.unit)[design.owners[: design.width]])
    terms = np.hstack([design.columns(data.inputs) * sizes, _wide_columns(estimate, data)])
    beside = BesideEffects(
        start.kernel, start.amplitude, start.noise, start.unit, prior=terms @ terms.T
    )
    found = _climb(learner, beside, beside, [seen], plan.backend)
    covariance = KernelModel(found.kernel, found.amplitude, found.noise, found.unit)
    whiten = DenseSolver(covariance, seen, plan.backend).whiten
    return replace(process, covariance=covariance), effects.refined(data, whiten, 4)[0]


def _wide_columns(estimate: Estimate, data: Observations) -> np.ndarray:
    design = estimate.design
    sizes = np.sqrt(estimate.variances[design.owners[design.width :]])
    return design.indicators(data.inputs).toarray() * sizes


@dataclass(frozen=True)
class BesideEffects(KernelModel):
    """A kernel plus the prior covariance of the effects, on the one set of rows that has it."""

    prior: Any = None

    def evaluate(self, left: Points, right: Points, backend: Backend) -> Evaluation:
        found = super().evaluate(left, right, backend)
        return replace(found, matrix=found.matrix + backend.array(self.prior))


def features_of(
    columns: Sequence[Column], data: Observations, estimate: Estimate
) -> tuple[tuple[Term, ...], np.ndarray]:
    """Return a number for each of the columns with the largest effects, and their sizes."""
    X = data.inputs[:: 1 + len(data) // 4000]
    effects = by_column(estimate, X)
    sizes = {j: float(effects[j].std()) if j in effects else 0.0 for j in range(len(columns))}
    features: list[Term] = []
    for j in sorted(sizes, key=lambda j: -round(sizes[j], 9)):
        known = data.inputs[~np.isnan(data.inputs[:, j]), j]
        idle = not sizes[j] and len(columns) > MOST_FEATURES
        if idle or len(features) == MOST_FEATURES or not len(known) or not np.ptp(known):
            continue
        if columns[j].kind != "label":
            features.append(evened(j, known))
        elif ROWS_PER_LABEL * len(np.unique(known)) <= len(known):
            features.append(_scored(j, data, estimate))
    return tuple(features), np.array([sizes[feature.column] for feature in features])


def _scored(column: int, data: Observations, estimate: Estimate) -> Scored:
    labels = Labels.of((column,), data.inputs)
    codes = labels.codes(data.inputs)
    examples = data.inputs[np.unique(codes, return_index=True)[1]]
    scores = by_column(estimate, examples, [column]).get(column, np.zeros(len(examples)))
    if not np.ptp(scores):  # With no effect of its own, a label is placed by its mean.
        scores = np.bincount(codes, data.values) / np.bincount(codes)
    return Scored(column, labels, (scores - scores[codes].mean()) / (scores[codes].std() or 1.0))


def starting_covariance(sizes: np.ndarray, noise: float, data: Observations) -> KernelModel:
    """Share out what the effects leave, and give the larger effects the shorter length scales."""
    shares = sizes + 0.2 * sizes.mean() + 1e-12
    scales = 1.5 * np.sqrt(shares.sum() / shares)
    kernel = Matern(scales, np.outer(scales, [1e-3, 1e3]), nu=1.5)
    unit = noise / data.weights.mean()
    return KernelModel(kernel, unit, np.array([noise / 2]), unit)


def learn_on_blocks(
    learner: Learner, start: KernelModel, data: Observations, plan: Plan
) -> KernelModel:
    """Learn on random rows, which show the range, and then on patches, which show the detail."""
    rng = np.random.default_rng(plan.seed)
    order = rng.permutation(len(data))
    thin = [data.subset(order[k * BLOCK_ROWS : (k + 1) * BLOCK_ROWS]) for k in range(2)]
    model = _climb(learner, start, start, thin, plan.backend)
    places = data.inputs[order] / model.kernel.length_scale
    count = min(N_BLOCKS, -(-len(data) // BLOCK_ROWS))
    near = patches(places, BLOCK_ROWS, count, rng)[0]
    parts = [thin[0], *(data.subset(order[rows]) for rows in near)]
    return _climb(learner, model, start, parts, plan.backend)


def _climb(
    learner: Learner,
    model: KernelModel,
    centre: KernelModel,
    parts: Sequence[Observations],
    backend: Backend,
) -> KernelModel:
    likelihood = dense_objective(parts, backend)
    precisions = np.r_[np.full(len(centre.theta) - 2, SCALE_SPREAD**-2), 0.1, 0.1]

    def objective(model: KernelModel) -> Slope:
        moved = model.theta - centre.theta
        prior = Slope(-precisions * moved, lambda: np.diag(precisions), -precisions @ moved**2 / 2)
        return likelihood(model) + prior

    count = sum(map(len, parts))
    return learner.climb(model, Stage(objective, count, 0.2 + 5e-4 * count, small=True), 10)[0]
