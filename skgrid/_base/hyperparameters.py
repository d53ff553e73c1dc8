"""The plain model: one kernel with an amplitude, and white noise for each output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import Kernel

from .._linalg.backend import Array
from .._tables.columns import Column
from .._tables.table import Observations
from ..kernels._evaluate import diagonal, evaluate
from .correlations import oriented
from .defaults import (
    default_kernel,
    noise_limits,
    prepare_kernel,
    split_white,
    starting_noise,
    white_bounds,
    with_amplitude,
)

AMPLITUDE_BOUNDS = (1e-6, 1e5)


@dataclass(frozen=True)
class Hyperparameters:
    """``theta`` is the kernel's own, then the logarithms of the amplitude and of each noise."""

    kernel: Kernel
    amplitude: float
    noise: np.ndarray
    unit: float
    """The variance of the data, which the bounds are multiples of."""
    noise_bounds: tuple[float, float] | None = None

    @classmethod
    def starting(
        cls,
        kernel: Kernel | None,
        noise: Any,
        columns: Sequence[Column],
        rows: np.ndarray,
        n_outputs: int,
        unit: float,
    ) -> Hyperparameters:
        """Read an estimator's ``kernel`` and ``noise`` arguments."""
        if kernel is None:
            noises = starting_noise(noise, 0.0, n_outputs, 0.1 * unit)
            return cls(default_kernel(columns, rows), unit, noises, unit)
        bounds = white_bounds(kernel, noise)
        kernel, white = split_white(prepare_kernel(kernel, columns, rows))
        return cls(kernel, 1.0, starting_noise(noise, white, n_outputs, 0.1 * unit), unit, bounds)

    @cached_property
    def theta(self) -> np.ndarray:
        return np.r_[self.kernel.theta, np.log(self.amplitude), np.log(self.noise)]

    @property
    def bounds(self) -> np.ndarray:
        noise = [noise_limits(self.noise_bounds, self.unit)] * len(self.noise)
        amplitude = np.log(self.unit * np.array(AMPLITUDE_BOUNDS))
        return np.vstack([np.reshape(self.kernel.bounds, (-1, 2)), amplitude, *noise])

    def oriented(self, data: Observations) -> Hyperparameters:
        """Return the start to learn from, with each label's loadings on the data's side."""
        columns = range(data.inputs.shape[1])
        return replace(self, kernel=oriented(self.kernel, columns, data.inputs, data.values))

    def with_theta(self, theta: np.ndarray) -> Hyperparameters:
        count = len(theta) - 1 - len(self.noise)
        return replace(
            self,
            kernel=self.kernel.clone_with_theta(theta[:count]),
            amplitude=float(np.exp(theta[count])),
            noise=np.exp(theta[count + 1 :]),
        )

    def between(self, left: Array, right: Array | None = None) -> Array:
        return self.amplitude * evaluate(self.kernel, left, right).matrix

    def variances(self, rows: Array) -> Array:
        return self.amplitude * diagonal(self.kernel, rows)

    def repeats_score(
        self, scatter: np.ndarray, repeats: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return what repeated rows add to the log likelihood, its gradient and its curvature.

        The last two are in the logarithm of each output's noise.
        """
        scatter = scatter / self.noise
        value = -np.sum(scatter + repeats * np.log(self.noise)) / 2
        return float(value), (scatter - repeats) / 2, (scatter + repeats) / 4

    def attributes(self) -> dict[str, Any]:
        """Return ``kernel_`` and ``noise_``."""
        return {
            "kernel_": with_amplitude(clone(self.kernel), self.amplitude),
            "noise_": self.noise.copy() if len(self.noise) > 1 else float(self.noise[0]),
        }

    def to_plain(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("kernel", "amplitude", "noise", "unit")}
