"""What a GPU would have to do, or how quickly a real one does it.

python examples/benchmarks/device.py counts --data FOLDER [--cases stations era5_uk]
python examples/benchmarks/device.py compare [--device cuda:1] [--data FOLDER]

``counts`` needs no GPU, and gives no GPU timings. ``compare`` runs the GPU tests, and then times
each case on the CPU and on the GPU.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import run
import scale
from counting import COUNTS, Counts
from measure import isolated
from threadpoolctl import threadpool_limits

from skgrid import LatentKroneckerGP, datasets
from skgrid._linalg.backend import select_backend
from skgrid._linalg.cuda import DeviceError

SIMULATED = ["stations", "sites_5000", "nn_1m", "softki_long"]
REAL = ["era5_uk", "exact_kin40k_tiles"]
Job = Callable[[str], None]
"""Fits and predicts on a device, with data that it already holds."""


def job_of(name: str, folder: Path | None) -> Job:
    """Load a case's data, which is no part of what is counted or timed."""
    if name == "stations":
        X, y = datasets.make_stations()
        return lambda device: LatentKroneckerGP(device=device).fit(X, y)
    if name in scale.TABLES:
        model, simulate = scale.TABLES[name]
        split = simulate()
    else:
        model = run.CASES[name].model
        split = run.DATA[run.CASES[name].data](folder)

    def job(device: str) -> None:
        fitted = model(device=device).fit(split.X_train, split.y_train)
        fitted.predict(split.X_test, return_std=True)

    return job


def seconds_of(job: Job, device: str) -> float:
    start = time.perf_counter()
    job(device)
    return time.perf_counter() - start


def count(name: str, folder: Path | None) -> tuple[Counts, float]:
    """Return a case's counts, and the seconds of its whole run on the stand-in."""
    job = job_of(name, folder)
    COUNTS.reset()
    with threadpool_limits(1):  # On one thread, the time that passes is CPU time.
        return COUNTS, seconds_of(job, "counting")


def print_counts(names: list[str], folder: Path | None) -> None:
    print("These are counts, and CPU times. Nothing here is a GPU timing.")
    print("Host time is all that is not inside an array function, so a GPU would leave it.")
    print(f"{'case':20} launches    syncs    MB up  MB down   host s  host share")
    for name in names:
        (counts, seconds), _ = isolated(count, name, folder)
        host = seconds - counts.device_seconds - counts.counting_seconds
        print(
            f"{name:20}{counts.launches:9,}{counts.synchronisations:9,}"
            f"{counts.bytes_up / 1e6:9,.0f}{counts.bytes_down / 1e6:9,.0f}"
            f"{host:9.1f}{host / (host + counts.device_seconds):12.1%}",
            flush=True,
        )


def time_both(name: str, folder: Path | None, device: str) -> list[float]:
    """Time the CPU, and then the device twice, since its first run compiles its kernels."""
    return list(map(partial(seconds_of, job_of(name, folder)), ["cpu", device, device]))


def print_times(names: list[str], folder: Path | None, device: str) -> None:
    print(f"{'case':20}    CPU s  first s   then s  CPU / {device}")
    for name in names:
        (cpu, first, later), _ = isolated(time_both, name, folder, device)
        print(f"{name:20}{cpu:9.1f}{first:9.1f}{later:9.1f}{cpu / later:9.1f}", flush=True)


def check_gpu(device: str) -> None:
    """Stop unless the GPU is there and passes its tests."""
    try:
        select_backend(device)
    except DeviceError as error:
        sys.exit(str(error))
    tests = [sys.executable, "-m", "pytest", "-m", "gpu", "-n", "0", "-rs", "-q"]
    if subprocess.run(tests, cwd=Path(__file__).parents[2], check=False).returncode:
        sys.exit("The GPU tests failed, so there is nothing worth timing.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["counts", "compare"])
    parser.add_argument("--data", type=Path, help="the folder of data files, for the real cases")
    parser.add_argument("--cases", nargs="+", choices=[*SIMULATED, *run.CASES], metavar="CASE")
    parser.add_argument("--device", default="cuda", help="the device to compare with the CPU")
    options = parser.parse_args()
    names = options.cases or SIMULATED + (REAL if options.data else [])
    if not options.data and set(names) - set(SIMULATED):
        parser.error(f"Only {', '.join(SIMULATED)} run without --data.")
    if options.task == "counts":
        print_counts(names, options.data)
    else:
        check_gpu(options.device)
        print_times(names, options.data, options.device)


if __name__ == "__main__":
    main()
