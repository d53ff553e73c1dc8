"""Structured matrices that only multiply.

``operator @ batch`` applies the operator to each ``batch[i]``.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from .backend import Array, Backend, namespace

LARGE_GRID = 2**16
"""With fewer cells, a whole batch of grids stays in the cache."""


class Operator(Protocol):
    def __matmul__(self, batch: Array, /) -> Array: ...


class Embedding(Protocol):
    """A map from vectors to grids, with its transpose."""

    def scatter(self, vectors: Array) -> Array: ...

    def gather(self, grids: Array) -> Array: ...


def multiply_along(factor: Array | None, grids: Array, axis: int) -> Array:
    """Multiply one axis by a matrix, by a diagonal (a vector), or by the identity (None)."""
    if factor is None:
        return grids
    xp = namespace(grids)
    before = grids.shape[:axis]
    after = grids.shape[axis + 1 :]
    if factor.ndim == 1:
        return grids * xp.reshape(factor, (-1,) + (1,) * len(after))
    size = grids.shape[axis]
    lead = math.prod(before)
    trail = math.prod(after)
    stack = xp.reshape(grids, (lead, size, trail))
    if trail == 1 or (lead > 1 and trail < max(size // 2, 16)):
        # One large product beats many thin ones, even with two transposes.
        rows = xp.reshape(stack.mT, (lead * trail, size)) @ factor.mT
        product = xp.reshape(rows, (lead, trail, factor.shape[0])).mT
    else:
        product = factor @ stack
    return xp.reshape(product, (*before, factor.shape[0], *after))


def unfold(grids: Array, axis: int) -> Array:
    """Flatten an array to a matrix whose rows run along ``axis``."""
    xp = namespace(grids)
    return xp.reshape(xp.moveaxis(grids, axis, 0), (grids.shape[axis], -1))


def outer(vectors: Sequence[Array]) -> Array:
    """Return the grid ``v₁ ⊗ … ⊗ v_F``."""
    return reduce(lambda grid, vector: grid[..., None] * vector, vectors)


@dataclass(frozen=True)
class Kronecker:
    """``F[0] ⊗ … ⊗ F[-1]``, applied to grids without forming it.

    A product costs ``O(M · Σ nⱼ)`` for ``M = Π nⱼ`` cells, against ``O(M²)`` dense.
    Each factor is anything that `multiply_along` takes.
    """

    factors: tuple[Array, ...]

    def __matmul__(self, grids: Array) -> Array:
        if self._suits_turning(grids):
            return self._by_turning(grids)

        # Factors that shrink the grid go first, and those that grow it last.
        def growth(axis: int) -> float:
            factor = self.factors[axis]
            return 0 if factor is None else 1 / factor.shape[-1] - 1 / factor.shape[0]

        for axis in sorted(range(len(self.factors)), key=growth):
            grids = multiply_along(self.factors[axis], grids, axis + 1)
        return grids

    def _suits_turning(self, grids: Array) -> bool:
        """Say whether these are large grids on the host, with three or more square factors."""
        square = all(f is not None and f.shape == 2 * f.shape[:1] for f in self.factors)
        large = isinstance(grids, np.ndarray) and math.prod(grids.shape[1:]) >= LARGE_GRID
        return square and large and 3 <= len(self.factors) == grids.ndim - 1

    def _by_turning(self, grids: np.ndarray) -> np.ndarray:
        """Multiply a grid's first axis and make it the last, until the axes have come full circle.

        Each step is one large matrix product with no copy, and one grid stays in the cache.
        """
        *factors, last = self.factors
        result = np.empty(grids.shape, np.result_type(grids, *self.factors))
        for grid, room in zip(grids, result, strict=True):
            for factor in factors:
                grid = grid.reshape(len(factor), -1).T @ factor.T
            np.matmul(grid.reshape(len(last), -1).T, last.T, out=room.reshape(-1, len(last)))
        return result

    def cast(self, backend: Backend) -> Kronecker:
        """Return the same product in the precision of ``backend``."""
        return Kronecker(tuple(f if f is None else backend.flushed(f) for f in self.factors))

    def times(self, other: Kronecker) -> Kronecker:
        """Return the product of two, all of whose factors are matrices."""
        return Kronecker(tuple(a @ b for a, b in zip(self.factors, other.factors, strict=True)))

    def without(self, axis: int) -> Kronecker:
        """Return the same product with the identity in place of one factor."""
        return self.replacing(axis, None)

    def replacing(self, axis: int, factor: Array | None) -> Kronecker:
        return Kronecker((*self.factors[:axis], factor, *self.factors[axis + 1 :]))

    def entries(self, rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> Array:
        """Return a dense block. ``rows`` and ``columns`` list their cells' level on each axis."""
        backend = Backend.of(next(f for f in self.factors if f is not None))
        block = None
        for factor, row, column in zip(self.factors, rows, columns, strict=True):
            left = backend.index(row)
            right = backend.index(column)
            if factor is not None and factor.ndim == 2:
                take = backend.xp.take
                if factor.shape[0] <= len(row):  # Whole rows are quicker to copy, so they go last.
                    part = take(take(factor, right, axis=1), left, axis=0)
                else:
                    part = take(take(factor, left, axis=0), right, axis=1)
            else:
                part = backend.xp.astype(left[:, None] == right[None, :], backend.dtype)
                part = part if factor is None else part * backend.xp.take(factor, right)
            block = part if block is None else operator.imul(block, part)
        return block

    def rows(self, cells: Sequence[np.ndarray]) -> Array:
        """Return some rows, each as a grid."""
        backend = Backend.of(self.factors[0])
        count = len(cells[0])
        grids = backend.ones(count, 1)
        for factor, levels in zip(self.factors, cells, strict=True):
            rows = backend.xp.take(factor, backend.index(levels), axis=0)
            grids = backend.xp.reshape(grids, (count, -1, 1)) * rows[:, None, :]
        return backend.xp.reshape(grids, (count, *(factor.shape[1] for factor in self.factors)))

    def product_at(self, grids: Array, cells: Sequence[np.ndarray]) -> Array:
        """Return some cells of ``self @ grids``, forming the whole only if they fill much of it."""
        backend = Backend.of(grids)
        count = grids.shape[0]
        factors = self.factors
        xp = backend.xp
        shape = tuple(
            n if f is None else f.shape[0] for f, n in zip(factors, grids.shape[1:], strict=True)
        )
        if math.prod(shape) <= max(16 * len(cells[0]), math.prod(grids.shape[1:])):
            index = backend.index(np.ravel_multi_index(tuple(cells), shape))
            return xp.take(xp.reshape(self @ grids, (count, -1)), index, axis=1)
        # At most one factor may be the identity.
        axis = max(range(len(shape)), key=lambda j: (factors[j] is None, grids.shape[j + 1]))
        partial = multiply_along(factors[axis], unfold(grids, axis + 1), 0)
        step = max(1, 2**20 // partial.shape[1])
        parts = []
        for start in range(0, len(cells[0]), step):
            index = [backend.index(levels[start : start + step]) for levels in cells]
            values = xp.take(partial, index[axis], axis=0)
            for j in reversed(range(len(shape))):
                if j != axis:
                    rows = xp.take(factors[j], index[j], axis=0)[..., None]
                    values = xp.reshape(values, (rows.shape[0], -1, rows.shape[1])) @ rows
            parts.append(xp.reshape(values, (-1, count)))
        return xp.concat(parts).mT

    @property
    def T(self) -> Kronecker:
        return Kronecker(tuple(f if f is None or f.ndim == 1 else f.mT for f in self.factors))


@dataclass(frozen=True)
class Function:
    """Any linear function of a batch."""

    apply: Callable[[Array], Array]

    def __matmul__(self, batch: Array) -> Array:
        return self.apply(batch)


@dataclass(frozen=True)
class Diagonal:
    """``diag(values)``."""

    values: Array

    def __matmul__(self, batch: Array) -> Array:
        return batch * self.values


@dataclass(frozen=True)
class LowRank:
    """``Rᵀ R``, for a few long ``rows``."""

    rows: Array

    def __matmul__(self, batch: Array) -> Array:
        return (batch @ self.rows.mT) @ self.rows


@dataclass(frozen=True)
class Sum:
    """The sum of operators."""

    terms: tuple[Operator, ...]

    def __matmul__(self, batch: Array) -> Array:
        return reduce(lambda a, b: a + b, (term @ batch for term in self.terms))


@dataclass(frozen=True)
class Selection:
    """Some cells of a grid: reads them out as vectors, and writes vectors back."""

    shape: tuple[int, ...]
    cells: Array
    # Each cell's place in the vector. Unselected cells point one past its end, at a zero.
    places: Array

    @classmethod
    def of(cls, cells: np.ndarray, shape: tuple[int, ...], backend: Backend) -> Selection:
        """Select ``cells``, which are distinct positions in the flattened grid."""
        places = np.full(math.prod(shape), len(cells))
        places[cells] = np.arange(len(cells))
        return cls(shape, backend.index(cells), backend.index(places))

    def gather(self, grids: Array) -> Array:
        xp = namespace(grids)
        return xp.take(xp.reshape(grids, (grids.shape[0], -1)), self.cells, axis=1)

    def scatter(self, vectors: Array) -> Array:
        backend = Backend.of(vectors)
        xp = backend.xp
        count = vectors.shape[0]
        padded = xp.concat([vectors, backend.zeros(count, 1)], axis=1)
        return xp.reshape(xp.take(padded, self.places, axis=1), (count, *self.shape))


@dataclass(frozen=True)
class Masked:
    """``P A Pᵀ``: the rows and columns of a grid operator at the selected cells."""

    operator: Operator
    selection: Embedding

    def __matmul__(self, vectors: Array) -> Array:
        return self.selection.gather(self.operator @ self.selection.scatter(vectors))
