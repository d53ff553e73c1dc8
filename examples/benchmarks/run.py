"""Score skgrid on real data, beside a peer in the same run.

python examples/benchmarks/run.py --data FOLDER [--cases 'lcbench_*' era5_uk] [--no-peer]
"""

from __future__ import annotations

import argparse
import fnmatch
import time
from pathlib import Path

import numpy as np
from cases import DATA
from measure import isolated
from peers import botorch_steps

from skgrid import LatentKroneckerGP, metrics


def score(name: str, folder: Path) -> dict[str, float]:
    split = DATA[name](folder)
    start = time.perf_counter()
    model = LatentKroneckerGP().fit(split.X_train, split.y_train)
    mean, std = model.predict(split.X_test, return_std=True)
    return {
        "seconds": time.perf_counter() - start,
        "rmse": float(np.sqrt(np.mean((mean - split.y_test) ** 2))),
        "nll": metrics.nll(split.y_test, mean, std),
        "coverage": metrics.coverage(split.y_test, mean, std),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of data files")
    parser.add_argument("--cases", nargs="+", default=["*"], help=f"patterns among {list(DATA)}")
    parser.add_argument("--no-peer", action="store_true", help="run skgrid alone")
    options = parser.parse_args()
    names = [name for name in DATA if any(fnmatch.fnmatch(name, p) for p in options.cases)]
    if not names or not options.data.is_dir():
        parser.error("--data must be a folder, and --cases must match a case.")

    steps = None
    if not options.no_peer:
        steps, peak = isolated(botorch_steps, options.data)
        print(
            f"BoTorch on lcbench_higgs: 3 steps {steps[2]:.1f} s, 6 steps {steps[5]:.1f} s,",
            f"{peak:.2f} GB",
        )
    print(f"{'data':20}{'RMSE':>8}{'NLL':>8}{'coverage':>10}{'seconds':>9}{'GB':>6}  time / peer")
    curves = []
    for name in names:
        row, peak = isolated(score, name, options.data)
        count = 3 if name == "lcbench_higgs" else 6
        ratio = f"{row['seconds'] / steps[count - 1]:.2f} of {count} steps" if steps else ""
        print(f"{_scores(name, row)}{row['seconds']:9.1f}{peak:6.2f}  {ratio}", flush=True)
        curves += [row] if name.startswith("lcbench") else []
    if len(curves) > 1:
        print(
            _scores("lcbench mean", {key: np.mean([r[key] for r in curves]) for key in curves[0]})
        )


def _scores(name: str, row: dict[str, float]) -> str:
    return f"{name:20}{row['rmse']:8.4f}{row['nll']:8.3f}{row['coverage']:10.3f}"


if __name__ == "__main__":
    main()
