"""The estimator for long tables that are grids with gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from ..._base.arguments import AUTO, one_of
from ..._base.shared_docs import with_shared_entries
from ..._inference.trend_start import asked_columns
from ..._model.defaults import Shape, default_kernel, needs_all_columns
from ..._model.given import has_scale_for_each
from ..._plan import thresholds
from ..._plan.plan import Plan
from ..._recipe.core import Core, as_kernel_sees
from ..._recipe.request import Method, Request
from ..._recipe.shapes import kernel_method
from ..._tables.covariates import find_covariates
from ..._tables.factors import find_factors, named_factors
from ..._tables.keys import Keys
from ..._tables.roles import levels_repeat
from ..._tables.table import Table
from ...kernels._geometry import Rotated, Sphere
from ..covariance.model import GridModel
from ..covariance.noisy_series import propose_level_noise
from .problem import Problem
from .regressor import GridRegressor, Setting

TRIAL_LEVELS = 1_200


@with_shared_entries
class LatentKroneckerGP(GridRegressor):
    """An exact Gaussian process for a table whose rows are cells of a grid with gaps.

    The columns fall into factors, such as stations and days. The kernel is a product of one
    kernel for each factor, so on the full grid the covariance is a Kronecker product, and a
    million rows need only matrices as large as the factors.

    Parameters
    ----------
    kernel : scikit-learn kernel or list of them, default=None
        One kernel for every factor, or one each in the order of ``factors_``, in the units of
        ``X`` (days, for dates). None is a Matérn 3/2 kernel plus a nugget, started from the
        data. With several outputs, a list may end with one more kernel, across the outputs.
        A list of such lists is a sum of products, each with its own kernels and amplitude.
    factors : "auto" or list, default="auto"
        The factors, each a column or a list of columns, by name or position. A column in ``trend``
        may be left out. "auto" leaves to the effects those that vary from cell to cell.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    series_noise : "auto", None or scikit-learn kernel, default="auto"
        The covariance of a drift that each series has to itself. A kernel acts on the last
        factor, unless it is a `kernels.AlongFactor`. "auto" learns a Matérn 1/2 drift, and scales
        up the drift and white noise of series that are much rougher than the rest. It adds nothing
        if ``optimizer`` is None.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    solver : {"auto", "fill", "ignore", "penalize", "dense"}, default="auto"
        How to solve. All give the same answer, and "auto" takes the cheapest.
    variance : {"auto", "exact", "sampled"}, default="auto"
        "exact" takes a solve for each row. "sampled" takes one batch of solves for all rows.
        "auto" samples, unless the gaps are so few that exact variances cost no more. With the
        dense solver, or with no gaps, variances are always exact.
    n_samples : "auto" or int, default="auto"
        The draws behind sampled variances. "auto" aims at a median error under 2%, but on a large
        grid with large holes it may stop at 16.
    seasons : "auto", None or list of periods, default="auto"
        Cycles along the time column, as durations ("1D", "7D", "365.25D") or in that column's
        units. "auto" takes those that the data clearly show. It adds none to a given ``kernel``.
    between_series : {"auto", "kernel", "learned"}, default="auto"
        Whether series covary as their kernel says, or by a covariance that is learned for each band
        of frequencies and shrunk toward it. That needs an even time axis. "auto" learns one if it
        fills hidden cells clearly better, but not with a given ``kernel`` or ``solver``.
    {shared parameters}
    optimizer : {"auto", "adam", None}, default="auto"
        "auto" takes Newton steps until they stop paying. "adam" takes ``max_iter`` steps as in
        Lin et al. None keeps ``kernel`` and ``noise`` as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves, roughly as a share of a posterior standard deviation.
    dtype : {"auto", "float32", "float64"}, default="auto"
        The precision of the fill solver. "auto" uses single precision to learn and to draw on
        large grids, and double precision for the mean. Results are always float64.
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
    factors_ : list of lists
        The columns of each factor.
    kernel_ : list of kernels
        Each factor's kernel, with the amplitude in the first. For a sum, a list of such lists.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    series_noise_ : kernel or None
        The covariance of each series' drift.
    solver_ : str
        The solver that was used.
    seasons_ : list of float
        The periods that the model has, in the units of the time column, or in days.
    between_series_ : {"kernel", "learned"}
        Which was used. If "learned", the kernels and the noise are those that it was shrunk toward.
    {shared attributes}
    n_iter_ : int
        The most optimiser steps that a stage of learning took, and at least 1.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    References
    ----------
    Lin, Ament, Balandat, Eriksson, Hernández-Lobato and Bakshy (2025). Scalable Gaussian
    processes with latent Kronecker structure.

    Evans and Nair (2018). Exploiting structure for fast kernel learning.

    Examples
    --------
    >>> import numpy as np
    >>> from skgrid import LatentKroneckerGP
    >>> X = np.array([(site, day) for site in range(8) for day in range(30)], dtype=float)
    >>> y = np.sin(X[:, 1] / 4 + X[:, 0] / 3)
    >>> seen = np.random.default_rng(0).random(len(y)) < 0.7
    >>> gp = LatentKroneckerGP().fit(X[seen], y[seen])
    >>> gp.factors_
    [[0], [1]]
    >>> mean, std = gp.predict(X[~seen], return_std=True)
    >>> bool(np.abs(mean - y[~seen]).max() < 0.05)
    True
    """

    _allowed: ClassVar[dict[str, Any]] = GridRegressor._allowed | {
        "factors": [AUTO, list, tuple],
        "series_noise": [AUTO, Kernel, None],
        "between_series": [one_of("auto", "kernel", "learned")],
    }

    _reads_globe = True
    _shares_cores = True
    _method_arguments: ClassVar[dict[str, Any]] = GridRegressor._method_arguments | {
        "factors": "auto",
        "series_noise": "auto",
        "between_series": "auto",
    }

    def __init__(
        self,
        kernel: Kernel | list[Kernel] | None = None,
        *,
        factors: str | list[Any] = "auto",
        noise: Any = "auto",
        series_noise: str | Kernel | None = "auto",
        normalize_y: bool = True,
        solver: str = "auto",
        variance: str = "auto",
        n_samples: int | str = "auto",
        seasons: Any = "auto",
        between_series: str = "auto",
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
        self.factors = factors
        self.noise = noise
        self.series_noise = series_noise
        self.normalize_y = normalize_y
        self.solver = solver
        self.variance = variance
        self.n_samples = n_samples
        self.seasons = seasons
        self.between_series = between_series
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

    def _request(self, table: Table) -> Request:
        """A factor's cost grows as the cube of its levels, so a trial takes few of them."""
        request = super()._request(table)
        if table.roles.factors or table.roles.clock:
            return request
        rows = TRIAL_LEVELS * len(table.values) // len(table.inputs)
        return replace(request, trial_rows=rows)

    def _methods(self, table: Table) -> Sequence[Method]:
        covariates = self._covariates(table)
        setting = self._setting(table, self._factors(table, covariates), covariates)
        # A drift that was given, or turned off, is part of the user's own model.
        tried = self.between_series == "auto" and isinstance(self.series_noise, str)
        forced = self.between_series == "learned"
        panel = self._panel_method(table, setting, forced) if tried or forced else None
        if panel and forced:
            return [panel]
        methods = [self._product_method(table, setting, self.series_noise)]
        if self._searching and len(setting.factors) == 1 and not covariates:
            methods = [self._one_kernel(table, setting)]
        small = len(table.values) <= thresholds.MOST_ROWS_FOR_COVARIATES_IN_KERNEL
        if self._searching and covariates and small and isinstance(self.factors, str):
            everything = [list(range(table.inputs.shape[1]))]
            methods.append(self._one_kernel(table, replace(setting, factors=everything)))
        if (
            panel
            and len(np.unique(table.inputs[:, table.roles.time])) > thresholds.LEARN_ON_ALL_LEVELS
        ):
            # Along so many steps it is the product that is dear, and the panel learns best.
            return [panel]
        return self._two_scales(table, setting) + methods + ([panel] if panel else [])

    def _one_kernel(self, table: Table, setting: Setting) -> Method:
        large = len(table.values) > thresholds.MOST_CELLS_FOR_VARYING_NOISE
        method = kernel_method(table, partial(self._learn_shape, setting), even_noise=large)
        return replace(method, variations=()) if large or setting.seasons else method

    def _learn_shape(
        self, setting: Setting, table: Table, trial: Core | None, shape: Shape
    ) -> Core:
        problem = Problem.of(table, setting.factors, setting.seasons)
        start = self._start(problem, self.series_noise)
        if shape != Shape():
            columns = [table.schema.columns[j] for j in setting.factors[0]]
            start = replace(
                start, kernels=(default_kernel(columns, problem.grid.levels[0], shape),)
            )
        return self._learn_from(problem, start, setting.plan)

    def _covariates(self, table: Table) -> list[int]:
        """Return the columns that are left to the effects or the trend, to keep the grid."""
        asked = asked_columns(self.trend, table)
        if not isinstance(self.factors, str):
            used = {j for group in self.factors for j in table.schema.positions(group, "factors")}
            return [j for j in asked if j not in used]
        if self._searching and isinstance(self.trend, str) and self.trend == "auto":
            return list(table.roles.covariates)
        # A kernel with a length scale for each column is meant for them all.
        if not asked or has_scale_for_each(self.kernel, table.inputs.shape[1]):
            return []
        found = find_covariates(as_kernel_sees(table).inputs, table.schema)
        return found if set(found) <= set(asked) else []

    def _factors(self, table: Table, covariates: Sequence[int]) -> Sequence[Sequence[int]]:
        schema = table.schema
        unseen = [*covariates, *(j for j, column in enumerate(schema.columns) if column.key)]
        if not isinstance(self.factors, str):
            return named_factors(self.factors, schema, unseen)
        seen = [j for j in range(len(schema.columns)) if j not in unseen]
        joint = has_scale_for_each(self.kernel, len(seen)) or isinstance(
            self.kernel, Sphere | Rotated
        )
        lone = isinstance(self.kernel, list) and len(self.kernel) == 1
        if lone and has_scale_for_each(self.kernel[0], len(seen)):
            return [seen]
        if joint and needs_all_columns(self.kernel, len(seen)):
            return [seen]
        if table.roles.factors and tuple(covariates) == table.roles.covariates:
            return table.roles.factors
        inputs = as_kernel_sees(table).inputs
        found = find_factors(inputs, schema, unseen)
        shape = [Keys.of_rows(inputs[:, factor]).count for factor in found]
        scattered = not (table.roles.clock or covariates or levels_repeat(shape, len(inputs)))
        return [seen] if scattered and self._searching else found

    def _rival(self, problem: Problem, start: GridModel, plan: Plan) -> GridModel | None:
        """Return a start with more noise for unusually rough series, if there are any."""
        own_drift = start.series is not None and isinstance(self.series_noise, str)
        wanted = own_drift and not (plan.lazy or plan.by_neighbours or plan.summed)
        return propose_level_noise(start, problem.grid) if wanted else None
