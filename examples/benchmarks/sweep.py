"""Look for slow tables: vary one trait of a simulated table at a time, at two sizes.

python examples/benchmarks/sweep.py [PATTERN ...] [--folds]
"""

from __future__ import annotations

import argparse
import fnmatch
import time
from dataclasses import replace

import numpy as np
from measure import isolated
from simulated import Shape
from sklearn.model_selection import KFold, cross_val_score

from skgrid import AutoGP, metrics

BASE = Shape((100, 400), (3, 3))
TRAITS = {
    "base": BASE,
    "named": replace(BASE, named=True),
    "few_series": replace(BASE, sides=(5, 8000), widths=(0.5, 3), named=True),
    "few_steps": replace(BASE, sides=(2000, 20)),
    "images": replace(BASE, sides=(40, 40, 25), widths=(2, 2, 1)),
    "outputs": replace(BASE, sides=(25, 400), n_outputs=4),
    "mostly_gaps": replace(BASE, gaps=0.85),
    "outages": replace(BASE, gap_widths=(0, 20)),
    "clouds": replace(BASE, gap_widths=8),
    "rough": replace(BASE, widths=(0.5, 0.5)),
    "smooth": replace(BASE, widths=(10, 20)),
    "quiet": replace(BASE, noise=0.003),
    "loud": replace(BASE, noise=1.5),
}


def tenfold(shape: Shape) -> Shape:
    """Return the shape with ten times the cells: twice the places, and five times the steps."""
    first, *middle, last = shape.sides
    return replace(shape, sides=(2 * first, *middle, 5 * last))


def timed(shape: Shape, n_jobs: int | None = None) -> tuple[float, int, float]:
    """Return the seconds to fit and give error bars, the training rows, and the coverage."""
    X, y, held = shape.simulate()
    start = time.perf_counter()
    mean, std = AutoGP(n_jobs=n_jobs).fit(X[~held], y[~held]).predict(X[held], return_std=True)
    return time.perf_counter() - start, int(np.sum(~held)), metrics.coverage(y[held], mean, std)


def folds(shape: Shape) -> str:
    """Time a five-fold cross-validation in fits, and two jobs against one."""
    X, y, held = shape.simulate()
    timed(shape)  # So that no timing pays for imports.
    start = time.perf_counter()
    AutoGP().fit(X[~held], y[~held])
    fitted = time.perf_counter()
    cross_val_score(AutoGP(), X[~held], y[~held], cv=KFold(5, shuffle=True, random_state=0))
    n_fits = (time.perf_counter() - fitted) / (fitted - start)
    ratio = timed(shape, 2)[0] / timed(shape, 1)[0]
    return f"five folds cost {n_fits:.1f} fits, and two jobs take {ratio:.2f} of the time of one"


def growth(shape: Shape) -> str:
    (small, n_small, _), small_peak = isolated(timed, shape)
    (large, n_large, coverage), large_peak = isolated(timed, tenfold(shape))
    return (
        f"{n_small:7,} rows {small:5.1f} s, {n_large:8,} rows {large:5.1f} s {large_peak:.2f} GB, "
        f"coverage {coverage:.3f}: time × {large / small:.1f}, "
        f"memory × {large_peak / small_peak:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("patterns", nargs="*", default=["*"], help=f"among {list(TRAITS)}")
    parser.add_argument("--folds", action="store_true", help="time cross-validation and n_jobs")
    options = parser.parse_args()
    for name, shape in TRAITS.items():
        if any(fnmatch.fnmatch(name, pattern) for pattern in options.patterns):
            print(f"{name:12}", (folds if options.folds else growth)(shape), flush=True)


if __name__ == "__main__":
    main()
