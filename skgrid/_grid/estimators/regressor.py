"""The learning that both grid estimators share."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from sklearn.gaussian_process.kernels import Kernel

from ..._base.arguments import AUTO, COMMON_CONSTRAINTS, COUNT, one_of
from ..._base.regressor import WithLikelihood
from ..._inference.learning import Learner
from ..._model.seasons import Seasons, seasons_of_table
from ..._plan import thresholds
from ..._plan.choose import draw_budget, plan_part, suits_panel
from ..._plan.plan import Plan
from ..._recipe.core import Core, Sketch, as_kernel_sees
from ..._recipe.recipe import Fit
from ..._recipe.request import Method
from ..._tables.keys import Keys
from ..._tables.table import Table
from ..covariance.model import GridModel
from ..covariance.noisy_series import keep_nuggets
from ..covariance.start import is_sum_of_products, starting_model
from ..data.grid import Grid
from ..learning.parts import FIRST_CELLS, Parts, stages_of
from ..learning.stages import learn_by_adam, learn_by_newton
from ..panel.fitting import QUICK_ROUNDS, ROUNDS, learn_panel, product_on_part
from ..solvers.registry import SOLVERS
from .cores import GridCore, PanelCore
from .holes import plan_for_holes, suits_local_variance
from .problem import Problem, panel_beat
from .two_scales import two_scale_method

TRIAL_CELLS = 250_000


@dataclass
class Setting:
    """What one table's methods have in common."""

    plan: Plan
    factors: Sequence[Sequence[int]]
    covariates: tuple[int, ...]
    seasons: Seasons
    rough: GridModel | None = None
    """A product of kernels from a window of the grid, once a trial has learned one."""


class GridRegressor(WithLikelihood):
    _allowed: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "solver": [one_of("auto", *SOLVERS)],
        "variance": [one_of("auto", "exact", "sampled")],
        "n_samples": [AUTO, COUNT],
        "optimizer": [one_of("auto", "adam"), None],
    }
    _method_arguments: ClassVar[dict[str, Any]] = {
        "solver": "auto",
        "variance": "auto",
        "n_samples": "auto",
        "optimizer": "auto",
    }

    seasons: Any
    solver: str
    variance: str
    n_samples: int | str

    def _asked_plan(self) -> Plan:
        n_samples = None if isinstance(self.n_samples, str) else int(self.n_samples)
        return self._plan(self.solver, variance=self.variance, n_samples=n_samples)

    def _setting(
        self, table: Table, factors: Sequence[Sequence[int]], covariates: Sequence[int] = ()
    ) -> Setting:
        seen = any(table.roles.time in factor for factor in factors)
        seasons = seasons_of_table(self.seasons, as_kernel_sees(table), self._searching and seen)
        return Setting(self._asked_plan(), factors, tuple(covariates), seasons)

    def _sketched(self, sketch: Sketch, fit: Fit) -> dict[str, Any]:
        sketch = sketch.on_grid(fit.recipe.roles.factors)
        return {
            "factors_": [[fit.schema.columns[j].name for j in factor] for factor in sketch.factors],
            "kernel_": sketch.kernels,
            "noise_": sketch.noise,
            "series_noise_": None,
            "solver_": sketch.solver,
            "between_series_": "kernel",
        }

    def _start(self, problem: Problem, series_noise: Any = None) -> GridModel:
        roles = problem.table.roles if problem.table and self._searching else None
        return starting_model(
            problem.schema,
            problem.grid,
            unit=problem.unit,
            kernel=self.kernel,
            noise=self.noise,
            series_noise=series_noise,
            seasons=problem.seasons,
            learning=self.optimizer is not None and problem.informative,
            clock=roles.time if roles and roles.clock else None,
        )

    # A product of kernels

    def _product_method(self, table: Table, setting: Setting, series_noise: Any) -> Method:
        large = len(table.values) > FIRST_CELLS / 2 and len(setting.factors) > 1
        return Method(
            "a product of kernels" if len(setting.factors) > 1 else "one kernel",
            partial(self._learn_product, setting, series_noise),
            partial(self._quick_product, setting, series_noise) if large else None,
            setting.covariates,
            even_noise=len(table.values) > thresholds.MOST_CELLS_FOR_VARYING_NOISE,
        )

    def _learn_product(
        self, setting: Setting, series_noise: Any, table: Table, trial: Core | None
    ) -> Core:
        problem = Problem.of(table, setting.factors, setting.seasons)
        return self._learn_from(problem, self._start(problem, series_noise), setting.plan)

    def _rough(self, setting: Setting, problem: Problem, series_noise: Any) -> GridModel:
        if setting.rough is None:
            start = self._start(problem, series_noise)
            learning = self.optimizer is not None
            setting.rough = (
                product_on_part(start, problem.grid, setting.plan) if learning else start
            )
        return setting.rough

    def _quick_product(self, setting: Setting, series_noise: Any, table: Table) -> Core:
        problem = Problem.of(table, setting.factors, setting.seasons)
        plan = replace(setting.plan, tol=0.01, max_solver_iter=300, n_samples=16)
        model = self._rough(setting, problem, series_noise)
        return GridCore(
            model=model, plan=plan, seasons=setting.seasons, factors=problem.grid.factors
        )

    def _learn_from(
        self, problem: Problem, start: GridModel, asked: Plan, joint: bool = False
    ) -> GridCore:
        plan = problem.settle(asked, start, joint)
        usual = asked.leaves_solver_open and asked.preconditioner == asked.variance == "auto"
        learning = self._searching and self.optimizer == "auto" and problem.informative
        free = usual and learning and asked.n_samples is None
        if free:
            start, plan = plan_for_holes(start, problem.grid, plan)
        model, learner = self._climb(problem, start, plan, rival=self._rival(problem, start, plan))
        if free and suits_local_variance(model, problem.grid, plan):
            asked = replace(asked, variance="local")
        return GridCore(
            model=model,
            plan=asked,
            seasons=problem.seasons,
            factors=problem.grid.factors,
            joint=joint,
            by_neighbours=plan.by_neighbours and not plan.summed,
            **learner.outcome,
        )

    def _rival(self, problem: Problem, start: GridModel, plan: Plan) -> GridModel | None:
        """Return another start, which takes over if it is likelier on the first part."""
        return None

    def _climb(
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
            return learn_by_newton(learner, start, stages, plan_of, rival), learner

    def _two_scales(self, table: Table, setting: Setting) -> list[Method]:
        """Return the method for large holes, where it applies and no argument rules it out."""
        free = self._searching and not self._named_arguments and str(self.trend) == "auto"
        method = two_scale_method(table, setting.covariates, setting.plan) if free else None
        return [method] if method else []

    # A learned covariance between series

    def _panel_method(self, table: Table, setting: Setting, forced: bool) -> Method | None:
        """Return the method, if it is ``forced`` and can be had, or is worth its trial."""
        beat = panel_beat(table, setting.factors)
        if forced:
            self._require_panel_arguments(beat is not None)
        elif beat is None or not self._suits_panel(table, setting, beat):
            return None
        learn = partial(self._learn_panel, setting)
        if beat is None:
            return None
        return Method(
            "a learned covariance between series",
            partial(learn, ROUNDS),
            partial(learn, QUICK_ROUNDS, trial=None),
            setting.covariates,
            memorises=True,
            even_noise=True,
        )

    def _require_panel_arguments(self, possible: bool) -> None:
        name = "between_series='learned'"
        if is_sum_of_products(self.kernel):
            raise ValueError(f"{name} takes one product of kernels, and not a sum.")
        if not possible:
            message = f"{name} needs a factor of 12 or more evenly spaced times."
            warnings.warn(f"{message} The kernel is used alone.", UserWarning, stacklevel=2)
            return
        ignored = {
            "is always solved by solver='fill'": self.solver not in ("auto", "fill"),
            "learns each series' noise, whatever noise is": not isinstance(self.noise, str),
            "learns its covariance even with optimizer=None": self.optimizer is None,
        }
        if found := [what for what, applies in ignored.items() if applies]:
            warnings.warn(f"{name} {', and '.join(found)}.", UserWarning, stacklevel=2)

    def _suits_panel(self, table: Table, setting: Setting, beat: Any) -> bool:
        if not (self._searching and self.optimizer == "auto" and setting.plan.leaves_solver_open):
            return False
        time = table.roles.time
        X = table.roles.filled(table.inputs)
        others = [j for factor in setting.factors for j in factor if j != time]
        n_series = table.n_outputs * (Keys.of_rows(X[:, others]).count if others else 1)
        length = int(beat.locate(X[:, time].max(keepdims=True))[0][0]) + 1
        seasonal = bool(setting.seasons)
        return suits_panel(len(table.values), n_series, length, seasonal, not table.roles.clock)

    def _learn_panel(
        self, setting: Setting, n_rounds: int, table: Table, trial: Core | None
    ) -> Core:
        problem = Problem.of(table, setting.factors, setting.seasons)
        if problem.layout is None:
            raise ValueError("These times are too few or too uneven for between_series='learned'.")
        product = self._rough(setting, problem, "auto")
        coordinates = problem.coordinates if self._searching and n_rounds == ROUNDS else []
        # A trial needs the size of the error bars, and not each one.
        few = draw_budget(problem.grid.size, TRIAL_CELLS) if n_rounds == QUICK_ROUNDS else None
        return PanelCore(
            model=learn_panel(
                problem.grid, problem.layout, product, setting.plan, coordinates, n_rounds
            ),
            plan=replace(setting.plan, n_samples=setting.plan.n_samples or few),
            seasons=setting.seasons,
            factors=problem.grid.factors,
            levels=problem.grid.levels,
            n_iter=n_rounds,
        )
