"""Log determinants by stochastic Lanczos quadrature."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .backend import Array, Backend, row_dots, to_host
from .cg import conjugate_gradients
from .operators import Operator
from .preconditioners import Preconditioner


def lanczos_log_determinant(
    operator: Operator,
    preconditioner: Preconditioner,
    backend: Backend,
    rng: np.random.Generator,
    *,
    n_probes: int,
    max_iter: int,
) -> tuple[float, bool]:
    """Estimate ``log |A| = log |P| + tr log(P⁻¹ A)``, and say whether Lanczos converged.

    Only the second term is random, so the better the preconditioner ``P``, the smaller the
    error. The Lanczos matrices are read off the coefficients of conjugate gradients.
    """
    signs = rng.integers(2, size=(n_probes, preconditioner.n_sources)) * 2.0 - 1.0
    probes = preconditioner.colour(backend.array(signs))
    history: list[tuple[Array, Array]] = []
    solve = conjugate_gradients(
        operator,
        probes,
        tol=1e-4,
        max_iter=max_iter,
        preconditioner=preconditioner,
        history=history,
    )
    steps, weights = (
        to_host(backend.xp.stack(each, axis=1)).astype(float) for each in zip(*history, strict=True)
    )
    lengths = to_host(row_dots(probes, preconditioner @ probes))
    logs = [_log_quadrature(a[a > 0], b[a > 0]) for a, b in zip(steps, weights, strict=True)]
    return preconditioner.log_determinant() + float(np.mean(lengths * logs)), solve.converged


def _log_quadrature(steps: np.ndarray, weights: np.ndarray) -> float:
    """Return ``e₁ᵀ log(T) e₁`` for the tridiagonal ``T`` behind one run of CG."""
    diagonal = 1 / steps
    diagonal[1:] += weights[:-1] / steps[:-1]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(weights[:-1]) / steps[:-1])
    return float(vectors[0] ** 2 @ np.log(nodes))
