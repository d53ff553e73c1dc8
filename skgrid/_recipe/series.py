"""Series along a clock: effects that they share, and a Kalman filter on what each does alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern

from .._effects.effects import Effects, Estimate
from .._effects.report import by_period
from .._effects.terms import Cycle, Labels, Line, Product, Term
from .._inference.learning import Learner, Stage
from .._inference.posterior import Posterior
from .._model.seasons import Seasons
from .._plan.plan import Plan
from .._tables.observations import Observations, Points
from .._tables.roles import Roles
from .._tables.schema import Schema
from .._tables.table import Table
from .._tables.targets import TargetMap
from ..kernels import Nugget, OnColumns
from .core import Core, Sketch, Solution
from .lines import listed, noise_lines
from .series_model import SeriesModel
from .series_solver import FadingSolver, Timeline
from .shared import Process, SharedCore, each_output, one_or_each

N_ROUNDS = 2
LEARNING_ROWS = 12_000
"""The variances are learned on whole series with about this many rows."""
MOST_RESPONSES = 3
LINE_SHARE = 0.003
"""Of its variance, what a lone series' line and its bend start from. So they have to earn more."""
PRIOR_ROWS = 4
"""The usual scale counts for this many of a series' own rows."""


@dataclass(frozen=True)
class Series(Process):
    model: SeriesModel
    traits: tuple[int, ...] = ()

    @property
    def freedom(self) -> float:
        return len(self.model.theta) / 2  # Its parts overlap, so half of them come to nothing.

    def grown(self, data: Observations) -> Series:
        """Give each new series a scale, from its steps beside those of the known ones."""
        model = self.model
        if model.series is None or model.series.unseen(data.inputs) is None:
            return self
        labels = model.series.extended(data.inputs)
        examples = data.inputs[np.unique(labels.codes(data.inputs), return_index=True)[1]]
        before = model.codes(examples)
        known = before < len(model.scales)
        scales = model.scale_of(before)
        if known.any():
            steps = _step_sizes(labels, model.time, data)
            scales = np.where(known, scales, steps * np.median((scales / steps)[known]))
        return replace(self, model=replace(model, series=labels, scales=scales))

    def solver(self, data: Observations, plan: Plan) -> FadingSolver:
        return FadingSolver(self.model, data)

    def memory(self) -> float:
        """Return the time over which the part that fades loses most of its correlation."""
        model = self.model
        passing = np.arange(model.n_memories)
        sizes = np.abs(model.sizes[passing])
        return float(np.exp(-np.log(model.rates[passing]) @ sizes / sizes.sum()))


@dataclass(frozen=True, kw_only=True)
class SeriesCore(SharedCore):
    """``model`` has `Series` for each output."""

    def seasonal_parts(self, posterior: Any, X: np.ndarray) -> dict[float, np.ndarray]:
        def part(output: Posterior, period: float) -> np.ndarray:
            solver = output.solver
            states = solver.model.periods(X) == period
            return solver.combine(solver.weights, output.locate(X), states)[0]

        return {
            period: np.column_stack([part(output, period) for output in posterior.parts])
            for period in self.seasons.periods
        }

    def _noise(self, widening: float) -> np.ndarray:
        models = [process.model for process in self.model]
        return widening * np.array([own.noise[0] * np.mean(own.scales**2) for own in models])

    def sketch(self, solution: Solution, schema: Schema, widening: float) -> Sketch:
        first = self.model[0]
        model = first.model
        variance = widening * np.mean(model.prior_variance(solution.data[0].subset(slice(0, 1))))
        along: Kernel = Matern(
            first.memory(), (1e-5 * first.memory(), 1e5 * first.memory()), nu=0.5
        )
        along = ConstantKernel(float(np.nan_to_num(variance, nan=1.0)), "fixed") * along
        named = sorted({*(model.series.columns if model.series else ()), *first.traits})
        rest = [j for j in range(len(schema.columns)) if j not in named]
        kernel = along if len(rest) == 1 else OnColumns(along, [rest.index(model.time)])
        factors = [named, rest] if named else [rest]
        kernels = [Nugget(1.0, "fixed"), kernel] if named else [kernel]
        noise = one_or_each(self._noise(widening))
        return Sketch(factors, kernels, noise, "state_space", len(solution.data[0]))

    def describe(
        self, solution: Solution, schema: Schema, target_map: TargetMap, widening: float
    ) -> Iterator[str]:
        model = self.model[0].model
        time = schema.columns[model.time]
        count = sum(len(process.model.scales) for process in self.model)
        yield f"Observations: {sum(map(len, solution.data)):,}, in {count:,} series"
        yield "Solver: Kalman filter, converged"
        yield "Each series has a level that stays, slopes that fade, and short memories"
        memories = listed(process.memory() for process in self.model)
        yield f"  length scale of {time.name}: {memories}" + " days" * (time.kind != "number")
        yield from noise_lines(self._noise(widening), target_map)


def learn_series(
    table: Table,
    effects: Sequence[Effects],
    cycles: Sequence[Cycle],
    plan: Plan,
    max_iter: int,
    start: Core | None = None,
    effects_first: bool = False,
) -> tuple[SeriesCore, tuple[Effects, ...]]:
    """Return the core, and the effects with their variances learned again beside it.

    From a ``start`` that was learned under another warp, one round is enough.
    """
    roles = table.roles
    assert roles.time is not None
    learner = Learner(max_iter, plan.verbose)
    starts = [own.model for own in start.model] if start else [None] * len(effects)
    outputs = zip(effects, each_output(table), starts, strict=True)
    models, effects, periods = zip(
        *(_learn(learner, *output, roles, cycles, effects_first) for output in outputs), strict=True
    )
    learner.bar.close()
    core = SeriesCore(
        model=tuple(Series(model, roles.traits) for model in models),
        plan=plan,
        seasons=Seasons(roles.time, tuple(sorted(set().union(*periods)))),
        n_iter=learner.n_iter,
        fills=roles.fills,
        effects_first=effects_first,
    )
    return core, effects


def _learn(
    learner: Learner,
    effects: Effects,
    data: Observations,
    start: SeriesModel | None,
    roles: Roles,
    cycles: Sequence[Cycle],
    effects_first: bool,
) -> tuple[SeriesModel, Effects, set[float]]:
    """Take turns: the effects given the series' own covariance, and that given what they leave."""
    seen = replace(data, inputs=roles.filled(data.inputs))
    model = start or _start(effects, seen, roles, cycles)
    # A lone series shows its line only once, so the likelihood must weigh that against the slopes
    # that fade. It is a state while they are learned, and an effect again afterwards.
    lone = not (roles.series or effects_first) and any(
        isinstance(term, Line) for term in model.terms[:1]
    )
    if lone:
        effects = effects.keeping([not _is_time_line(term, roles) for term in effects.terms])
    learner.centre = np.log(model.unit * model.shares)
    line = Timeline.of_rows(model, seen.inputs)
    if start is not None and lone:
        variances = model.variances.copy()
        variances[-len(model.terms)] = model.unit * model.shares[-1 - len(model.terms)]
        model = replace(model, variances=variances)
    if start is not None and start.series is not None:
        steps = _step_sizes(start.series, start.time, seen)
        model = replace(model, scales=steps * np.exp(np.log(start.scales / steps).mean()))
    some = _learning_rows(line)
    part = Timeline.of_rows(model, seen.inputs[some]) if len(some) < len(data) else line
    for number in range(start is not None or effects_first, N_ROUNDS):
        if effects_first:
            estimate = effects.estimate(data)
        else:
            # A label's effect that a rougher model took for noise would be slow to come back.
            labels = np.array(
                [type(t) is Labels and t.column in roles.covariates for t in effects.terms]
            )
            least = labels * model.noise[0] * np.mean(model.scales**2) / 2
            effects = replace(effects, variances=np.maximum(effects.variances, least))
            effects, estimate = effects.refined(data, FadingSolver(model, seen, line).whiten, 5)
        effects = effects.without_idle(estimate) if number else effects
        left = replace(seen, values=data.values - estimate.mean(data.inputs))
        model = _climb(learner, model, left.subset(some), part)
        model = _rescaled(model, left, line)
    # The effects' weights were fitted to these rows, which leaves too little in them.
    settled = estimate.settled()[estimate.design.narrow].sum()
    model = model.widened(len(data) / max(len(data) - settled, len(data) / 2))
    solver = FadingSolver(model, left, line)
    if lone:
        variance = model.variances[-len(model.terms)]
        terms = (*effects.terms, model.terms[0])
        effects = replace(effects, terms=terms, variances=np.r_[effects.variances, variance])
        own = np.arange(len(model.variances)) == len(model.variances) - len(model.terms)
        model = replace(model, variances=np.where(own, 1e-9 * model.unit, model.variances))
    return model, effects, _clear_periods(solver, estimate, data)


def _is_time_line(term: Term, roles: Roles) -> bool:
    return isinstance(term, Line) and term.column == roles.time


def _start(
    effects: Effects, data: Observations, roles: Roles, cycles: Sequence[Cycle]
) -> SeriesModel:
    assert roles.time is not None
    X = data.inputs
    responses = [term for term in effects.terms if _is_time_line(term, roles)]
    responses += [Product.of(line, line) for line in responses]
    if roles.series:
        responses = []
        sizes = {}
        for term, variance in zip(effects.terms, effects.variances, strict=True):
            narrow = isinstance(term, Line) or (isinstance(term, Labels) and len(term.levels) == 2)
            if narrow and term.column in (roles.time, *roles.covariates):
                sizes[len(responses)] = np.inf if term.column == roles.time else variance
                responses.append(term)
        largest = sorted(sizes, key=sizes.__getitem__)[-1 - MOST_RESPONSES :]
        responses = [responses[k] for k in sorted(largest)]
    model = SeriesModel.starting(X, roles.time, roles.series, cycles, responses, 1.0)
    codes = model.codes(X)
    scales = _step_sizes(model.series, roles.time, data) if model.series else model.scales
    scales = scales / np.exp(np.log(scales).mean())
    means = np.bincount(codes, data.values) / np.bincount(codes)
    unit = float(np.mean(((data.values - means[codes]) / scales[codes]) ** 2)) or 1e-6
    shares = np.r_[model.variances, model.noise * data.weights.mean()]
    if responses and not roles.series:
        shares[-1 - len(model.terms) :][:2] = LINE_SHARE
    model = replace(model, scales=scales, shares=shares, unit=unit)
    return model.clone_with_theta(np.log(unit * shares))


def _step_sizes(series: Labels, time: int, data: Observations) -> np.ndarray:
    """Return the usual change from one row of each series to its next."""
    codes = series.codes(data.inputs)
    order = np.lexsort((data.inputs[:, time], codes))
    within = np.diff(codes[order]) == 0
    owners = codes[order][1:][within]
    squares = np.bincount(owners, np.diff(data.values[order])[within] ** 2, len(series.levels))
    return _shrunk(squares, np.bincount(owners, minlength=len(series.levels)))


def _shrunk(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return root mean squares, moved toward the usual one in their logarithms."""
    moving = squares > 0
    if not moving.any():
        return np.ones(len(squares))
    usual = np.exp(np.mean(np.log(squares[moving] / counts[moving])))
    ratios = (squares + 1e-3 * usual) / (usual * (counts + 1e-3))
    return np.sqrt(usual * ratios ** (counts / (counts + PRIOR_ROWS)))


def _learning_rows(line: Timeline) -> np.ndarray:
    counts = np.bincount(line.codes)
    order = np.random.default_rng(0).permutation(len(counts))
    chosen = order[: max(8, np.searchsorted(np.cumsum(counts[order]), LEARNING_ROWS) + 1)]
    return np.sort(line.order[np.isin(line.codes, chosen)])


def _climb(learner: Learner, model: SeriesModel, data: Observations, line: Timeline) -> SeriesModel:
    gain = 0.1 + 3e-4 * len(data)
    stage = Stage(lambda own: FadingSolver(own, data, line).slope(), len(data), gain, small=True)
    return learner.climb(model, stage, 8)[0]


def _rescaled(model: SeriesModel, data: Observations, line: Timeline) -> SeriesModel:
    """Give each series the scale that its own errors show."""
    if model.series is None:
        return model
    solver = FadingSolver(model, data, line)
    squares = (solver.whiten(data.values[:, None]) * solver.scales)[:, 0] ** 2
    return replace(model, scales=_shrunk(np.bincount(line.codes, squares), np.bincount(line.codes)))


def _clear_periods(solver: FadingSolver, estimate: Estimate, data: Observations) -> set[float]:
    """Return the periods whose seasons are more than chance would leave in the errors."""
    some = slice(None, None, 1 + len(data) // 2000)
    X = solver.data.inputs[some]
    points = Points.locate(X, [0])
    usual = np.mean(solver.scales[:, 0] ** 2 / solver.factor[-1]) * max(0.05, 15 / len(data))
    usual = min(usual, np.median(solver.scales[:, 0] ** 2 / solver.factor[-1]))
    shared = by_period(estimate, data.inputs[some])
    periods = solver.model.periods(X)
    found = set()
    for period in {*shared, *periods[periods > 0].tolist()}:
        own = solver.combine(solver.weights, points, periods == period)[0]
        if np.var(own + shared.get(period, 0.0)) > usual:
            found.add(period)
    return found
