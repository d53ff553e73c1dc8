"""Dense references, built from scikit-learn's kernels and textbook formulas."""

import itertools

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Kernel


class Formula(Kernel):
    """Wraps a plain function of two sets of rows."""

    def __init__(self, function):
        self.function = function

    def __call__(self, X, Y=None, eval_gradient=False):
        return self.function(X, X if Y is None else Y)

    def diag(self, X):
        return np.diag(self(X)).copy()

    def is_stationary(self):
        return False


def product_kernel(kernels, factors, series=None):
    def function(X, Y):
        pairs = zip(kernels, factors, strict=True)
        matrix = np.prod([kernel(X[:, c], Y[:, c]) for kernel, c in pairs], axis=0)
        if series is not None:
            others = [j for factor in factors[:-1] for j in factor]
            same = (X[:, None, others] == Y[None, :, others]).all(axis=-1)
            matrix = matrix + same * series(X[:, factors[-1]], Y[:, factors[-1]])
        return matrix

    return Formula(function)


def dense_gp(kernel, X, y, noise, normalize_y=True):
    model = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None, normalize_y=normalize_y)
    return model.fit(X, y)


def gappy_grid(shape, gaps, seed=0, widths=None):
    """Return all cells as rows, noisy smooth targets, which are observed, and the factors."""
    rng = np.random.default_rng(seed)
    widths = widths or [1] * len(shape)
    levels = [rng.uniform(0, 3, size) for size in zip(shape, widths, strict=True)]
    X = np.array([np.concatenate(cell) for cell in itertools.product(*levels)])
    y = 5 + 2 * np.sin(X @ rng.uniform(0.5, 1.5, X.shape[1])) + 0.2 * rng.normal(size=len(X))
    seen = rng.permutation(len(X)) >= gaps * len(X)
    factors = [list(map(int, f)) for f in np.split(np.arange(X.shape[1]), np.cumsum(widths)[:-1])]
    return X, y, seen, factors


def mixed_queries(X, count=15, seed=1):
    """Return rows on the grid, rows off it in one column, and rows off it in all."""
    rng = np.random.default_rng(seed)
    rows = X[rng.integers(len(X), size=3 * count)]
    rows[np.arange(count), rng.integers(X.shape[1], size=count)] += 0.123
    rows[-count:] += rng.normal(0, 0.3, (count, X.shape[1]))
    return rows


def finite_differences(function, theta, step=1e-5):
    moves = step * np.eye(len(theta))
    return np.array([(function(theta + m) - function(theta - m)) / (2 * step) for m in moves])


def random_covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T / size + 0.1 * np.eye(size)
