"""Filling the gaps of a huge grid, a slab of the first axis at a time.

With white noise, ``σ² A⁻¹ = I − S``, where ``S = U diag(λ / (1 + λ)) Uᵀ`` needs only the leading
eigenvectors ``U`` of each axis. The fill ``z`` solves ``(I − S)_ZZ z = [S y]_Z``. Vectors live on
the gaps alone, and no array as large as the grid is made unless the kernel is rough.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.progress import progress_bar
from .._linalg.backend import Array, Backend, to_host
from .._linalg.cg import Solve, conjugate_gradients
from .._linalg.operators import Kronecker, multiply_along
from .spectrum import Spectrum

SLAB_CELLS = 2**21


def slab_slices(shape: Sequence[int]) -> list[slice]:
    step = max(1, SLAB_CELLS // math.prod(shape[1:]))
    return [slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step)]


@dataclass(frozen=True)
class GapMask:
    """Which cells are gaps, at one bit each."""

    shape: tuple[int, ...]
    bits: np.ndarray
    """A row for each level of the first axis."""
    starts: np.ndarray
    """How many gaps come before each of those levels, and in all."""

    @classmethod
    def of(cls, shape: tuple[int, ...], slabs: Iterable[np.ndarray]) -> GapMask:
        bits = np.concatenate([np.packbits(np.isnan(s).reshape(len(s), -1), axis=1) for s in slabs])
        return cls(
            shape, bits, np.r_[0, np.cumsum(np.bitwise_count(bits).sum(axis=1, dtype=np.int64))]
        )

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def within(self, rows: slice) -> tuple[np.ndarray, slice]:
        """Return a slab's gaps, as positions in it and as a stretch of the vector of all gaps."""
        flags = np.unpackbits(self.bits[rows], axis=1, count=math.prod(self.shape[1:]))
        return np.flatnonzero(flags.view(bool)), slice(
            self.starts[rows.start], self.starts[rows.stop]
        )


class SlabSolver:
    """``(I − S)_ZZ`` as an operator. Slabs are kept on the host, and multiplied on the device."""

    def __init__(self, spectrum: Spectrum, mask: GapMask, noise: float, backend: Backend) -> None:
        self.mask, self.noise, self.backend = mask, noise, backend
        self.slices = slab_slices(mask.shape)
        basis, self.values = spectrum.leading(spectrum.ranks())
        self.basis = Kronecker(
            tuple(factor * noise**0.5 for factor in basis.factors[:1]) + basis.factors[1:]
        )
        self._rough = self.basis.cast(backend)
        self._rest = Kronecker(self._rough.factors[1:])
        self.on_product: Callable[[], object] = lambda: None

    @cached_property
    def _gain(self) -> Array:
        return self.backend.array(self.values / (1 + self.values))

    def project(self, slabs: Iterable[np.ndarray]) -> Array:
        """Return ``Uᵀ y``, the core of a grid that is given slab by slab."""
        parts = self.backend.zeros(self.mask.shape[0], *self.values.shape[1:])
        for rows, slab in zip(self.slices, slabs, strict=True):
            parts[rows, ...] = self._rest.T @ self.backend.array(slab)
        return multiply_along(self._rough.factors[0].mT, parts, 0)

    def expand(self, core: Array) -> np.ndarray:
        """Return ``U core`` on the gaps."""
        parts = multiply_along(self._rough.factors[0], core, 0)
        vector = np.empty(self.mask.count, dtype=self.backend.precision)
        for rows in self.slices:
            cells, stretch = self.mask.within(rows)
            vector[stretch] = to_host(self._rest @ parts[rows, ...]).ravel()[cells]
        return vector

    def scatter(self, vector: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the slabs of a grid that is zero except on the gaps."""
        for rows in self.slices:
            cells, stretch = self.mask.within(rows)
            slab = np.zeros((rows.stop - rows.start, *self.mask.shape[1:]), dtype=vector.dtype)
            slab.ravel()[cells] = vector[stretch]
            yield slab

    def __matmul__(self, batch: np.ndarray) -> np.ndarray:
        self.on_product()
        images = [self.expand(self._gain * self.project(self.scatter(vector))) for vector in batch]
        for image, vector in zip(images, batch, strict=True):
            np.subtract(vector, image, out=image)
        return images[0][None] if len(images) == 1 else np.stack(images)

    def _iterate(
        self, rhs: np.ndarray, tol: float, max_iter: int, verbose: int
    ) -> tuple[Array, Solve]:
        """Return the core of the solution, with the solve."""
        with progress_bar(verbose, "Filling", unit="iteration") as bar:
            self.on_product = bar.update
            solve = conjugate_gradients(self, rhs[None], tol=tol, max_iter=max_iter)
        return self.project(self.scatter(solve.solution[0])), solve

    def fill(
        self, slabs: Iterable[np.ndarray], tol: float, max_iter: int, verbose: int
    ) -> tuple[Array, float, bool]:
        """Return the core of the filled grid, ``‖y‖² − yᵀ S (y + z)``, and whether it converged.

        The ``slabs`` have zeros in their gaps.
        """
        squares = []

        def counted() -> Iterator[np.ndarray]:
            for slab in slabs:
                squares.append(np.sum(np.square(slab), dtype=float))
                yield slab

        known = self.project(counted())
        core, converged = known, True
        if self.mask.count:
            gaps, solve = self._iterate(self.expand(self._gain * known), tol, max_iter, verbose)
            core, converged = known + gaps, solve.converged
        return (
            core,
            math.fsum(squares) - float(np.sum(to_host(known * self._gain * core), dtype=float)),
            converged,
        )

    def deviation(self, seed: Sequence[int], tol: float, max_iter: int) -> tuple[Array, bool]:
        """Return the core of one posterior draw of the gaps, less their mean."""
        rng, pushes = np.random.default_rng(seed), np.empty(self.mask.count, self.backend.precision)

        def white() -> Iterator[np.ndarray]:
            for rows in self.slices:
                slab = rng.standard_normal(
                    (rows.stop - rows.start, *self.mask.shape[1:]), np.float32
                )
                cells, stretch = self.mask.within(rows)
                pushes[stretch] = slab.ravel()[cells]
                yield slab

        # The square root of I − S is I − U diag(1 − (1 + λ)^−½) Uᵀ.
        damped = self.expand(
            self.backend.array(1 - (1 + self.values) ** -0.5) * self.project(white())
        )
        core, solve = self._iterate(pushes - damped, tol, max_iter, 0)
        return core * self.noise**0.5, solve.converged
