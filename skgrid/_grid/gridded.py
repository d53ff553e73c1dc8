"""Predicting every cell of a grid of queries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.backend import to_host
from .._linalg.operators import Kronecker, multiply_along
from .._tables.limits import require_memory
from .._tables.rounding import snap
from .._tables.table import Scaling
from .posterior import GridPosterior
from .slabs import slab_slices

CHUNK_CELLS = 2**19


def predict_on_grid(
    posterior: GridPosterior,
    axes: Sequence[np.ndarray],
    scaling: Scaling,
    spread: bool,
    include_noise: bool,
) -> list[np.ndarray]:
    """Return the mean and, if ``spread``, the standard deviation, in the user's units."""
    shape, n_outputs = tuple(map(len, axes)), posterior.n_outputs
    size, dtype = math.prod(shape), np.dtype(posterior.result_precision)
    need = size * n_outputs * dtype.itemsize * (1 + spread)
    require_memory(need, f"Predicting {size:,} cells", "Pass shorter axes, and predict in parts.")
    results = [np.empty((*shape, n_outputs), dtype) for _ in range(1 + spread)]
    done = _product_mean(posterior, axes, scaling, results[0])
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


def _product_mean(
    posterior: GridPosterior, axes: Sequence[np.ndarray], scaling: Scaling, out: np.ndarray
) -> bool:
    """Write the mean as a Kronecker product, a slab at a time, if it has that form."""
    grid = posterior.grid
    entries = sum(len(axis) * size for axis, size in zip(axes, grid.shape, strict=False))
    if len(posterior.factors) != len(axes) or entries > 2**27:
        return False
    levels = [
        snap(axis, np.sort(x[:, 0]))[:, None] for axis, x in zip(axes, grid.levels, strict=False)
    ]
    found = posterior.grid_terms([*levels, *grid.levels[len(axes) :]])
    if found is None:
        return False
    (first, *rest), weights = found[0].factors, found[1]
    for rows in slab_slices(out.shape):
        slab = to_host(Kronecker(tuple(rest)) @ multiply_along(first[rows, :], weights, 0))
        out[rows] = scaling.offset + scaling.scale * slab.reshape(out[rows].shape)
    return True
