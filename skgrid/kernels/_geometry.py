"""Kernels that measure distance in other coordinates than the columns' own."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel

from .._linalg.backend import Array, Backend, namespace, to_host
from ._evaluate import Evaluation, evaluate
from ._kernels import Bounds, _Around, _OwnKernel

EARTH_RADIUS = 6371.0
"""In km."""


class Sphere(_Around):
    """A kernel on the straight-line distance in km between places on the globe.

    The input is two columns: latitude and longitude, in degrees. The date line and the poles are
    ordinary places. Measuring through the globe, and not along it, keeps every kernel valid.

    Parameters
    ----------
    kernel : scikit-learn kernel
        The kernel on the three Cartesian coordinates, with its length scale in km.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from skgrid.kernels import Sphere
    >>> round(Sphere(RBF(111.0))([[0.0, 179.5]], [[0.0, -179.5]]).item(), 2)
    0.61
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def _places(self, rows: Array) -> Array:
        if rows.shape[-1] != 2:
            raise ValueError(
                f"Sphere takes latitude and longitude, but its input has {rows.shape[-1]} columns. "
                "Choose the two with OnColumns."
            )
        xp = namespace(rows)
        if to_host(xp.any(xp.abs(rows[..., 0]) > 90.001)):
            raise ValueError("Sphere's first column is a latitude, but goes past 90 degrees.")
        north = rows[..., 0] * (np.pi / 180)
        east = rows[..., 1] * (np.pi / 180)
        parts = xp.cos(north) * xp.cos(east), xp.cos(north) * xp.sin(east), xp.sin(north)
        return EARTH_RADIUS * xp.stack(parts, axis=-1)

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        others = None if left is right else self._places(right)
        return evaluate(self.kernel, self._places(left), others)

    def __repr__(self) -> str:
        return f"Sphere({self.kernel!r})"


class Rotated(_OwnKernel):
    """A kernel along axes that are turned by a learned rotation, for two or three columns.

    The columns should share a unit, and the inner kernel needs a length scale for each.

    Parameters
    ----------
    kernel : scikit-learn kernel
        The kernel on the turned axes.
    angles : float or array-like of shape (3,), default=None
        In radians, from the first column toward the second. Three columns have two more angles:
        from the first toward the third, and from the second toward the third. None starts each at
        0.4, for as many columns as ``kernel`` has length scales.
    angles_bounds : pair of floats or "fixed", default=(-7.0, 7.0)
        The range of the angles. They enter ``theta`` as they are, after the inner parameters.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from skgrid.kernels import Rotated
    >>> kernel = Rotated(RBF([100.0, 1.0]), angles=np.pi / 4)
    >>> kernel([[0.0, 0.0]], [[1.0, 1.0], [1.0, -1.0]]).round(2).tolist()
    [[1.0, 0.37]]
    """

    def __init__(
        self, kernel: Kernel, angles: ArrayLike | None = None, angles_bounds: Bounds = (-7.0, 7.0)
    ) -> None:
        self.kernel = kernel
        self.angles = angles
        self.angles_bounds = angles_bounds

    def _angles(self) -> np.ndarray:
        if self.angles is not None:
            return np.ravel(self.angles).astype(float)
        scales = (
            v for name, v in self.kernel.get_params().items() if name.endswith("length_scale")
        )
        return np.full(3 if max(map(np.size, scales), default=2) == 3 else 1, 0.4)

    @property
    def _n_free(self) -> int:
        return 0 if isinstance(self.angles_bounds, str) else len(self._angles())

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """The inner kernel's hyperparameters, and then the angles."""
        inner = [h._replace(name=f"kernel__{h.name}") for h in self.kernel.hyperparameters]
        return [
            *inner,
            Hyperparameter("angles", "numeric", self.angles_bounds, len(self._angles())),
        ]

    @property
    def theta(self) -> np.ndarray:
        """The inner kernel's free parameters, and then the angles."""
        return np.append(self.kernel.theta, self._angles()[: self._n_free])

    @theta.setter
    def theta(self, theta: np.ndarray) -> None:
        inner, angles = np.split(np.array(theta), [len(theta) - self._n_free])
        self.kernel.theta = inner
        if len(angles):
            self.angles = angles

    @property
    def bounds(self) -> np.ndarray:
        """The bounds on ``theta``."""
        return np.vstack([self.kernel.bounds.reshape(-1, 2), *[self.angles_bounds] * self._n_free])

    def is_stationary(self) -> bool:
        """Return whether the inner kernel is stationary."""
        return self.kernel.is_stationary()

    def _places(self, rows: Array, shift: np.ndarray | float = 0.0) -> Array:
        count = rows.shape[-1]
        planes = list(itertools.combinations(range(count), 2))
        if len(planes) != len(self._angles()):
            raise ValueError(
                f"Rotated has {len(self._angles())} angle(s) for {count} columns. Two columns take "
                "one angle, and three take three. Choose the columns with OnColumns."
            )
        matrix = np.eye(count)
        for plane, angle in zip(planes, self._angles() + shift, strict=True):
            turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            matrix[:, plane] = matrix[:, plane] @ turn
        return rows @ Backend.of(rows).array(matrix)

    def _evaluate(self, left: Array, right: Array) -> Evaluation:
        def turned(shift: np.ndarray | float) -> Evaluation:
            others = None if left is right else self._places(right, shift)
            return evaluate(self.kernel, self._places(left, shift), others)

        def tangents() -> Iterator[Array]:
            yield from found.tangents()
            # Central differences serve any inner kernel. This step balances their two errors.
            step = float(namespace(left).finfo(left.dtype).eps) ** (1 / 3)
            for shift in step * np.eye(self._n_free):
                yield (turned(shift).matrix - turned(-shift).matrix) / (2 * step)

        found = turned(0.0)
        return Evaluation(found.matrix, tangents)

    def __repr__(self) -> str:
        return f"Rotated({self.kernel!r}, angles={self._angles().round(3).tolist()})"
