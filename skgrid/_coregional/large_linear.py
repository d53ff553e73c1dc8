"""The estimator for many correlated outputs, each measured at its own inputs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from .._base.arguments import ARRAY, AUTO, COMMON_CONSTRAINTS, COUNT, one_of
from .._base.regressor import WithLikelihood
from .._base.summary import kernel_lines, noise_lines, season_lines, solver_line
from .._inference.dense import DenseSolver
from .._inference.learning import Learner
from .._inference.posterior import Posterior
from .._inference.rules import AdaDelta
from .._inference.solver import LinearSolver
from .._model.seasons import seasons_of_table
from .._model.slope import Slope
from .._plan import thresholds
from .._plan.choose import plan_mixture
from .._plan.memory import TooLargeError, require_memory
from .._plan.plan import Plan
from .._tables.columns import Column, as_given
from .._tables.observations import Observations
from .._tables.table import Table, read_long_table
from .._tables.targets import TargetMap
from .interpolation import EvenGrid, choose_grid
from .learning import learn_mixture
from .model import Mixture
from .posterior import LongPosterior, OutputColumn
from .representations import cheapest_representation
from .solver import InterpolatedSolver
from .start import starting_mixture
from .windows import MixtureVariance


class LargeLinearGP(WithLikelihood):
    """A linear model of coregionalisation, for many outputs over one to three inputs.

    The covariance of outputs ``d`` and ``e`` is ``Σ_q B_q[d, e] · k_q(x, z)``, where each
    ``B_q = A Aᵀ + diag κ`` is learned. Outputs need not share any input. Large data is
    interpolated from an even grid, on which each kernel is multiplied by FFT.

    Parameters
    ----------
    kernel : scikit-learn kernel or list of them, default=None
        The shared kernels, in the units of ``X``. None is two Matérn 3/2 kernels, a slow and a
        quick one, started from the data.
    rank : "auto", int or list of int, default="auto"
        The columns of each ``A``. "auto" is 2.
    private_kernel : scikit-learn kernel or list, default=None
        A further term that each output has to itself, with its own parameters and amplitude. A
        list has a kernel or None for each output.
    coregionalization : list of matrices or Coregional kernels, default=None
        Each ``B_q`` to start from, in the units of the normalised ``y``. None with
        ``optimizer=None`` makes the outputs independent.
    output_column : column name or position, default=None
        For a long table with one ``y``, the column that says which output a row is.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    grid_size : int or list of int, default=None
        The nodes that span each column. None refines the grid until the interpolation error is
        2% of the noise variance, or until it holds evenly spaced inputs exactly.
    representation : {"auto", "sum", "bt", "slfm"}, default="auto"
        How to multiply on the grid. They agree to rounding, and "auto" follows the paper's rule.
    solver : {"auto", "cg", "minres", "dense"}, default="auto"
        "auto" is "dense", which is exact, for a few thousand observations, and then "cg".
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
    optimizer : {"auto", "adadelta", None}, default="auto"
        "auto" takes Newton steps on the exact likelihood, of patches if the data is large.
        "adadelta" is the paper's method. None keeps everything as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves. It has no effect on the dense solver.
    dtype : {"auto", "float32", "float64"}, default="auto"
        Has no effect: these solves need double precision.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        How many chunks of rows to predict at once.
    random_state : int, RandomState or None, default=0
        Seeds the patches and the probes.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    kernel_ : list of kernels
        The shared kernels.
    coregionalization_ : list of ndarray of shape (n_outputs, n_outputs)
        Each one's ``B``.
    private_kernel_ : list of kernel or None
        Each output's own kernel.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    outputs_ : ndarray of shape (n_outputs,)
        The values of ``output_column`` in sorted order, or else the positions in ``y``.
    solver_ : str
        The solver that was used.
    representation_, grid_size_ : str and tuple of int, or None
        What an iterative solver used.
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

    References
    ----------
    Feinberg, Cheng, Li and Engelhardt (2017). Large linear multi-output Gaussian process
    learning.

    Examples
    --------
    >>> import numpy as np
    >>> from skgrid import LargeLinearGP
    >>> t = np.linspace(0, 12, 80)[:, None]
    >>> noise = np.random.default_rng(0).normal(0, 0.02, (80, 2))
    >>> Y = np.hstack([np.sin(t), 5 - 2 * np.sin(t)]) + noise
    >>> Y[30:60, 1] = np.nan
    >>> filled = LargeLinearGP().fit(t, Y).predict(t)
    >>> bool(np.abs(filled[:, 1] - (5 - 2 * np.sin(t[:, 0]))).max() < 0.15)
    True
    """

    _allowed: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "rank": [AUTO, COUNT, list, tuple],
        "private_kernel": [Kernel, list, tuple, None],
        "coregionalization": [ARRAY, None],
        "output_column": [str, int, np.integer, None],
        "grid_size": [COUNT, list, tuple, None],
        "representation": [one_of("auto", "sum", "bt", "slfm")],
        "solver": [one_of("auto", "cg", "minres", "dense")],
        "optimizer": [one_of("auto", "adadelta"), None],
    }

    def __init__(
        self,
        kernel: Kernel | list[Kernel] | None = None,
        *,
        rank: Any = "auto",
        private_kernel: Any = None,
        coregionalization: Any = None,
        output_column: str | int | None = None,
        noise: Any = "auto",
        normalize_y: bool = True,
        grid_size: Any = None,
        representation: str = "auto",
        solver: str = "auto",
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
        self.rank = rank
        self.private_kernel = private_kernel
        self.coregionalization = coregionalization
        self.output_column = output_column
        self.noise = noise
        self.normalize_y = normalize_y
        self.grid_size = grid_size
        self.representation = representation
        self.solver = solver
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

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Table:
        if self.output_column is None:
            return super()._read(X, y, sample_weight)
        return read_long_table(X, y, sample_weight, self.output_column, self.normalize_y)

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        if table.n_outputs > thresholds.MOST_OUTPUTS:
            raise TooLargeError(
                f"y has {table.n_outputs:,} outputs, and {thresholds.MOST_OUTPUTS} is the most. "
                "Use LatentKroneckerGP, with the output as a column of a long table."
            )
        columns = table.input_columns
        data = table.observations()
        learning = self.optimizer is not None and table.informative
        names = ("kernel", "private_kernel", "rank", "coregionalization", "noise")
        given = {name: getattr(self, name) for name in names}
        seasons = seasons_of_table(self.seasons, table, self._searching)
        model = starting_mixture(table, seasons, learning=learning, **given)
        plan = self._settle(model, table, columns)
        learner = Learner(1)
        if learning:
            with self._learner(model) as learner:
                model = self._learn(learner, model, data, plan)
        fitted, posterior = self._condition(table, model, plan, learner)
        fitted["_state"]["seasons"] = seasons
        return fitted, posterior

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], Posterior]:
        plan = self._settle(old["model"], table, table.input_columns)
        return self._condition(table, old["model"], plan, Learner(1))

    def _condition(
        self, table: Table, model: Mixture, plan: Plan, learner: Learner
    ) -> tuple[dict[str, Any], Posterior]:
        solver = self._solver(model, table.final_observations(), plan, warn=True)
        state = {"model": model, "data": solver.data, "plan": plan, "weights": solver.condition()}
        state["converged"] = learner.converged and solver.converged
        fitted = self._learned_attributes(model) | {
            "solver_": plan.solver,
            "n_iter_": learner.n_iter,
            "outputs_": np.arange(table.n_outputs),
            "representation_": None,
            "grid_size_": None,
            "_state": state,
        }
        if isinstance(solver, InterpolatedSolver):
            state |= {"grid": solver.grid, "plan": solver.plan}
            fitted["representation_"] = solver.plan.representation
            fitted["grid_size_"] = tuple(n - 3 for n in solver.grid.shape)
        if table.long is not None:
            position, levels = table.long
            state["long"] = OutputColumn(position, levels, table.target_map)
            state["target_map"] = TargetMap.identity(table.target_map.power)
            fitted["outputs_"] = as_given(table.schema.columns[position], levels)
        return fitted, _posterior(solver, state)

    def _settle(self, model: Mixture, table: Table, columns: list[Column]) -> Plan:
        obstacle = ""
        if len(columns) > 3:
            obstacle = f"it has {len(columns)} input columns, and a grid can span three"
        elif any(column.kind == "label" for column in columns):
            obstacle = "a column of labels cannot be interpolated (is it the output_column?)"
        elif not all(kernel.is_stationary() for kernel in model.kernels):
            obstacle = "a kernel is not stationary"
        plan = self._plan(self.solver, representation=self.representation)
        stored = len(model.terms) * len(table.inputs) ** 2
        return plan_mixture(plan, len(table.values), len(columns), stored, obstacle)

    def _solver(
        self, model: Mixture, data: Observations, plan: Plan, warn: bool = False
    ) -> DenseSolver | InterpolatedSolver:
        if plan.solver == "dense":
            return DenseSolver(model, data, plan.backend)
        count = data.inputs.shape[1]
        if self.grid_size is None:
            grid, error = choose_grid(model, data)
            if warn and error > 0.5:
                warnings.warn(
                    f"The grid is too coarse for the kernels: interpolation adds {error:.1f} "
                    "times the noise variance, so error bars are too narrow. Raise grid_size.",
                    UserWarning,
                    stacklevel=4,
                )
        elif np.shape(self.grid_size) not in ((), (count,)) or np.min(self.grid_size) < 2:
            raise ValueError(f"grid_size must be at least 2, for all {count} columns or for each.")
        else:
            grid = EvenGrid.spanning(data.inputs, np.broadcast_to(self.grid_size, count))
        need = 8.0 * 2**count * grid.size * model.n_outputs * (2 * model.n_outputs + 12)
        require_memory(need, f"A grid of {grid.size:,} nodes", "Lower grid_size.")
        if plan.representation == "auto":
            plan = replace(plan, representation=cheapest_representation(model))
        return InterpolatedSolver(model, data, grid, plan)

    def _learn(self, learner: Learner, start: Mixture, data: Observations, plan: Plan) -> Mixture:
        if self.optimizer == "auto":
            free = (
                self._searching and self.coregionalization is None and self.private_kernel is None
            )
            model = learn_mixture(learner, start, data, plan)
            return (
                self._allow_for_learning(model, len(data) + data.repeats.sum()) if free else model
            )
        rng = np.random.default_rng(plan.seed)

        def objective(model: Mixture) -> Slope:
            solver = self._solver(
                model, data, replace(plan, tol=0.01)
            )  # The grid follows the model.
            return solver.slope() if isinstance(solver, DenseSolver) else solver.slope(rng)

        return learner.follow(start, objective, AdaDelta())

    def _learned_attributes(self, model: Mixture) -> dict[str, Any]:
        given = self.private_kernel
        kernels = [clone(kernel) for kernel in model.kernels]
        given = given if isinstance(given, list | tuple) else [given] * model.n_outputs
        private = [None if own is None else kernels.pop() for own in reversed(given)][::-1]
        return {
            "kernel_": kernels,
            "coregionalization_": [matrix.copy() for matrix in model.matrices[: len(kernels)]],
            "private_kernel_": private,
            "noise_": model.noise.copy() if model.n_outputs > 1 else float(model.noise[0]),
        }

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state = fitted["_state"]
        solver: LinearSolver = DenseSolver(state["model"], state["data"], state["plan"].backend)
        if "grid" in state:
            solver = InterpolatedSolver(state["model"], state["data"], state["grid"], state["plan"])
        return _posterior(solver.resume(state["weights"]), state)

    def _describe(self) -> Iterator[str]:
        state = self._state
        long = state.get("long")
        yield f"Observations: {len(state['data']):,}"
        yield solver_line(state, f" on {state['grid'].size:,} nodes" if "grid" in state else "")
        columns = [
            c for j, c in enumerate(state["schema"].columns) if not long or j != long.position
        ]
        for kernel in state["model"].kernels:
            yield from kernel_lines(kernel, columns)
        yield from season_lines(state.get("seasons"), columns)
        yield from noise_lines(self.noise_, long.target_map if long else state["target_map"])


def _posterior(solver: LinearSolver, state: dict[str, Any]) -> Posterior:
    method = MixtureVariance(solver) if isinstance(solver, InterpolatedSolver) else None
    wide = Posterior(solver, method)
    return LongPosterior(wide, state["long"]) if "long" in state else wide
