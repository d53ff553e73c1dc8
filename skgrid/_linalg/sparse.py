"""Sparse matrices: SciPy's on the host, and gathers and products on a device."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .backend import Array, Backend
from .caching import cached_property
from .threads import blocks

GATHERED_VALUES = 2**24


@dataclass(frozen=True)
class Sparse:
    """A SciPy sparse matrix, which moves to a device on its first product there."""

    matrix: Any
    _moved: dict[str, Padded] = field(default_factory=dict, repr=False, compare=False)

    def __matmul__(self, batch: Array) -> Array:
        backend = Backend.of(batch)
        if backend.xp is np:
            return backend.array((self.matrix @ batch.T).T)
        if backend.precision not in self._moved:
            self._moved[backend.precision] = Padded.of(self.matrix.tocsr(), backend)
        return self._moved[backend.precision] @ batch

    @cached_property
    def T(self) -> Sparse:
        return Sparse(self.matrix.T)


@dataclass(frozen=True)
class Padded:
    """Rows in groups of about equal length, each group padded with zeros to a dense block."""

    groups: list[tuple[Array, Array]]
    """Each group's columns, flattened, and its values."""
    places: Array

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, backend: Backend) -> Padded:
        lengths = np.diff(matrix.indptr)
        groups = []
        sizes = np.ceil(np.log2(np.maximum(lengths, 1)))
        columns = np.append(matrix.indices, 0)
        values = np.append(matrix.data, 0.0)
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            steps = np.arange(max(1, lengths[rows].max()))
            entries = np.where(steps < lengths[rows, None], matrix.indptr[rows, None] + steps, -1)
            groups.append((backend.index(columns[entries].ravel()), backend.array(values[entries])))
        return cls(groups, backend.index(np.argsort(np.argsort(sizes, kind="stable"))))

    def __matmul__(self, batch: Array) -> Array:
        xp = Backend.of(batch).xp
        results = []
        largest = max(columns.shape[0] for columns, _ in self.groups)
        for some in blocks(batch.shape[0], GATHERED_VALUES // largest):
            sums = [
                xp.sum(xp.reshape(xp.take(batch[some, :], c, axis=1), (-1, *v.shape)) * v, axis=2)
                for c, v in self.groups
            ]
            results.append(xp.take(xp.concat(sums, axis=1), self.places, axis=1))
        return xp.concat(results)


def sum_by_index(rows: Array, index: np.ndarray, size: int) -> Array:
    """Add up the rows of a matrix that share an ``index``, into ``size`` rows."""
    ones = np.ones(len(index), Backend.of(rows).precision)
    places = np.arange(len(index))
    return (
        Sparse(scipy.sparse.csr_array((ones, (index, places)), (size, len(index)))) @ rows.mT
    ).mT
