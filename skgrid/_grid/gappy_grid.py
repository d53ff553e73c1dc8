"""The estimator for images, video and data cubes with gaps."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.defaults import split_by_column
from .._base.estimator import AUTO, COUNT, on_device, one_of
from .._base.regressor import explain_failures
from .._linalg.chunked import is_dask
from .._tables.columns import as_given
from .._tables.limits import require_memory
from .._tables.schema import Schema
from .._tables.table import Scaling, Table
from .covariance import Covariance, GridCovariance
from .cube import Cube, Survey, read_axes, relabel
from .gridded import predict_on_grid
from .lattice import is_even
from .parts import stages_of_cube
from .planning import MOST_CORE_ON_CLUSTER, Settings, require_streamable
from .posterior import GridPosterior
from .regressor import GridRegressor, Problem
from .separability import FEWEST_FOR_TRIAL, choose_smoothness, join_axes, joint_predicts_better
from .slabs import gap_bits
from .start import smooth_start
from .streamed import StreamedPosterior

STREAM_FROM_CELLS = 8_000_000
MOST_ROUGH_CELLS = 2**26
"""A rough kernel's core is as large as the grid, so past this the default is a smooth one."""
MOST_CELLS_FOR_TRIAL = 2_000_000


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

    _parameter_constraints: ClassVar[dict[str, Any]] = GridRegressor._parameter_constraints | {
        "separable": [AUTO, "boolean"],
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
            The values, with NaN or a mask for gaps. Past 8 million cells it is streamed. A Dask
            array always is, on its workers.
        axes : list or dict, default=None
            The coordinates along each axis: numbers, dates or labels, in any order. None is a
            DataArray's own, or else 0, 1, 2 and so on.

        Returns
        -------
        self
        """
        cube = Cube.of(Y, axes)
        streamed = (is_dask(cube.values) or cube.size > STREAM_FROM_CELLS) and self._can_stream(
            cube
        )
        survey = cube.survey(self.normalize_y)
        scaling, unit = survey.scaling, survey.unit
        grid = cube.outline() if streamed else cube.grid(scaling)
        factors = [[j] for j in range(len(cube.axes))]
        problem = Problem(
            cube.schema, factors, grid, unit, streamed or grid.n_observed > 1, grid.repeats
        )
        with explain_failures():
            fitted, posterior = (
                self._stream(problem, cube, survey) if streamed else self._solve(problem, cube.axes)
            )
        fitted["_state"] |= {"scaling": asdict(scaling), "axes": cube.axes, "labels": cube.labels}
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
        columns = Schema.from_plain(state["columns"]).columns
        defaults = [as_given(*pair) for pair in zip(columns, state["axes"], strict=True)]
        _, numbers, given = read_axes(columns, axes, defaults)
        numbers = [
            own if a is old else x
            for x, own, a, old in zip(numbers, state["axes"], given, defaults, strict=True)
        ]
        scaling = Scaling(**state["scaling"])
        lazy = is_dask(state["posterior"].get("bits"))
        results = predict_on_grid(
            self._posterior, numbers, scaling, return_std, include_noise, lazy
        )
        if state["labels"] is not None:
            import xarray

            names = [column.name for column in columns]
            labels = relabel(state["labels"], names, given, defaults)
            results = [xarray.DataArray(values, dims=names, **labels) for values in results]
        return tuple(results) if return_std else results[0]

    def __getstate__(self) -> dict[str, Any]:
        saved = super().__getstate__()
        posterior = saved.get("_state", {}).get("posterior", {})
        if is_dask(posterior.get("bits")):  # A saved model must outlive its cluster.
            posterior = posterior | {"bits": posterior["bits"].compute()}
            saved["_state"] = saved["_state"] | {"posterior": posterior}
        return saved

    def _settings(self) -> Settings:
        options = {"preconditioner": self.preconditioner, "rank": self.rank, "logdet": self.logdet}
        return replace(super()._settings(), **options)  # type: ignore[arg-type]

    def _fit(self, table: Table) -> tuple[dict[str, Any], GridPosterior]:
        problem = Problem.of(table, [[j] for j in range(len(table.schema.columns))])
        axes = [levels[:, 0] for levels in problem.grid.levels[: len(problem.factors)]]
        fitted, posterior = self._solve(problem, axes)
        fitted["_state"] |= {"axes": axes, "labels": None}
        return fitted, posterior

    def _solve(
        self, problem: Problem, axes: list[np.ndarray]
    ) -> tuple[dict[str, Any], GridPosterior]:
        settings = self._settings()
        problem, start, joint = self._choose_model(problem, axes, settings)
        settings = self._plan(problem, start, settings, joint)
        fitted, posterior = self._condition(
            problem, self._learn(problem, start, settings), settings
        )
        return _finish(fitted, not joint), posterior

    def _choose_model(
        self, problem: Problem, axes: list[np.ndarray], settings: Settings
    ) -> tuple[Problem, Covariance, bool]:
        """Return the problem in the form to solve, its starting covariance, and if it is joint."""
        grid, columns, count = problem.grid, problem.schema.columns, len(axes)
        auto, kernels = isinstance(self.separable, str), split_by_column(self.kernel, count)
        uneven = [
            c for c, x in zip(columns, axes, strict=True) if c.kind == "label" or not is_even(x)
        ]
        forced = kernels is None and self.kernel is not None if auto else not self.separable
        if forced and uneven and not auto:
            raise ValueError(
                f"{uneven[0].title} is not evenly spaced, and separable=False needs evenly spaced "
                "numbers or dates on every axis. Use separable=True."
            )
        learning = self.kernel is None and self.optimizer is not None and problem.informative
        long_axes = sum(len(axis) >= 8 for axis in axes)
        trial = auto and learning and not uneven and long_axes > 1 and grid.gap_share < 0.95
        trial &= grid.n_observed >= FEWEST_FOR_TRIAL and grid.size <= MOST_CELLS_FOR_TRIAL
        trial &= settings.solver in ("auto", "ignore", "dense") and not settings.needs_spectrum
        if not forced:
            product = self._start(problem, kernels or self.kernel)
            if not trial:
                return problem, product, False
        joined = replace(problem, factors=[list(range(count))], grid=join_axes(grid, count))
        start = self._start(joined, self.kernel)
        if not start.kernels[0].is_stationary() and not auto:
            raise ValueError(
                f"separable=False needs a stationary kernel, and {self.kernel} is not."
            )
        if learning:
            start = choose_smoothness(start, joined.grid, settings)
        if forced or joint_predicts_better(product, start, grid, settings):
            return joined, start, True
        return problem, product, False

    def _can_stream(self, cube: Cube) -> bool:
        """Say whether these arguments allow streaming. If not, the grid has to fit in memory."""
        settings = self._settings()
        plain = settings.solver in ("auto", "fill") and settings.variance in ("auto", "sampled")
        kernels = self.kernel is None or split_by_column(self.kernel, len(cube.axes))
        possible = plain and self.separable and kernels and settings.preconditioner != "eigen"
        possible = possible and max(cube.values.shape) <= 10_000
        conditions = (
            "no axis is longer than 10,000, the kernel is a product over the axes, and separable, "
            "solver, preconditioner and variance are left at their defaults."
        )
        if is_dask(cube.values) and not (possible and self.device == "cpu"):
            raise ValueError(
                f"A Dask array is solved on its workers' CPUs, which needs device='cpu', and that "
                f"{conditions} Otherwise call Y.compute() first."
            )
        if possible:
            return True
        require_memory(
            200.0 * cube.size,
            f"A grid of {cube.size:,} cells",
            f"It can be streamed if {conditions}",
        )
        return False

    def _stream(
        self, problem: Problem, cube: Cube, survey: Survey
    ) -> tuple[dict[str, Any], GridPosterior]:
        settings, scaling, values = (
            replace(self._settings(), solver="fill"),
            survey.scaling,
            cube.values,
        )
        if settings.precision == "auto":
            settings = replace(settings, precision="float32" if values.itemsize <= 4 else "float64")
        start = self._start(problem, split_by_column(self.kernel, len(cube.axes)))
        if self.kernel is None and cube.size > (
            MOST_CORE_ON_CLUSTER if is_dask(values) else MOST_ROUGH_CELLS
        ):
            start = smooth_start(start)
        learned = self._learn(
            problem, start, settings, stages_of_cube(cube, scaling, settings.seed)
        )
        model = GridCovariance(learned.covariance, problem.grid, settings.backend)
        saved = {"bits": gap_bits(values), "n_gaps": cube.size - survey.n_observed}
        posterior = StreamedPosterior(model, problem.factors, settings, saved)
        require_streamable(posterior.n_modes, settings.precision, is_dask(values))
        posterior.fit(values, scaling.offset.item(), scaling.scale.item(), survey.squares)
        return _finish(self._record(problem, learned, posterior)[0], True), posterior


def _finish(fitted: dict[str, Any], separable: bool) -> dict[str, Any]:
    del fitted["series_noise_"]
    if not separable and len(fitted["kernel_"]) == 1:
        fitted["kernel_"] = fitted["kernel_"][0]
    return fitted | {"separable_": separable}
