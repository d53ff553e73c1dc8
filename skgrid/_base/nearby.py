"""Stand-ins for a covariance too large to factor, made from each observation's neighbours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._linalg.backend import Array, Backend, to_host
from .._linalg.sparse import Sparse
from .._linalg.threads import blocks
from .._tables.table import Observations
from ..kernels._evaluate import evaluate
from .hyperparameters import Hyperparameters
from .local import Neighbourhoods, Source, nested_moments, solved
from .search import Metric, Search, predecessors


class Nearby:
    """A model and its data, ready to be asked for the neighbours of any rows."""

    def __init__(
        self,
        model: Hyperparameters,
        data: Observations,
        labelled: Sequence[int],
        backend: Backend,
        n_jobs: int | None,
    ) -> None:
        self.model, self.data, self.backend, self.n_jobs = model, data, backend, n_jobs
        self.labelled = labelled

    @cached_property
    def metric(self) -> Metric:
        return Metric.of(self.model.kernel, self.data.inputs, self.labelled)

    @cached_property
    def source(self) -> Source:
        return Source(self.data, self.backend)

    @cached_property
    def search(self) -> Search:
        return Search(self.metric(self.data.inputs), self.data.outputs, self.backend)

    def neighbourhoods(
        self, rows: np.ndarray, count: int, outputs: np.ndarray | None = None, reach: int = 1
    ) -> Iterator[tuple[np.ndarray, Neighbourhoods]]:
        """Yield the neighbours' positions and the local problems, a bounded number at a time.

        With a ``reach``, half are the nearest, and the rest are spread over that many times more.
        """
        pool = min(count * reach, len(self.data))
        ranks = np.r_[: count // 2, np.linspace(count // 2, pool - 1, count - count // 2).round()]
        outputs = np.zeros(len(rows), dtype=int) if outputs is None else outputs
        for some in blocks(len(rows), min(4096, 2**22 // (count * (rows.shape[1] + 4)))):
            found = self.search.query(self.metric(rows[some]), outputs[some], max(count, pool))
            found = found[:, ranks.astype(int)] if pool > count else found
            yield found, self.source.gather(rows[some], found)

    def variances(self, rows: np.ndarray, count: int, reach: int = 1) -> np.ndarray:
        """Return each row's variance given its neighbours, which bounds that given all the data."""
        job = partial(nested_moments, self.model, counts=[count])
        parts = (
            local.stacked(job, self.n_jobs)[1]
            for _, local in self.neighbourhoods(rows, count, reach=reach)
        )
        return np.concatenate(list(parts))[:, 0]

    def preconditioner(self, count: int) -> Vecchia:
        """Regress each observation on its neighbours among those earlier in a random order."""
        data, model, size = self.data, self.model, len(self.data)
        order = np.random.default_rng(0).permutation(size)
        columns, values = np.zeros((size, count + 1), np.int32), np.zeros((size, count + 1))

        def regress(local: Neighbourhoods) -> tuple[np.ndarray, np.ndarray]:
            matrix = evaluate(model.kernel, local.inputs).matrix
            w = solved(model, local, matrix)[0]
            left = matrix[:, -1, -1] - self.backend.xp.vecdot(w, matrix[:, :-1, -1])
            return to_host(w), model.amplitude * np.abs(to_host(left))

        points, everyone = self.metric(data.inputs), np.arange(size)
        for rows, found in predecessors(points, data.outputs, order, everyone, count, self.backend):
            w, left = self.source.gather(data.inputs[rows], found).stacked(regress, self.n_jobs)
            spread = np.sqrt(left + model.noise[data.outputs[rows]] / data.weights[rows])
            columns[rows] = np.column_stack([np.maximum(found, 0), rows])
            values[rows] = (
                np.column_stack([-w * (found >= 0), np.ones(len(rows))]) / spread[:, None]
            )
        starts = np.arange(size + 1, dtype=np.int32 if values.size < 2**31 else int) * (count + 1)
        matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (size, size))
        return Vecchia(Sparse(matrix), order)


@dataclass(frozen=True)
class Vecchia:
    """``P⁻¹ = Uᵀ U``, for a sparse ``U`` that is lower triangular in some ``order``."""

    whitener: Sparse
    order: np.ndarray

    def colour(self, white: Array) -> Array:
        lower = self.whitener.matrix[self.order][:, self.order]
        lower.eliminate_zeros()
        found = scipy.sparse.linalg.spsolve_triangular(lower, to_host(white).T)
        return Backend.of(white).array(found[np.argsort(self.order)].T)
