"""Closed forms on a full grid, from one eigendecomposition per axis.

With ``Kⱼ Bⱼ = Nⱼ Bⱼ Λⱼ`` and ``Bⱼᵀ Nⱼ Bⱼ = I``, put ``B = ⊗ Bⱼ`` and ``λ = ⊗ Λⱼ``. Then
``A⁻¹ = B diag(1 / (1 + λ)) Bᵀ = N⁻¹ − B diag(λ / (1 + λ)) Bᵀ``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._linalg.backend import (
    Array,
    Backend,
    cholesky,
    clamp,
    invert_lower,
    log_determinant,
    to_host,
    total,
)
from ..._linalg.caching import cached_property
from ..._linalg.operators import Kronecker, Operator, Sum, multiply_along, outer

Term = Literal["signal", "noise"]
Part = tuple[Term, int]
"""One factor of one of the two Kronecker products."""


@dataclass(frozen=True)
class Spectral:
    """``B diag(values) Bᵀ``."""

    basis: Kronecker
    values: Array

    def __matmul__(self, grids: Array) -> Array:
        cores = self.basis.T @ grids
        cores *= self.values
        return self.basis @ cores


@dataclass(frozen=True)
class AxisSpectrum:
    """One axis's eigenvalues, in rising order, and ``B = Wᵀ · rotation``."""

    values: Array
    basis: Array
    rotation: Array
    whitener: Array | None
    noise_log_determinant: float


def diagonalize(signal: Array, noise: Array | None) -> AxisSpectrum:
    xp = Backend.of(signal).xp
    whitener, logs = _whitener(noise)
    both = Kronecker((whitener, whitener))
    values, vectors = xp.linalg.eigh((both @ signal[None, ...])[0, ...])
    basis = multiply_along(both.T.factors[0], vectors, 0)
    # Kernel matrices have no negative eigenvalues, except by rounding.
    return AxisSpectrum(clamp(values, 0.0, None), basis, vectors, whitener, logs)


class Spectrum:
    """The eigenbases of a full grid's covariance."""

    def __init__(self, signal: Sequence[Array], noise: Sequence[Array | None]) -> None:
        self.backend = Backend.of(signal[0])
        self.shape = tuple(factor.shape[0] for factor in signal)
        axes = [diagonalize(*pair) for pair in zip(signal, noise, strict=True)]
        self.values = [axis.values for axis in axes]
        self.basis = Kronecker(tuple(axis.basis for axis in axes))
        self._rotation = Kronecker(tuple(axis.rotation for axis in axes))
        self._whitener = Kronecker(tuple(axis.whitener for axis in axes))
        self.noise_log_determinant = sum(
            axis.noise_log_determinant * (math.prod(self.shape) // size)
            for axis, size in zip(axes, self.shape, strict=True)
        )
        self._inverses: dict[str, Operator] = {}

    @cached_property
    def shrinkage(self) -> Array:
        """The grid of ``1 / (1 + λ)``."""
        return 1 / (1 + outer(self.values))

    def inverse(self, backend: Backend) -> Operator:
        """Return ``A⁻¹`` in the precision of ``backend``."""
        if backend.precision not in self._inverses:
            self._inverses[backend.precision] = self._cheapest_inverse(backend)
        return self._inverses[backend.precision]

    def rotated(self, cross: Sequence[Kronecker]) -> list[Kronecker]:
        """Express the terms of a covariance with the grid in the eigenbasis."""
        return [term.times(self.basis) for term in cross]

    def explained(
        self, left: list[Kronecker], right: list[Kronecker], cells: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return ``aᵀ A⁻¹ b`` for each cell's pair of `rotated` rows."""
        explained = np.zeros(len(cells[0]))
        for first, second in itertools.product(left, right):
            pairs = zip(first.factors, second.factors, strict=True)
            squares = Kronecker(tuple(a * b for a, b in pairs))
            explained += to_host(squares.product_at(self.shrinkage[None, ...], cells))[0]
        return explained

    def ranks(self) -> list[int]:
        """Count the eigenvectors of each axis whose ``λ`` can be told from zero."""
        tops = [total(values[-1:]) for values in self.values]
        share = max(1e-12 / max(math.prod(tops), 1e-300), 1e-15)
        xp = self.backend.xp
        kept = (
            xp.astype(v > share * top, v.dtype) for v, top in zip(self.values, tops, strict=True)
        )
        return [max(1, int(total(flags))) for flags in kept]

    def leading(self, ranks: list[int]) -> tuple[list[Array], list[Array]]:
        """Return each axis's strongest eigenvectors, and their eigenvalues."""
        bases = [basis[:, -rank:] for basis, rank in zip(self.basis.factors, ranks, strict=True)]
        return bases, [values[-rank:] for values, rank in zip(self.values, ranks, strict=True)]

    def noise_inverse(self) -> Kronecker:
        return Kronecker(
            tuple(
                w if w is None else w * w if w.ndim == 1 else w.mT @ w
                for w in self._whitener.factors
            )
        )

    def _cheapest_inverse(self, backend: Backend) -> Operator:
        ranks = self.ranks()
        if sum(ranks) > sum(self.shape) / 2:
            return Spectral(self.basis.cast(backend), backend.array(self.shrinkage))
        bases, axes = self.leading(ranks)
        basis = Kronecker(tuple(bases))
        values = outer(axes)
        smooth = Spectral(basis.cast(backend), backend.array(-values / (1 + values)))
        return Sum((self.noise_inverse().cast(backend), smooth))

    def inverse_root(self, white: Array) -> Array:
        """Turn white grids into draws from ``N(0, A⁻¹)``.

        Rotating first makes a draw independent of the arbitrary signs of the eigenvectors, so
        it moves smoothly with the hyperparameters and a solve can start from the last.
        """
        backend = Backend.of(white)
        cores = self._rotation.cast(backend).T @ white
        return self.basis.cast(backend) @ (cores * backend.array(self.shrinkage**0.5))

    def log_determinant(self) -> float:
        return self.noise_log_determinant - total(self.backend.xp.log(self.shrinkage))

    def log_determinant_slope(self, part: Part, shrinkage: Array | None = None) -> Array:
        """Return the derivative of ``log |A|`` in one factor, or that for another ``shrinkage``."""
        shrinkage = self.shrinkage if shrinkage is None else shrinkage
        (term, axis) = part
        xp = self.backend.xp
        rows = [v[None, :] if term == "signal" else xp.ones_like(v)[None, :] for v in self.values]
        weights = Kronecker(tuple(rows)).without(axis) @ shrinkage[None, ...]
        basis = self.basis.factors[axis]
        weights = xp.reshape(weights, (-1,))
        if shrinkage is not self.shrinkage:  # Its weights may be negative.
            return (basis * weights) @ basis.mT
        half = basis * weights**0.5
        return half @ half.mT


def _whitener(noise: Array | None) -> tuple[Array | None, float]:
    """Return ``W`` with ``W N Wᵀ = I``, and ``log |N|``."""
    if noise is None:
        return None, 0.0
    if noise.ndim == 1:
        return noise**-0.5, total(Backend.of(noise).xp.log(noise))
    root = cholesky(noise)
    return invert_lower(root), log_determinant(root)
