"""The estimator for wide tables, by soft kernel interpolation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import COMMON_CONSTRAINTS, COUNT, POSITIVE, one_of
from .._base.estimator import on_device
from .._base.fitting import explain_failures
from .._base.regressor import Regressor
from .._base.shared_docs import with_shared_entries
from .._inference.learning import Learner, Stage, dense_objective
from .._linalg.threads import one_blas_thread
from .._model.defaults import Shape, column_spreads, shortened
from .._model.kernel_model import KernelModel
from .._plan import thresholds
from .._plan.memory import require_memory
from .._plan.plan import Plan
from .._recipe.choose import fit_table
from .._recipe.core import Core, Sketch, Solution
from .._recipe.recipe import Fit
from .._recipe.request import Method, Request
from .._recipe.shapes import MOST_COLUMNS, kernel_method
from .._tables.observations import Observations
from .._tables.table import Table
from .batches import joined, require_known_labels, summarise
from .core import SoftCore, warn_left_out
from .model import SoftModel
from .posterior import BLOCK_ROWS, Digest, held_out_errors, recalibrated
from .stream import Stream
from .training import Trainer, hold_out, most_accurate

FEW_POINTS = 30
ROWS_PER_POINT = 3
"""With a point for each row, the likelihood would never see how well the points interpolate."""


@with_shared_entries
class SoftKIGP(Regressor):
    """Soft kernel interpolation: a low-rank GP for tables with many rows or many columns.

    The covariance is ``W K_zz Wᵀ``, where ``K_zz`` is the kernel on a few learned points and ``W``
    holds softmax weights on the distances to them. Rows that are streamed are not kept.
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
    {shared parameters}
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
    {shared attributes}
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

    inducing_points_: np.ndarray
    _allowed: ClassVar[dict[str, Any]] = {
        **{name: rule for name, rule in COMMON_CONSTRAINTS.items() if name != "seasons"},
        "n_inducing": [COUNT],
        "batch_size": [COUNT],
        "learning_rate": [POSITIVE],
        "objective": [one_of("auto", "mll", "pseudoloss")],
    }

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
        y_range: tuple[float | None, float | None] | None = None,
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
        self.y_range = y_range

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
            Numbers, dates and labels. Any may be missing, but for a time or a place. A large array
            of numbers, such as a memory map or a Dask array, is read a block at a time.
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
        table = self._read(sample[0], sample[1], sample[2] if len(sample) > 2 else None)
        self._require_within_range(table.source)
        whole = len(sample[0]) == stream.arrays[0].shape[0]
        request = self._request(table)
        with explain_failures():
            fit = fit_table(table, replace(request, shares=request.shares and whole))
        if whole:
            return self._take(fit)
        note = "the rows were streamed, so the effects and the check are those of a sample"
        recipe = fit.recipe
        fit = replace(fit, recipe=replace(recipe, notes=(*recipe.notes, note)))
        core = replace(recipe.core, limits=None)  # type: ignore[call-arg]
        return self._with_digests(
            fit, core, stream.reduce(self._summariser(fit, core), joined, self.n_jobs)
        )

    @staticmethod
    def _summariser(fit: Fit, core: Any) -> Any:
        return partial(summarise, replace(fit.recipe, core=core), fit.estimates)

    def _with_digests(self, fit: Fit, core: Any, digests: list[Digest]) -> Self:
        """Become a model whose digests stand in for its rows, which it no longer keeps."""
        recipe = replace(fit.recipe, core=core.limited_by(digests), forecast=None)
        return self._take(Fit(recipe, Solution(None, digests, core.plan), fit.estimates, None))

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
        if not hasattr(self, "_fit"):
            self.fit(X, y, sample_weight)
            if not isinstance(self._fit.recipe.core, SoftCore):  # More batches need the points.
                table = self._read(X, y, sample_weight)
                self._take(fit_table(table, replace(self._request(table), shares=False)))
            count = len(self.inducing_points_)
            if count < min(self.n_inducing, FEW_POINTS):
                warnings.warn(
                    f"This first batch gives only {count} interpolation points, and later ones "
                    "add none. Start with a larger batch.",
                    UserWarning,
                    stacklevel=3,
                )
            return self
        fit = self._fit
        schema, frame = self._open(X)
        if not isinstance(fit.recipe.core, SoftCore):
            require_known_labels(schema.encode(frame)[:, schema.labelled])
            return self.update(X, y, sample_weight)
        olds = fit.solution.weights
        core = fit.recipe.core.limited_by(olds)
        job = self._summariser(fit, core)
        stream = Stream.of(X, y, sample_weight)
        if stream is None:
            new = job(0, schema.encode(frame), y, sample_weight)
        else:
            new = stream.reduce(job, joined, self.n_jobs)
        warn_left_out(max(digest.n_left_out for digest in new))
        return self._with_digests(fit, core, joined([olds, new]))

    def _asked_plan(self) -> Plan:
        return self._plan("QR")

    def _request(self, table: Table) -> Request:
        # On so few rows the model is the plain GP, which is quick to try.
        rows = int(min(self.n_inducing, 512) / 1.25) * table.n_outputs
        request = replace(super()._request(table), trial_rows=max(rows, 200), solves_quickly=True)
        # Nor has it any points to offer then, so a core with effects may stand in for it.
        return replace(request, shares=len(table.inputs) <= self.n_inducing)

    def _sketched(self, sketch: Sketch, fit: Fit) -> dict[str, Any]:
        rows = fit.recipe.roles.filled(fit.sample_rows)[: self.n_inducing]
        found = {"inducing_points_": rows.copy(), "temperatures_": column_spreads(rows)}
        return found | {"kernel_": sketch.kernel, "noise_": sketch.noise}

    def _methods(self, table: Table) -> Sequence[Method]:
        learn = partial(self._learn, self._asked_plan())
        if len(table.inputs) <= self.n_inducing:
            return [kernel_method(table, learn)]
        # Points that can move in many columns fit few rows too closely for their errors to tell.
        few = len(table.values) < thresholds.ALWAYS_MOVE_FROM * self.n_inducing
        flattered = few and table.inputs.shape[1] > MOST_COLUMNS
        return [Method("interpolation", partial(learn, shape=Shape()), even_noise=flattered)]

    def _learn(self, plan: Plan, table: Table, trial: Core | None, shape: Shape) -> Core:
        data = table.observations()
        learning = self.optimizer is not None and table.informative
        model = replace(self._start(table, data, learning, plan.seed), cautious=self._searching)
        if not learning:
            return SoftCore(model=model, plan=plan)
        if self._searching and len(table.inputs) <= self.n_inducing:
            return self._learn_exactly(table, model, plan, shape)
        kept, held = hold_out(data, plan.seed)
        with one_blas_thread(len(model.points) <= 256):
            with self._learner(model, 3000) as learner:
                model = self._train(learner, plan, model, kept, held)
            parts = data.by_output()
            digests = [Digest.in_jobs(model, part, plan.device, self.n_jobs) for part in parts]
            model = recalibrated(model, digests, data, held, plan.backend)
        return SoftCore(model=model, plan=plan, **learner.outcome)

    def update(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Condition on more rows. A model that has not kept its rows does so by `partial_fit`.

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
        if self._fit.source is not None:
            return super().update(X, y, sample_weight)
        return self.partial_fit(X, y, sample_weight)

    def _learn_exactly(self, table: Table, soft: SoftModel, plan: Plan, shape: Shape) -> Core:
        """Learn the plain GP. The points take its kernel, in case more rows come."""
        parts = table.observations().by_output()
        start = KernelModel.starting(None, self.noise, table, shape).oriented(parts[0])
        stage = Stage(dense_objective(parts, plan.backend), len(table.values), 0.05, small=True)
        with self._learner(start, 50) as learner:
            exact = learner.climb(start, stage)[0]
        soft = replace(soft, covariance=exact)
        return SoftCore(model=soft, exact=exact, plan=plan, **learner.outcome)

    def _train(
        self,
        learner: Learner,
        plan: Plan,
        start: SoftModel,
        kept: Observations,
        held: Observations | None,
    ) -> SoftModel:
        trainer = Trainer(plan, self.objective, self.batch_size, self.learning_rate)
        if held is None:
            return trainer.train(learner, start, kept, held, move_points=False)[0]
        if len(kept) >= thresholds.ALWAYS_MOVE_FROM * len(start.points):
            # Least squares has no penalty for freedom, so rows must outnumber the coordinates.
            if len(kept) >= ROWS_PER_POINT * start.points.size:
                return trainer.train_and_polish(learner, start, kept, held)
            return trainer.train(learner, start, kept, held, move_points=True)[0]
        # With few rows to a point, training can overfit long before its score shows it for sure.
        finished, interrupted = trainer.train_both_ways(learner, start, kept, held)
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
