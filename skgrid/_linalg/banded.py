"""Solves with a banded Cholesky factor: LAPACK's on the host, and a parallel scan on a device."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .backend import Array, Backend, invert, namespace
from .caching import cached_property


@dataclass(frozen=True)
class BandedInverse:
    """``(L Lᵀ)⁻¹``, for ``L`` in LAPACK's lower banded form.

    Cut into blocks, ``L`` has ``Dᵢ`` on its diagonal and ``Bᵢ`` to the left of that. A forward
    solve is then the recurrence ``xᵢ = Dᵢ⁻¹ bᵢ − Dᵢ⁻¹ Bᵢ xᵢ₋₁``, and a backward one is like it.
    """

    bands: np.ndarray
    backend: Backend

    def _blocks(self) -> tuple[Array, Array]:
        """Return each ``Dᵢ⁻¹``, and the block below each ``Dᵢ``. Padding is the identity."""
        width, size = self.bands.shape
        side = max(width, 16)
        count = -(-size // side)
        panels = np.zeros((count * side, 2 * side))
        columns = np.arange(count * side)
        panels[columns[size:], columns[size:] % side] = 1
        for lag, band in enumerate(self.bands):
            some = columns[: max(0, size - lag)]
            panels[some, some % side + lag] = band[some]
        stack = self.backend.array(panels.reshape(count, side, -1).swapaxes(1, 2))
        return invert(stack[:, :side, :]), stack[:, side:, :]

    @cached_property
    def _scans(self) -> tuple[Array, Recurrence, Recurrence]:
        xp = self.backend.xp
        inverses, below = self._blocks()
        # The last block has nothing below it, so rolling brings a zero to the front.
        forward = -inverses @ xp.roll(below, 1, axis=0)
        backward = xp.flip(-(below @ inverses).mT, axis=0)
        return inverses, Recurrence(forward), Recurrence(backward)

    def __matmul__(self, batch: Array) -> Array:
        xp = self.backend.xp
        if xp is np:
            return scipy.linalg.cho_solve_banded((self.bands, True), batch.T, check_finite=False).T
        inverses, forward, backward = self._scans
        count, side, _ = inverses.shape
        size = batch.shape[1]
        padded = self.backend.zeros(count * side, batch.shape[0])
        padded[:size, :] = batch.mT
        halfway = forward.run(inverses @ xp.reshape(padded, (count, side, -1)))
        solved = xp.flip(backward.run(xp.flip(inverses.mT @ halfway, axis=0)), axis=0)
        return xp.reshape(solved, (count * side, -1))[:size, :].mT


class Recurrence:
    """``xᵢ = cᵢ + Mᵢ xᵢ₋₁`` for a stack of matrices ``M``, in a logarithmic number of calls.

    The odd terms follow a recurrence of half the length, and the even ones follow from those.
    """

    def __init__(self, matrices: Array) -> None:
        self.odd = matrices[1::2, ...]
        self.even = matrices[2::2, ...] if matrices.shape[0] > 2 else None
        self.halved = None
        if matrices.shape[0] > 1:
            self.halved = Recurrence(self.odd @ matrices[:-1:2, ...])

    def run(self, constants: Array) -> Array:
        """Return every ``x``, for a stack of ``c``."""
        if self.halved is None:
            return constants
        result = namespace(constants).asarray(constants, copy=True)
        odd = self.halved.run(constants[1::2, ...] + self.odd @ constants[:-1:2, ...])
        result[1::2, ...] = odd
        if self.even is not None:
            result[2::2, ...] += self.even @ odd[: self.even.shape[0], ...]
        return result
