"""The estimator for long tables that are grids with gaps."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.estimator import AUTO, COMMON_CONSTRAINTS, COUNT, one_of, precision_from, seed_from
from .._base.progress import warn_unconverged
from .._base.regressor import Regressor
from .._linalg.backend import select_backend, to_host
from .._tables.schema import Schema
from .._tables.table import Table
from .covariance import Covariance
from .factors import find_factors, named_factors, place_on_grid
from .iterative import condition
from .layout import Grid
from .learning import Learned, learn, learn_by_adam
from .planning import Settings, choose_solver
from .posterior import GridPosterior
from .start import learned_attributes, starting_covariance
from .summary import summarize

SOLVER_ITERATIONS = 5_000


class LatentKroneckerGP(Regressor):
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
    factors : "auto" or list, default="auto"
        The factors, each a column or a list of columns, by name or position.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    series_noise : "auto", None or scikit-learn kernel, default="auto"
        The covariance of a drift that each series has to itself. A kernel acts on the last
        factor. "auto" learns a Matérn 1/2 drift, and scales up the drift and white noise of
        series that are much rougher than the rest. It adds nothing if ``optimizer`` is None.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
    solver : {"auto", "fill", "ignore", "dense"}, default="auto"
        How to solve. All give the same answer, and "auto" takes the cheapest.
    variance : {"auto", "exact", "sampled"}, default="auto"
        "exact" takes a solve for each row. "sampled" takes one batch of solves for all rows, and
        is what "auto" means. With the dense solver, or with no gaps, variances are always exact.
    n_samples : "auto" or int, default="auto"
        The draws behind sampled variances. "auto" aims at a median error under 2%.
    optimizer : {"auto", "adam", None}, default="auto"
        "auto" takes Newton steps until they stop paying. "adam" takes ``max_iter`` steps as in
        Lin et al. None keeps ``kernel`` and ``noise`` as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves, roughly as a share of a posterior standard deviation.
    dtype : {"auto", "float32", "float64"}, default="auto"
        The precision of iterations. "auto" uses single precision to learn and to draw on large
        grids, and double precision for the mean. Results are always float64.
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
        Each factor's kernel, with the amplitude in the first.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``.
    series_noise_ : kernel or None
        The covariance of each series' drift.
    solver_ : str
        The solver that was used.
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

    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "factors": [AUTO, list, tuple],
        "series_noise": [AUTO, Kernel, None],
        "solver": [one_of("auto", "fill", "ignore", "dense")],
        "variance": [one_of("auto", "exact", "sampled")],
        "n_samples": [AUTO, COUNT],
        "optimizer": [one_of("auto", "adam"), None],
    }
    _posterior: GridPosterior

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
        self.factors = factors
        self.noise = noise
        self.series_noise = series_noise
        self.normalize_y = normalize_y
        self.solver = solver
        self.variance = variance
        self.n_samples = n_samples
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.dtype = dtype
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, table: Table) -> tuple[dict[str, Any], GridPosterior]:
        if isinstance(self.factors, str):
            factors = find_factors(table.inputs, table.schema)
        else:
            factors = named_factors(self.factors, table.schema)
        grid, order = place_on_grid(table, factors)
        names = [[table.schema.columns[j].name for j in factor] for factor in factors]
        settings = self._settings(grid, names)
        learning = self.optimizer is not None and table.informative
        start = starting_covariance(
            table,
            grid,
            factors,
            kernel=self.kernel,
            noise=self.noise,
            series_noise=self.series_noise,
            learning=learning,
        )
        try:
            learned = self._learn(start, grid, settings) if learning else Learned(start, 1, True)
            # The reported likelihood counts every row, copies included.
            grid = replace(grid, repeats=table.counts[order] - 1)
            posterior = condition(learned.covariance, grid, factors, settings)
        except np.linalg.LinAlgError as error:
            raise np.linalg.LinAlgError(
                "The covariance is not positive definite to rounding. Raise noise, or check "
                "that the kernel is valid for these columns."
            ) from error
        state = {
            "covariance": vars(learned.covariance).copy(),
            "grid": grid.to_plain(),
            "factors": factors,
            "settings": asdict(settings),
            "weights": to_host(posterior.weights),
            "log_weight_change": table.log_weight_change,
            "converged": learned.converged and posterior.converged,
        }
        fitted = {"factors_": names, "solver_": settings.solver, "n_iter_": learned.n_iter}
        return fitted | learned_attributes(learned.covariance) | {"_state": state}, posterior

    def _settings(self, grid: Grid, names: list[list[Any]]) -> Settings:
        select_backend(self.device)
        sizes = zip(names, grid.shape, strict=False)
        described = " × ".join(f"{name[:8]} with {size:,} levels" for name, size in sizes)
        most = self.max_iter or SOLVER_ITERATIONS
        return Settings(
            solver=choose_solver(grid, self.solver, described),
            variance=self.variance,
            n_samples=None if isinstance(self.n_samples, str) else int(self.n_samples),
            tol=float(self.tol),
            max_solver_iter=most if self.optimizer is None else max(most, SOLVER_ITERATIONS),
            precision=precision_from(self.dtype),
            device=self.device,
            seed=seed_from(self.random_state),
            verbose=int(self.verbose),
        )

    def _learn(self, start: Covariance, grid: Grid, settings: Settings) -> Learned:
        steps = self.max_iter or 100
        if self.optimizer == "adam":
            return learn_by_adam(start, grid, settings, steps)
        spot = start.series is not None and isinstance(self.series_noise, str)
        learned = learn(
            start, grid, settings, steps, spot_noisy_series=spot, own_kernels=self.kernel is None
        )
        if not learned.converged:
            warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
        return learned

    def _restore(self, fitted: dict[str, Any]) -> GridPosterior:
        state = fitted["_state"]
        covariance, grid = Covariance(**state["covariance"]), Grid.from_plain(state["grid"])
        settings = Settings(**state["settings"])
        return condition(covariance, grid, state["factors"], settings, state["weights"])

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
