"""The covariance of a full grid, ``A = s · K₁ ⊗ … ⊗ K_F + N₁ ⊗ … ⊗ N_F``.

Along the series axis, ``N`` is white noise plus an optional kernel. Along the axis of several
outputs, which is the last, it is a diagonal of relative noise levels. Elsewhere it is ``I``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from .._base.defaults import noise_limits
from .._linalg.backend import Array, Backend, add_diagonal, covariance_root, to_host, total
from .._linalg.operators import Kronecker, Sum
from .._tables.keys import find_rows
from ..kernels._evaluate import Evaluation, diagonal, evaluate, same_rows
from .layout import Grid

Term = Literal["signal", "noise"]
Part = tuple[Term, int]
"""One factor of one of the two Kronecker products."""

AMPLITUDE_BOUNDS = (1e-8, 1e8)


@dataclass(frozen=True)
class Covariance:
    """The hyperparameters of a grid's covariance."""

    amplitude: float
    kernels: tuple[Kernel, ...]
    noise: float
    series_axis: int
    series: Kernel | None = None
    output_noise: np.ndarray | None = None
    unit: float = 1.0
    """The variance of the data, which sets the scale of the bounds."""
    level_noise: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For some axes, their levels and how noisy each one's series are."""
    noise_bounds: tuple[float, float] | None = None
    """The user's own, which all outputs then share."""

    @property
    def _every_kernel(self) -> tuple[Kernel, ...]:
        return self.kernels if self.series is None else (*self.kernels, self.series)

    @property
    def theta(self) -> np.ndarray:
        """The free parameters: the amplitude, each kernel's, the noise, and each output's."""
        outputs = np.empty(0) if self.output_noise is None else self.output_noise
        kernels = [kernel.theta for kernel in self._every_kernel]
        return np.concatenate([np.log([self.amplitude]), *kernels, np.log([self.noise, *outputs])])

    @property
    def bounds(self) -> np.ndarray:
        amplitude = np.log(self.unit * np.array(AMPLITUDE_BOUNDS))
        noise, apart = noise_limits(self.noise_bounds, self.unit), 0 if self.noise_bounds else 9.0
        kernels = [kernel.bounds.reshape(-1, 2) for kernel in self._every_kernel]
        outputs = [] if self.output_noise is None else [(-apart, apart)] * len(self.output_noise)
        return np.vstack([amplitude, *kernels, noise, *outputs])

    def with_theta(self, theta: np.ndarray) -> Covariance:
        edges = np.cumsum([1, *(kernel.n_dims for kernel in self._every_kernel), 1])
        amplitude, *parts, noise, outputs = np.split(theta, edges)
        kernels = [k.clone_with_theta(t) for k, t in zip(self._every_kernel, parts, strict=True)]
        return replace(
            self,
            amplitude=float(np.exp(amplitude[0])),
            kernels=tuple(kernels[: len(self.kernels)]),
            series=None if self.series is None else kernels[-1],
            noise=float(np.exp(noise[0])),
            output_noise=None if self.output_noise is None else np.exp(outputs),
        )

    def relative_noise(self, axis: int, levels: Array) -> np.ndarray:
        """Return the diagonal of ``N`` at some levels of an axis other than the series'."""
        if axis in self.level_noise:
            known, scales = self.level_noise[axis]
            return np.append(scales, scales.mean())[find_rows(to_host(levels), known)]
        if self.output_noise is None or axis != len(self.kernels) - 1:
            return np.ones(levels.shape[0])
        return self.output_noise[to_host(levels)[:, 0].astype(int)]

    def relative_cell_noise(
        self, levels: Sequence[np.ndarray], cells: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return how noisy some cells are, as a multiple of ``noise``."""
        axes = enumerate(zip(levels, cells, strict=True))
        return np.asarray(math.prod(self.relative_noise(axis, x)[c] for axis, (x, c) in axes))

    def between(self, left: Sequence[Array], right: Sequence[Array]) -> list[Kronecker]:
        """Return the terms of the covariance of two sets of levels, without the white noise."""
        first, *rest = (
            evaluate(*job).matrix for job in zip(self.kernels, left, right, strict=True)
        )
        terms = [Kronecker((self.amplitude * first, *rest))]
        if self.series is not None:
            factors = [
                evaluate(self.series, a, b).matrix
                if axis == self.series_axis
                else same_rows(a, b) * Backend.of(b).array(self.relative_noise(axis, b))
                for axis, (a, b) in enumerate(zip(left, right, strict=True))
            ]
            terms.append(Kronecker(tuple(factors)))
        return terms

    def variances(self, levels: Sequence[np.ndarray], cells: Sequence[np.ndarray]) -> np.ndarray:
        """Return the prior variance of some cells, without the white noise."""
        parts = (diagonal(k, x)[c] for k, x, c in zip(self.kernels, levels, cells, strict=True))
        variances = self.amplitude * math.prod(parts)
        if self.series is not None:
            along = diagonal(self.series, levels[self.series_axis])[cells[self.series_axis]]
            variances += along * self.relative_cell_noise(levels, cells)
        return np.asarray(variances)


class GridCovariance:
    """A `Covariance` evaluated on the levels of a grid, in double precision.

    ``A`` carries the white noise of the best-measured cell. Other observed cells have ``extra``.
    """

    def __init__(self, covariance: Covariance, grid: Grid, backend: Backend) -> None:
        self.covariance, self.grid = covariance, grid
        self.backend = backend = backend.with_precision("float64")
        self.levels = [backend.array(levels) for levels in grid.levels]
        self.white = covariance.noise / float(grid.weights.max())
        self.n_axes = len(grid.shape)
        self._kept: dict[int, Evaluation] = {}
        last = self.n_axes - 1
        self._relative = covariance.relative_noise(last, grid.levels[last])

    @property
    def _kernels(self) -> Iterator[Evaluation]:
        """An evaluation holds several matrices, so a large one is made again when it is needed."""
        for axis, (kernel, x) in enumerate(zip(self.covariance.kernels, self.levels, strict=True)):
            found = self._kept.get(axis) or evaluate(kernel, x)
            if x.shape[0] <= 3000:
                self._kept[axis] = found
            yield found

    @cached_property
    def _series(self) -> Evaluation | None:
        kernel = self.covariance.series
        return kernel and evaluate(kernel, self.levels[self.covariance.series_axis])

    @cached_property
    def signal(self) -> tuple[Array, ...]:
        """Each ``Kⱼ``, with the amplitude in the first."""
        first, *rest = (evaluation.matrix for evaluation in self._kernels)
        return (self.covariance.amplitude * first, *rest)

    @cached_property
    def noise(self) -> tuple[Array | None, ...]:
        """Each ``Nⱼ``, as a matrix, a diagonal, or None for the identity."""
        axis = self.covariance.series_axis
        factors: list[Array | None] = [None] * self.n_axes
        if self._series is None:
            factors[axis] = self.white * self.backend.ones(self.grid.shape[axis])
        else:
            factors[axis] = add_diagonal(self._series.matrix, self.white)
        if self.covariance.output_noise is not None:
            factors[-1] = self.backend.array(self._relative)
        for j in self.covariance.level_noise:
            factors[j] = self.backend.array(self.covariance.relative_noise(j, self.grid.levels[j]))
        return tuple(factors)

    @cached_property
    def cell_noise(self) -> np.ndarray:
        """The white noise that ``A`` gives each observed cell."""
        return self.white * self.covariance.relative_cell_noise(self.grid.levels, self.grid.cells)

    @cached_property
    def extra(self) -> np.ndarray:
        """The white noise of each observed cell beyond that."""
        return self.cell_noise * self.grid.excess

    def factors(self, term: Term) -> tuple[Array | None, ...]:
        return self.signal if term == "signal" else self.noise

    def entries(self, rows: Sequence[np.ndarray]) -> Array:
        """Return ``A`` between some cells and the observed ones."""
        signal, noise = (
            Kronecker(t).entries(rows, self.grid.cells) for t in (self.signal, self.noise)
        )
        signal += noise
        return signal

    def operator(self, backend: Backend) -> Sum:
        """Return ``A`` in the precision of ``backend``."""
        return Sum(tuple(Kronecker(term).cast(backend) for term in (self.signal, self.noise)))

    @cached_property
    def _roots(self) -> list[Kronecker]:
        def root(factor: Array | None) -> Array | None:
            if factor is None:
                return None
            return factor**0.5 if factor.ndim == 1 else covariance_root(factor)

        return [Kronecker(tuple(map(root, term))) for term in (self.signal, self.noise)]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw grids from ``N(0, A)``."""
        signal, noise = (r @ self.backend.normal(rng, count, *self.grid.shape) for r in self._roots)
        return signal + noise

    @property
    def parts(self) -> list[Part]:
        """The factors that have parameters."""
        noisy = [axis for axis, factor in enumerate(self.noise) if factor is not None]
        return [("signal", j) for j in range(self.n_axes)] + [("noise", j) for j in noisy]

    def gradient(self, slopes: dict[Part, Array], extra_slopes: np.ndarray) -> np.ndarray:
        """Apply the chain rule, from derivatives in each factor and in each ``log extra``.

        The derivative in a diagonal factor is a vector. The rows that share a cell also say
        how large the white noise is, and that is added here.
        """
        covariance, grid, xp = self.covariance, self.grid, self.backend.xp
        kernels = [k.gradient(slopes["signal", j]) for j, k in enumerate(self._kernels)]
        kernels[0] = kernels[0] * covariance.amplitude
        amplitude = total(slopes["signal", 0] * self.signal[0])
        along = slopes["noise", covariance.series_axis]
        if self._series is not None:
            kernels.append(self._series.gradient(along))
            along = xp.linalg.diagonal(along)
        cells = extra_slopes + (grid.scatter / self._row_noise() - grid.repeats) / 2
        noise = [self.white * total(along) + cells.sum()]
        if covariance.output_noise is not None:
            levels = to_host(slopes["noise", self.n_axes - 1]) * self._relative
            noise.extend(self._by_output(levels + np.bincount(grid.cells[-1], cells)))
        return np.concatenate([[amplitude], *kernels, noise])

    def tangents(self) -> Iterator[tuple[Part, Array, np.ndarray | None]]:
        """For each parameter, yield the factor that it moves and that factor's derivative.

        The third item marks the observed cells whose white noise is proportional to it.
        """
        covariance, grid = self.covariance, self.grid
        yield ("signal", 0), self.signal[0], None
        for axis, kernel in enumerate(self._kernels):
            for tangent in kernel.tangents():
                yield ("signal", axis), tangent if axis else covariance.amplitude * tangent, None
        series: Part = "noise", covariance.series_axis
        for tangent in self._series.tangents() if self._series else ():
            yield series, tangent, None
        white = self.white * self.backend.ones(grid.shape[covariance.series_axis])
        yield series, white, np.ones(grid.n_observed, dtype=bool)
        for output in range(0 if covariance.output_noise is None else len(covariance.output_noise)):
            chosen = grid.levels[-1][:, 0] == output
            tangent = self.backend.array(self._relative * chosen)
            yield ("noise", self.n_axes - 1), tangent, chosen[grid.cells[-1]]

    def repeats_information(self) -> np.ndarray:
        """Return the information that rows sharing a cell hold about the parameters."""
        grid, size = self.grid, len(self.covariance.theta)
        cells = (grid.scatter / self._row_noise() + grid.repeats) / 4
        shares = np.array([cells.sum()])
        loadings = np.ones((1, 1))
        if self.covariance.output_noise is not None:
            shares = self._by_output(np.bincount(grid.cells[-1], cells))
            loadings = np.column_stack([np.ones(len(shares)), np.eye(len(shares))])
        loadings = np.pad(loadings, ((0, 0), (size - loadings.shape[1], 0)))
        return loadings.T * shares @ loadings

    def log_likelihood(self, fit: float, log_determinant: float) -> float:
        """Combine ``yᵀ A⁻¹ y`` and ``log |A|`` on the observed cells with the repeated rows."""
        grid, noise = self.grid, self._row_noise()
        repeats = np.sum(grid.scatter / noise + grid.repeats * np.log(2 * np.pi * noise))
        return -float(fit + log_determinant + grid.n_observed * np.log(2 * np.pi) + repeats) / 2

    def _row_noise(self) -> np.ndarray:
        return self.cell_noise * self.grid.weights.max()

    def _by_output(self, levels: np.ndarray) -> np.ndarray:
        assert self.covariance.output_noise is not None
        outputs = self.grid.levels[-1][:, 0].astype(int)
        return np.bincount(outputs, levels, len(self.covariance.output_noise))
