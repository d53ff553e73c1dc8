"""Choosing a recipe: the warp, the core, whether the noise varies, and the calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._plan import thresholds
from .._plan.memory import TooLargeError
from .._tables.table import Table
from . import candidates
from .core import estimated
from .judge import Judge, Trial, beats
from .known_errors import with_known_errors
from .recipe import Fit, Forecast, Holdout, Recipe
from .request import Method, Request
from .varying import learn_noise
from .warps import asked_map, proposed_maps

EFFECTS = "effects alone"
SERIES = "effects and each series' own course"
AFTER_EFFECTS = "effects, and then each series' own course"
WITH_EFFECTS = "effects and "
INTERACTIONS = "effects and interactions"
STRONG = 0.7
"""Interactions that leave less of the effects' RMSE suggest that one kernel could do it all."""
MOST_KERNEL_COLUMNS = 150
"""A length scale for each of more columns is slow to learn, and overfits."""
CLOSE = 1.1
"""A method within this many times the best RMSE has its variations tried."""
FORECAST_MARGIN = 0.2
"""One last stretch is one throw of the dice, so another core must forecast this much better."""
PART_DOUBT = 0.12
"""The errors in a part of a grid are within about this share of those in the whole."""


def fit_table(table: Table, request: Request) -> Fit:
    """Choose a recipe for a table, and condition it on that table."""
    if request.noise_model == "varying" and table.n_outputs > 1:
        raise ValueError("noise_model='varying' needs one output, and a Gaussian likelihood.")
    if table.source.errors is not None:
        return with_known_errors(table, request, _fit)
    return _fit(table, request, 1.0)


def _fit(table: Table, request: Request, usual_noise: float) -> Fit:
    if request.searching and len(table.values) >= thresholds.FEWEST_TO_JUDGE * table.n_outputs:
        return Search(table, request, usual_noise).run()
    base = candidates.outline(table, asked_map(table, request), request)
    base = replace(base, usual_noise=usual_noise)
    request = replace(request, searching=False)
    fit = candidates.with_method(table, base, request.methods(table)[0], request).condition_on(
        table
    )
    given = request.normalize and not request.learning and fit.recipe.trend is None
    return fit.with_recipe(replace(fit.recipe, renormalises=given and table.source.errors is None))


@dataclass(frozen=True)
class Entry:
    """A trial, with the estimator's own method behind it if there is one."""

    trial: Trial
    method: Method | None = None
    rough: bool = False
    """Whether that method is still to learn from all the rows."""


class Search:
    """One pass over the candidates, from the plainest to the dearest."""

    def __init__(self, table: Table, request: Request, usual_noise: float) -> None:
        self.table = table
        self.request = request
        self.usual_noise = usual_noise
        self.methods = request.methods(table)
        self.judge = self._judge(self._most_rows)
        few_outputs = table.n_outputs <= thresholds.MOST_SHARED_OUTPUTS
        # A shared core fits each output alone, so one that lacks rows could borrow nothing.
        alike = table.roles.clock or len(table.values) > 0.9 * table.n_outputs * len(table.inputs)
        self.shares = request.shares and request.wants_effects and few_outputs and alike
        self.follows_clock = table.roles.clock and request.wants_effects and few_outputs

    def _judge(self, most_rows: int) -> Judge:
        blind = any(method.memorises for method in self.methods)
        return Judge(self.table, most_rows, blind)

    @property
    def _most_rows(self) -> int:
        grid = len(self.table.roles.factors) > 1 and not self.table.roles.clock
        return thresholds.JUDGED_CELLS if grid else thresholds.JUDGED_ROWS

    def run(self) -> Fit:
        first_judge = self.judge
        plain, series = self._choose_warp()
        first_plain = plain
        winner = self._choose_core(plain, series)
        if self.judge is not first_judge:
            plain = self.judge.trial(EFFECTS, plain.recipe)
        if series is not None and winner.method is not None and winner.method.memorises:
            winner, plain, series = self._try_milder_warp(winner, plain, series)
        if self.request.solves_quickly and self.judge is not first_judge:
            first_judge.tried = self.judge.tried
            self.judge, plain = first_judge, first_plain
            winner = Entry(self._relearned(winner), winner.method)
        winner = self._choose_noise(winner, plain)
        trial, fit = self._on_all_rows(winner)
        if winner.method is not None and self._lacks_effects(trial, plain):
            trial, fit = self._after_effects(winner.method, plain, trial, fit)
        recipe = self._calibrated(fit.recipe, trial, plain)
        if series is not None and self.request.forecasts:
            recipe = replace(recipe, forecast=self._forecast(series.recipe, winner))
        if self.request.wants_effects and winner.method is not None and not recipe.trend:
            recipe = replace(recipe, plain_effects=(series or plain).recipe.effects)
        return fit.with_recipe(recipe)

    def _choose_warp(self) -> tuple[Trial, Trial | None]:
        """Return the plain model under the best warp, and along a clock the series' model too."""
        judge = self.judge
        request = self.request
        maps = proposed_maps(self.table, request)
        outlines = [candidates.outline(self.table, own, request) for own in maps]
        outlines = [replace(recipe, usual_noise=self.usual_noise) for recipe in outlines]
        plains = candidates.plain_recipes(judge.table, outlines, request)
        recipes = plains
        # A covariate may act with a delay, which a fit to each step's change would miss.
        roles = self.table.roles
        first = bool(roles.covariates) and not roles.series
        name = EFFECTS
        if self.follows_clock:
            name = AFTER_EFFECTS if first else SERIES
            middle = candidates.with_series(judge.table, plains[len(plains) // 2], request, first)
            recipes = [
                middle
                if own.target_map is middle.target_map
                else candidates.with_series(judge.table, own, request, first, middle)
                for own in plains
            ]
        trials = [judge.trial(name + _warp_name(recipe), recipe) for recipe in recipes]
        self.by_power = {p.target_map.power: (p, t) for p, t in zip(plains, trials, strict=True)}
        best = trials[0]
        judge.tried.append((best.name, best.errors.rmse, True))
        for trial in trials[1:]:
            best = judge.better(best, trial)
        if not self.follows_clock:
            return best, None
        plain = next(own for own in plains if own.target_map is best.recipe.target_map)
        alone = judge.trial(EFFECTS, plain)
        if roles.covariates or alone.errors.rmse < best.errors.rmse:
            other = candidates.with_series(judge.table, plain, request, not first)
            best = judge.better(best, judge.trial(SERIES if first else AFTER_EFFECTS, other), first)
        return alone, best

    def _choose_core(self, plain: Trial, series: Trial | None) -> Entry:
        """Start from the effects, where those may stand alone, and try each dearer core."""
        request = self.request
        roles = self.table.roles
        winner = None
        # Only a kernel on their places can carry the series to a new site.
        if self.shares and not (roles.places and roles.series):
            winner = Entry(series or plain)
            if self._proposes_interactions():
                recipe = candidates.with_interactions(self.judge.table, plain.recipe, request)
                winner = self._better(winner, Entry(self.judge.trial(INTERACTIONS, recipe)))
            if not self._proposes_methods(plain, winner.trial):
                return winner
        if request.trial_rows and len(self.judge.table.values) > 1.25 * request.trial_rows:
            self.judge = self._judge(request.trial_rows)
            plain = self.judge.trial(EFFECTS, plain.recipe)
            if winner is not None:
                winner = self._better(
                    None, Entry(self.judge.trial(winner.trial.name, winner.trial.recipe))
                )
        methods = self.methods
        if winner is not None and series is not None and any(m.memorises for m in methods):
            # What each series does alone is in hand, and a learned tie takes in any kernel's.
            methods = [method for method in methods if method.memorises]
        for method in methods:
            try:
                winner = self._try(method, plain, winner, alone=len(methods) == 1)
            except TooLargeError:
                if winner is None and method is methods[-1]:
                    raise
        assert winner is not None
        return winner

    def _proposes_interactions(self) -> bool:
        roles = self.table.roles
        if roles.clock:
            return (
                len(roles.covariates) > 1 or not self.judge.lattice or self.judge.lattice.is_crowded
            )
        small = len(self.table.values) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
        varied = int(np.count_nonzero(np.ptp(roles.filled(self.table.inputs), axis=0)))
        return varied > 1 and (small or len(self.table.roles.factors) < 2)

    def _proposes_methods(self, plain: Trial, best: Trial) -> bool:
        """Say whether the estimator's own kernel is worth its time."""
        table = self.judge.table
        roles = table.roles
        few_labels = len(table.schema.labelled) <= 1
        if table.inputs.shape[1] > MOST_KERNEL_COLUMNS:
            return False
        if len(table.values) <= thresholds.ALWAYS_TRIED_UP_TO and few_labels:
            return True
        if roles.clock:
            prepared = best.recipe.prepared(table)
            return candidates.are_tied(prepared, estimated(best.recipe.effects, prepared))
        if len(self.table.roles.factors) > 1 or table.n_outputs > 1:
            return True
        spatial = table.inputs.shape[1] <= 3
        return few_labels and (spatial or best.errors.rmse < STRONG * plain.errors.rmse)

    def _try(self, method: Method, plain: Trial, winner: Entry | None, alone: bool) -> Entry:
        """Try a method alone, after the effects, and in its other forms."""
        wanted = self.request.wants_effects
        bare = replace(plain.recipe, effects=())
        beside = replace(bare, effects=candidates.effects_beside(plain.recipe, method))
        bases = [bare, beside] if wanted and method.covariates else [bare]
        small = self.judge.whole and len(self.table.values) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
        # Interactions are a kernel after the effects already. The series' own course is not.
        few = len(self.table.values) <= thresholds.ALWAYS_TRIED_UP_TO
        covered = winner is not None and self.shares and not (self.follows_clock and few)
        small &= self.table.n_outputs <= thresholds.MOST_SHARED_OUTPUTS
        if method.covariates and method.memorises and winner is not None:
            bases = [beside if winner.trial.recipe.effects else bare]
        if wanted and small and not (method.covariates or method.memorises or covered):
            bases.append(beside)
        lone = winner is None and alone and len(bases) == 1
        if lone and self._is_rough(method) and not (method.variations or method.memorises):
            # With no rival there is no trial, only the check of the final model.
            return Entry(Trial(method.name, bases[0], None, None), method, True)  # type: ignore[arg-type]
        own = None
        for base in bases:
            lender = plain if self._is_judged_again(method) else None
            entry = self._entry(method, base, winner.trial if winner else lender)
            own = entry if own is None or beats(entry.trial.errors, own.trial.errors) else own
            winner = self._better(winner, entry)
        assert own is not None and winner is not None
        if own.trial.errors.rmse < CLOSE * winner.trial.errors.rmse:
            for variation in method.variations:
                entry = self._entry(variation, own.trial.recipe, winner.trial)
                winner = self._better(winner, entry)
        return winner

    def _entry(self, method: Method, base: Recipe, rival: Trial | None = None) -> Entry:
        judge = self.judge
        unseen = method.memorises and not judge.leaves_one_out
        table = judge.splits[0].visible if unseen else judge.table
        recipe = candidates.with_method(table, base, method, self.request, quick=True)
        name = (WITH_EFFECTS if base.effects else "lines and " * bool(recipe.trend)) + method.name
        rough = self._is_rough(method)
        means_only = self._is_judged_again(method)
        trial = judge.trial(name, recipe, unseen, rival=rival, rough=means_only)
        return Entry(trial, method, rough)

    def _is_judged_again(self, method: Method) -> bool:
        """Say whether a method's error bars can wait until it has learned from all the rows."""
        even = method.even_noise and self.request.noise_model != "varying"
        return self._is_rough(method) and even and not method.memorises

    def _is_rough(self, method: Method) -> bool:
        return method.quick is not None or not self.judge.whole

    def _better(self, holder: Entry | None, challenger: Entry) -> Entry:
        if holder is None:
            self.judge.tried.append((challenger.trial.name, challenger.trial.errors.rmse, True))
            return challenger
        # One kernel is simpler than a sum of two parts, so it is the sum that must win.
        two_parts = holder.trial.name == INTERACTIONS or (holder.method and holder.method.two_parts)
        simpler = bool(two_parts) and not (
            challenger.trial.recipe.effects or challenger.trial.unseen
        )
        best = self.judge.better(holder.trial, challenger.trial, simpler)
        return challenger if best is challenger.trial else holder

    def _try_milder_warp(
        self, winner: Entry, plain: Trial, series: Trial
    ) -> tuple[Entry, Trial, Trial]:
        """Effects need a logarithm to multiply. A core that learns each series' own may not."""
        if winner.trial.recipe.target_map.power != 0 or 0.5 not in self.by_power:
            return winner, plain, series
        assert winner.method is not None
        milder, their_series = self.by_power[0.5]
        effects = candidates.effects_beside(milder, winner.method)
        base = replace(milder, effects=effects if winner.trial.recipe.effects else ())
        entry = self._entry(winner.method, base)
        trial = replace(entry.trial, name=entry.trial.name + _warp_name(base), unseen=False)
        if self.judge.better(winner.trial, trial, simpler=True) is not trial:
            return winner, plain, series
        return replace(entry, trial=trial), self.judge.trial(EFFECTS, milder), their_series

    def _choose_noise(self, winner: Entry, plain: Trial) -> Entry:
        """Let the noise vary, if that was asked for, or the winner's errors show that it does."""
        asked = self.request.noise_model
        forced = asked == "varying"
        method = winner.method
        if asked == "constant" or self.table.n_outputs > 1:
            return winner
        if not forced and method is not None and method.even_noise:
            return winner
        if winner.trial.errors is None:
            assert method is not None
            winner = self._entry(method, winner.trial.recipe)
        trial = winner.trial
        errors = trial.errors
        # Where errors are mostly the signal's, they show a rougher function, and not more noise.
        if not forced and (
            errors.used.sum() < 100 or np.median(errors.noise / errors.variance) < 1 / 3
        ):
            return winner
        estimate = estimated(plain.recipe.effects, plain.recipe.prepared(self.judge.table))[0]
        fitted = plain.errors.first(len(errors.truth)).mean
        found = learn_noise(errors, estimate, fitted, self.table.schema, forced)
        if found is None:
            return winner
        recipe = replace(trial.recipe, noise_model=found[0], noise_freedom=found[1])
        unseen = method is not None and method.memorises
        name = f"{trial.name}, with varying noise"
        entry = replace(winner, trial=self.judge.trial(name, recipe, unseen))
        return self._better(None if forced else winner, entry)

    def _relearned(self, winner: Entry) -> Trial:
        """Learn the winner's method on all the rows, and judge it again if it may be."""
        trial, method = winner.trial, winner.method
        assert method is not None
        start = None if trial.errors is None else trial.recipe.core
        recipe = candidates.with_method(self.table, trial.recipe, method, self.request, start)
        if method.memorises:
            return replace(trial, recipe=recipe, fit=None)
        return self.judge.trial(trial.name, recipe, n_learned=len(self.table.values))

    def _on_all_rows(self, winner: Entry) -> tuple[Trial, Fit]:
        """Finish learning the winner. Return the trial that is to calibrate it, and its fit."""
        trial = self._relearned(winner) if winner.rough else winner.trial
        if trial.fit is not None and self.judge.whole:
            return trial, trial.fit
        return trial, trial.recipe.condition_on(self.table)

    def _lacks_effects(self, final: Trial, plain: Trial) -> bool:
        """Say whether a kernel that had no rival has lost to the effects alone."""
        bare = self.request.wants_effects and not (final.recipe.effects or final.recipe.trend)
        untried = not any(name.startswith(WITH_EFFECTS) for name, _, _ in self.judge.tried)
        return bare and untried and not final.unseen and beats(plain.errors, final.errors)

    def _after_effects(
        self, method: Method, plain: Trial, holder: Trial, fit: Fit
    ) -> tuple[Trial, Fit]:
        self.judge.tried.append((holder.name, holder.errors.rmse, True))
        recipe = candidates.with_method(self.table, plain.recipe, method, self.request)
        trial = self.judge.trial(
            WITH_EFFECTS + method.name, recipe, n_learned=len(self.table.values)
        )
        if self.judge.better(holder, trial) is holder:
            return holder, fit
        return trial, recipe.condition_on(self.table)

    def _calibrated(self, recipe: Recipe, trial: Trial, plain: Trial) -> Recipe:
        errors = trial.errors
        if all(not name.startswith(trial.name) for name, _, _ in self.judge.tried):
            self.judge.tried.append((trial.name, errors.rmse, True))
        partial = not self.judge.whole and self.judge.lattice is not None
        widening = errors.widening(PART_DOUBT * partial)
        widening = widening if recipe.core.may_narrow else max(widening, 1.0)
        holdout = Holdout(
            int(np.count_nonzero(~np.isnan(errors.truth))),
            errors.rmse,
            errors.coverage(widening),
            plain.errors.first(len(errors.truth)).rmse,
            self.judge.description,
            tuple(self.judge.tried),
        )
        target_map = replace(recipe.target_map, shape=errors.shape())
        large = len(self.table.values) > thresholds.ROUGH_WARPED_MEAN_FROM
        usual = errors.usual_signal() if large and recipe.core.draws_error_bars else None
        return replace(
            recipe, target_map=target_map, widening=widening, holdout=holdout, usual_signal=usual
        )

    def _forecast(self, series: Recipe, winner: Entry) -> Forecast | None:
        """Forecast by the series' own course, unless the winner forecasts far better."""
        judge = self.judge
        errors = judge.forecasts(series)
        is_series = type(winner.trial.recipe.core) is type(series.core)
        forecast = Forecast(1.0) if is_series else Forecast(1.0, series.core, series.effects)
        if errors is None:
            return forecast
        memorises = winner.method is not None and winner.method.memorises
        if not is_series and not memorises and not winner.rough:
            theirs = judge.forecasts(winner.trial.recipe)
            if theirs is not None and beats(theirs, errors, FORECAST_MARGIN):
                errors = theirs
                forecast = Forecast(1.0)
        return replace(forecast, widening=errors.widening_ahead())


def _warp_name(recipe: Recipe) -> str:
    names = {None: "", 0.0: ", on the logarithm", 0.5: ", on the square root"}
    return names.get(recipe.target_map.power, "")
