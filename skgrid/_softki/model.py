"""The covariance ``W K_zz Wᵀ``, where ``W_ij = softmax_j(−‖(x_i − z_j) / T‖)``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from .._base.defaults import column_spreads
from .._base.hyperparameters import Hyperparameters
from .._linalg.backend import Array, Backend, clamp, squared_distances, to_host
from .._tables.keys import distinct_rows

FARTHEST = 35.0
"""Weights stop falling this far behind the nearest point's, before they become subnormal."""


@dataclass(frozen=True)
class SoftModel:
    covariance: Hyperparameters
    points: np.ndarray
    """In the units of ``X``. Their labels stay as they start."""
    temperatures: np.ndarray
    """In the same units. Different labels are a distance of 1 apart."""
    labelled: list[int]

    @classmethod
    def starting(
        cls,
        covariance: Hyperparameters,
        rows: np.ndarray,
        labelled: list[int],
        count: int,
        seed: int,
    ) -> SoftModel:
        """Place points by k-means, with temperatures in proportion to their spacing."""
        if len(rows) > 20 * count:
            rows = rows[np.random.default_rng(seed).permutation(len(rows))[: 20 * count]]
        points, spreads = distinct_rows(rows)[0], column_spreads(rows)
        spreads[labelled] = 0.5
        model = cls(covariance, points, spreads, labelled)
        if len(points) > count:
            model = replace(model, points=_cluster(points, spreads, labelled, count, seed))
        return replace(model, temperatures=spreads * 0.6 * model.spacing())

    def spacing(self, quantile: float = 0.5) -> float:
        """Return the typical distance from a point to the next, in temperatures."""
        if len(self.points) == 1:
            return 1.0
        distances = Interpolation(self, self.points, Backend()).distances
        return float(np.quantile(np.partition(distances, 1, axis=1)[:, 1], quantile)) or 1.0

    def to_plain(self) -> dict[str, Any]:
        return vars(self) | {"covariance": self.covariance.to_plain()}

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> SoftModel:
        return replace(cls(**fields), covariance=Hyperparameters(**fields["covariance"]))


def _cluster(
    rows: np.ndarray, spreads: np.ndarray, labelled: list[int], count: int, seed: int
) -> np.ndarray:
    scaled = np.round((rows - rows[0]) / spreads, 6)  # Else rounding would break a lattice's ties.
    scaled[:, labelled] = rows[:, labelled] * 10  # So that a cluster has one label, if it can.
    with threadpool_limits(1, "openmp"):  # Threads would add in varying order.
        found = KMeans(count, init="random", n_init=1, max_iter=8, random_state=seed).fit(scaled)
    points = rows[0] + spreads * found.cluster_centers_
    examples = np.zeros(count, dtype=int)
    examples[found.labels_] = np.arange(len(rows))
    points[:, labelled] = rows[examples][:, labelled]
    return points


class Interpolation:
    """``W`` for some rows, with its derivatives. It holds nothing larger than rows × points."""

    def __init__(self, model: SoftModel, rows: np.ndarray, backend: Backend) -> None:
        self.model, self.backend, xp = model, backend, backend.xp
        scales = 1 / model.temperatures
        scales[model.labelled] = 0
        centre = model.points.mean(axis=0)
        self.rows, self.points = (
            backend.array((x - centre) * scales) for x in (rows, model.points)
        )
        squares = squared_distances(self.rows, self.points)
        self.mismatches = {
            j: (backend.index(rows[:, j, None]), backend.index(model.points[:, j]))
            for j in model.labelled
        }
        for j in model.labelled:
            squares += self._label_squares(j)
        self.distances = xp.sqrt(squares)
        behind = xp.min(self.distances, axis=1, keepdims=True) - self.distances
        self.weights = xp.exp(clamp(behind, -FARTHEST, None))
        self.weights /= xp.sum(self.weights, axis=1, keepdims=True)

    def _label_squares(self, column: int) -> Array:
        rows, points = self.mismatches[column]
        differ = self.backend.xp.astype(rows != points, self.backend.dtype)
        return differ / float(self.model.temperatures[column]) ** 2

    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's nearest point, and its distance."""
        xp = self.backend.xp
        return to_host(xp.argmin(self.distances, axis=1)), to_host(xp.min(self.distances, axis=1))

    def gradient(self, slopes: Array) -> tuple[np.ndarray, np.ndarray]:
        """Turn derivatives in ``W`` into those in the points and in the log temperatures."""
        xp, x, z = self.backend.xp, self.rows, self.points
        pull = slopes - xp.vecdot(slopes, self.weights)[:, None]
        pull *= self.weights
        pull /= clamp(self.distances, 1e-2, None)  # A distance has no slope at zero.
        drawn, sums = pull.mT @ x, xp.sum(pull, axis=0)[:, None]
        squares = xp.sum(pull, axis=1) @ (x * x) + xp.sum(z * (z * sums - 2 * drawn), axis=0)
        by_temperatures = np.array(to_host(squares), dtype=float)
        for j in self.model.labelled:
            by_temperatures[j] = to_host(xp.sum(pull * self._label_squares(j)))
        return to_host(drawn - z * sums) / self.model.temperatures, by_temperatures
