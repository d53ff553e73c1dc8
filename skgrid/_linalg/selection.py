"""Finding the smallest entries of long rows, without sorting the rows."""

from __future__ import annotations

import math

import array_api_compat

from .backend import Array, Backend, namespace


def smallest(values: Array, count: int) -> Array:
    """Return the positions of each row's ``count`` smallest entries, smallest first.

    A row is dealt into groups. The entries wanted all lie in the ``count`` groups with the smallest
    minima, so the other groups are dropped after one pass.
    """
    backend = Backend.of(values)
    xp = backend.xp
    n_rows, length = values.shape
    depth = int(math.sqrt(length / count) / 1.5)
    if depth < 2:
        return _first(values, count)
    n_groups = length // depth
    dealt = xp.reshape(values[:, : depth * n_groups], (n_rows, depth, n_groups))
    groups = _first(xp.min(dealt, axis=1), count, ordered=False)
    starts = xp.arange(0, depth * n_groups, n_groups, device=backend.device)
    members = xp.reshape(starts[:, None] + groups[:, None, :], (n_rows, -1))
    left_over = xp.arange(depth * n_groups, length, device=backend.device)
    members = xp.concat([members, xp.broadcast_to(left_over, (n_rows, length % depth))], axis=1)
    return _along_rows(members, _first(_along_rows(values, members), count))


def _first(values: Array, count: int, ordered: bool = True) -> Array:
    """Select where the library can, and sort only what was selected."""
    xp = Backend.of(values).xp
    if count >= values.shape[1] or not hasattr(xp, "argpartition"):
        return xp.argsort(values, axis=1)[:, : min(count, values.shape[1])]
    found = xp.argpartition(values, int(count) - 1, axis=1)[:, :count]
    return _along_rows(found, xp.argsort(_along_rows(values, found), axis=1)) if ordered else found


def _along_rows(values: Array, columns: Array) -> Array:
    """Like ``take_along_axis``, which is several times slower."""
    xp = namespace(values)
    n_rows, length = values.shape
    starts = xp.arange(0, n_rows * length, length, device=array_api_compat.device(values))
    flat = xp.reshape(columns + starts[:, None], (-1,))
    return xp.reshape(xp.take(xp.reshape(values, (-1,)), flat), columns.shape)
