"""The estimator for wide tables, by soft kernel interpolation."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial, reduce
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel

from .._base.defaults import shortened
from .._base.estimator import (
    COMMON_CONSTRAINTS,
    COUNT,
    POSITIVE,
    on_device,
    one_of,
    precision_from,
    seed_from,
)
from .._base.hyperparameters import Hyperparameters
from .._base.independent import Independent
from .._base.progress import progress_bar, warn_unconverged
from .._base.regressor import Posterior, Regressor, explain_failures
from .._linalg.backend import select_backend
from .._linalg.threads import one_blas_thread
from .._tables.limits import require_memory
from .._tables.schema import read_numbers
from .._tables.table import Observations, Scaling, Table, require_length
from .model import SoftModel
from .posterior import BLOCK_ROWS, SoftGP, Summary, held_out_error, recalibrated, within_reach
from .stream import Stream, require_usable
from .training import ALWAYS_MOVE_FROM, Trainer, hold_out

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

    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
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
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.tol = tol
        self.dtype = dtype
        self.device = device
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @on_device
    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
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

        Returns
        -------
        self
        """
        stream = Stream.of(X, y, sample_weight)
        if stream is None:
            return self._fit_table(self._read(X, y, sample_weight))
        table = self._read(*(*stream.sample(self.n_jobs), None)[:3])
        with explain_failures():
            fitted = self._fit(table)[0]
        state = fitted["_state"]
        state |= {"scaling": asdict(table.scaling), "columns": table.schema.to_plain()}
        state["summaries"] = _plain(stream.reduce(partial(_summarise, state), _joined, self.n_jobs))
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
        (schema, frame), state = self._open(X), self._state
        olds = [Summary(**old) for old in state["summaries"]]
        if "limits" not in state:  # They are set once, or they would creep outwards.
            model = SoftModel.from_plain(state["model"])
            state = state | {"limits": np.max([np.add(*s.trusted(model)) for s in olds], axis=0)}
        stream = Stream.of(X, y, sample_weight)
        if stream is None:
            new = _summarise(state, 0, schema.encode(frame), y, sample_weight)
        else:
            new = stream.reduce(partial(_summarise, state), _joined, self.n_jobs)
        if left_out := max(summary.n_left_out for summary in new):
            warnings.warn(
                f"{left_out:,} rows lie beyond the interpolation points, which cannot represent "
                "them, so they were left out. Call fit on rows that span the whole range.",
                UserWarning,
                stacklevel=3,
            )
        summaries = _joined([olds, new])
        fitted = {name: value for name, value in vars(self).items() if name.endswith("_")}
        self._adopt(schema, fitted | {"_state": state | {"summaries": _plain(summaries)}})
        return self

    def _fit(self, table: Table) -> tuple[dict[str, Any], Posterior | None]:
        data, seed = table.observations(), seed_from(self.random_state)
        backend, precision = select_backend(self.device), precision_from(self.dtype)
        learning = self.optimizer is not None and table.informative
        model, n_iter = self._start(table, data, learning, seed), 1
        with one_blas_thread(len(model.points) <= 256):
            if learning:
                kept, held = hold_out(data, seed)
                with progress_bar(self.verbose, "Learning") as bar:
                    trainer = Trainer(
                        backend,
                        precision,
                        self.objective,
                        self.batch_size,
                        self.learning_rate,
                        self.max_iter or 3000,
                        float(self.tol),
                        seed,
                        bar.update,
                    )
                    model, n_iter, converged = self._train(trainer, model, kept, held)
                if not converged:
                    warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
            summaries = [
                Summary.in_jobs(model, part, self.device, self.n_jobs) for part in data.by_output()
            ]
            if learning:
                model = recalibrated(model, summaries, data, held, backend)
        fitted = {
            "inducing_points_": model.points.copy(),
            "temperatures_": model.temperatures.copy(),
            "n_iter_": n_iter,
            "_state": {
                "model": model.to_plain(),
                "summaries": _plain(summaries),
                "device": self.device,
            },
        }
        return fitted | model.covariance.attributes(), None

    def _train(
        self, trainer: Trainer, start: SoftModel, kept: Observations, held: Observations | None
    ) -> tuple[SoftModel, int, bool]:
        train = partial(trainer.train, start, kept, held, self.kernel is None)
        if held is None or len(kept) >= ALWAYS_MOVE_FROM * len(start.points):
            return train(move_points=held is not None)
        rivals = train(move_points=False), train(move_points=True)
        return min(rivals, key=lambda found: held_out_error(found[0], kept, held, self.device))

    def _start(self, table: Table, data: Observations, learning: bool, seed: int) -> SoftModel:
        count = min(self.n_inducing, len(table.inputs))
        if learning:
            rows = int(np.bincount(data.outputs, 1 + data.repeats).max())
            count = min(count, max(2, rows // ROWS_PER_POINT))
        block = min(len(data), max(self.batch_size, BLOCK_ROWS))
        need = 8.0 * count * (count * (20 + 3 * table.n_outputs) + 12 * block)
        require_memory(need, f"Learning {count:,} points", "Lower n_inducing or batch_size.")
        covariance = Hyperparameters.starting(
            self.kernel, self.noise, table.schema.columns, table.inputs, table.n_outputs, table.unit
        )
        covariance = covariance.oriented(data) if learning else covariance
        if self.kernel is None:  # Interpolation smooths too, so the kernel starts rougher.
            covariance = replace(covariance, kernel=shortened(covariance.kernel, 0.3))
        return SoftModel.starting(covariance, table.inputs, table.schema.labelled, count, seed)

    def _restore(self, fitted: dict[str, Any]) -> Posterior:
        state = fitted["_state"]
        model, backend = SoftModel.from_plain(state["model"]), select_backend(state["device"])
        parts = [SoftGP(model, Summary(**s), j, backend) for j, s in enumerate(state["summaries"])]
        return Independent(parts, model.covariance.noise)


def _summarise(
    state: dict[str, Any], start: int, X: np.ndarray, y: Any, sample_weight: Any = None
) -> list[Summary]:
    """Summarise a block of rows that begins at row ``start``, for each output of a fitted model."""
    model, scaling = SoftModel.from_plain(state["model"]), Scaling(**state["scaling"])
    targets = read_numbers(y, "y")[1]
    require_length(targets, len(X), "y")
    targets = targets.reshape(len(X), -1)
    if targets.shape[1] != len(scaling.scale):
        raise ValueError(
            f"y has {targets.shape[1]} outputs, but the model has {len(scaling.scale)}."
        )
    weights = (
        np.ones(len(X))
        if sample_weight is None
        else read_numbers(sample_weight, "sample_weight")[1]
    )
    require_length(weights, len(X), "sample_weight")
    require_usable(start, X, targets, weights)
    unseen = (X[:, model.labelled] < 0).any(axis=1)
    if unseen.any():
        raise ValueError(f"Row {unseen.argmax()} has a label that fit did not see. Call fit again.")
    summaries, none = [], np.zeros(len(X), dtype=int)
    inside = within_reach(model, X, state["limits"]) if "limits" in state else np.ones(len(X), bool)
    for values in ((targets - scaling.offset) / scaling.scale).T:
        data = Observations(X.astype(float), none, values, weights, none, none)
        usable = ~np.isnan(values) & (weights > 0)
        summary = Summary.of(model, data.subset(usable & inside), state["device"])
        summaries.append(replace(summary, n_left_out=int(np.sum(usable & ~inside))))
    return summaries


def _joined(parts: Iterable[list[Summary]]) -> list[Summary]:
    return reduce(lambda a, b: [Summary.joined(pair) for pair in zip(a, b, strict=True)], parts)


def _plain(summaries: list[Summary]) -> list[dict[str, Any]]:
    return [vars(summary).copy() for summary in summaries]
