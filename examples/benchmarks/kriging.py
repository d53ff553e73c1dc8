"""Kriging and the work after a fit: agreement with PyKrige, and what covariates and updates cost.

python examples/benchmarks/kriging.py --data FOLDER [CHECK ...]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases import DATA
from scipy.ndimage import gaussian_filter
from sklearn.gaussian_process.kernels import Matern

from skgrid import ExactGP, LatentKroneckerGP


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def meuse(folder: Path) -> str:
    """Pool the predictions of ten folds."""
    table = pd.read_csv(folder / "meuse_zinc.csv.gz")
    y = table.pop("zinc").to_numpy()
    folds = table.pop("fold").to_numpy()
    mean, low, high = np.empty((3, len(y)))
    for held in (folds == fold for fold in np.unique(folds)):
        gp = ExactGP().fit(table[~held], y[~held])
        mean[held] = gp.predict(table[held])
        low[held], high[held] = gp.predict_interval(table[held])
    misses = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    rmse = np.sqrt(np.mean((mean - y) ** 2))
    score = np.mean(high - low + 40 * misses)
    return f"RMSE {rmse:.0f}, coverage {np.mean(misses == 0):.3f}, interval score {score:.0f}"


def pykrige(folder: Path) -> str:
    """Krige the logarithm of zinc with a linear drift and one exponential variogram."""
    from pykrige.uk import UniversalKriging

    table = pd.read_csv(folder / "meuse_zinc.csv.gz")
    places = (table[["x", "y"]] - table[["x", "y"]].mean()).to_numpy() / 1000
    y = np.log(table["zinc"].to_numpy())
    variogram = {"psill": 0.6, "range": 1.5, "nugget": 0.05}
    peer = UniversalKriging(
        *places[20:].T, y[20:], "exponential", variogram, drift_terms=["regional_linear"]
    )
    expected = np.array(peer.execute("points", *places[:20].T))
    # PyKrige's range is where the correlation has fallen by three length scales.
    gp = ExactGP(0.6 * Matern(0.5, nu=0.5), noise=0.05, normalize_y=False, trend="linear")
    mean, std = gp.set_params(optimizer=None).fit(places[20:], y[20:]).predict(places[:20], True)
    return f"means and variances differ by at most {np.abs([mean, std**2] - expected).max():.0e}"


def covariates(folder: Path) -> str:
    """Fit a simulated grid of a million cells, without covariates and with eight."""
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(40, 50, 500)), 3).ravel()
    y = field / field.std() + 0.2 * rng.normal(size=len(field))
    y[rng.random(len(y)) < 0.2] = np.nan
    cells = np.indices((40, 50, 500)).reshape(3, -1).T
    extra = rng.normal(size=(len(y), 8))
    plain = seconds(lambda: LatentKroneckerGP().fit(cells, y))
    more = seconds(lambda: LatentKroneckerGP().fit(np.c_[cells, extra], y + extra.mean(axis=1)))
    return f"{more / plain:.2f} times the {plain:.0f} s without them"


def update(folder: Path) -> str:
    """Add the last day to the NOAA stations."""
    split = DATA["noaa_stations"](folder)
    X = split.X_train
    days = pd.to_datetime(X["date"])
    last = (days == days.max()).to_numpy()
    gp = LatentKroneckerGP()
    fit = seconds(lambda: gp.fit(X[~last], split.y_train[~last]))
    added = seconds(lambda: gp.update(X[last], split.y_train[last]))
    return f"{added / fit:.3f} of the fit's {fit:.0f} s"


CHECKS = {check.__name__: check for check in (meuse, pykrige, covariates, update)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of data files")
    parser.add_argument("checks", nargs="*", default=list(CHECKS), help=f"among {list(CHECKS)}")
    options = parser.parse_args()
    for name in options.checks:
        print(f"{name}: {CHECKS[name](options.data)}", flush=True)


if __name__ == "__main__":
    main()
