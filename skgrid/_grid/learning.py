"""Learning a grid's hyperparameters, first on small parts of it and then on larger ones."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from .._base.optimize import Adam, Ascent, Slope, added, newton, with_prior
from .._base.progress import progress_bar
from .._linalg.threads import one_blas_thread
from .conditioning import condition
from .covariance import Covariance, GridCovariance
from .dense import DenseSolver
from .layout import Grid
from .likelihood import GridLikelihood, Trace
from .noisy_series import count_noisy_levels, is_glaring, keep_nuggets
from .parts import Stage
from .planning import Settings, cheapest_solver

CARRY_FROM_CELLS = 60_000


@dataclass(frozen=True)
class Learned:
    covariance: Covariance
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Learner:
    settings: Settings
    max_iter: int
    own_kernels: bool = False
    """Whether the kernels are the defaults, which get a prior and may be adjusted."""
    whole: Grid | None = None
    """The one grid that must use the solver in ``settings``. Parts use the cheapest."""

    def learn(
        self, start: Covariance, stages: Iterable[Stage], rival: Covariance | None = None
    ) -> Learned:
        """Maximise the marginal likelihood by Newton steps on the average information.

        The information costs a solve for each parameter. So on a large stage it is carried over
        from the one before, and only gradients are computed. A ``rival`` with noisy levels
        takes over if it does better on the first stage.
        """
        covariance, known, n_iter, converged = start, None, 1, True
        prior = start.theta if self.own_kernels else None
        if rival is not None and self.own_kernels:
            rival = keep_nuggets(rival)
        if rival is not None and is_glaring(rival):
            covariance, rival = rival, None
        with progress_bar(self.settings.verbose, "Learning") as bar:
            for stage in stages:
                count = sum(part.n_observed for part in stage)
                bar.set_postfix_str(f"on {count:,} cells")
                covariance, ascent = self._climb(covariance, stage, prior, known, bar)
                if rival is not None:
                    rival, other = self._climb(rival, stage, prior, None, bar)
                    if evidence(rival, stage, self.settings) > evidence(
                        covariance, stage, self.settings
                    ):
                        covariance, ascent = rival, other
                    rival = None
                known, converged = ascent.information / count, ascent.converged
                n_iter = max(n_iter, ascent.n_iter)
        return Learned(covariance, n_iter, converged)

    def follow_adam(self, start: Covariance, stage: Stage) -> Learned:
        """Follow Lin et al.: a set number of Adam steps at a rate of 0.1, on Hutchinson probes."""
        objective = added([self._objective(start, part, hutchinson=True) for part in stage])
        theta, bounds, adam = np.clip(start.theta, *start.bounds.T), start.bounds, Adam()
        with progress_bar(self.settings.verbose, "Learning", self.max_iter) as bar:
            for _ in range(self.max_iter):
                theta = np.clip(theta + adam.step(objective(theta).gradient, 0.1), *bounds.T)
                bar.update()
        return Learned(start.with_theta(theta), self.max_iter, True)

    def _climb(
        self,
        start: Covariance,
        stage: Stage,
        prior: np.ndarray | None,
        known: np.ndarray | None,
        bar: tqdm,
    ) -> tuple[Covariance, Ascent]:
        """Run one stage. ``known`` is the information for each observation, from the last."""
        count = sum(part.n_observed for part in stage)
        iterative = [part for part in stage if self._plan(part).solver != "dense"]
        work = sum(part.size + max(part.shape) ** 2 / 100 for part in iterative)
        carry = known is not None and work > CARRY_FROM_CELLS
        # Steps cost more as the grid grows, and gains this small for each cell are invisible.
        min_gain = 0.004 * count if carry else max(min(1e-7 * count, 1e-3) * count, 5e-3)
        if any(part.n_uncertain for part in iterative):
            min_gain = max(min_gain, 0.005 * len(start.theta))  # Less is lost in the sampling.
        objective = added([self._objective(start, part) for part in stage])
        with one_blas_thread(all(part.is_small for part in stage)):
            ascent = newton(
                objective if prior is None else with_prior(objective, prior),
                start.theta,
                start.bounds,
                max_iter=self.max_iter,
                min_gain=min_gain,
                on_step=bar.update,
                information=known * count if carry and known is not None else None,
            )
        return start.with_theta(ascent.theta), ascent

    def _plan(self, grid: Grid) -> Settings:
        return (
            self.settings
            if grid is self.whole and not self.settings.matrix_free
            else _for_part(self.settings, grid)
        )

    def _objective(
        self, start: Covariance, grid: Grid, hutchinson: bool = False
    ) -> Callable[[np.ndarray], Slope]:
        settings = self._plan(grid)

        def evaluated(theta: np.ndarray) -> GridCovariance:
            return GridCovariance(start.with_theta(theta), grid, settings.backend)

        if settings.solver == "dense":
            return lambda theta: DenseSolver(evaluated(theta)).slope()
        trace: Trace = "gaps" if settings.solver == "fill" and grid.gap_share <= 0.6 else "prior"
        n_draws, tol = int(np.clip(50_000 // grid.n_observed, 4, 32)), 0.02
        if hutchinson:
            trace, n_draws, tol = "hutchinson", 10, 0.01
            if settings.preconditioner == "auto" and settings.solver == "ignore":
                settings = replace(settings, preconditioner="cholesky", rank=100)
        likelihood = GridLikelihood(
            "nystrom" if settings.logdet == "nystrom" else trace, n_draws, tol, settings.seed
        )

        def objective(theta: np.ndarray) -> Slope:
            solver = settings.grid_solver(evaluated(theta))
            return likelihood(solver, settings.rough_backend(solver))

        return objective


def evidence(covariance: Covariance, stage: Stage, settings: Settings) -> float:
    """Return the log likelihood, less a price for each noise scale taken from the same data."""
    return sum(
        condition(
            covariance, part, [], replace(_for_part(settings, part), tol=0.01)
        ).log_likelihood(rough=True)
        - 2.0 * count_noisy_levels(covariance, part)
        for part in stage
    )


def _for_part(settings: Settings, part: Grid) -> Settings:
    precision = "auto" if settings.precision == "float32" else settings.precision
    return replace(
        settings,
        solver=cheapest_solver(part),
        fft=False,
        lazy=False,
        preconditioner="auto",
        precision=precision,
    )
