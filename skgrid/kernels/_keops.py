"""Kernel products by PyKeOps, which compiles each formula on first use."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from .._linalg import cuda
from .._linalg.backend import Backend, to_host
from ._geometry import Rotated, Sphere
from ._kernels import Coregional, Nugget, OnColumns

INSTALL = (
    'From a checkout of skgrid, run: pip install ".[keops]". KeOps also needs a C++ compiler, such '
    "as from: apt install g++. Or use engine='tiles', which needs neither."
)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Take turns at KeOps's cache, which has no lock, so no process loads a half-written file."""
    from filelock import FileLock

    folder = Path(os.environ.get("KEOPS_CACHE_FOLDER") or Path.home() / ".cache")
    with FileLock(folder / "skgrid-keops.lock"), contextlib.redirect_stdout(io.StringIO()):
        yield


def load_keops() -> Any:
    """Return ``pykeops.numpy``, or say what to install."""
    if not (shutil.which(os.environ.get("CXX", "g++").split()[0]) or shutil.which("clang++")):
        raise ImportError(f"engine='keops' found no C++ compiler. {INSTALL}")
    try:
        with _compiling() if importlib.util.find_spec("pykeops") else contextlib.nullcontext():
            return importlib.import_module("pykeops.numpy")
    except ImportError as error:
        raise ImportError(f"engine='keops' needs PyKeOps and filelock. {INSTALL}") from error


def require_keops(kernel: sk.Kernel, rows: Any) -> None:
    """Refuse early if KeOps cannot compute this kernel where the rows are."""
    keops = load_keops()
    _placement(rows)
    some = to_host(rows[:2, :])
    _formula(keops, kernel, some, some)


def _placement(rows: Any) -> dict[str, Any]:
    """Return the arguments that make KeOps compute where the rows are.

    Left to itself, it would take the first GPU that it finds, or else the CPU.
    """
    if isinstance(rows, np.ndarray):
        return {"backend": "CPU"}
    number = cuda.current_number()
    if number is None or not importlib.import_module("pykeops.config").gpu_available:
        raise ValueError(
            "engine='keops' cannot use this device, because KeOps found no GPU. It needs the CUDA "
            "toolkit's headers, so set CUDA_PATH. Or use engine='tiles', or device='cpu'."
        )
    return {"backend": "GPU", "device_id": number}


def keops_suits(kernel: sk.Kernel, rows: Any) -> bool:
    """Say whether KeOps is installed and has the kernel. One that is broken raises its error."""
    if not importlib.util.find_spec("pykeops"):
        return False
    try:
        require_keops(kernel, rows)
    except ValueError:
        return False
    return True


def keops_product(kernel: sk.Kernel, left: Any, right: Any, batch: Any) -> Any:
    """Return ``k(left, right) v`` for each row ``v`` of the batch.

    KeOps takes NumPy's arrays and PyTorch's, but not CuPy's. So a GPU's arrays pass through the
    host, which moves numbers in proportion to the rows, for work in proportion to their square.
    """
    keops = load_keops()
    backend = Backend.of(batch)
    where = _placement(left)
    left, right, batch = map(to_host, (left, right, batch))
    count = len(batch)
    # Each width of batch is a formula to compile, so widths are rounded up to a few.
    width = 1 if count == 1 else 16
    padded = np.pad(batch, ((0, -count % width), (0, 0))).reshape(-1, width, len(right))

    def product(a: np.ndarray, b: np.ndarray, parts: np.ndarray) -> list[np.ndarray]:
        matrix = _formula(keops, kernel, a, b) + 0 * keops.Vi(np.zeros((len(a), 1)))
        terms = (matrix * keops.Vj(np.ascontiguousarray(part.T)) for part in parts)
        return [term.sum(1, **where).T for term in terms]

    with _compiling():  # Two rows compile the formula, so the real product holds no lock.
        product(left[:2], right[:2], padded[:1, :, :2])
    return backend.array(np.concatenate(product(left, right, padded))[:count])


def _formula(keops: Any, kernel: Any, left: np.ndarray, right: np.ndarray) -> Any:
    """Translate a kernel. Numbers go in as parameters, so that new values need no compiling."""

    def number(value: float) -> Any:
        return keops.Pm(np.array([value], dtype=float))

    def sides(a: np.ndarray, b: np.ndarray) -> tuple[Any, Any]:
        return keops.Vi(np.array(a, float, order="C")), keops.Vj(np.array(b, float, order="C"))

    def squares(scale: Any) -> Any:
        a, b = sides((left - right[0]) / scale, (right - right[0]) / scale)
        return a.sqdist(b)

    def same() -> Any:
        return (-squares(1.0)).step()

    kind = type(kernel)
    nu = getattr(kernel, "nu", math.inf)
    if kind in (sk.Sum, sk.Product):
        a, b = (_formula(keops, part, left, right) for part in (kernel.k1, kernel.k2))
        return a + b if kind is sk.Sum else a * b
    if kind is OnColumns:
        columns = list(kernel.columns)
        return _formula(keops, kernel.kernel, left[:, columns], right[:, columns])
    if kind in (Sphere, Rotated):
        return _formula(keops, kernel.kernel, kernel._places(left), kernel._places(right))
    if kind is sk.ConstantKernel:
        return number(kernel.constant_value)
    if kind in (sk.WhiteKernel, Nugget):
        return number(kernel.variance if kind is Nugget else kernel.noise_level) * same()
    if kind is sk.DotProduct:
        a, b = sides(left, right)
        return (a | b) + number(kernel.sigma_0**2)
    if kind is Coregional:
        table = kernel.covariance()
        first = left == np.arange(len(table))
        second = right == np.arange(len(table))
        a, b = sides(first @ table, second)
        return (a | b) + sides(np.trace(table) / len(table) * ~first.any(1, keepdims=True), right)[
            0
        ] * same()
    if kind is sk.RationalQuadratic:
        base = 1 + squares(kernel.length_scale * math.sqrt(2 * kernel.alpha))
        return (number(-kernel.alpha) * base.log()).exp()
    if kind is sk.ExpSineSquared:
        angle = squares(kernel.periodicity / math.pi).sqrt()
        return (number(-2 / kernel.length_scale**2) * angle.sin().square()).exp()
    if kind in (sk.RBF, sk.Matern) and nu == math.inf:
        return (-squares(np.ravel(kernel.length_scale) * math.sqrt(2))).exp()
    if kind is sk.Matern and nu in (0.5, 1.5, 2.5):
        reach = squares(np.ravel(kernel.length_scale) / math.sqrt(2 * nu)).sqrt()
        decay = (-reach).exp()
        return {
            0.5: decay,
            1.5: (1 + reach) * decay,
            2.5: (1 + reach + reach.square() / 3) * decay,
        }[nu]
    raise ValueError(f"engine='keops' has no formula for the kernel {kernel}. Use engine='tiles'.")
