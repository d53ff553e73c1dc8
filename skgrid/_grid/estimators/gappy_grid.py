"""The estimator for images, video and data cubes with gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from ..._base.arguments import AUTO, BOOLEAN, COUNT, limits_from, one_of
from ..._base.estimator import on_device
from ..._base.fitting import explain_failures
from ..._base.shared_docs import with_shared_entries
from ..._inference.posterior import Posterior
from ..._linalg.chunked import is_dask
from ..._model.defaults import needs_all_columns
from ..._plan import thresholds
from ..._plan.choose import require_streamable
from ..._plan.memory import require_memory
from ..._plan.plan import Plan
from ..._recipe.core import Core, Sketch, Solution
from ..._recipe.recipe import Fit, Recipe
from ..._recipe.request import Method
from ..._recipe.warps import power_from
from ..._tables.cf import as_standard_error
from ..._tables.columns import as_given
from ..._tables.roles import Roles
from ..._tables.table import Table
from ..covariance.model import GridModel
from ..covariance.start import is_sum_of_products, smooth_start
from ..data.cube import Cube, read_axes, relabel
from ..data.lattice import is_even
from ..data.slabs import gap_bits
from ..learning.parts import stages_of_cube
from ..learning.quick import choose_smoothness
from ..posterior.whole_grid import predict_on_grid
from ..streaming import solver as streaming
from .cores import GridCore, StreamedCore
from .problem import Problem
from .regressor import GridRegressor, Setting
from .streaming_rules import StreamingRules


@with_shared_entries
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
    {shared parameters}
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
    {shared attributes}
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
    _method_arguments: ClassVar[dict[str, Any]] = GridRegressor._method_arguments | {
        "separable": "auto",
        "preconditioner": "auto",
        "logdet": "auto",
    }
    kernel_: Any
    separable_: bool
    factors_: list[list[Any]]
    _array: dict[str, Any]
    """The "axes" that `predict_grid` takes by default, and the "labels" of a DataArray."""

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
        y_range: tuple[float | None, float | None] | None = None,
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
        self.y_range = y_range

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
        rules = StreamingRules(self._asked_plan, self.kernel, self.separable, self.seasons)
        needs_rows = str(self.trend) not in ("auto", "None") or self.noise_model == "varying"
        needs_rows = needs_rows or self._held is not None
        from_file = is_dask(cube.values) and getattr(Y, "chunks", None) is None
        large = is_dask(cube.values) or cube.size > thresholds.STREAM_FROM_CELLS
        if needs_rows and large:
            advice = "With trend=None and noise_model='constant' it can be streamed."
            require_memory(300.0 * cube.size, f"A grid of {cube.size:,} cells", advice)
        if needs_rows or (from_file and not (rules.allow(cube) and self.device == "cpu")):
            cube = replace(cube, values=cube.values.compute()) if is_dask(cube.values) else cube
            large = cube.size > thresholds.STREAM_FROM_CELLS and not needs_rows
        with explain_failures():
            if large and rules.settle(cube, self.device):
                self._take(self._stream(cube))
            else:
                self._fit_table(
                    cube.table(self.normalize_y, self._held.schema if self._held else None)
                )
        self._array = {"axes": cube.axes_in(self._fit.schema), "labels": cube.labels}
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
        state = self._array
        columns = self._fit.schema.columns
        if sum(map(len, self.factors_)) < len(columns):
            raise ValueError("This model has covariates, which are no axes of a grid. Use predict.")
        defaults = [as_given(*pair) for pair in zip(columns, state["axes"], strict=True)]
        _, numbers, given = read_axes(columns, axes, defaults)
        numbers = [
            own if a is old else x
            for x, own, a, old in zip(numbers, state["axes"], given, defaults, strict=True)
        ]
        target_map = self._target_map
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

    def _sketched(self, sketch: Sketch, fit: Fit) -> dict[str, Any]:
        return super()._sketched(sketch, fit) | {"separable_": True}

    def _take(self, fit: Fit) -> Self:
        super()._take(fit)
        if not self.separable_ and len(self.kernel_) == 1:
            self.kernel_ = self.kernel_[0]
        if fit.source is not None:
            self._array = {"axes": [np.unique(x) for x in fit.source.inputs.T], "labels": None}
        return self

    def update(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        check_is_fitted(self)
        old = self._array
        super().update(X, y, sample_weight)
        # An array keeps its axes and its labels for as long as the rows lie on them.
        if all(np.isin(*pair).all() for pair in zip(self._array["axes"], old["axes"], strict=True)):
            self._array = old
        return self

    update.__doc__ = GridRegressor.update.__doc__

    def _methods(self, table: Table) -> Sequence[Method]:
        columns = table.schema.columns
        roles = table.roles
        covariates = roles.covariates if self._searching and str(self.trend) == "auto" else ()
        axes = [j for j, column in enumerate(columns) if j not in covariates and not column.key]
        setting = self._setting(table, [[j] for j in axes], covariates)
        levels = [np.unique(column) for column in roles.filled(table.inputs)[:, axes].T]
        pairs = zip(axes, levels, strict=True)
        uneven = [columns[j] for j, x in pairs if columns[j].kind == "label" or not is_even(x)]
        lattice = partial(self._learn_lattice, replace(setting, factors=[axes]))
        joint = Method("one kernel on the lattice", lattice, None, covariates, even_noise=True)
        product = self._product_method(table, setting, None)
        if not isinstance(self.separable, str):
            if uneven and not self.separable:
                raise ValueError(
                    f"{uneven[0].title} is not evenly spaced, and separable=False needs evenly "
                    "spaced numbers or dates on every axis. Use separable=True."
                )
            return [product if self.separable else joint]
        if needs_all_columns(self.kernel, len(axes)):
            return [joint]
        methods = [product]
        if not uneven and not setting.seasons and self._suits_lattice(table, levels, setting.plan):
            quick = partial(self._quick_lattice, replace(setting, factors=[axes]))
            methods.append(replace(joint, quick=product.quick and quick))
        timed = roles.time is not None and (columns[roles.time].kind != "number" or setting.seasons)
        panel = self._panel_method(table, setting, False) if timed else None
        # On an image, one rough kernel on the lattice spans both scales, and is exact.
        coarse = [] if len(methods) > 1 and len(axes) == 2 else self._two_scales(table, setting)
        return coarse + methods + ([panel] if panel else [])

    def _suits_lattice(self, table: Table, levels: Sequence[np.ndarray], plan: Plan) -> bool:
        """Say whether one kernel on the whole lattice is worth its trial."""
        size = np.prod([float(len(axis)) for axis in levels])
        sized = (
            len(table.values) >= thresholds.FEWEST_FOR_TRIAL
            and size <= thresholds.MOST_CELLS_FOR_TRIAL
        )
        solvable = plan.solver in ("auto", "ignore", "dense") and not plan.needs_spectrum
        spread = sum(len(axis) >= 8 for axis in levels) > 1 and len(table.inputs) > size / 20
        return bool(self._searching and sized and solvable and spread)

    def _lattice_start(self, setting: Setting, table: Table) -> tuple[Problem, GridModel]:
        problem = Problem.of(table, setting.factors, setting.seasons)
        start = self._start(problem)
        if not start.kernels[0].is_stationary() and not isinstance(self.separable, str):
            raise ValueError(
                f"separable=False needs a stationary kernel, and {self.kernel} is not."
            )
        if self._searching and problem.informative and not setting.seasons:
            start = choose_smoothness(start, problem.grid, setting.plan)
        return problem, start

    def _quick_lattice(self, setting: Setting, table: Table) -> Core:
        problem, start = self._lattice_start(setting, table)
        plan = replace(setting.plan, tol=0.01, max_solver_iter=300)
        return GridCore(model=start, plan=plan, factors=problem.grid.factors, joint=True)

    def _learn_lattice(self, setting: Setting, table: Table, trial: Core | None) -> Core:
        if trial is None:
            return self._learn_from(*self._lattice_start(setting, table), setting.plan, joint=True)
        problem = Problem.of(table, setting.factors, setting.seasons)
        return self._learn_from(problem, trial.model, setting.plan, joint=True)

    def _start(self, problem: Problem, series_noise: Any = None) -> GridModel:
        if is_sum_of_products(self.kernel):
            raise ValueError("kernel is a sum of products, which only LatentKroneckerGP takes.")
        return super()._start(problem, series_noise)

    def _stream(self, cube: Cube) -> Fit:
        """Learn on parts of an array, and condition on it a slab at a time."""
        values = cube.values
        survey = cube.survey(self.normalize_y, power_from(self.warp))
        grid = cube.outline()
        problem = Problem(cube.schema, grid, survey.unit, True, grid.repeats)
        plan = replace(self._asked_plan(), solver="fill")
        if plan.precision == "auto":
            plan = replace(plan, precision="float32" if values.itemsize <= 4 else "float64")
        start = self._start(problem)
        most = thresholds.MOST_CORE_ON_CLUSTER if is_dask(values) else thresholds.MOST_ROUGH_CELLS
        if self.kernel is None and cube.size > most:
            start = smooth_start(start)
        stages = stages_of_cube(cube, survey.target_map, plan.seed)
        model, learner = self._climb(problem, start, plan, stages)

        gaps = streaming.Core(gap_bits(values), cube.size - survey.n_observed)
        solver = streaming.StreamedSolver(model, grid, plan, gaps)
        require_streamable(solver.n_modes, plan.precision, is_dask(values))
        weights = solver.condition(values, survey.target_map, survey.squares)
        note = "a streamed array gets no automatic warp, effects, seasons, panel or held-out check"
        recipe = Recipe(
            schema=cube.schema,
            roles=Roles(),
            target_map=replace(survey.target_map, limits=limits_from(self.y_range)),
            core=StreamedCore(model=model, plan=plan, factors=grid.factors, **learner.outcome),
            notes=(note,) * self._searching,
        )
        fit = Fit(recipe, Solution(grid, weights, plan, solver.converged), (), None)
        vars(fit)["inner"] = Posterior(solver)
        return fit
