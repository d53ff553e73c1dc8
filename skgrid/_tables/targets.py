"""The map between the user's targets and the values that a GP models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TargetMap:
    """``y = offset + scale · z`` for each output. It is the only way out to the user's units.

    The outputs run along the last axis of every array.
    """

    offset: np.ndarray
    scale: np.ndarray
    flat: bool
    """Whether predictions have one dimension, as they do for a single output."""

    @classmethod
    def identity(cls) -> TargetMap:
        return cls(np.zeros(1), np.ones(1), True)

    def to_model(self, y: np.ndarray) -> np.ndarray:
        """Keep the precision of ``y``, which may be a huge array in single precision."""
        return (y - self.offset.astype(y.dtype)) / self.scale.astype(y.dtype)

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * z

    def moments(self, mean: np.ndarray, variance: np.ndarray | None) -> list[np.ndarray]:
        """Return the mean of ``y`` and, if there is a ``variance``, its standard deviation."""
        if variance is None:
            return [self.to_user(mean)]
        return [self.to_user(mean), self.scale * np.sqrt(variance)]

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """Drop the axis of the outputs if there is only one."""
        return values[..., 0] if self.flat else values
