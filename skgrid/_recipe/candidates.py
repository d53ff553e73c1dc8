"""The recipes that the judge chooses among. Cheap detectors propose them, and never decide."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._effects.columns import terms_of_columns
from .._effects.design import Design, Equations
from .._effects.effects import Effects, Estimate
from .._effects.seasons import calendar_periods, cycles_of, named_periods, terms_along_time
from .._effects.terms import Cycle, Labels, Term
from .._inference.noise import noise_from_pilot
from .._inference.trend_start import asked_columns, first_trend
from .._model.seasons import seasons_of_table
from .._plan import thresholds
from .._tables.keys import Keys
from .._tables.observations import Observations
from .._tables.table import Table
from .._tables.targets import TargetMap
from .core import Core, as_kernel_sees, estimated
from .interactions import effects_alone, learn_interactions
from .recipe import Recipe
from .request import Method, Request
from .series import learn_series
from .shared import each_output
from .wild import Wild

N_EXAMPLES = 96
TIED = 0.1
"""The share of a series' steps that its closest fellow explains, past which they are tied."""


def outline(table: Table, target_map: TargetMap, request: Request) -> Recipe:
    """Return what every candidate has in common. Its core is still to come."""
    constant = table.constant_outputs & request.learning
    # On a scale this small, an output is predicted as its constant.
    size = np.where(target_map.offset == 0, 1.0, np.abs(target_map.offset))
    target_map = replace(target_map, scale=np.where(constant, 1e-9 * size, target_map.scale))
    some = np.random.default_rng(0).permutation(len(table.inputs))[:N_EXAMPLES]
    return Recipe(
        schema=table.schema,
        roles=table.roles,
        target_map=target_map,
        core=Core(model=None, plan=request.plan),
        constant=tuple(np.flatnonzero(constant).tolist()),
        notes=request.notes,
        examples=table.inputs[some],
        own_floor=target_map.limits[0] > request.y_range[0],
    )


def cycles_in(table: Table, request: Request) -> list[Cycle]:
    """Return the seasons to offer: those asked for, or the calendar's and the periodogram's."""
    time = table.roles.time
    if not table.roles.clock or time is None:
        return []
    column = table.schema.columns[time]
    periods = list(seasons_of_table(request.seasons, as_kernel_sees(table), True).periods)
    if isinstance(request.seasons, str) and request.seasons == "auto":
        times = table.roles.filled(table.inputs)[:, time]
        offered = [*calendar_periods(column, times), *named_periods(column, times)]
        # A peak that lies at a harmonic of a season is that season.
        ratios = np.divide.outer(offered, periods)
        known = (np.abs(ratios / np.maximum(ratios.round(), 1) - 1) < 0.03) & (ratios < 7)
        periods = offered + [p for k, p in enumerate(periods) if not known[:, k].any()]
    return cycles_of(sorted(periods), time, column)


def plain_recipes(table: Table, outlines: Sequence[Recipe], request: Request) -> list[Recipe]:
    """Return additive effects and white noise under each warp, with any wild rows muted."""
    cycles = cycles_in(table, request)
    recipes, residuals = _plain(table, outlines, cycles)
    first = outlines[0].prepared(table)
    with np.errstate(divide="ignore"):  # Under a logarithm no value is zero.
        zero = first.target_map.to_model(np.zeros(first.n_outputs))[first.outputs]
    wild = Wild.of(first, residuals, np.abs(first.values - zero) > 1e-9)
    if wild is None:
        return recipes
    return _plain(table, [replace(recipe, wild=wild) for recipe in outlines], cycles)[0]


def _plain(
    table: Table, outlines: Sequence[Recipe], cycles: Sequence[Cycle]
) -> tuple[list[Recipe], list[np.ndarray]]:
    """The warps share the terms and the Gram matrix. Also return each one's residuals."""
    tables = [recipe.prepared(table) for recipe in outlines]
    effects: list[list[Effects]] = [[] for _ in tables]
    residuals = [own.values.copy() for own in tables]
    for output, versions in enumerate(zip(*map(each_output, tables), strict=True)):
        middle = versions[len(versions) // 2]
        design = Design.of(_terms(table, cycles, middle), middle.inputs)
        for k, equations in enumerate(Equations.for_each(design, versions)):
            start = Effects.starting(design.terms, versions[k])
            found, estimate = start.learned(design, equations)
            # Along a clock, a term that white noise hides may show once the series are modelled.
            effects[k].append(found if table.roles.clock else found.without_idle(estimate))
            residuals[k][tables[k].outputs == output] -= estimate.mean(middle.inputs)
    return [
        replace(recipe, effects=tuple(own), core=effects_alone(own, table, recipe.core.plan))
        for recipe, own in zip(outlines, effects, strict=True)
    ], residuals


def _terms(table: Table, cycles: Sequence[Cycle], data: Observations) -> list[Term]:
    roles = table.roles
    columns = table.schema.columns
    if table.n_outputs > thresholds.MOST_SHARED_OUTPUTS:
        return terms_of_columns(columns, roles.covariates, data)
    if roles.clock:
        return terms_along_time(columns, roles, cycles, data)
    return terms_of_columns(columns, range(len(columns)), data, roles.time)


def with_interactions(table: Table, plain: Recipe, request: Request) -> Recipe:
    prepared = plain.prepared(table)
    core, effects = learn_interactions(prepared, plain.effects, request.plan, request.max_iter)
    return replace(plain, core=core, effects=effects)


def with_series(
    table: Table, plain: Recipe, request: Request, first: bool, start: Recipe | None = None
) -> Recipe:
    """Learn the series' own course, with the effects fitted ``first`` or together with it.

    ``start`` is such a recipe under another warp.
    """
    cycles = cycles_in(table, request) if start is None else []
    core, effects = learn_series(
        plain.prepared(table),
        (plain if first else start or plain).effects,
        cycles,
        request.plan,
        request.max_iter,
        start.core if start else None,
        first,
    )
    if not isinstance(request.seasons, str) or request.seasons != "auto":
        asked = seasons_of_table(request.seasons, as_kernel_sees(table), False)
        core = replace(core, seasons=asked)
    return replace(plain, core=core, effects=effects)


def with_method(
    table: Table,
    base: Recipe,
    method: Method,
    request: Request,
    start: Core | None = None,
    quick: bool = False,
) -> Recipe:
    """Learn an estimator's own core on what the ``base``'s effects, or a trend, leave.

    Covariates that have no effects get straight lines, which are solved together with the core.
    """
    recipe = replace(base, trend=None)
    seen = replace(as_kernel_sees(recipe.prepared(table)), covariates=method.covariates)
    columns = asked_columns(request.trend, table)
    if (
        columns
        or isinstance(request.trend, list | tuple)
        or (method.covariates and not base.effects)
    ):
        recipe = replace(recipe, trend=first_trend(seen, columns))
    if request.noise_model == "varying" and not request.searching:
        seen = replace(as_kernel_sees(recipe.prepared(table)), covariates=method.covariates)
        recipe = replace(recipe, noise_model=noise_from_pilot(seen))
    prepared = recipe.prepared(table)
    seen = as_kernel_sees(prepared, estimated(recipe.effects, prepared))
    seen = replace(seen, covariates=method.covariates)
    core = method.quick(seen) if quick and method.quick else method.learn(seen, start)
    return replace(recipe, core=core)


def effects_beside(plain: Recipe, method: Method) -> tuple[Effects, ...]:
    """Return the effects to fit before a method's kernel.

    Where series have places, their levels are left to the kernel, which can carry them to new ones.
    """
    roles = plain.roles

    def wanted(term: Term) -> bool:
        if method.covariates and (roles.places or not roles.clock):
            return term.column in method.covariates
        return not (roles.places and isinstance(term, Labels) and term.columns == roles.series)

    return tuple(effects.keeping([wanted(t) for t in effects.terms]) for effects in plain.effects)


def are_tied(table: Table, estimates: Sequence[Estimate]) -> bool:
    """Say whether some series move together, by more than the effects that they all share."""
    roles = table.roles
    left = as_kernel_sees(table, estimates)
    X = left.inputs[left.rows]
    series = Keys.of_rows(np.column_stack([X[:, roles.series], left.outputs]))
    times = Keys.of(X[:, roles.time])
    if series.count < 2 or times.count < 12 or series.count * times.count > 20 * len(X):
        return False
    wide = np.full((series.count, times.count), np.nan)
    wide[series.codes, times.codes] = left.values
    # Single steps may be mostly noise, so longer ones are looked at too.
    return any(_shared_share(np.diff(wide[:200, ::lag])) > TIED for lag in (1, 6))


def _shared_share(steps: np.ndarray) -> float:
    """Return the share of a series' steps that its closest fellow explains, beyond luck."""
    known = 1.0 * ~np.isnan(steps)
    steps = np.nan_to_num(steps)
    sizes = steps**2 @ known.T
    overlaps = known @ known.T
    squares = (steps @ steps.T) ** 2 / (sizes * sizes.T + 1e-300)
    # The largest of so many squared correlations is about this, by luck alone.
    luck = 3 * np.log(2 * len(steps)) / np.maximum(overlaps, 1)
    np.fill_diagonal(squares, 0)
    return float(np.mean(np.max(squares - luck, axis=1).clip(0)))
