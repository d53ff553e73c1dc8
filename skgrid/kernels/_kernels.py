"""skgrid's own kernels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel, Product

from .._linalg.backend import Array, Backend, to_host
from ._evaluate import RULES, Evaluation, diagonal, evaluate, same_rows, weighted

Bounds = tuple[float, float] | str


class _OwnKernel(Kernel):
    """scikit-learn's kernel interface, on top of one formula that runs on any backend."""

    def __init_subclass__(cls) -> None:
        RULES[cls] = cls._evaluate

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        raise NotImplementedError

    def __call__(
        self, X: ArrayLike, Y: ArrayLike | None = None, eval_gradient: bool = False
    ) -> Any:
        """Return ``k(X, Y)``, and with ``eval_gradient`` its derivatives in ``theta``."""
        left = np.atleast_2d(np.asarray(X, dtype=float))
        right = left if Y is None else np.atleast_2d(np.asarray(Y, dtype=float))
        result = self._evaluate(left, right)
        if not eval_gradient:
            return np.array(result.matrix)
        stack = np.reshape(list(result.tangents()), (-1, *result.matrix.shape))
        return np.array(result.matrix), np.moveaxis(stack, 0, -1)

    def diag(self, X: ArrayLike) -> np.ndarray:
        """Return the diagonal of ``k(X, X)``."""
        return np.array(diagonal(self, np.atleast_2d(np.asarray(X, dtype=float))))

    def is_stationary(self) -> bool:
        """Return whether the kernel depends only on the difference of its inputs."""
        return False


class Nugget(_OwnKernel):
    """Variance that rows share only when their inputs are equal.

    Added to a factor's kernel, it gives each level (a station, a day) an effect of its own.
    Unlike white noise, that effect is part of the signal, so it is predicted.

    Parameters
    ----------
    variance : float, default=1.0
        The covariance of equal inputs.
    variance_bounds : pair of floats or "fixed", default=(1e-6, 1e5)
        The range in which ``variance`` is learned.

    Examples
    --------
    >>> from skgrid.kernels import Nugget
    >>> Nugget(0.5)([[1.0], [2.0]], [[2.0]]).ravel().tolist()
    [0.0, 0.5]
    """

    def __init__(self, variance: float = 1.0, variance_bounds: Bounds = (1e-6, 1e5)) -> None:
        self.variance = variance
        self.variance_bounds = variance_bounds

    @property
    def hyperparameter_variance(self) -> Hyperparameter:
        return Hyperparameter("variance", "numeric", self.variance_bounds)

    def is_stationary(self) -> bool:
        """Return True: only the difference of the inputs matters."""
        return True

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        matrix = float(self.variance) * same_rows(left, right)
        return Evaluation(matrix, lambda: iter([matrix] * self.n_dims))

    def __repr__(self) -> str:
        return f"Nugget({self.variance:.3g})"


class _Around(_OwnKernel):
    """A kernel whose parameters are all those of the one inside it."""

    kernel: Kernel

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The inner kernel's hyperparameters."""
        return [h._replace(name=f"kernel__{h.name}") for h in self.kernel.hyperparameters]

    @property
    def theta(self) -> np.ndarray:
        """The inner kernel's free parameters."""
        return self.kernel.theta

    @theta.setter
    def theta(self, theta: np.ndarray) -> None:
        self.kernel.theta = theta

    @property
    def bounds(self) -> np.ndarray:
        """The bounds on ``theta``."""
        return self.kernel.bounds


class OnColumns(_Around):
    """A kernel that sees only some columns of its input.

    Parameters
    ----------
    kernel : scikit-learn kernel
        The kernel to apply.
    columns : sequence of int
        Positions of the columns it sees. Within a factor they count from that factor's first
        column.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from skgrid.kernels import OnColumns
    >>> OnColumns(RBF(), [1])([[0.0, 3.0]], [[9.0, 3.0]]).item()
    1.0
    """

    def __init__(self, kernel: Kernel, columns: Sequence[int]) -> None:
        self.kernel = kernel
        self.columns = columns

    def is_stationary(self) -> bool:
        """Return whether the inner kernel is stationary."""
        return self.kernel.is_stationary()

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        if not all(0 <= column < left.shape[-1] for column in self.columns):
            raise ValueError(
                f"OnColumns asks for columns {list(self.columns)}, but its input has "
                f"{left.shape[-1]}. Positions count from 0 within the kernel's own columns."
            )
        backend = Backend.of(left)
        index = backend.index(self.columns)
        chosen = backend.xp.take(left, index, axis=-1)
        other = None if left is right else backend.xp.take(right, index, axis=-1)
        return evaluate(self.kernel, chosen, other)

    def __repr__(self) -> str:
        return f"OnColumns({self.kernel!r}, {list(self.columns)})"


class Coregional(_OwnKernel):
    """A free covariance ``A Aᵀ + diag κ`` between the levels of a category.

    The input is one column of level numbers, from 0. Labels in a table are numbered in sorted
    order, and outputs in the order of the columns of ``y``. Any other number is an unseen
    level, which has the average variance and is independent of the rest.

    Parameters
    ----------
    n_levels : int, default=None
        The number of levels. None takes it from ``mixing`` or ``kappa``, or else from the data
        when an skgrid estimator is fitted.
    rank : int, default=1
        The number of columns of ``A``, when ``mixing`` is not given.
    mixing : array-like of shape (n_levels, rank), default=None
        ``A``. None starts from unit variances and mild correlations.
    kappa : float or array-like of shape (n_levels,), default=0.5
        ``κ``, the variance that each level keeps to itself.
    mixing_bounds : pair of floats or "fixed", default=(-100.0, 100.0)
        The range of the entries of ``A``. They enter ``theta`` as they are, not as logarithms.
    kappa_bounds : pair of floats or "fixed", default=(1e-6, 1e4)
        The range of the entries of ``κ``.

    Examples
    --------
    >>> from skgrid.kernels import Coregional
    >>> Coregional(mixing=[[1.0], [-1.0]], kappa=0.5).covariance().tolist()
    [[1.5, -1.0], [-1.0, 1.5]]
    """

    def __init__(
        self,
        n_levels: int | None = None,
        rank: int = 1,
        mixing: ArrayLike | None = None,
        kappa: ArrayLike = 0.5,
        mixing_bounds: Bounds = (-100.0, 100.0),
        kappa_bounds: Bounds = (1e-6, 1e4),
    ) -> None:
        self.n_levels = n_levels
        self.rank = rank
        self.mixing = mixing
        self.kappa = kappa
        self.mixing_bounds = mixing_bounds
        self.kappa_bounds = kappa_bounds

    def covariance(self) -> np.ndarray:
        """Return ``A Aᵀ + diag κ``.

        Returns
        -------
        ndarray of shape (n_levels, n_levels)
        """
        mixing, kappa = self._parts()
        return mixing @ mixing.T + np.diag(kappa)

    def _size(self) -> int | None:
        sizes = [len(part) for part in map(np.asarray, (self.mixing, self.kappa)) if part.ndim]
        sizes += [] if self.n_levels is None else [self.n_levels]
        if len(set(sizes)) > 1:
            raise ValueError("Coregional's n_levels, mixing and kappa differ in length.")
        return sizes[0] if sizes else None

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        size = self._size()
        if size is None:
            raise ValueError("Coregional needs n_levels, mixing or kappa to know its size.")
        kappa = np.broadcast_to(np.asarray(self.kappa, dtype=float), size)
        if self.mixing is not None:
            return np.asarray(self.mixing, dtype=float).reshape(size, -1), kappa
        # Equal columns would stay equal under learning, so each starts as its own cosine.
        order = np.arange(self.rank)
        waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, order) / size) / (1 + 2 * order)
        return waves * np.sqrt(0.5) / np.linalg.norm(waves, axis=1, keepdims=True), kappa

    @property
    def hyperparameter_kappa(self) -> Hyperparameter:
        return Hyperparameter("kappa", "numeric", self.kappa_bounds, self._parts()[1].size)

    @property
    def hyperparameter_mixing(self) -> Hyperparameter:
        return Hyperparameter("mixing", "numeric", self.mixing_bounds, self._parts()[0].size)

    def _free(self) -> np.ndarray:
        both = self.hyperparameter_kappa, self.hyperparameter_mixing
        return np.repeat([not h.fixed for h in both], [h.n_elements for h in both])

    def _packed(self) -> np.ndarray:
        mixing, kappa = self._parts()
        with np.errstate(divide="ignore"):
            return np.concatenate([np.log(kappa), mixing.ravel()])

    @property
    def theta(self) -> np.ndarray:
        """The free parameters: ``log κ``, then the entries of ``A`` row by row."""
        return self._packed()[self._free()]

    @theta.setter
    def theta(self, theta: np.ndarray) -> None:
        packed = self._packed()
        size = len(self._parts()[1])
        packed[self._free()] = theta
        self.kappa = np.exp(packed[:size])
        self.mixing = packed[size:].reshape(size, -1)

    @property
    def bounds(self) -> np.ndarray:
        """The bounds on ``theta``."""
        free = [h for h in self.hyperparameters if not h.fixed]
        rows = [np.log(h.bounds) if h.name == "kappa" else h.bounds for h in free]
        return np.vstack([np.empty((0, 2)), *rows])

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        if left.shape[-1] != 1:
            raise ValueError(f"Coregional takes one column of levels, but got {left.shape[-1]}.")
        backend = Backend.of(left)
        xp = backend.xp
        mixing, kappa = self._parts()
        size = len(kappa)
        levels = backend.array(np.arange(size))
        a, b = (xp.astype(rows == levels, left.dtype) for rows in (left, right))
        unseen = same_rows(left, right) * (1 - xp.sum(a, axis=-1))[..., None]

        def spread(table: np.ndarray) -> Array:
            return a @ backend.array(table) @ b.mT + unseen * float(np.trace(table) / size)

        def tables() -> Iterator[np.ndarray]:
            for position in np.flatnonzero(self._free()):
                half = np.zeros((size, size))
                if position < size:
                    half[position, position] = kappa[position] / 2
                else:
                    level, column = divmod(position - size, mixing.shape[1])
                    half[level] = mixing[:, column]
                yield half + half.T

        def products(vectors: Array, weights: Array | None) -> list[Array]:
            v = vectors[..., None]
            sums = (xp.ones_like(unseen) if weights is None else weights) @ (b * v)
            lone = weighted(unseen, weights) @ v
            return [
                xp.vecdot(a @ backend.array(table), sums)[..., None]
                + lone * float(np.trace(table) / size)
                for table in tables()
            ]

        def gradient(weights: Array) -> np.ndarray:
            table = to_host(xp.sum(xp.reshape(a.mT @ weights @ b, (-1, size, size)), axis=0))
            table = table + np.eye(size) * to_host(xp.sum(weights * unseen)) / size
            both = np.diag(table) * kappa, ((table + table.T) @ mixing).ravel()
            return np.concatenate(both)[self._free()]

        return Evaluation(
            spread(self.covariance()), lambda: map(spread, tables()), gradient, products
        )

    def __repr__(self) -> str:
        if self._size() is None:
            return f"Coregional(rank={self.rank})"
        mixing, kappa = (np.vectorize(lambda x: float(f"{x:.3g}"))(p) for p in self._parts())
        return f"Coregional(mixing={mixing.tolist()}, kappa={kappa.tolist()})"


class AlongFactor(Product):
    """A product of two kernels for ``series_noise``, with the factor that series drift along.

    A fit reports its drift as one of these where that factor is not the last.

    Parameters
    ----------
    k1, k2 : scikit-learn kernel
        The size of the drift, and its correlation.
    factor : int
        The position of the factor.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import ConstantKernel, Matern
    >>> from skgrid.kernels import AlongFactor
    >>> AlongFactor(ConstantKernel(0.25), Matern(3.0, nu=0.5), factor=0)([[1.0]]).item()
    0.25
    """

    def __init__(self, k1: Kernel, k2: Kernel, factor: int) -> None:
        super().__init__(k1, k2)
        self.factor = factor

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, as for any kernel."""
        return super().get_params(deep) | {"factor": self.factor}
