"""Fit, save and use every estimator of an installed skgrid, with no optional dependency."""

import importlib.util
import pickle
import sys
from pathlib import Path

import numpy as np

import skgrid

assert Path(skgrid.__file__).is_relative_to(sys.prefix), "This must not test the checkout."
assert not any(map(importlib.util.find_spec, ["pandas", "matplotlib", "dask", "pykeops", "cupy"]))

rng = np.random.default_rng(0)
X = np.indices((40, 40)).reshape(2, -1).T.astype(float)
y = np.sin(X[:, 0] / 5) * np.cos(X[:, 1] / 7) + 0.05 * rng.normal(size=len(X))
seen = rng.random(len(X)) < 0.7

for kind in (kind for name in skgrid.__all__ if isinstance(kind := getattr(skgrid, name), type)):
    if kind is skgrid.GridImputer:
        table = np.c_[X, np.where(seen, y, np.nan)]
        error = np.std((kind([0, 1]).fit_transform(table)[:, 2] - y)[~seen])
    elif kind is skgrid.NearestNeighborGPClassifier:
        error = 1 - kind().fit(X[seen], y[seen] > 0).score(X[~seen], y[~seen] > 0)
    else:
        model = pickle.loads(pickle.dumps(kind().fit(X[seen], y[seen])))
        mean, std = model.predict(X[~seen], return_std=True)
        assert 0.85 < skgrid.metrics.coverage(y[~seen], mean, std) < 1, kind
        error = np.std(mean - y[~seen])
    assert error < 0.1, (kind, error)
print(f"Every estimator works, on NumPy {np.__version__}.")
