"""Known measurement errors, which add to the learned noise.

Every solver divides the noise ``σ²`` by a row's weight. So a row with the known variance ``s²``
gets the weight ``σ² / (σ² / w + s²)``, and the fit is repeated until it agrees with that ``σ²``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._tables.schema import read_numbers
from .._tables.table import require_length

MOST_FITS = 6
AGREEMENT = 0.03
"""In the logarithm of ``σ²``."""


def read_noise_std(noise_std: Any, n_rows: int) -> np.ndarray:
    stds = read_numbers(
        np.full(n_rows, noise_std) if np.isscalar(noise_std) else noise_std, "noise_std"
    )[1]
    if stds.ndim != 1:
        raise ValueError(f"noise_std needs one number per row, but has shape {stds.shape}.")
    require_length(stds, n_rows, "noise_std")
    return stds


def known_variances(stds: np.ndarray, y: np.ndarray, power: float | None) -> np.ndarray:
    """Check the errors of the measured rows, and carry them through a warp by its slope."""
    bad = ~np.isnan(y) & ~(np.isfinite(stds) & (stds >= 0))
    if bad.any():
        raise ValueError(
            f"noise_std is {stds[bad][0]} at row {bad.argmax()}. It must be finite, and 0 or more."
        )
    slopes = 1.0 if power is None else np.maximum(y, stds + 1e-100) ** (power - 1)
    return np.where(np.isnan(y), 0.0, (stds * slopes) ** 2)


def next_noise(tried: list[tuple[float, float]]) -> float:
    """Return the ``σ²`` to try next, given the pairs of those assumed and those then learned."""
    assumed, learned = np.log(tried).T
    misses = learned - assumed
    slope = -1.0 if len(tried) == 1 else np.diff(misses)[-1] / (np.diff(assumed)[-1] or 1.0)
    return float(np.exp(assumed[-1] + np.clip(misses[-1] / np.clip(-slope, 0.1, 1.0), -6, 6)))
