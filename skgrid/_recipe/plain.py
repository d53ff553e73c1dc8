"""The first round of a search: the plain models, which settle the warp."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._tables.table import Table
from . import candidates
from .judge import Judge, Trial
from .recipe import Recipe
from .request import Request
from .warps import proposed_maps

EFFECTS = "effects alone"
SERIES = "effects and each series' own course"
AFTER_EFFECTS = "effects, and then each series' own course"


@dataclass(frozen=True)
class Plain:
    """The plain models under the best warp."""

    effects: Trial
    series: Trial | None = None
    """Along a clock, the effects with each series' own course."""
    on_root: tuple[Recipe, Trial] | None = None
    """The same two under the square root, if the logarithm won."""
    series_won: bool = True

    @property
    def best(self) -> Trial:
        return self.series if self.series is not None and self.series_won else self.effects


def choose_plain(
    table: Table, judge: Judge, request: Request, usual_noise: float, follows_clock: bool
) -> Plain:
    """Learn the effects under each warp that could suit, and keep the best."""
    outlines = [candidates.outline(table, own, request) for own in proposed_maps(table, request)]
    outlines = [replace(recipe, usual_noise=usual_noise) for recipe in outlines]
    plains = candidates.plain_recipes(judge.table, outlines, request)
    crowded = judge.lattice is not None and judge.lattice.is_crowded
    if follows_clock and not crowded:
        return _with_series(judge, plains, request)
    best = _best(judge, [judge.trial(EFFECTS + warp_name(own), own) for own in plains])
    if not follows_clock:
        return Plain(best)
    # Many rows to a date are an ordinary table, in which the effects do most of the work.
    series = judge.trial(
        AFTER_EFFECTS, candidates.with_series(judge.table, best.recipe, request, first=True)
    )
    return Plain(best, series, series_won=judge.better(best, series) is series)


def _with_series(judge: Judge, plains: list[Recipe], request: Request) -> Plain:
    """Along a clock the effects alone leave too much to tell one warp from another."""
    table = judge.table
    roles = table.roles
    # A covariate may act with a delay, which a fit to each step's change would miss.
    first = bool(roles.covariates) and not roles.series
    name, other_name = (AFTER_EFFECTS, SERIES) if first else (SERIES, AFTER_EFFECTS)
    middle = plains[len(plains) // 2]
    start = candidates.with_series(table, middle, request, first)
    trials = []
    for plain in plains:
        own = (
            start
            if plain is middle
            else candidates.with_series(table, plain, request, first, start)
        )
        trials.append(judge.trial(name + warp_name(own), own))
    best = _best(judge, trials)

    by_power = {p.target_map.power: (p, trial) for p, trial in zip(plains, trials, strict=True)}
    power = best.recipe.target_map.power
    alone = judge.trial(EFFECTS, by_power[power][0])
    if roles.covariates or alone.errors.rmse < best.errors.rmse:
        other = candidates.with_series(table, alone.recipe, request, not first)
        best = judge.better(best, judge.trial(other_name, other), simpler=first)
    return Plain(alone, best, by_power.get(0.5) if power == 0 else None)


def _best(judge: Judge, trials: list[Trial]) -> Trial:
    best = judge.start_with(trials[0])
    for trial in trials[1:]:
        best = judge.better(best, trial)
    return best


def warp_name(recipe: Recipe) -> str:
    names = {None: "", 0.0: ", on the logarithm", 0.5: ", on the square root"}
    return names.get(recipe.target_map.power, "")
