"""The map between the user's targets and the values that a GP models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def box_cox(y: np.ndarray, power: float | None) -> np.ndarray:
    """Return ``(y ** power − 1) / power``, whose limit at 0 is the logarithm. None is no warp.

    A positive power goes on below zero by symmetry, for rows that come after the fit.
    """
    if power is None:
        return y
    return np.log(y) if power == 0 else (np.sign(y) * np.abs(y) ** power - 1) / power


def require_warpable(y: np.ndarray, power: float | None, title: str = "y") -> None:
    bad = y <= 0 if power == 0 else y < 0
    if power is not None and bad.any():
        name, needs = ("'log'", "above zero") if power == 0 else (power, "of zero or more")
        raise ValueError(
            f"warp={name} needs values {needs}, but {title} has {y[bad].flat[0]:g}. Use "
            "warp=0.5 for values with zeros, and warp=None for values below zero."
        )


@dataclass(frozen=True)
class TargetMap:
    """``box_cox(y) = offset + scale · z`` for each output: the only way out to the user's units.

    The outputs run along the last axis of every array.
    """

    offset: np.ndarray
    scale: np.ndarray
    flat: bool
    """Whether predictions have one dimension, as they do for a single output."""
    power: float | None = None

    @classmethod
    def identity(cls, power: float | None = None) -> TargetMap:
        return cls(np.zeros(1), np.ones(1), True, power)

    @property
    def warped(self) -> bool:
        return self.power is not None

    @property
    def warp(self) -> float | str | None:
        """The power, as the ``warp`` argument spells it."""
        return "log" if self.power == 0 else self.power

    def to_model(self, y: np.ndarray) -> np.ndarray:
        """Keep the precision of ``y``, which may be a huge array in single precision."""
        return (box_cox(y, self.power) - self.offset.astype(y.dtype)) / self.scale.astype(y.dtype)

    def to_user(self, z: np.ndarray) -> np.ndarray:
        """Undo `to_model`. Under a warp, all that lies below the image of zero becomes zero."""
        values = self.offset + self.scale * z
        if self.power is None:
            return values
        if self.power == 0:
            return np.exp(np.minimum(values, 300))
        return np.maximum(self.power * values + 1, 0) ** (1 / self.power)

    def expected(self, z: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the mean of ``y``, if ``z`` has normal noise of this variance."""
        if not self.warped:
            return self.to_user(z)
        if self.power == 0:
            return self.to_user(z + self.scale * variance / 2)
        return _average(self.to_user, z, variance)

    def moments(
        self, mean: np.ndarray, variance: np.ndarray | None, left_out: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the mean of ``y`` and, if there is a ``variance``, its standard deviation.

        ``left_out`` is a further variance that counts for a warped mean, but not for the spread.
        """
        if variance is None:
            return [self.to_user(mean)]
        if not self.warped:
            return [self.to_user(mean), self.scale * np.sqrt(variance)]
        centre = self.expected(mean, variance if left_out is None else variance + left_out)
        if self.power == 0:
            return [centre, centre * np.sqrt(np.expm1(np.minimum(self.scale**2 * variance, 300)))]
        value = self.to_user if left_out is None else partial(self.expected, variance=left_out)
        squares = _average(lambda z: (value(z) - centre) ** 2, mean, variance)
        return [centre, np.sqrt(squares + np.finfo(float).tiny)]

    def log_density(self, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the log density of ``y`` under a warp, or the log probability of a zero."""
        assert self.power is not None
        positive = np.where(y <= 0, 1.0, y)
        scores = (self.to_model(positive) - mean) / np.sqrt(variance)
        density = -(scores**2 + np.log(2 * np.pi * variance * self.scale**2)) / 2
        density += (self.power - 1) * np.log(positive)
        at_zero = -np.inf
        if self.power > 0:
            at_zero = special.log_ndtr((self.to_model(0 * positive) - mean) / np.sqrt(variance))
        return np.where(y == 0, at_zero, np.where(y < 0, -np.inf, density))

    def shaped(self, values: np.ndarray) -> np.ndarray:
        """Drop the axis of the outputs if there is only one."""
        return values[..., 0] if self.flat else values


def _average(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Average a function over a normal distribution, by Gauss-Hermite quadrature."""
    spread = np.sqrt(variance)
    pairs = zip(NODES, WEIGHTS, strict=True)
    return np.asarray(sum(weight * function(mean + node * spread) for node, weight in pairs))
