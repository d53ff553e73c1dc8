"""The plain GP, as a faster replacement for scikit-learn's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.arguments import COMMON_CONSTRAINTS, one_of
from .._base.regressor import WithLikelihood
from .._base.summary import kernel_lines, noise_lines, season_lines, solver_line
from .._inference.dense import DenseSolver
from .._inference.learning import Learner
from .._inference.posterior import Posterior
from .._inference.shapes import best_kernel
from .._inference.solver import Independent
from .._model.kernel_model import KernelModel
from .._model.seasons import seasons_of_table
from .._model.slope import Slope, summed
from .._model.state_space import StateSpace
from .._plan.choose import plan_exact
from .._plan.plan import Plan
from .._tables.observations import Observations
from .._tables.table import Table
from ..kernels._keops import require_keops
from ..kernels._lazy import faster_engine
from .lazy import LazyKernelSolver
from .learning import learn_kernel, learn_series
from .series import SeriesSolver


class ExactGP(WithLikelihood):
    """The plain GP with any kernel: by Cholesky, or by CG on a kernel that is never stored.

    Several outputs share the kernel, and are otherwise independent.

    Parameters
    ----------
    kernel : scikit-learn kernel, default=None
        In the units of ``X``. None is Matérn 3/2 with a length scale for each column.
    engine : {"auto", "dense", "tiles", "keops", "state_space"}, default="auto"
        "auto" is "dense" up to 15,000 rows, if memory allows. Beyond that it takes the faster of
        the other two, which need memory only in proportion to the rows. "keops" needs the
        ``keops`` extra and a C++ compiler. "state_space" is a Kalman filter on the CPU, exact in
        linear time, for Matérn kernels on one column. "auto" takes it past 1,000 such rows.
    variance : {"auto", "exact", "neighbors"}, default="auto"
        For "tiles" and "keops". "exact" takes a solve for each row. "neighbors"
        conditions a row's variance on its 384 nearest rows, which can only widen it. "auto" is
        "exact" up to 5,000 training rows.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    seasons : "auto", None or list of periods, default="auto"
        Cycles along the time column, as durations ("1D", "7D", "365.25D") or in that column's
        units. "auto" takes those that the data clearly show. It adds none to a given ``kernel``.
    warp : "auto", None, "log" or float, default="auto"
        Model a Box-Cox power of ``y``. Results come back in the units of ``y``, and never below
        zero. "auto" warps skewed values of zero or more, but not with a given ``kernel``.
    trend : "auto", None, "linear" or list of columns, default="auto"
        Linear terms and label effects, with their uncertainty in the error bars. "linear" takes
        every column with up to 30 labels. "auto" takes the lines and mild curves that the data
        clearly show, but none with a given ``kernel``.
    noise_model : {"auto", "constant", "varying"}, default="auto"
        Whether the white noise is a smooth function of the inputs. "auto" lets it vary if
        leave-one-out errors clearly do, but not with a given ``kernel``.
    optimizer : {"auto", None}, default="auto"
        "auto" takes Newton steps on the marginal likelihood: past 20,000 rows, on that of a
        thin sample and four dense patches. None keeps everything as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves. It has no effect on the dense engine.
    dtype : {"auto", "float32", "float64"}, default="auto"
        Has no effect: the plain GP needs double precision.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        The threads that share the tiles. None takes as many as BLAS has.
    random_state : int, RandomState or None, default=0
        Seeds the subsets and the probes.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    kernel_ : kernel
        The learned kernel, with its amplitude.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    engine_ : str
        The engine that was used.
    seasons_ : list of float
        The periods that the model has, in the units of the time column, or in days.
    warp_ : None, "log" or float
        The warp that was used.
    trend_ : Bunch or None
        The trend's ``names``, ``coef`` and ``std_err``, in the units of ``X`` and the warped ``y``.
        A term that cannot be told from others has an infinite standard error.
    noise_model_ : {"constant", "varying"}
        Which was used. If "varying", ``noise_`` is the mean over the training rows.
    n_iter_ : int
        The most optimiser steps that a stage of learning took, and at least 1.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skgrid import ExactGP
    >>> X, y = make_friedman1(300, noise=0.5, random_state=0)
    >>> gp = ExactGP().fit(X[:200], y[:200])
    >>> gp.score(X[200:], y[200:]) > 0.95
    True
    """

    _allowed: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "engine": [one_of("auto", "dense", "tiles", "keops", "state_space")],
        "variance": [one_of("auto", "exact", "neighbors")],
    }

    _reads_globe = True

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        engine: str = "auto",
        variance: str = "auto",
        noise: Any = "auto",
        normalize_y: bool = True,
        seasons: Any = "auto",
        warp: Any = "auto",
        trend: Any = "auto",
        noise_model: str = "auto",
        optimizer: str | None = "auto",
        max_iter: int | None = None,
        tol: float = 1e-4,
        dtype: Any = "auto",
        device: str = "cpu",
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.engine = engine
        self.variance = variance
        self.noise = noise
        self.normalize_y = normalize_y
        self.seasons = seasons
        self.warp = warp
        self.trend = trend
        self.noise_model = noise_model
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.dtype = dtype
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior]:
        labelled = table.schema.labelled
        parts = table.observations().by_output()
        seasons = seasons_of_table(self.seasons, table, self._searching)
        model = KernelModel.starting(self.kernel, self.noise, table)
        if self._searching and not seasons:
            model = replace(model, kernel=best_kernel(model.kernel, table))
        model = model.with_seasons(seasons, table)
        plan = self._settle(model.kernel, table.inputs, [len(part) for part in parts])
        learner = Learner(1)
        if self.optimizer is not None and table.informative:

            def whole(model: KernelModel) -> Slope:
                return summed([self._solver(model, part, plan, labelled).slope() for part in parts])

            model = model.oriented(parts[0])
            with self._learner(model) as learner:
                if plan.solver == "state_space":
                    model = learn_series(learner, model, parts)
                else:
                    model = learn_kernel(learner, model, parts, whole, plan, labelled)
            model = self._allow_for_learning(model, len(table.values) + table.repeats.sum())
        fitted, posterior = self._condition(table, model, plan)
        fitted["_state"]["converged"] &= learner.converged
        fitted["_state"]["seasons"] = seasons
        return fitted | {"n_iter_": learner.n_iter}, posterior

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], Posterior]:
        plan = self._settle(old["model"].kernel, table.inputs, np.bincount(table.outputs).tolist())
        return self._condition(table, old["model"], plan)

    def _condition(
        self, table: Table, model: KernelModel, plan: Plan
    ) -> tuple[dict[str, Any], Posterior]:
        labelled = table.schema.labelled
        parts = table.final_observations().by_output()
        solvers = [self._solver(model, part, plan, labelled) for part in parts]
        state = {
            "model": model,
            "data": parts,
            "plan": plan,
            "weights": [solver.condition() for solver in solvers],
            "converged": all(solver.converged for solver in solvers),
        }
        fitted = {"engine_": plan.solver, "_state": state}
        return fitted | model.attributes(), Posterior(Independent(solvers))

    def _settle(self, kernel: Kernel, inputs: np.ndarray, sizes: list[int]) -> Plan:
        plan = self._plan(self.engine, variance=self.variance)
        markov = inputs.shape[1] == 1 and StateSpace.of(kernel) is not None
        plan = plan_exact(plan, sizes, self.optimizer is not None, markov)
        if plan.solver == "keops":
            require_keops(kernel, plan.backend.array(inputs))
        if plan.solver == "auto":
            return replace(
                plan, solver=faster_engine(kernel, plan.backend.array(inputs), self.n_jobs)
            )
        return plan

    def _solver(
        self, model: KernelModel, data: Observations, plan: Plan, labelled: Sequence[int]
    ) -> DenseSolver | LazyKernelSolver | SeriesSolver:
        if plan.solver == "state_space":
            return SeriesSolver(model, data)
        if plan.solver == "dense":
            return DenseSolver(model, data, plan.backend)
        return LazyKernelSolver(model, data, plan, labelled, self.n_jobs)

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state = fitted["_state"]
        plan = state["plan"]
        if plan.solver == "keops":  # The model may have come from another machine.
            plan = replace(plan, solver="tiles")
        solvers = [
            self._solver(state["model"], data, plan, state["schema"].labelled).resume(weights)
            for data, weights in zip(state["data"], state["weights"], strict=True)
        ]
        return Posterior(Independent(solvers))

    def _describe(self) -> Iterator[str]:
        state = self._state
        yield f"Observations: {sum(map(len, state['data'])):,}"
        yield solver_line(state)
        yield from kernel_lines(state["model"].kernel, state["schema"].columns)
        yield from season_lines(state.get("seasons"), state["schema"].columns)
        yield from noise_lines(self.noise_, state["target_map"])
