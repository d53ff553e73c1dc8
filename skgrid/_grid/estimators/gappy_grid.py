"""The estimator for images, video and data cubes with gaps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from ..._base.arguments import AUTO, BOOLEAN, COUNT, one_of
from ..._base.estimator import on_device
from ..._base.regressor import explain_failures
from ..._inference.posterior import Posterior
from ..._inference.warping import power_from
from ..._linalg.chunked import is_dask
from ..._plan import thresholds
from ..._plan.choose import require_streamable
from ..._plan.memory import require_memory
from ..._plan.plan import Plan
from ..._tables.cf import as_standard_error
from ..._tables.columns import Column, as_given
from ..._tables.table import Table, build_table
from ..._tables.targets import TargetMap
from ..covariance.model import GridModel
from ..covariance.start import is_sum_of_products, smooth_start
from ..data.cube import Cube, Survey, read_axes, relabel
from ..data.slabs import gap_bits
from ..learning.parts import stages_of_cube
from ..posterior.whole_grid import predict_on_grid
from ..streaming.solver import Core, StreamedSolver
from .problem import Problem
from .product_or_joint import choose_model
from .regressor import GridRegressor
from .streaming_rules import StreamingRules


class GappyGridGP(GridRegressor):
    """An exact Gaussian process for an N-dimensional array with gaps.

    `fit_grid` takes the array itself, and `fit` a table in which each column is an axis.

    Parameters
    ----------
    kernel : scikit-learn kernel or list of them, default=None
        One kernel for every axis, or one each, in the units of the axes (days, for dates). With
        ``separable=False`` it is one stationary kernel on all of them. None is a Matérn kernel
        started from the data.
    separable : "auto" or bool, default="auto"
        True multiplies a kernel for each axis. False uses one kernel on an even lattice, which
        suits rough fields. With the default kernel, "auto" tries both on hidden training cells.
        With a given kernel it is True, unless that kernel needs all the axes at once.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    solver : {"auto", "fill", "ignore", "penalize", "dense"}, default="auto"
        How to solve. All give the same answer, and "auto" takes the cheapest.
    preconditioner : {"auto", "eigen", None}, default="auto"
        For "fill" and "ignore". "eigen" is that of Evans and Nair, on ``rank`` eigenvectors.
    rank : int, default=None
        The eigenvectors behind ``preconditioner="eigen"`` and ``variance="nystrom"``. None is
        1,000, or fewer on a large grid.
    variance : {"auto", "exact", "sampled", "nystrom"}, default="auto"
        As in `LatentKroneckerGP`. "nystrom" keeps ``rank`` eigenvectors of the kernel.
    n_samples : "auto" or int, default="auto"
        The draws behind sampled variances.
    logdet : {"auto", "lanczos", "nystrom"}, default="auto"
        How to take the log determinant. "nystrom" rescales the full grid's eigenvalues, both
        to learn and in `log_marginal_likelihood`. It needs no draws, but is biased.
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
    optimizer : {"auto", "adam", None}, default="auto"
        None keeps ``kernel`` and ``noise`` as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves.
    dtype : {"auto", "float32", "float64"}, default="auto"
        The precision of the fill solver. For an array that is streamed, "auto" follows the array.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        How many chunks of rows to predict at once. Matrix products use all cores regardless.
    random_state : int, RandomState or None, default=0
        Seeds the draws behind gradients and variances.
    verbose : int, default=0
        1 shows progress bars.

    Attributes
    ----------
    separable_ : bool
        Which kind of kernel was used.
    kernel_ : list of kernels, or one kernel
        Each axis's kernel, with the amplitude in the first, or the lattice's one.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    factors_ : list of lists
        The columns that each kernel acts on.
    solver_ : str
        The solver that was used.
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
        The number of axes.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Evans and Nair (2018). Exploiting structure for fast kernel learning.

    Examples
    --------
    >>> import numpy as np
    >>> from skgrid import GappyGridGP
    >>> field = np.sin(np.arange(40) / 6)[:, None] * np.cos(np.arange(50) / 9)
    >>> image = field.copy()
    >>> image[10:14, 20:26] = np.nan
    >>> filled = GappyGridGP().fit_grid(image).predict_grid()
    >>> bool(np.abs(filled - field).max() < 0.02)
    True
    """

    _allowed: ClassVar[dict[str, Any]] = GridRegressor._allowed | {
        "separable": [AUTO, BOOLEAN],
        "preconditioner": [one_of("auto", "eigen"), None],
        "rank": [COUNT, None],
        "variance": [one_of("auto", "exact", "sampled", "nystrom")],
        "logdet": [one_of("auto", "lanczos", "nystrom")],
    }

    def __init__(
        self,
        kernel: Kernel | list[Kernel] | None = None,
        *,
        separable: str | bool = "auto",
        noise: Any = "auto",
        normalize_y: bool = True,
        solver: str = "auto",
        preconditioner: str | None = "auto",
        rank: int | None = None,
        variance: str = "auto",
        n_samples: int | str = "auto",
        logdet: str = "auto",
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
        self.separable = separable
        self.noise = noise
        self.normalize_y = normalize_y
        self.solver = solver
        self.preconditioner = preconditioner
        self.rank = rank
        self.variance = variance
        self.n_samples = n_samples
        self.logdet = logdet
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

    @on_device
    def fit_grid(self, Y: Any, axes: Any = None) -> Self:
        """Learn the hyperparameters, and condition on an array with gaps.

        Parameters
        ----------
        Y : array, masked array, memory map, Dask array or xarray.DataArray
            The values, with NaN or a mask for gaps. A huge one is streamed. A Dask
            array always is, on its workers.
        axes : list or dict, default=None
            The coordinates along each axis: numbers, dates or labels, in any order. None is a
            DataArray's own, or else 0, 1, 2 and so on.

        Returns
        -------
        self
        """
        cube = Cube.of(Y, axes)
        if str(self.trend) not in ("auto", "None") or self.noise_model == "varying":
            return self._fit_as_table(cube)
        rules = StreamingRules(self._asked_plan, self.kernel, self.separable, self.seasons)
        from_file = is_dask(cube.values) and getattr(Y, "chunks", None) is None
        if from_file and not (rules.allow(cube) and self.device == "cpu"):
            cube = Cube.of(Y.compute(), axes)
        large = is_dask(cube.values) or cube.size > thresholds.STREAM_FROM_CELLS
        streamed = large and rules.settle(cube, self.device)
        survey = cube.survey(self.normalize_y, self._power_of_cube(cube, streamed))
        grid = cube.outline() if streamed else cube.grid(survey.target_map)
        problem = Problem(cube.schema, grid, survey.unit, streamed or len(grid) > 1, grid.repeats)
        with explain_failures():
            if streamed:
                fitted, posterior = self._stream(problem, cube, survey)
            else:
                fitted, posterior = self._solve(problem, cube.axes)
        fitted["_state"] |= {
            "target_map": survey.target_map,
            "likelihood_offset": 0.0,
            "axes": cube.axes,
            "labels": cube.labels,
        }
        self._adopt(cube.schema, fitted, posterior)
        return self

    @on_device
    def predict_grid(
        self, axes: Any = None, return_std: bool = False, include_noise: bool = True
    ) -> Any:
        """Predict every cell of a grid.

        Parameters
        ----------
        axes : list or dict, default=None
            The coordinates along each axis, which may be finer or wider than in training. An
            axis that is None, or is not in the dict, stays as it was.
        return_std : bool, default=False
            Also return the standard deviation of a new observation in each cell.
        include_noise : bool, default=True
            False leaves the white noise out of it.

        Returns
        -------
        mean, std : arrays with an axis for each axis, or DataArrays if one was fitted
            ``std`` only with ``return_std``. Observed cells hold the posterior mean too. Several
            outputs add a last axis. A streamed float32 array comes back as float32, and a Dask
            array as a Dask array.
        """
        check_is_fitted(self)
        state = self._state
        columns = state["schema"].columns
        defaults = [as_given(*pair) for pair in zip(columns, state["axes"], strict=True)]
        _, numbers, given = read_axes(columns, axes, defaults)
        numbers = [
            own if a is old else x
            for x, own, a, old in zip(numbers, state["axes"], given, defaults, strict=True)
        ]
        target_map = state["target_map"]
        results = predict_on_grid(self._posterior, numbers, target_map, return_std, include_noise)
        if state["labels"] is not None:
            import xarray

            names = [column.name for column in columns]
            labels = relabel(state["labels"], names, given, defaults)
            results = [xarray.DataArray(values, dims=names, **labels) for values in results]
            if return_std:
                results[1].attrs = as_standard_error(results[1].attrs)
        return tuple(results) if return_std else results[0]

    def _asked_plan(self) -> Plan:
        options = {"preconditioner": self.preconditioner, "rank": self.rank, "logdet": self.logdet}
        return replace(super()._asked_plan(), **options)  # type: ignore[arg-type]

    def _power_of_cube(self, cube: Cube, streamed: bool) -> float | None:
        """Settle the warp as for the array's table. "auto" leaves a streamed array as it is."""
        if self.warp != "auto":
            return power_from(self.warp)
        if streamed or not self._searching or cube.survey(True).least < 0:
            return None
        return self._power(_table_of(cube, True))

    def _fit_as_table(self, cube: Cube) -> Self:
        """A trend and varying noise are found on rows, so such an array is not streamed."""
        advice = "With trend=None and noise_model='constant' it can be streamed."
        require_memory(300.0 * cube.size, f"A grid of {cube.size:,} cells", advice)
        cube = replace(cube, values=cube.values.compute()) if is_dask(cube.values) else cube
        cube.survey(True)
        self._fit_table(_table_of(cube, self.normalize_y))
        self._state |= {"axes": cube.axes, "labels": cube.labels}
        return self

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior]:
        problem = Problem.of(table, [[j] for j in range(len(table.schema.columns))])
        axes = [levels[:, 0] for levels in problem.grid.levels[: len(problem.grid.factors)]]
        fitted, posterior = self._solve(problem, axes)
        fitted["_state"] |= {"axes": axes, "labels": None}
        return fitted, posterior

    def _is_joint(self, state: dict[str, Any]) -> bool:
        return len(state["factors"]) < len(state["schema"].columns)

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], Posterior]:
        fitted, posterior = super()._condition_on(table, old)
        axes = [np.unique(column) for column in table.inputs.T]
        pairs = zip(axes, old.get("axes", axes), strict=True)
        same = "axes" in old and all(np.isin(new, known).all() for new, known in pairs)
        fitted["_state"] |= {
            "axes": old["axes"] if same else axes,
            "labels": old["labels"] if same else None,
        }
        return _finish(fitted, not self._is_joint(old)), posterior

    def _solve(self, problem: Problem, axes: list[np.ndarray]) -> tuple[dict[str, Any], Posterior]:
        plan = self._asked_plan()
        problem = self._with_seasons(problem)
        dated = (
            problem.time is not None and problem.schema.columns[problem.time[1]].kind != "number"
        )
        if (dated or problem.seasons) and self._searching and isinstance(self.separable, str):
            panel = self._as_panel(problem, self._start(problem, None, "auto"), plan, "auto")
            if panel is not None:
                return _finish(panel[0], True), panel[1]
        problem, start, joint = choose_model(
            problem,
            axes,
            plan,
            partial(self._start, kernel=self.kernel),
            kernel=self.kernel,
            separable=self.separable,
            optimizing=self.optimizer is not None,
        )
        plan = self._settle(plan, problem, start, joint)
        start, plan = self._allow_for_holes(problem, start, plan)
        model, learner = self._learn(problem, start, plan)
        fitted, posterior = self._condition(problem, model, learner, plan)
        return _finish(fitted, not joint), posterior

    def _start(self, problem: Problem, kernel: Any, series_noise: Any = None) -> GridModel:
        if is_sum_of_products(kernel):
            raise ValueError("kernel is a sum of products, which only LatentKroneckerGP takes.")
        return super()._start(problem, kernel, series_noise)

    def _stream(
        self, problem: Problem, cube: Cube, survey: Survey
    ) -> tuple[dict[str, Any], Posterior]:
        values = cube.values
        plan = replace(self._asked_plan(), solver="fill")
        if plan.precision == "auto":
            plan = replace(plan, precision="float32" if values.itemsize <= 4 else "float64")
        start = self._start(problem, self.kernel)
        most = thresholds.MOST_CORE_ON_CLUSTER if is_dask(values) else thresholds.MOST_ROUGH_CELLS
        if self.kernel is None and cube.size > most:
            start = smooth_start(start)
        stages = stages_of_cube(cube, survey.target_map, plan.seed)
        model, learner = self._learn(problem, start, plan, stages)
        gaps = Core(gap_bits(values), cube.size - survey.n_observed)
        solver = StreamedSolver(model, problem.grid, plan, gaps)
        require_streamable(solver.n_modes, plan.precision, is_dask(values))
        core = solver.condition(values, survey.target_map, survey.squares)
        fitted = self._fitted(problem, learner, plan, solver, core=core)
        return _finish(fitted, True), Posterior(solver)


def _table_of(cube: Cube, normalize: bool) -> Table:
    grid = cube.grid(TargetMap.identity())
    rows = grid.columns(range(len(cube.axes)))
    columns = [Column("", owner="Y")]
    return build_table(cube.schema, rows, columns, grid.values[:, None], grid.weights, normalize)


def _finish(fitted: dict[str, Any], separable: bool) -> dict[str, Any]:
    del fitted["series_noise_"]
    if not separable and len(fitted["kernel_"]) == 1:
        fitted["kernel_"] = fitted["kernel_"][0]
    return fitted | {"separable_": separable}
