"""Estimating a covariance between series from few Fourier coefficients, given a guess at it.

Each function takes coefficients with a column for each frequency, and a real ``target``.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.optimize import isotonic_regression

from ..._linalg.backend import log_determinant, solve_lower

N_FOLDS = 4
STRENGTHS = np.geomspace(0.5, 1e5, 40)


def by_evidence(waves: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the posterior mean under the likeliest complex inverse-Wishart prior on the target.

    Also return that prior's log evidence. The result is complex, so one series may lead another.
    """
    size, count = waves.shape
    root = np.linalg.cholesky(target)
    white = solve_lower(root, waves.real) + 1j * solve_lower(root, waves.imag)
    scale = np.mean(np.abs(white) ** 2)
    gram = white @ white.conj().T if size <= count else white.conj().T @ white
    values = np.abs(np.linalg.eigvalsh(gram)) / scale
    freedom = STRENGTHS[:, None] + 1 + np.arange(size)
    evidence = np.sum(special.gammaln(freedom + count) - special.gammaln(freedom), axis=1)
    evidence -= count * size * np.log(STRENGTHS * scale) + count * log_determinant(root)
    evidence -= (STRENGTHS + size + count) * np.log1p(values / STRENGTHS[:, None]).sum(axis=1)
    strength = STRENGTHS[evidence.argmax()]
    estimate = (strength * scale * target + waves @ waves.conj().T) / (strength + count)
    return estimate, float(evidence.max())


def by_cross_validation(waves: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Keep the sample's eigenvectors, and give each the variance that left-out frequencies show.

    Strong patterns keep their strength and weak ones are levelled, which no one weight on the
    target can do.
    """
    root = np.linalg.cholesky(target)
    parts = solve_lower(root, waves.real), solve_lower(root, waves.imag)
    folds = (np.hstack([part[:, fold::N_FOLDS] for part in parts]) for fold in range(N_FOLDS))
    grams = [fold @ fold.T for fold in folds]
    whole = sum(grams)
    variances = np.zeros(len(target))
    for gram in grams:
        vectors = np.linalg.eigh(whole - gram)[1]
        variances += np.sum(vectors * (gram @ vectors), axis=0) / waves.shape[1]
    variances = np.maximum(isotonic_regression(variances).x, 1e-8 * variances.mean())
    patterns = root @ np.linalg.eigh(whole)[1]
    return patterns * variances @ patterns.T
