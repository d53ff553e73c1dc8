"""Block Toeplitz matrices, multiplied by FFT."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from .backend import Array, Backend, inverse_real_fft, real_fft
from .operators import Selection


@dataclass(frozen=True)
class Circulant:
    """Some rows and columns of a convolution on a periodic lattice.

    ``spectrum`` may have a leading axis, to filter each vector of a batch differently.
    """

    spectrum: Array
    columns: Selection
    rows: Array

    def __matmul__(self, batch: Array) -> Array:
        xp = Backend.of(batch).xp
        period = self.columns.shape
        step = max(1, 2**20 // math.prod(period))
        parts = []
        for start in range(0, batch.shape[0], step):
            some = slice(start, min(start + step, batch.shape[0]))
            waves = real_fft(self.columns.scatter(batch[some, :]), period)
            waves *= self.spectrum[some, ...] if self.spectrum.ndim > len(period) else self.spectrum
            lattices = xp.reshape(inverse_real_fft(waves, period), (waves.shape[0], -1))
            parts.append(xp.take(lattices, self.rows, axis=1))
        return xp.concat(parts)


def lags_between(rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """List, for each dimension, every difference of two sets of integer lattice points."""
    lows = rows.min(axis=0) - columns.max(axis=0)
    highs = rows.max(axis=0) - columns.min(axis=0)
    return [np.arange(low, high + 1) for low, high in zip(lows, highs, strict=True)]


def toeplitz(
    table: np.ndarray, rows: np.ndarray, columns: np.ndarray, backend: Backend
) -> Circulant:
    """Return the matrix with entries ``table[row − column]``, indexed as in `lags_between`."""
    lags = lags_between(rows, columns)
    period = []
    # Where the table has died away, the lattice needs no padding to keep it from wrapping.
    matters = np.abs(table) >= 1e-17 * np.abs(table).max()
    for axis, lag in enumerate(lags):
        alive = lag[np.moveaxis(matters, axis, 0).reshape(len(lag), -1).any(axis=1)]
        reach = max(lag[-1] - alive[0], alive[-1] - lag[0], np.ptp(columns[:, axis]))
        period.append(scipy.fft.next_fast_len(int(reach) + 1, real=True))
    spectrum = real_fft(backend.array(wrap(table * matters, lags, period)), period)
    source, target = (
        np.ravel_multi_index(tuple(x.T), period, mode="wrap") for x in (columns, rows)
    )
    return Circulant(spectrum, Selection.of(source, tuple(period), backend), backend.index(target))


def wrap(table: np.ndarray, lags: Sequence[np.ndarray], period: Sequence[int]) -> np.ndarray:
    """Fold a table of lags onto a periodic lattice, adding up those that coincide."""
    places = np.ravel_multi_index(np.ix_(*lags), tuple(period), mode="wrap")
    return np.bincount(places.ravel(), table.ravel(), math.prod(period)).reshape(period)


def positive_spectrum(table: np.ndarray, points: np.ndarray, period: Sequence[int]) -> np.ndarray:
    """Return the eigenvalues of a circulant close to a symmetric `toeplitz` matrix.

    Cutting a long-range kernel short can make them negative. A triangular taper cannot.
    """
    lags = lags_between(points, points)
    taper = math.prod(1 - np.abs(lag) / (lag.max() + 1) for lag in np.ix_(*lags))
    return np.abs(real_fft(wrap(table * taper, lags, period), period).real)


def even_step(values: np.ndarray, slack: float) -> float | None:
    """Return the spacing of values that lie within ``slack`` steps of an even lattice, or None.

    Up to 49 in 50 of its points may be absent.
    """
    levels = np.unique(values)
    if len(levels) == 1:
        return 1.0
    gaps = np.diff(levels)
    # Rounding makes the smallest gap a poor measure of long ones.
    places = np.r_[0, np.cumsum(np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))]
    step = (levels[-1] - levels[0]) / places[-1]
    even = np.abs(levels - levels[0] - places * step).max() <= slack * step
    return float(step) if even and places[-1] <= 50 * len(levels) else None
