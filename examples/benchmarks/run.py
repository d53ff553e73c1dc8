"""Score skgrid on real data, beside a peer in the same run.

python examples/benchmarks/run.py --data FOLDER [--cases 'lcbench_*' era5_uk] [--no-peer]
"""

from __future__ import annotations

import argparse
import fnmatch
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from cases import DATA, LCBENCH, Split
from measure import isolated
from sklearn.gaussian_process.kernels import RBF

from skgrid import GappyGridGP, GridImputer, LargeLinearGP, LatentKroneckerGP, metrics


@dataclass(frozen=True)
class Case:
    data: str
    model: Callable[[], Any]
    peer: int | Callable[[Split], Any] | None
    """A peer to run on the same data, or a number of BoTorch's steps on ``lcbench_higgs``."""


class Imputing:
    """`GridImputer` as a regressor for the holes of its own training table."""

    def fit(self, X: np.ndarray, Y: np.ndarray) -> Imputing:
        self.table, self.count = np.hstack([X, Y]), X.shape[1]
        self.imputer = GridImputer(list(range(self.count))).fit(self.table)
        return self

    def predict(self, X: np.ndarray, return_std: bool = False) -> Any:
        rows = self.table[np.isnan(self.table).any(axis=1)]
        mean = self.imputer.transform(rows)[:, self.count :]
        return (mean, self.imputer.transform_std(rows)[:, self.count :]) if return_std else mean


CASES = {
    **{
        name: Case(name, LatentKroneckerGP, 3 if name == "lcbench_higgs" else 6)
        for name in (
            *(f"lcbench_{set_}" for set_ in LCBENCH),
            "era5_uk",
            "noaa_stations",
            "noaa_by_year",
        )
    },
    "modis_clouds": Case(
        "modis_clouds", GappyGridGP, partial(peers.gpboost_vecchia, smoothness=0.5)
    ),
    "fx2007": Case("fx2007", LargeLinearGP, None),
    "fx2007_paper": Case("fx2007", partial(LargeLinearGP, RBF(10.0), rank=2), None),
    "fx2007_adadelta": Case(
        "fx2007", partial(LargeLinearGP, RBF(10.0), rank=2, optimizer="adadelta"), None
    ),
    "solent_weather": Case("solent_weather", LargeLinearGP, None),
    "solent_weather_paper": Case(
        "solent_weather",
        partial(LargeLinearGP, [RBF(1.0), RBF(0.1)], rank=1, private_kernel=RBF(0.3)),
        peers.gpytorch_first_step,
    ),
    "sarcos": Case("sarcos", Imputing, None),
}


def scores(split: Split, mean: np.ndarray, std: np.ndarray, start: float) -> dict[str, float]:
    return {
        "seconds": time.perf_counter() - start,
        "rmse": float(np.sqrt(np.nanmean((mean - split.y_test) ** 2))),
        "smse": metrics.smse(split.y_test, mean, split.y_train),
        "nll": metrics.nll(split.y_test, mean, std),
        "coverage": metrics.coverage(split.y_test, mean, std),
    }


def run_ours(name: str, folder: Path) -> dict[str, float]:
    split, start = DATA[CASES[name].data](folder), time.perf_counter()
    model = CASES[name].model().fit(split.X_train, split.y_train)
    model.predict(split.X_test)
    for_mean = time.perf_counter() - start
    return scores(split, *model.predict(split.X_test, return_std=True), start) | {
        "for_mean": for_mean
    }


def run_peer(name: str, folder: Path) -> dict[str, float]:
    split, start = DATA[CASES[name].data](folder), time.perf_counter()
    found = CASES[name].peer(split)
    if found is None:  # It was stopped before it could predict.
        return dict.fromkeys(["rmse", "smse", "nll", "coverage"], np.nan) | {
            "seconds": time.perf_counter() - start
        }
    return scores(split, *found, start)


@cache
def botorch_steps(folder: Path) -> list[float]:
    steps, peak = isolated(peers.botorch_steps, folder)
    print(f"BoTorch on higgs: 3 steps {steps[2]:.1f} s, 6 steps {steps[5]:.1f} s, {peak:.2f} GB")
    return steps


def compare(name: str, folder: Path, ours: dict[str, float]) -> str:
    peer = CASES[name].peer
    if peer is None:
        return ""
    if isinstance(peer, int):
        return f"{ours['seconds'] / botorch_steps(folder)[peer - 1]:.2f} of {peer} BoTorch steps"
    theirs, peak = isolated(run_peer, name, folder)
    print(
        f"{line(getattr(peer, 'func', peer).__name__, theirs)}{theirs['seconds']:9.1f}{peak:6.2f}"
    )
    whole, for_mean = (ours[key] / theirs["seconds"] for key in ("seconds", "for_mean"))
    return f"{whole:.3f}, or {for_mean:.3f} for the mean"


def line(name: str, row: dict[str, float]) -> str:
    return f"{name:26}{row['rmse']:8.4f}{row['smse']:8.3f}{row['nll']:8.3f}{row['coverage']:10.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of data files")
    parser.add_argument("--cases", nargs="+", default=["*"], help=f"patterns among {list(CASES)}")
    parser.add_argument("--no-peer", action="store_true", help="run skgrid alone")
    options = parser.parse_args()
    names = [name for name in CASES if any(fnmatch.fnmatch(name, p) for p in options.cases)]
    if not names or not options.data.is_dir():
        parser.error("--data must be a folder, and --cases must match a case.")

    print(f"{'case':26}    RMSE    SMSE     NLL  coverage  seconds    GB  time / peer")
    curves = []
    for name in names:
        row, peak = isolated(run_ours, name, options.data)
        ratio = (
            f"{row['for_mean']:.1f} s for the mean"
            if options.no_peer
            else compare(name, options.data, row)
        )
        print(f"{line(name, row)}{row['seconds']:9.1f}{peak:6.2f}  {ratio}", flush=True)
        curves += [row] if name.startswith("lcbench") else []
    if len(curves) > 1:
        print(line("lcbench mean", {key: np.mean([r[key] for r in curves]) for key in curves[0]}))


if __name__ == "__main__":
    main()
