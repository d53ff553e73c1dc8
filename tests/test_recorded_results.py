"""Every estimator and path still gives the results of the first release.

``saved/results_v1.npz`` holds them. It is never rewritten. Run this file to record any that are
missing.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import Matern

import skgrid

RECORD = Path(__file__).parent / "saved" / "results_v1.npz"
RNG = np.random.default_rng(0)
X = np.indices((14, 24)).reshape(2, -1).T.astype(float)
FIELD = np.sin(X[:, 0] / 3) * np.cos(X[:, 1] / 4) + 0.1 * RNG.normal(size=len(X))
y = np.where(RNG.random(len(X)) < 0.3, np.nan, FIELD)
Y = np.c_[y, np.where(RNG.random(len(X)) < 0.3, np.nan, 0.1 * RNG.normal(size=len(X)) - FIELD)]
ROWS = np.r_[X[::17], X[::29] + 0.3]

# Each is an estimator, its arguments, its targets, and the thresholds to lower.
PATHS = {
    **{
        solver: (skgrid.LatentKroneckerGP, {"solver": solver}, Y, {})
        for solver in ("dense", "fill", "ignore", "penalize")
    },
    "fft": (skgrid.LatentKroneckerGP, {}, Y, {"_plan.thresholds.FFT_FROM_LEVELS": 20}),
    "lazy": (skgrid.LatentKroneckerGP, {}, y, {"_plan.thresholds.MOST_LEVELS": 20}),
    "lattice": (skgrid.GappyGridGP, {"separable": False, "solver": "ignore"}, y, {}),
    "streamed": (skgrid.GappyGridGP, {}, y, {"_plan.thresholds.STREAM_FROM_CELLS": 1}),
    "linear_dense": (skgrid.LargeLinearGP, {}, Y, {}),
    "linear_cg": (skgrid.LargeLinearGP, {"solver": "cg"}, Y, {}),
    "neighbors": (skgrid.NearestNeighborGP, {"n_neighbors": 20}, Y, {}),
    "student_t": (skgrid.NearestNeighborGP, {"likelihood": "student_t"}, y, {}),
    "softki": (skgrid.SoftKIGP, {"n_inducing": 40}, Y, {}),
    "exact_dense": (skgrid.ExactGP, {}, Y, {}),
    "exact_tiles": (skgrid.ExactGP, {"engine": "tiles", "variance": "neighbors"}, y, {}),
    "imputer": (skgrid.GridImputer, {"coordinates": [0, 1]}, Y, {}),
    "classifier": (skgrid.NearestNeighborGPClassifier, {}, FIELD > 0, {}),
}


def results(name, optimizer):
    kind, arguments, targets, thresholds = PATHS[name]
    model = kind(kernel=Matern(4.0), optimizer=optimizer, **arguments)
    with pytest.MonkeyPatch.context() as patch:
        for threshold, value in thresholds.items():
            patch.setattr(f"skgrid.{threshold}", value)
        if name == "classifier":
            return model.fit(X, targets).predict_proba(ROWS).T
        if name == "imputer":
            table = np.c_[X, targets]
            return model.fit_transform(table), model.transform_std(table)
        if name == "streamed":
            return model.fit_grid(targets.reshape(14, 24)).predict(ROWS, return_std=True)
        return model.fit(X, targets).predict(ROWS, return_std=True)


# Learning by "penalize" amplifies rounding, so that no run of it repeats another this closely.
CASES = [(name, o) for name in PATHS for o in (None, "auto") if (name, o) != ("penalize", "auto")]


@pytest.mark.parametrize(("name", "optimizer"), CASES)
def test_results_are_those_of_the_first_release(name, optimizer):
    with np.load(RECORD) as record:
        expected_mean, expected_std = record[f"{name}_{optimizer}"]
    mean, std = results(name, optimizer)
    assert_allclose(mean, expected_mean, atol=1e-6 if optimizer is None else 2e-3)
    tolerance = 1e-6 if optimizer is None else 5e-3
    if name in ("fill", "ignore", "penalize"):
        tolerance = 0.03  # The release sampled these.
    assert_allclose(std, expected_std, rtol=tolerance)


if __name__ == "__main__":
    fresh = {f"{name}_{o}": results(name, o) for name, o in CASES}
    np.savez_compressed(RECORD, **fresh | (dict(np.load(RECORD)) if RECORD.exists() else {}))
