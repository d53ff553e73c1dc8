"""Derivatives of a kernel matrix in its inputs, for learning where points should lie."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._linalg.backend import Array, Backend, squared_distances, to_host
from ._evaluate import evaluate, radial_profile, scaled_rows
from ._kernels import Coregional, Nugget, OnColumns


def input_gradient(kernel: Any, points: Array, weights: Array) -> np.ndarray:
    """Return the derivative of ``Σ weights ∘ k(points, points)`` in each point.

    ``weights`` must be symmetric. Kernels on labels, or on equality, count as flat.
    """
    backend = Backend.of(points)
    kind = type(kernel)
    nu = float(getattr(kernel, "nu", math.inf))
    result = np.zeros(points.shape)
    if kind in (sk.ConstantKernel, sk.WhiteKernel, Nugget, Coregional):
        return result
    if kind is sk.Sum:
        return input_gradient(kernel.k1, points, weights) + input_gradient(
            kernel.k2, points, weights
        )
    if kind is sk.Product:
        for part, other in ((kernel.k1, kernel.k2), (kernel.k2, kernel.k1)):
            result += input_gradient(part, points, weights * evaluate(other, points).matrix)
        return result
    if kind is OnColumns:
        chosen = backend.xp.take(points, backend.index(kernel.columns), axis=1)
        result[:, list(kernel.columns)] = input_gradient(kernel.kernel, chosen, weights)
        return result
    if kind in (sk.RBF, sk.Matern) and nu in (0.5, 1.5, 2.5, math.inf):
        scaled = scaled_rows(kernel.length_scale, points, points)[0]
        sensitivity = weights * radial_profile(nu, squared_distances(scaled, scaled))[1]()
        moves = sensitivity @ scaled - backend.xp.sum(sensitivity, axis=1)[:, None] * scaled
        return 2 * to_host(moves) / np.ravel(kernel.length_scale)
    # Any other kernel goes by central differences, which move all points at once.
    rows = to_host(points).astype(float)
    weights = to_host(weights)
    for j, step in enumerate(np.diag(1e-6 * (rows.std(axis=0) + 1e-100))):
        change = (
            evaluate(kernel, rows + step, rows).matrix - evaluate(kernel, rows - step, rows).matrix
        )
        result[:, j] = np.vecdot(weights, change) / step[j]
    return result
