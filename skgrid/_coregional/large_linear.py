"""The estimator for many correlated outputs, each measured at its own inputs."""

from __future__ import annotations

import warnings
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from .._base.estimator import AUTO, COMMON_CONSTRAINTS, COUNT, one_of, seed_from
from .._base.progress import warn_unconverged
from .._base.regressor import Posterior, Regressor
from .._linalg.backend import select_backend, to_host
from .._tables.columns import Column, as_given
from .._tables.limits import MOST_DENSE_ROWS, TooLargeError, require_memory
from .._tables.table import Observations, Scaling, Table, read_long_table
from .dense import DenseMixture
from .interpolation import EvenGrid, choose_grid
from .learning import learn_by_adadelta, learn_by_newton
from .model import Mixture
from .posterior import LongPosterior, WidePosterior
from .representations import cheapest_representation
from .start import starting_mixture
from .structured import Iteration, StructuredMixture

DENSE_UP_TO = 4_000
N_PROBES = 10


class LargeLinearGP(Regressor):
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
        "auto" is "dense", which is exact, up to 4,000 observations, and then "cg".
    optimizer : {"auto", "adadelta", None}, default="auto"
        "auto" takes Newton steps on the exact likelihood, of patches if the data is large.
        "adadelta" is the paper's method. None keeps everything as given.
    max_iter : int or None, default=None
        The most optimiser steps (100 if None). With ``optimizer=None`` it is instead the most
        iterations of a solve, which is otherwise 5,000 or ``max_iter`` if that is larger.
    tol : float, default=1e-4
        The accuracy of the final solves.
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

    _parameter_constraints: ClassVar[dict[str, Any]] = COMMON_CONSTRAINTS | {
        "kernel": [Kernel, list, tuple, None],
        "rank": [AUTO, COUNT, list, tuple],
        "private_kernel": [Kernel, list, tuple, None],
        "coregionalization": ["array-like", None],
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
        columns = list(table.schema.columns)
        state: dict[str, Any] = {"device": self.device}
        outputs: Any = np.arange(table.n_outputs)
        if table.long is not None:
            position, levels = table.long
            outputs = as_given(columns.pop(position), levels)
            state |= {
                "long": (position, levels, asdict(table.scaling)),
                "scaling": asdict(Scaling(np.zeros(1), np.ones(1), True)),
            }
        data = table.observations()
        learning = self.optimizer is not None and table.informative
        names = ("kernel", "private_kernel", "rank", "coregionalization", "noise")
        model = starting_mixture(
            table, columns, learning=learning, **{name: getattr(self, name) for name in names}
        )
        solver, n_iter = self._choose_solver(model, data, columns), 1
        if learning:
            model, n_iter = self._learn(model, data, solver)
        engine = self._engine(model, data, solver, self.tol, warn=True)
        state |= {
            "model": {
                name: getattr(model, name) for name in ("kernels", "couplings", "noise", "unit")
            },
            "data": vars(data).copy(),
            "weights": to_host(WidePosterior(engine).weights),
        }
        fitted = {
            "solver_": solver,
            "n_iter_": n_iter,
            "outputs_": outputs,
            "representation_": None,
            "grid_size_": None,
        }
        if isinstance(engine, StructuredMixture):
            state |= {"grid": vars(engine.grid).copy(), "iteration": asdict(engine.iteration)}
            fitted |= {
                "representation_": engine.iteration.representation,
                "grid_size_": tuple(n - 3 for n in engine.grid.shape),
            }
        return fitted | self._learned_attributes(model) | {"_state": state}, _posterior(
            engine, state
        )

    def _choose_solver(self, model: Mixture, data: Observations, columns: list[Column]) -> str:
        count, obstacle = len(data), None
        if len(columns) > 3:
            obstacle = f"it has {len(columns)} input columns, and a grid can span three"
        elif any(column.kind == "label" for column in columns):
            obstacle = "a column of labels cannot be interpolated (is it the output_column?)"
        elif not all(kernel.is_stationary() for kernel in model.kernels):
            obstacle = "a kernel is not stationary"
        small = count <= (MOST_DENSE_ROWS if obstacle else DENSE_UP_TO)
        if self.solver == "dense" or (self.solver == "auto" and small):
            require_memory(
                70.0 * count**2, f"The dense solver on {count:,} observations", "Fit on fewer rows."
            )
            return "dense"
        if obstacle:
            raise TooLargeError(
                f"These {count:,} observations cannot use a grid: {obstacle}. The dense solver "
                f"takes {MOST_DENSE_ROWS:,}, and would need {70 * count**2 / 1e9:,.0f} GB. Use "
                "NearestNeighborGP, or LatentKroneckerGP if the rows form a grid."
            )
        need = count * (30.0 * 4 ** len(columns) + 200)
        require_memory(need, f"Interpolating {count:,} observations", "Fit on fewer rows.")
        return "cg" if self.solver == "auto" else self.solver

    def _engine(
        self, model: Mixture, data: Observations, solver: str, tol: float, warn: bool = False
    ) -> DenseMixture | StructuredMixture:
        backend, count = select_backend(self.device), data.inputs.shape[1]
        if solver == "dense":
            return DenseMixture(model, data, backend)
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
        representation = (
            cheapest_representation(model) if self.representation == "auto" else self.representation
        )
        iteration = Iteration(solver, representation, tol, self._solver_iterations())
        return StructuredMixture(model, data, grid, backend, iteration)

    def _learn(self, start: Mixture, data: Observations, solver: str) -> tuple[Mixture, int]:
        seed, steps = seed_from(self.random_state), self.max_iter or 100
        rng = np.random.default_rng(seed)

        def gradient(model: Mixture) -> np.ndarray:
            engine = self._engine(model, data, solver, 0.01)  # The grid follows the length scales.
            return (
                engine.slope().gradient
                if isinstance(engine, DenseMixture)
                else engine.gradient(rng, N_PROBES)
            )

        if self.optimizer == "adadelta":
            return learn_by_adadelta(start, gradient, steps, self.verbose)
        model, n_iter, converged = learn_by_newton(
            start,
            data,
            select_backend(self.device),
            whole=solver == "dense",
            prior=self.kernel is None,
            max_iter=steps,
            seed=seed,
            verbose=self.verbose,
        )
        if not converged:
            warn_unconverged("Learning the hyperparameters", "Raise max_iter.")
        return model, n_iter

    def _learned_attributes(self, model: Mixture) -> dict[str, Any]:
        given, kernels = self.private_kernel, [clone(kernel) for kernel in model.kernels]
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
        parts = Mixture(**state["model"]), Observations(**state["data"])
        backend = select_backend(state["device"])
        if "grid" not in state:
            return _posterior(DenseMixture(*parts, backend), state)
        grid, iteration = EvenGrid(**state["grid"]), Iteration(**state["iteration"])
        return _posterior(StructuredMixture(*parts, grid, backend, iteration), state)


def _posterior(engine: DenseMixture | StructuredMixture, state: dict[str, Any]) -> Posterior:
    wide = WidePosterior(engine, state["weights"])
    if "long" not in state:
        return wide
    position, levels, scaling = state["long"]
    return LongPosterior(wide, position, levels, Scaling(**scaling))
