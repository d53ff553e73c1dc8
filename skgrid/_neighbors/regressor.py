"""The nearest-neighbour regressor, for any large table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel

from .._base.arguments import COMMON_CONSTRAINTS, COUNT, one_of
from .._base.estimator import on_device
from .._base.regressor import Regressor
from .._base.summary import noise_lines, season_lines
from .._inference.posterior import Posterior
from .._inference.shapes import best_kernel
from .._linalg.backend import select_backend
from .._model.kernel_model import KernelModel
from .._model.seasons import periodic, seasons_of_table
from .._tables.table import Table
from .copies import merge_near_copies
from .likelihoods import Likelihood, NegativeBinomial, StudentT
from .mixture import as_terms, further_terms, mixed, unmixed
from .posterior import ResponsePosterior
from .problem import LatentModel
from .shared import CONSTRAINTS, NeighborEstimator
from .targets import (
    read_counts,
    read_exposure,
    read_other_table,
    read_rates,
    shares_and_trials,
    starting_likelihood,
)


class NearestNeighborGP(NeighborEstimator, Regressor):
    """A GP that predicts each row from its nearest neighbours, for any large table.

    Hyperparameters maximise the leave-one-out predictive density of a sample of rows. Neighbours
    are nearest in the learned length scales, so columns that do not matter drop out.

    Parameters
    ----------
    kernel : scikit-learn kernel or list of them, default=None
        In the units of ``X``. None is a Matérn kernel with a length scale for each column, whose
        smoothness is learned too. A list, which may hold None, is a linear model of
        coregionalisation: a sum whose terms each have their own covariance between outputs.
    n_neighbors : "auto" or int, default="auto"
        How many neighbours predict a row. "auto" takes the fewest, up to 192, that score about as
        well as more do on left-out rows.
    learning_neighbors : int, default=48
        The most neighbours that learning uses. Its time grows with up to the cube of this.
    objective : {"loo", "mll", "vecchia"}, default="loo"
        What learning maximises: each row's density given its neighbours, the joint density of each
        set of neighbours, or each row's density given its neighbours among earlier rows.
    likelihood : {"gaussian", "student_t", "binomial", "negative_binomial"}, default="gaussian"
        "student_t" resists outliers. The last two take counts, predict their expected value, and
        ignore ``noise`` and ``normalize_y``.
    n_trials : int, default=1
        For "binomial", the trials behind each count, and behind each prediction. If rows differ,
        give ``y`` two columns, successes and failures, and leave this at 1 to predict a share.
        The spread is that of a new count out of this many.
    batch_size : int, default=4000
        The most rows that learning scores at a time.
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
        None keeps ``kernel`` and ``noise`` as given, and outputs independent.
    max_iter : int or None, default=None
        The most optimiser steps at any one sample size (100 if None).
    tol : float, default=1e-4
        Has no effect: the local solves are direct.
    dtype : {"auto", "float32", "float64"}, default="auto"
        Has no effect: the local solves need double precision.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        The threads that share the local solves. None takes as many as BLAS has.
    random_state : int, RandomState or None, default=0
        Seeds the sample of rows.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    kernel_ : kernel or list of them
        The learned kernel, with its amplitude. It is a list if ``kernel`` is.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``. It is 0 for counts.
    coregionalization_ : ndarray of shape (n_outputs, n_outputs)
        The covariance between outputs, which multiplies ``kernel_``. For a list, there is one for
        each kernel, along a first axis.
    degrees_of_freedom_ : float
        Only for "student_t".
    dispersion_ : float
        Only for "negative_binomial": counts of mean ``μ`` have variance ``μ + dispersion_ · μ²``.
    objective_ : str
        What was maximised. Under 30 rows for each hyperparameter, "vecchia" replaces "loo", which
        would overfit.
    n_neighbors_ : int
        How many neighbours predict a row.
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
        The most optimiser steps at any one sample size, and at least 1.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    References
    ----------
    Jankowiak and Pleiss (2021). Scalable cross validation losses for Gaussian process models.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skgrid import NearestNeighborGP
    >>> X, y = make_friedman1(600, noise=0.5, random_state=0)
    >>> gp = NearestNeighborGP().fit(X[:500], y[:500])
    >>> gp.score(X[500:], y[500:]) > 0.97
    True
    """

    _allowed: ClassVar[dict[str, Any]] = {
        **COMMON_CONSTRAINTS,
        **CONSTRAINTS,
        "kernel": [Kernel, list, tuple, None],
        "objective": [one_of("loo", "mll", "vecchia")],
        "likelihood": [one_of("gaussian", "student_t", "binomial", "negative_binomial")],
        "n_trials": [COUNT],
    }

    _reads_globe = True

    def __init__(
        self,
        kernel: Kernel | list[Kernel | None] | None = None,
        *,
        n_neighbors: Any = "auto",
        learning_neighbors: int = 48,
        objective: str = "loo",
        likelihood: str = "gaussian",
        n_trials: int = 1,
        batch_size: int = 4000,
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
        self.n_neighbors = n_neighbors
        self.learning_neighbors = learning_neighbors
        self.objective = objective
        self.likelihood = likelihood
        self.n_trials = n_trials
        self.batch_size = batch_size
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

    @property
    def _is_gaussian(self) -> bool:
        return self.likelihood == "gaussian"

    @on_device
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Learn the hyperparameters, and keep the data.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, dates and labels, with none missing.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance. Zero drops the row.
        noise_std : float or array-like of shape (n_samples,), default=None
            Each row's known measurement error, in the units of ``y``. It adds to the learned noise.
        exposure : array-like of shape (n_samples,), default=None
            For counts, how many units each row sums: person-years, say, or a binomial's trials. The
            model is then of the count for one unit.

        Returns
        -------
        self
        """
        if exposure is None:
            return super().fit(X, y, sample_weight, noise_std)
        if sample_weight is not None or noise_std is not None:
            raise ValueError("exposure takes the place of sample_weight and noise_std. Give one.")
        return self._fit_table(read_rates(X, y, exposure, self.likelihood, self.n_trials))

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
        exposure: ArrayLike | None = None,
    ) -> Any:
        """Predict the mean and, on request, the spread of a new observation.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        return_std : bool, default=False
            Also return each row's standard deviation.
        return_cov : bool, default=False
            Also return the covariance between the rows.
        include_noise : bool, default=True
            False leaves the white noise out of the spread.
        exposure : float or array-like of shape (n_samples,), default=None
            For counts, how many units each row sums. None is one.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        std : ndarray with the shape of ``mean``
            Only with ``return_std``.
        cov : ndarray of shape (n_samples, n_samples) or (n_samples, n_samples, n_outputs)
            Only with ``return_cov``.
        """
        if exposure is None:
            return super().predict(X, return_std, return_cov, include_noise)
        found = super().predict(X, return_std, return_cov, include_noise=False)
        rate, spread = found if return_std or return_cov else (found, None)
        units = read_exposure(exposure, len(rate), self.likelihood)
        if spread is None:
            return units * rate
        variance = spread**2 if return_std else np.diag(spread)
        # The units share their rate, and each scatters about it alone.
        scatter = include_noise * units * self._state["model"].likelihood.scatter(0, rate, variance)
        if return_std:
            return units * rate, np.sqrt(units**2 * variance + scatter)
        return units * rate, np.outer(units, units) * spread + np.diag(scatter)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Table:
        if self.likelihood == "gaussian" or y is None:
            return super()._read(X, y, sample_weight)
        if self.objective == "mll":
            raise ValueError("objective='mll' needs likelihood='gaussian'. Use 'loo' or 'vecchia'.")
        return read_other_table(
            X, y, sample_weight, self.likelihood, self.n_trials, self.normalize_y
        )

    def _power(self, table: Table) -> float | None:
        if self.likelihood == "gaussian":
            return super()._power(table)
        if self.warp not in ("auto", None):
            raise ValueError(f"warp={self.warp!r} needs likelihood='gaussian'. Use warp=None.")
        return None

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        data = table.observations()
        columns = table.schema.columns
        n_outputs = table.n_outputs
        likelihood = starting_likelihood(self.likelihood, table, self.n_trials)
        learning = self.optimizer is not None and table.informative
        noise, unit = (self.noise, table.unit) if likelihood.has_noise else (1.0, 1.0)
        unit = min(unit, 1.0) if self.likelihood == "student_t" and self.normalize_y else unit
        first, *others = as_terms(self.kernel)
        start = KernelModel.for_rows(first, noise, columns, table.inputs, n_outputs, unit)
        seasons = seasons_of_table(self.seasons, table, self._searching)
        # A product makes rows at the same phase of other cycles near, where a sum would not.
        terms = [start.kernel, *further_terms(others, table, learning)]
        for period in seasons.periods:
            terms = [term * periodic(period, seasons.column) for term in terms]
        start = replace(start, kernel=mixed(terms, len(columns), n_outputs, learning))
        if n_outputs > 1:
            data = replace(data, inputs=np.column_stack([data.inputs, data.outputs]))
        copies = np.zeros(n_outputs)
        whole = Likelihood.most_neighbors if isinstance(self.n_neighbors, str) else self.n_neighbors
        if learning and self.likelihood == "gaussian" and len(data) > max(whole, 100):
            apart = table.schema.labelled + [-1] * (n_outputs > 1)
            data, copies = merge_near_copies(data, n_outputs, apart, select_backend(self.device))
        # A pilot would take near-copies for a rough function with no noise.
        if self._searching and self._is_gaussian and not seasons and not copies.any():
            start = replace(start, kernel=best_kernel(start.kernel, table))
        start = start.oriented(data) if learning else start
        model, fitted = self._fit_neighbors(
            LatentModel(start, likelihood), data, table.schema, self.objective, copies, learning
        )
        fitted["_state"]["seasons"] = seasons
        return fitted | _learned_attributes(model, copies, self.kernel), None

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], None]:
        data = table.observations()
        several = table.n_outputs > 1
        if several:
            data = replace(data, inputs=np.column_stack([data.inputs, data.outputs]))
        if old["copies"].any():
            apart = table.schema.labelled + [-1] * several
            data = merge_near_copies(data, table.n_outputs, apart, old["plan"].backend)[0]
        fitted: dict[str, Any] = {"_state": {"data": data}}
        if not isinstance(self.n_neighbors, str):
            fitted["n_neighbors_"] = min(self.n_neighbors, len(data))
        elif self.n_neighbors_ >= len(old["data"]):  # There were too few rows to choose among.
            fitted["n_neighbors_"] = min(old["model"].likelihood.most_neighbors, len(data))
        return fitted, None

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        solver = self._solver(fitted)
        return (
            Posterior(solver)
            if type(solver.likelihood) is Likelihood
            else ResponsePosterior(solver)
        )

    def _describe(self) -> Iterator[str]:
        yield from super()._describe()
        yield from season_lines(self._state.get("seasons"), self._state["schema"].columns)
        likelihood = self._state["model"].likelihood
        if type(likelihood) is not Likelihood:
            yield f"Likelihood: {type(likelihood).__name__}"
        if likelihood.has_noise:
            yield from noise_lines(self.noise_, self._state["target_map"])

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return R² on the values of ``y`` that are not NaN, averaged over outputs.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values. Binomial successes and failures are scored by their share.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row in the score.

        Returns
        -------
        float
        """
        if self.likelihood == "binomial":
            y = self.n_trials * shares_and_trials(read_counts(y, "binomial"), self.n_trials)[0]
        return super().score(X, y, sample_weight)


def _learned_attributes(model: LatentModel, copies: np.ndarray, given: Any) -> dict[str, Any]:
    shown = model.covariance
    likelihood = model.likelihood
    found: dict[str, Any] = {}
    if isinstance(likelihood, StudentT):
        found["degrees_of_freedom_"] = likelihood.freedom
    if isinstance(likelihood, NegativeBinomial):
        found["dispersion_"] = 1 / likelihood.size
    noise = (
        likelihood.scatter(shown.noise + copies, copies, copies) if likelihood.has_noise else copies
    )
    return found | unmixed(replace(shown, noise=noise), given)
