"""Matrices ``P`` that are close to a system's and cheap to invert. ``@`` applies ``P⁻¹``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .backend import (
    Array,
    Backend,
    add_diagonal,
    cholesky,
    invert,
    invert_lower,
    log_determinant,
    namespace,
    to_host,
    total,
)
from .operators import Kronecker, LowRank, Masked, Selection, outer
from .threads import blocks, in_threads


class Preconditioner(Protocol):
    def __matmul__(self, batch: Array, /) -> Array: ...

    @property
    def n_sources(self) -> int:
        """How many white numbers `colour` turns into one vector."""

    def colour(self, white: Array) -> Array:
        """Turn white noise into vectors with covariance ``P``."""

    def log_determinant(self) -> float: ...


def pivoted_cholesky(
    diagonal: Array, rows: Callable[[np.ndarray], Array], rank: int, floor: Array
) -> Array:
    """Return up to ``rank`` rows ``R`` with ``Rᵀ R ≈ K``, reading only ``rows(pivots)`` of ``K``.

    Pivots are drawn in blocks, in proportion to the variance still unexplained, so the work
    is matrix products. It stops early once that variance is far below ``floor``, the noise.
    """
    backend = Backend.of(diagonal)
    size = diagonal.shape[0]
    rng = np.random.default_rng(0)
    factor = backend.zeros(min(rank, size), size)
    used = 0
    negligible = total(diagonal) / size * 1e4 * float(np.finfo(backend.precision).eps)
    while used < factor.shape[0]:
        left = np.clip(to_host(diagonal / floor).astype(float), 0, None)
        if left.sum() < 1:
            break
        count = min(64, factor.shape[0] - used)
        pivots = np.unique(rng.choice(size, count, p=left / left.sum()))
        index = backend.index(pivots)
        done = factor[:used, :]
        block = rows(pivots) - backend.xp.take(done, index, axis=1).mT @ done
        values, vectors = np.linalg.eigh(to_host(backend.xp.take(block, index, axis=1)))
        keep = values > negligible
        if not keep.any():
            break
        new = backend.array((vectors[:, keep] / np.sqrt(values[keep])).T) @ block
        factor[used : used + new.shape[0], :] = new
        used += new.shape[0]
        diagonal = diagonal - backend.xp.sum(new * new, axis=0)
    return factor[:used, :]


@dataclass(frozen=True)
class Woodbury:
    """``P = Rᵀ R + diag(d)``, inverted by the Woodbury identity."""

    rows: Array
    diagonal: Array
    correction: LowRank
    inner: Array

    @classmethod
    def of(cls, rows: Array, diagonal: Array) -> Woodbury:
        if rows.shape[0] == 0:
            rows = Backend.of(diagonal).zeros(1, diagonal.shape[0])
        scaled = rows / diagonal
        inner = cholesky(add_diagonal(scaled @ rows.mT, 1.0))
        return cls(rows, diagonal, LowRank(invert_lower(inner) @ scaled), inner)

    @classmethod
    def of_kernel(
        cls, variances: Array, rows: Callable[[np.ndarray], Array], rank: int, noise: Array
    ) -> Woodbury:
        """Build it by `pivoted_cholesky`, and count the variance left over as noise."""
        factor = pivoted_cholesky(variances, rows, rank, noise)
        xp = namespace(variances)
        return cls.of(factor, noise + xp.abs(variances - xp.sum(factor * factor, axis=0)))

    def __matmul__(self, batch: Array) -> Array:
        # The two terms nearly cancel, so they keep the precision that they were built in.
        precise = Backend.of(self.diagonal).array(batch)
        return Backend.of(batch).array(precise / self.diagonal - self.correction @ precise)

    @property
    def n_sources(self) -> int:
        return sum(self.rows.shape)

    def colour(self, white: Array) -> Array:
        rank = self.rows.shape[0]
        root = namespace(white).sqrt(self.diagonal)
        return white[:, :rank] @ self.rows + white[:, rank:] * root

    def log_determinant(self) -> float:
        return total(namespace(self.diagonal).log(self.diagonal)) + log_determinant(self.inner)


def _invert_each(stack: Array) -> Array:
    """Invert a stack of small matrices. LAPACK gives each one core, so the stack is shared out."""
    if not isinstance(stack, np.ndarray):
        return invert(stack)
    parts = [stack[some] for some in blocks(len(stack), 2**18 // stack.shape[1] ** 2)]
    return np.concatenate(in_threads(invert, parts or [stack], None))


@dataclass(frozen=True)
class BlockJacobi:
    """A block diagonal ``P``.

    The unknowns are ordered so that those on their own come first, and then each stack of
    equal-sized blocks in turn.
    """

    singles: Array
    stacks: tuple[Array, ...]
    inverses: tuple[Array, ...]

    @classmethod
    def of(cls, singles: Array, stacks: Sequence[Array]) -> BlockJacobi:
        inverses = map(_invert_each, stacks)
        return cls(
            singles, tuple(stacks), tuple((inverse + inverse.mT) / 2 for inverse in inverses)
        )

    def cast(self, backend: Backend) -> BlockJacobi:
        """Return the same preconditioner for vectors in the precision of ``backend``."""
        inverses = tuple(backend.flushed(inverse) for inverse in self.inverses)
        return BlockJacobi(backend.array(self.singles), self.stacks, inverses)

    def __matmul__(self, batch: Array) -> Array:
        return self._apply(self.singles, self.inverses, batch)

    @property
    def n_sources(self) -> int:
        return self.singles.shape[0] + sum(s.shape[0] * s.shape[1] for s in self.stacks)

    def colour(self, white: Array) -> Array:
        return self._apply(self.singles**-0.5, [cholesky(stack) for stack in self.stacks], white)

    def log_determinant(self) -> float:
        singles = total(namespace(self.singles).log(self.singles))
        return singles + sum(log_determinant(cholesky(stack)) for stack in self.stacks)

    def inverse_diagonal(self) -> Array:
        xp = namespace(self.singles)
        blocks = (xp.reshape(xp.linalg.diagonal(inverse), (-1,)) for inverse in self.inverses)
        return xp.concat([1 / self.singles, *blocks])

    @staticmethod
    def _apply(divisors: Array, stacks: Sequence[Array], batch: Array) -> Array:
        xp = namespace(batch)
        count = batch.shape[0]
        start = divisors.shape[0]
        parts = [batch[:, :start] / divisors] if start or not stacks else []
        for stack in stacks:
            n_blocks, size, _ = stack.shape
            stop = start + n_blocks * size
            blocks = xp.reshape(batch[:, start:stop], (count, n_blocks, size))
            product = xp.permute_dims(blocks, (1, 0, 2)) @ stack.mT
            parts.append(xp.reshape(xp.permute_dims(product, (1, 0, 2)), (count, -1)))
            start = stop
        return parts[0] if len(parts) == 1 else xp.concat(parts, axis=1)


@dataclass(frozen=True)
class PaddedJacobi:
    """A `BlockJacobi` whose blocks were padded with the identity, so that few sizes are left."""

    blocks: BlockJacobi
    places: Selection
    """The unknowns, among the rows of the padded blocks."""

    def cast(self, backend: Backend) -> PaddedJacobi:
        return PaddedJacobi(self.blocks.cast(backend), self.places)

    def __matmul__(self, batch: Array) -> Array:
        return self.places.gather(self.blocks @ self.places.scatter(batch))

    @property
    def n_sources(self) -> int:
        return self.places.cells.shape[0]

    def colour(self, white: Array) -> Array:
        return self.places.gather(self.blocks.colour(self.places.scatter(white)))

    def log_determinant(self) -> float:
        return self.blocks.log_determinant()

    def inverse_diagonal(self) -> Array:
        return self.places.gather(self.blocks.inverse_diagonal()[None, :])[0, :]


@dataclass(frozen=True)
class Staircase:
    """``P = C₁ ⊗ C₂`` on a grid whose rows each stop at their own last column.

    With the rows sorted longest first, each observed cell has all of its predecessors
    observed along both axes. The Cholesky factor of ``P`` is then that of the full grid,
    restricted to those cells, and so is its inverse.
    """

    selection: Selection
    mask: Array
    roots: tuple[Array, Array]
    inverse_roots: tuple[Array, Array]

    @classmethod
    def of(cls, across: Array, along: Array, selection: Selection, backend: Backend) -> Staircase:
        """Build it from covariances ``across`` the sorted rows and ``along`` them."""
        first = cholesky(across)
        second = cholesky(along)
        mask = selection.scatter(backend.ones(1, selection.cells.shape[0]))
        inverses = backend.array(invert_lower(first)), backend.array(invert_lower(second))
        return cls(selection, mask, (first, second), inverses)

    def __matmul__(self, batch: Array) -> Array:
        whiten = Kronecker(self.inverse_roots)
        white = self.mask * (whiten @ self.selection.scatter(Backend.of(self.mask).array(batch)))
        return Backend.of(batch).array(self.selection.gather(whiten.T @ white))

    @property
    def n_sources(self) -> int:
        return self.selection.cells.shape[0]

    def colour(self, white: Array) -> Array:
        return Masked(Kronecker(self.roots), self.selection) @ white

    def log_determinant(self) -> float:
        xp = namespace(self.mask)
        pivots = outer([xp.linalg.diagonal(root) for root in self.roots])
        return 2 * total(xp.log(self.selection.gather(pivots[None, ...])))
