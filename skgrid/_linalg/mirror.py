"""Matrices that read the same backwards, as a stationary kernel does on evenly spaced levels.

Such a matrix maps even vectors to even ones and odd to odd. It thus falls into two blocks of half
the size, which quarters the work of a factorisation and halves that of a product.
"""

from __future__ import annotations

from dataclasses import dataclass

from .backend import Array, namespace, to_host
from .operators import Operator


def is_mirrored(matrix: Array | None) -> bool:
    """Say whether a matrix, a diagonal or the identity (None) is unchanged by reversing it."""
    if matrix is None:
        return True
    xp = namespace(matrix)
    return bool(to_host(xp.max(xp.abs(matrix - xp.flip(matrix))) <= 1e-13 * xp.max(matrix)))


def _part(array: Array, axis: int, start: int, stop: int) -> Array:
    return array[(*[slice(None)] * axis, slice(start, stop), ...)]


def fold(array: Array, axis: int) -> tuple[Array, Array]:
    """Return the sums and differences of mirrored entries. A middle entry goes with the sums."""
    xp = namespace(array)
    size = array.shape[axis]
    half = size // 2
    front = _part(array, axis, 0, size - half)
    back = xp.flip(_part(array, axis, half, size), axis=axis)
    return front + back, _part(front, axis, 0, half) - _part(back, axis, 0, half)


def unfold_halves(even: Array, odd: Array, axis: int) -> Array:
    """Apply the transpose of `fold`."""
    xp = namespace(even)
    half = odd.shape[axis]
    front = _part(even, axis, 0, half)
    middle = [2 * _part(even, axis, half, half + 1)] if even.shape[axis] > half else []
    return xp.concat([front + odd, *middle, xp.flip(front - odd, axis=axis)], axis=axis)


def halves(matrix: Array) -> tuple[Array, Array]:
    """Return the even and the odd block of a mirrored matrix, folded on both sides."""
    even, odd = fold(matrix, 0)
    return fold(even, 1)[0], fold(odd, 1)[1]


@dataclass(frozen=True)
class Mirrored:
    """An operator on grids that treats the two folds of one axis apart."""

    axis: int
    even: Operator
    odd: Operator

    def __matmul__(self, grids: Array) -> Array:
        even, odd = fold(grids, self.axis + 1)
        return unfold_halves(self.even @ even, self.odd @ odd, self.axis + 1)
