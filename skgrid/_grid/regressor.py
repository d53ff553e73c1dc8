"""The fit that both grid estimators share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.estimator import (
    AUTO,
    COMMON_CONSTRAINTS,
    COUNT,
    on_device,
    one_of,
    precision_from,
    seed_from,
)
from .._base.progress import warn_unconverged
from .._base.regressor import Regressor
from .._tables.schema import Schema
from .._tables.table import Table
from .conditioning import condition
from .covariance import Covariance
from .factors import place_on_grid
from .layout import Grid
from .learning import Learned, Learner
from .parts import Stage, stages_of
from .planning import Settings, choose_solver, suits_fft, suits_lazy
from .posterior import GridPosterior
from .start import learned_attributes, starting_covariance
from .summary import summarize


@dataclass(frozen=True)
class Problem:
    """Normalised observations on a grid."""

    schema: Schema
    factors: list[list[int]]
    grid: Grid
    unit: float
    informative: bool
    copies: np.ndarray
    """How many rows beyond the first each cell had."""
    log_weight_change: float = 0.0

    @classmethod
    def of(cls, table: Table, factors: list[list[int]]) -> Problem:
        grid, order = place_on_grid(table, factors)
        copies = table.counts[order] - 1
        return cls(
            table.schema,
            factors,
            grid,
            table.unit,
            table.informative,
            copies,
            table.log_weight_change,
        )

    @property
    def names(self) -> list[list[Any]]:
        return [[self.schema.columns[j].name for j in factor] for factor in self.factors]


class GridRegressor(Regressor):
    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "solver": [one_of("auto", "fill", "ignore", "penalize", "dense")],
        "variance": [one_of("auto", "exact", "sampled")],
        "n_samples": [AUTO, COUNT],
        "optimizer": [one_of("auto", "adam"), None],
    }
    solver: str
    variance: str
    n_samples: int | str
    _posterior: GridPosterior

    def _start(self, problem: Problem, kernel: Any, series_noise: Any = None) -> Covariance:
        return starting_covariance(
            problem.schema,
            problem.grid,
            problem.factors,
            unit=problem.unit,
            kernel=kernel,
            noise=self.noise,
            series_noise=series_noise,
            learning=self.optimizer is not None and problem.informative,
        )

    def _settings(self) -> Settings:
        return Settings(
            solver=self.solver,
            variance=self.variance,
            n_samples=None if isinstance(self.n_samples, str) else int(self.n_samples),
            tol=float(self.tol),
            max_solver_iter=self._solver_iterations(),
            precision=precision_from(self.dtype),
            device=self.device,
            seed=seed_from(self.random_state),
            verbose=int(self.verbose),
        )

    @staticmethod
    def _plan(
        problem: Problem, start: Covariance, settings: Settings, joint: bool = False
    ) -> Settings:
        """Settle on a solver, or refuse."""
        sizes = zip(problem.names, problem.grid.shape, strict=False)
        described = " × ".join(f"{name[:8]} with {size:,} levels" for name, size in sizes)
        if suits_fft(problem.grid, start, settings, joint):
            return replace(settings, solver="ignore", fft=True)
        if suits_lazy(problem.grid, settings):
            return replace(settings, solver="ignore", lazy=True)
        return replace(settings, solver=choose_solver(problem.grid, settings.solver, described))

    def _learn(
        self,
        problem: Problem,
        start: Covariance,
        settings: Settings,
        stages: Iterable[Stage] | None = None,
        rival: Covariance | None = None,
    ) -> Learned:
        if self.optimizer is None or not problem.informative:
            return Learned(start, 1, True)
        stages = stages_of(problem.grid, settings) if stages is None else stages
        learner = Learner(settings, self.max_iter or 100, self.kernel is None, problem.grid)
        if self.optimizer == "adam":
            return learner.follow_adam(start, list(stages)[-1])
        learned = learner.learn(start, stages, rival)
        if not learned.converged:
            warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
        return learned

    def _condition(
        self, problem: Problem, learned: Learned, settings: Settings
    ) -> tuple[dict[str, Any], GridPosterior]:
        # The reported likelihood counts every row, copies included.
        grid = replace(problem.grid, repeats=problem.copies)
        return self._record(
            problem, learned, condition(learned.covariance, grid, problem.factors, settings)
        )

    @staticmethod
    def _record(
        problem: Problem, learned: Learned, posterior: GridPosterior
    ) -> tuple[dict[str, Any], GridPosterior]:
        state = {
            "posterior": posterior.to_plain(),
            "converged": learned.converged and posterior.converged,
            "covariance": vars(learned.covariance).copy(),
            "grid": posterior.grid.to_plain(),
            "factors": problem.factors,
            "settings": asdict(posterior.settings),
            "log_weight_change": problem.log_weight_change,
        }
        fitted = {
            "factors_": problem.names,
            "solver_": posterior.settings.solver,
            "n_iter_": learned.n_iter,
        }
        return fitted | learned_attributes(learned.covariance) | {"_state": state}, posterior

    def _restore(self, fitted: dict[str, Any]) -> GridPosterior:
        state = fitted["_state"]
        covariance, grid = Covariance(**state["covariance"]), Grid.from_plain(state["grid"])
        return condition(
            covariance, grid, state["factors"], Settings(**state["settings"]), state["posterior"]
        )

    @on_device
    def log_marginal_likelihood(self) -> float:
        """Return the log density of the normalised training targets under the fitted model.

        It is exact for the dense solver, for a grid without gaps, and up to 3,000 rows.
        Otherwise its log determinant is an unbiased Lanczos estimate.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        return self._posterior.log_likelihood() + self._state["log_weight_change"] / 2

    @on_device
    def summary(self) -> str:
        """Describe the fit: its factors, gaps, solver, convergence and length scales.

        Returns
        -------
        str
            A few lines of text. Length scales are in the units of ``X``, or in days.
        """
        check_is_fitted(self)
        state = self._state
        schema, scale = Schema.from_plain(state["columns"]), state["scaling"]["scale"]
        return summarize(type(self).__name__, self._posterior, schema, scale, state["converged"])
