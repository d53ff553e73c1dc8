"""The estimator for wide tables, by soft kernel interpolation."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import COMMON_CONSTRAINTS, COUNT, POSITIVE, one_of
from .._base.estimator import on_device
from .._base.regressor import Regressor, explain_failures
from .._base.summary import kernel_lines, noise_lines, solver_line
from .._inference.dense import DenseSolver
from .._inference.learning import Learner, Stage, dense_objective
from .._inference.posterior import Posterior
from .._inference.shapes import best_kernel
from .._inference.solver import Independent
from .._linalg.threads import one_blas_thread
from .._model.defaults import shortened
from .._model.kernel_model import KernelModel
from .._plan import thresholds
from .._plan.memory import require_memory
from .._plan.plan import Plan
from .._tables.observations import Observations
from .._tables.table import Table
from .batches import joined, summarise
from .model import SoftModel
from .posterior import BLOCK_ROWS, Digest, SoftSolver, held_out_errors, recalibrated
from .stream import Stream
from .training import Trainer, hold_out, most_accurate

FEW_POINTS = 30
ROWS_PER_POINT = 3
"""With a point for each row, the likelihood would never see how well the points interpolate."""


class SoftKIGP(Regressor):
    """Soft kernel interpolation: a low-rank GP for tables with many rows or many columns.

    The covariance is ``W K_zz Wᵀ``, where ``K_zz`` is the kernel on a few learned points and ``W``
    holds softmax weights on the distances to them. The fitted model keeps no training rows.
    Several outputs share the points and the kernel, and are otherwise independent.

    Parameters
    ----------
    kernel : scikit-learn kernel, default=None
        The kernel on the points, in the units of ``X``. None is Matérn 3/2 with a length scale for
        each column.
    n_inducing : int, default=512
        The most interpolation points. Learning takes at most one for every three rows.
    batch_size : int, default=1024
        The rows in a minibatch.
    learning_rate : float, default=0.1
        Adam's step, which falls to zero once held-out rows stop improving.
    objective : {"auto", "mll", "pseudoloss"}, default="auto"
        The exact likelihood of a minibatch, or Hutchinson's estimate of its gradient. "auto" takes
        the second wherever a factorisation in the first fails.
    noise : "auto", float or array-like of shape (n_outputs,), default="auto"
        The white noise variance to start from, in the units of the normalised ``y``.
    normalize_y : bool, default=True
        False means a zero prior mean and no scaling.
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
        None keeps ``kernel`` and ``noise`` as given, and the points where k-means puts them.
    max_iter : int or None, default=None
        The most minibatches (3,000 if None).
    tol : float, default=1e-4
        The accuracy of the pseudoloss's solves. The posterior is solved directly.
    dtype : {"auto", "float32", "float64"}, default="auto"
        The precision of training. "auto" is single while the noise is large enough for it. The
        posterior is always in double.
    device : str, default="cpu"
        Where to compute.
    n_jobs : int, default=None
        How many blocks of rows to factorise or predict at once.
    random_state : int, RandomState or None, default=0
        Seeds k-means, the minibatches and the probes.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    kernel_ : kernel
        The learned kernel on the points, with its amplitude.
    noise_ : float or ndarray of shape (n_outputs,)
        The white noise variance, in the units of the normalised ``y``. It includes what the points
        cannot represent.
    inducing_points_ : ndarray of shape (n_points, n_features)
        The points, with dates and labels as numbers.
    temperatures_ : ndarray of shape (n_features,)
        What each column is divided by before distances are taken.
    warp_ : None, "log" or float
        The warp that was used.
    trend_ : Bunch or None
        The trend's ``names``, ``coef`` and ``std_err``, in the units of ``X`` and the warped ``y``.
        A term that cannot be told from others has an infinite standard error.
    noise_model_ : {"constant", "varying"}
        Which was used. If "varying", ``noise_`` is the mean over the training rows.
    n_iter_ : int
        The number of minibatches, and at least 1.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had any.

    References
    ----------
    High-dimensional Gaussian process regression with soft kernel interpolation. arXiv:2410.21419.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from skgrid import SoftKIGP
    >>> X, y = make_friedman1(600, noise=0.5, random_state=0)
    >>> gp = SoftKIGP(n_inducing=100).fit(X[:300], y[:300]).partial_fit(X[300:500], y[300:500])
    >>> gp.score(X[500:], y[500:]) > 0.9
    True
    """

    _allowed: ClassVar[dict[str, Any]] = {
        **{name: rule for name, rule in COMMON_CONSTRAINTS.items() if name != "seasons"},
        "n_inducing": [COUNT],
        "batch_size": [COUNT],
        "learning_rate": [POSITIVE],
        "objective": [one_of("auto", "mll", "pseudoloss")],
    }

    _may_take_logs = False

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        n_inducing: int = 512,
        batch_size: int = 1024,
        learning_rate: float = 0.1,
        objective: str = "auto",
        noise: Any = "auto",
        normalize_y: bool = True,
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
        self.n_inducing = n_inducing
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.objective = objective
        self.noise = noise
        self.normalize_y = normalize_y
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
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
    ) -> Self:
        """Learn the hyperparameters, and condition on the data.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, dates and labels, with none missing. A large array of numbers, such as a
            memory map or a Dask array, is read a block at a time.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance. Zero drops the row.
        noise_std : float or array-like of shape (n_samples,), default=None
            Each row's known measurement error, in the units of ``y``. It adds to the learned noise.
            With it, all rows are read at once.

        Returns
        -------
        self
        """
        stream = (
            Stream.of(X, y, sample_weight) if noise_std is None and self._held is None else None
        )
        if stream is None:
            return super().fit(X, y, sample_weight, noise_std)
        sample = stream.sample(self.n_jobs)
        table = self._read(*(*sample, None)[:3])
        with explain_failures():
            table = table.warped(self._power(table))
            fitted = self._fit_in_steps(table)[0]
        state = fitted["_state"]
        if state.get("exact") and len(sample[0]) < stream.arrays[0].shape[0]:  # It lacks rows.
            state["exact"] = None
            fitted |= state["model"].covariance.attributes()
        state["digests"] = stream.reduce(partial(summarise, state), joined, self.n_jobs)
        self._adopt(table.schema, fitted)
        return self

    @on_device
    def partial_fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Condition exactly on more rows, keeping the hyperparameters. The first call is `fit`.

        The points stay too. Rows far beyond them, such as later dates, are left out with a warning.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`. Rows with a label that `fit` did not see are refused.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The same outputs as in `fit`, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance. Zero drops the row.

        Returns
        -------
        self
        """
        if not hasattr(self, "_state"):
            count = len(self.fit(X, y, sample_weight).inducing_points_)
            if count < min(self.n_inducing, FEW_POINTS):
                warnings.warn(
                    f"This first batch gives only {count} interpolation points, and later ones "
                    "add none. Start with a larger batch.",
                    UserWarning,
                    stacklevel=3,
                )
            return self
        (schema, frame) = self._open(X)
        state = self._state
        olds = state["digests"]
        if "limits" not in state:  # They are set once, or they would creep outwards.
            model = state["model"]
            state = state | {"limits": np.max([np.add(*s.trusted(model)) for s in olds], axis=0)}
        stream = Stream.of(X, y, sample_weight)
        if stream is None:
            new = summarise(state, 0, schema.encode(frame), y, sample_weight)
        else:
            new = stream.reduce(partial(summarise, state), joined, self.n_jobs)
        if left_out := max(digest.n_left_out for digest in new):
            warnings.warn(
                f"{left_out:,} rows lie beyond the interpolation points, which cannot represent "
                "them, so they were left out. Call fit on rows that span the whole range.",
                UserWarning,
                stacklevel=3,
            )
        digests = joined([olds, new])
        fitted = self._learned_so_far()
        if state.get("exact"):  # The digests hold every row, so interpolation can take over.
            fitted |= state["model"].covariance.attributes()
        self._adopt(
            schema, fitted | {"_state": state | {"digests": digests, "exact": None, "source": None}}
        )
        return self

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        data = table.observations()
        plan = self._plan("QR")
        learning = self.optimizer is not None and table.informative
        model = self._start(table, data, learning, plan.seed)
        learner = Learner(1)
        with one_blas_thread(len(model.points) <= 256):
            if learning:
                kept, held = hold_out(data, plan.seed)
                with self._learner(model, 3000) as learner:
                    model = self._train(learner, plan, model, kept, held)
            digests = [
                Digest.in_jobs(model, part, plan.device, self.n_jobs) for part in data.by_output()
            ]
            if learning:
                model = recalibrated(model, digests, data, held, plan.backend)
        model = replace(model, cautious=self._searching)
        state = {"model": model, "digests": digests, "plan": plan, "converged": learner.converged}
        fitted = {
            "inducing_points_": model.points.copy(),
            "temperatures_": model.temperatures.copy(),
            "n_iter_": learner.n_iter,
            "_state": state,
        }
        if not (learning and self._searching and len(table.inputs) <= self.n_inducing):
            return fitted | model.covariance.attributes(), None
        # With room for a point at every row, interpolation could only lose accuracy.
        exact = self._learn_exactly(table, data.by_output(), plan)
        state["exact"] = {"model": exact, "data": data.by_output()}
        return fitted | exact.attributes(), None

    def _condition_on(self, table: Table, old: dict[str, Any]) -> tuple[dict[str, Any], None]:
        parts = table.observations().by_output()
        device = old["plan"].device
        digests = [Digest.in_jobs(old["model"], part, device, self.n_jobs) for part in parts]
        if old.get("exact") and len(table.inputs) <= thresholds.MOST_ROWS_FOR_AUTO_EXACT:
            return {"_state": {"digests": digests, "exact": old["exact"] | {"data": parts}}}, None
        fitted = {"_state": {"digests": digests, "exact": None}}
        return fitted | old["model"].covariance.attributes(), None

    def _adopt_table(self, table: Table, fitted: dict[str, Any], posterior: Any) -> Self:
        """The digests stand in for the rows, which only the exact solver keeps."""
        source = table.source if fitted["_state"].get("exact") else None
        return super()._adopt_table(replace(table, source=source), fitted, posterior)

    def update(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Condition on more rows, as `partial_fit` does. A model that is exact stays so if it can.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            Targets, with NaN where one was not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight divides its row's white noise variance.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        if self._state.get("source"):
            return super().update(X, y, sample_weight)
        return self.partial_fit(X, y, sample_weight)

    def _learn_exactly(self, table: Table, parts: list[Observations], plan: Plan) -> KernelModel:
        start = KernelModel.starting(None, self.noise, table)
        start = replace(start, kernel=best_kernel(start.kernel, table)).oriented(parts[0])
        stage = Stage(dense_objective(parts, plan.backend), len(table.values), 0.05, small=True)
        model = Learner(50, centre=start.theta).climb(start, stage)[0]
        return self._allow_for_learning(model, len(table.values) + table.repeats.sum())

    def _train(
        self,
        learner: Learner,
        plan: Plan,
        start: SoftModel,
        kept: Observations,
        held: Observations | None,
    ) -> SoftModel:
        trainer = Trainer(plan, self.objective, self.batch_size, self.learning_rate)
        train = partial(trainer.train, learner, start, kept, held)
        if held is None or len(kept) >= thresholds.ALWAYS_MOVE_FROM * len(start.points):
            return train(move_points=held is not None)[0]
        # With few rows to a point, training can overfit long before its score shows it for sure.
        finished, interrupted = zip(train(move_points=False), train(move_points=True), strict=True)
        errors = partial(held_out_errors, kept=kept, held=held, device=plan.device)
        return most_accurate(finished, interrupted, errors)

    def _start(self, table: Table, data: Observations, learning: bool, seed: int) -> SoftModel:
        count = min(self.n_inducing, len(table.inputs))
        if learning:
            rows = int(np.bincount(data.outputs, 1 + data.repeats).max())
            count = min(count, max(2, rows // ROWS_PER_POINT))
        block = min(len(data), max(self.batch_size, BLOCK_ROWS))
        need = 8.0 * count * (count * (20 + 3 * table.n_outputs) + 12 * block)
        require_memory(need, f"Learning {count:,} points", "Lower n_inducing or batch_size.")
        covariance = KernelModel.starting(self.kernel, self.noise, table)
        covariance = covariance.oriented(data) if learning else covariance
        if self.kernel is None:  # Interpolation smooths too, so the kernel starts rougher.
            covariance = replace(covariance, kernel=shortened(covariance.kernel, 0.3))
        return SoftModel.starting(covariance, table.inputs, table.schema.labelled, count, seed)

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state = fitted["_state"]
        if exact := state.get("exact"):
            backend = state["plan"].backend
            parts = [DenseSolver(exact["model"], data, backend) for data in exact["data"]]
            return Posterior(Independent(parts))
        digests = enumerate(state["digests"])
        backend = state["plan"].backend
        return Posterior(
            Independent([SoftSolver(state["model"], d, j, backend) for j, d in digests])
        )

    def _describe(self) -> Iterator[str]:
        state = self._state
        if exact := state.get("exact"):
            kernel = exact["model"].kernel
            plan = replace(state["plan"], solver="exact")
            yield solver_line(state | {"plan": plan}, " on so few rows")
        else:
            kernel = state["model"].covariance.kernel
            yield solver_line(state, f" on {len(state['model'].points):,} points")
        yield from kernel_lines(kernel, state["schema"].columns)
        yield from noise_lines(self.noise_, state["target_map"])
