"""Predicting every cell of a grid of queries."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.backend import Array, to_host
from .._linalg.operators import Kronecker, multiply_along
from .._linalg.threads import blocks
from .._tables.limits import TooLargeError, require_memory
from .._tables.rounding import snap
from .._tables.table import Scaling
from .posterior import GridPosterior
from .slabs import slab_rows, slab_slices
from .streamed import GridVariance, StreamedPosterior

CHUNK_CELLS = 2**19


def predict_on_grid(
    posterior: GridPosterior,
    axes: Sequence[np.ndarray],
    scaling: Scaling,
    spread: bool,
    include_noise: bool,
    lazy: bool,
) -> list[Any]:
    """Return the mean and, if ``spread``, the standard deviation, in the user's units."""
    shape, n_outputs = tuple(map(len, axes)), posterior.n_outputs
    size, dtype = math.prod(shape), np.dtype(posterior.result_precision)
    slabs = _Slabs.of(posterior, axes, scaling, spread, include_noise)
    if lazy and slabs is None:
        raise TooLargeError("These axes are too long for one product. Predict in parts.")
    if lazy and slabs is not None:
        return slabs.as_dask_arrays(shape, spread)
    need = size * n_outputs * dtype.itemsize * (1 + spread)
    require_memory(need, f"Predicting {size:,} cells", "Pass shorter axes, and predict in parts.")
    results = [np.empty((*shape, n_outputs), dtype) for _ in range(1 + spread)]
    done, spread = slabs is not None, spread and (slabs is None or slabs.variance is None)
    for rows in slab_slices(results[0].shape) if slabs else ():
        assert slabs is not None
        for result, job in zip(
            results, [slabs.mean, slabs.std][: 1 + bool(slabs.variance)], strict=False
        ):
            result[rows] = job(rows).reshape(result[rows].shape)
    for start in range(0, size if spread or not done else 0, CHUNK_CELLS):
        some = slice(start, min(start + CHUNK_CELLS, size))
        cells = np.unravel_index(np.arange(some.start, some.stop), shape)
        X = np.column_stack([axis[levels] for axis, levels in zip(axes, cells, strict=True)])
        queries = posterior.locate(X)
        if not done:
            mean = posterior.mean(queries).reshape(len(X), -1)
            results[0].reshape(size, -1)[some] = scaling.offset + scaling.scale * mean
        if spread:
            variance = posterior.variance(queries).reshape(len(X), -1)
            variance = variance + posterior.noise(X) if include_noise else variance
            results[1].reshape(size, -1)[some] = scaling.scale * np.sqrt(variance)
    return [result[..., 0] if scaling.flat else result for result in results]


@dataclass(frozen=True)
class _Slabs:
    """Predictions as Kronecker products, a slab at a time. It is small enough for workers."""

    product: Kronecker
    weights: Array
    variance: GridVariance | None
    scaling: Scaling
    include_noise: bool
    dtype: str

    @classmethod
    def of(
        cls,
        posterior: GridPosterior,
        axes: Sequence[np.ndarray],
        scaling: Scaling,
        spread: bool,
        include_noise: bool,
    ) -> _Slabs | None:
        grid, variance = posterior.grid, None
        entries = sum(len(axis) * size for axis, size in zip(axes, grid.shape, strict=False))
        if len(posterior.factors) != len(axes) or entries > 2**29:
            return None
        pairs = zip(axes, grid.levels, strict=False)
        levels = [snap(axis, np.sort(x[:, 0]))[:, None] for axis, x in pairs]
        if isinstance(posterior, StreamedPosterior):
            variance = posterior.grid_variance(levels) if spread else None
        elif entries > 2**27:
            return None
        found = posterior.grid_terms([*levels, *grid.levels[len(axes) :]])
        return found and cls(*found, variance, scaling, include_noise, posterior.result_precision)

    def mean(self, rows: slice) -> np.ndarray:
        first, *rest = self.product.factors
        slab = to_host(Kronecker(tuple(rest)) @ multiply_along(first[rows, :], self.weights, 0))
        return (self.scaling.offset + self.scaling.scale * slab).astype(self.dtype, copy=False)

    def std(self, rows: slice) -> np.ndarray:
        assert self.variance is not None
        variance = self.variance(rows) + self.include_noise * self.variance.noise
        return (self.scaling.scale * np.sqrt(variance)).astype(self.dtype, copy=False)

    def as_dask_arrays(self, shape: tuple[int, ...], spread: bool) -> list[Any]:
        import dask
        import dask.array

        shared, chunks = dask.delayed(self, traverse=False), blocks(shape[0], 2 * slab_rows(shape))

        def chunk(job: Callable[[_Slabs, slice], np.ndarray], rows: slice) -> Any:
            size = rows.stop - rows.start, *shape[1:]
            return dask.array.from_delayed(dask.delayed(job)(shared, rows), size, self.dtype)

        jobs = [_Slabs.mean, _Slabs.std][: 1 + spread]
        return [dask.array.concatenate([chunk(job, rows) for rows in chunks]) for job in jobs]
