"""Choosing a recipe: the warp, the core, whether the noise varies, and the calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._plan import thresholds
from .._plan.memory import TooLargeError
from .._tables.table import Table
from . import candidates
from .calibration import calibrated, choose_forecast
from .core import estimated
from .judge import HOPELESS, Judge, Trial, beats
from .known_errors import with_known_errors
from .plain import EFFECTS, Plain, choose_plain, warp_name
from .proposals import proposes_interactions, proposes_methods
from .recipe import Fit, Recipe
from .request import Method, Request
from .varying import learn_noise
from .warps import asked_map

WITH_EFFECTS = "effects and "
INTERACTIONS = "effects and interactions"
CLOSE = 1.1
"""A method within this many times the best RMSE has its variations tried."""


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
    recipe = candidates.with_method(table, base, request.methods(table)[0], request)
    fit = recipe.condition_on(table)
    given = request.normalize and not request.learning and fit.recipe.trend is None
    return fit.with_recipe(replace(fit.recipe, renormalises=given and table.source.errors is None))


@dataclass(frozen=True)
class Entry:
    """A trial, with the estimator's own method behind it if there is one."""

    trial: Trial
    method: Method | None = None
    rough: bool = False
    """Whether that method is still to learn from all the rows."""
    judged: bool = True
    """False for a method with no rival, whose trial is still that of the plain model."""


class Search:
    """One pass over the candidates, from the plainest to the dearest."""

    def __init__(self, table: Table, request: Request, usual_noise: float) -> None:
        self.table = table
        self.request = request
        self.usual_noise = usual_noise
        self.methods = request.methods(table)
        self.judge = self._judge(self._most_rows)
        self.tried_with_effects = False
        self.few_rows = len(table.values) <= thresholds.ALWAYS_TRIED_UP_TO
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
        """Choose the warp, the core and the noise, and calibrate the winner on all the rows."""
        request = self.request
        plain = choose_plain(self.table, self.judge, request, self.usual_noise, self.follows_clock)
        winner, plain = self._choose_core(plain)
        winner, plain = self._try_milder_warp(winner, plain)
        winner = self._choose_noise(winner, plain.effects)
        trial, fit = self._on_all_rows(winner)
        method = winner.method
        if method is not None and self._lacks_effects(trial, plain.effects):
            trial, fit = self._after_effects(method, plain.effects, trial, fit)

        recipe = calibrated(fit.recipe, self.judge, trial, plain.effects, len(self.table.values))
        if plain.series is not None and request.forecasts:
            cheap = not winner.rough and not (method and method.memorises)
            rival = trial.recipe if cheap else None
            recipe = replace(
                recipe, forecast=choose_forecast(self.judge, plain.series.recipe, rival)
            )
        if request.wants_effects and method is not None and not recipe.trend:
            recipe = replace(recipe, plain_effects=(plain.series or plain.effects).recipe.effects)
        return fit.with_recipe(recipe)

    def _choose_core(self, plain: Plain) -> tuple[Entry, Plain]:
        """Start from the effects, where those may stand alone, and try each dearer core.

        The plain models are returned too, as they did before whichever judge is left in charge.
        """
        table, judge = self.table, self.judge
        shared = None
        # Only a kernel on their places can carry the series to a new site.
        if self.shares and not (table.roles.places and table.roles.series):
            shared = Entry(plain.best)
            if proposes_interactions(table, judge):
                recipe = candidates.with_interactions(
                    judge.table, plain.effects.recipe, self.request
                )
                shared = self._better(shared, Entry(judge.trial(INTERACTIONS, recipe)))
            if not proposes_methods(table, judge, plain.effects, shared.trial):
                return shared, plain
            # A rough kernel may lose where the learned one would win by far. That is checked later.
            if shared.trial is plain.effects and any(method.quick for method in self.methods):
                shared = None
        most = self.request.trial_rows
        if not most or len(judge.table.values) <= 1.25 * most:
            return self._try_methods(plain, shared), plain

        # The estimator's own methods can afford only a part, so their rivals are judged on it too.
        self.judge = self._judge(most)
        on_part = replace(plain, effects=self.judge.trial(EFFECTS, plain.effects.recipe))
        rival = shared and Entry(self.judge.trial(shared.trial.name, shared.trial.recipe))
        winner = self._try_methods(on_part, rival and self._better(None, rival))
        if winner.method is not None and not self.request.solves_quickly:
            return winner, on_part
        judge.tried += [(f"{name} (on a part)", rmse, won) for name, rmse, won in self.judge.tried]
        self.judge = judge
        if winner.method is None and shared is not None:
            return shared, plain
        return Entry(self._relearned(winner), winner.method), plain

    def _try_methods(self, plain: Plain, winner: Entry | None) -> Entry:
        methods = self.methods
        if winner is not None and plain.series is not None and any(m.memorises for m in methods):
            # What each series does alone is in hand, and a learned tie takes in any kernel's.
            methods = [method for method in methods if method.memorises]
        for method in methods:
            try:
                winner = self._try(method, plain.effects, winner, alone=len(methods) == 1)
            except TooLargeError:
                if winner is None and method is methods[-1]:
                    raise
        assert winner is not None
        return winner

    def _try(self, method: Method, plain: Trial, winner: Entry | None, alone: bool) -> Entry:
        """Try a method alone, after the effects, and in its other forms."""
        bases = self._bases(method, plain.recipe, winner)
        lone = winner is None and alone and len(bases) == 1
        if lone and self._is_rough(method) and not (method.variations or method.memorises):
            # With no rival there is no trial, only the check of the final model.
            waiting = Trial(method.name, bases[0], plain.errors, None)
            return Entry(waiting, method, rough=True, judged=False)
        own = None
        for base in bases:
            lender = plain if self._is_judged_again(method) else None
            entry = self._entry(method, base, winner.trial if winner else lender)
            own = entry if own is None or beats(entry.trial.errors, own.trial.errors) else own
            winner = self._better(winner, entry)
        assert own is not None and winner is not None
        rmse = own.trial.errors.rmse
        # Where a kernel finds next to nothing that the effects miss, its form cannot matter.
        useful = self.few_rows or HOPELESS * rmse < plain.errors.rmse
        if useful and rmse < CLOSE * winner.trial.errors.rmse:
            for variation in method.variations:
                entry = self._entry(variation, own.trial.recipe, winner.trial)
                winner = self._better(winner, entry)
        return winner

    def _bases(self, method: Method, plain: Recipe, holder: Entry | None) -> list[Recipe]:
        """Return what a method is tried on top of: no effects, the effects, or each in turn."""
        bare = replace(plain, effects=())
        beside = replace(plain, effects=candidates.effects_beside(plain, method))
        if not self.request.wants_effects:
            return [bare]
        if method.memorises and holder is not None:
            return [beside if method.covariates and holder.trial.recipe.effects else bare]
        # Interactions are a kernel after the effects already. The series' own course is not.
        if holder is not None and self.shares:
            return [bare, beside] if self.follows_clock and self.few_rows else [bare]
        small = self.judge.whole and len(self.table.values) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT
        small &= self.table.n_outputs <= thresholds.MOST_SHARED_OUTPUTS and not method.memorises
        return [bare, beside] if method.covariates or small else [bare]

    def _entry(self, method: Method, base: Recipe, rival: Trial | None = None) -> Entry:
        judge = self.judge
        unseen = method.memorises and not judge.leaves_one_out
        table = judge.splits[0].visible if unseen else judge.table
        recipe = candidates.with_method(table, base, method, self.request, quick=True)
        name = (WITH_EFFECTS if base.effects else "lines and " * bool(recipe.trend)) + method.name
        self.tried_with_effects |= bool(base.effects)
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
            self.judge.start_with(challenger.trial)
            return challenger
        # One kernel is simpler than a sum of two parts, so it is the sum that must win.
        two_parts = holder.trial.name == INTERACTIONS or (holder.method and holder.method.two_parts)
        simpler = bool(two_parts) and not (
            challenger.trial.recipe.effects or challenger.trial.unseen
        )
        best = self.judge.better(holder.trial, challenger.trial, simpler)
        return challenger if best is challenger.trial else holder

    def _try_milder_warp(self, winner: Entry, plain: Plain) -> tuple[Entry, Plain]:
        """Effects need a logarithm to multiply. A core that learns each series' own may not."""
        if plain.on_root is None or winner.method is None or not winner.method.memorises:
            return winner, plain
        milder, series = plain.on_root
        effects = candidates.effects_beside(milder, winner.method)
        base = replace(milder, effects=effects if winner.trial.recipe.effects else ())
        entry = self._entry(winner.method, base)
        trial = replace(entry.trial, name=entry.trial.name + warp_name(base), unseen=False)
        if self.judge.better(winner.trial, trial, simpler=True) is not trial:
            return winner, plain
        return replace(entry, trial=trial), Plain(self.judge.trial(EFFECTS, milder), series)

    def _choose_noise(self, winner: Entry, plain: Trial) -> Entry:
        """Let the noise vary, if that was asked for, or the winner's errors show that it does."""
        asked = self.request.noise_model
        forced = asked == "varying"
        method = winner.method
        if asked == "constant" or self.table.n_outputs > 1:
            return winner
        if not forced and method is not None and method.even_noise:
            return winner
        if method is not None and not winner.judged:
            winner = self._better(None, self._entry(method, winner.trial.recipe))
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
        start = trial.recipe.core if winner.judged else None
        recipe = candidates.with_method(self.table, trial.recipe, method, self.request, start)
        if method.memorises:
            return replace(trial, recipe=recipe, fit=None)
        trial = self.judge.trial(trial.name, recipe, n_learned=len(self.table.values))
        return trial if winner.judged else self.judge.start_with(trial)

    def _on_all_rows(self, winner: Entry) -> tuple[Trial, Fit]:
        """Finish learning the winner. Return the trial that is to calibrate it, and its fit."""
        trial = self._relearned(winner) if winner.rough else winner.trial
        if trial.fit is not None and self.judge.whole:
            return trial, trial.fit
        return trial, trial.recipe.condition_on(self.table)

    def _lacks_effects(self, final: Trial, plain: Trial) -> bool:
        """Say whether a kernel that had no rival has lost to the effects alone."""
        bare = self.request.wants_effects and not (final.recipe.effects or final.recipe.trend)
        untried = not (self.tried_with_effects or final.unseen)
        return bare and untried and beats(plain.errors, final.errors)

    def _after_effects(
        self, method: Method, plain: Trial, holder: Trial, fit: Fit
    ) -> tuple[Trial, Fit]:
        recipe = candidates.with_method(self.table, plain.recipe, method, self.request)
        trial = self.judge.trial(
            WITH_EFFECTS + method.name, recipe, n_learned=len(self.table.values)
        )
        if self.judge.better(holder, trial) is holder:
            return holder, fit
        return trial, recipe.condition_on(self.table)
