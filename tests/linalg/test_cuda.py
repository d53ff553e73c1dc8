"""What can be checked of the CuPy path without a GPU."""

import ast
import functools
import importlib
import inspect
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest
from paths import METHODS

import skgrid
from skgrid._linalg import backend

X, y = np.arange(8.0)[:, None], np.arange(8) % 2
ESTIMATORS = [*METHODS, skgrid.AutoGP]


def array_calls():
    """Yield every call of ``xp.something`` in the package."""
    for file in Path(skgrid.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                owner, _, name = f".{ast.unparse(node.func)}".rpartition(".xp.")
                if _ and name.replace(".", "").isidentifier() and "(" not in name:
                    yield name, node, f"{file.name}:{node.lineno} {owner}"


def test_every_call_fits_the_installed_cupy():
    pytest.importorskip("cupy")
    xp, calls = importlib.import_module("array_api_compat.cupy"), list(array_calls())
    assert len(calls) > 200
    for name, node, place in calls:
        function = functools.reduce(getattr, name.split("."), xp)
        if inspect.isfunction(function):
            keywords = {keyword.arg: None for keyword in node.keywords}
            inspect.signature(function).bind(*node.args, **keywords)
        else:  # A ufunc, which has no signature to read.
            assert len(node.args) == function.nin, place
            assert not node.keywords, place


def test_cupy_is_told_to_raise_and_its_memory_error_is_the_one_caught():
    cupy = pytest.importorskip("cupy")
    with backend.cuda.raising_linalg_errors():
        assert importlib.import_module("cupyx").geterr()["linalg"] == "raise"
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert hasattr(cupy.ndarray, "mT") and hasattr(cupy.cuda.Device, "__enter__")


def test_a_missing_driver_is_named():
    if pytest.importorskip("cupy").is_available():
        pytest.skip("This machine has a GPU.")
    with pytest.raises(RuntimeError, match=r"no GPU with a working driver.*Install an NVIDIA"):
        skgrid.ExactGP(device="cuda").fit(X, y)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_missing_cupy_is_named(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r'needs CuPy.*pip install "\.\[gpu\]"'):
        kind(device="cuda:1").fit(X, y)


@pytest.fixture
def two_gpus(monkeypatch):
    """A mock of CuPy's device handling, with NumPy for the arithmetic."""
    cupy = MagicMock()
    cupy.cuda.runtime.getDeviceCount.return_value = 2
    cupy.cuda.memory.OutOfMemoryError = type("OutOfMemoryError", (MemoryError,), {})
    cupy.cuda.Device.return_value.__exit__.return_value = False
    modules = {"cupy": cupy, "array_api_compat.cupy": np}
    monkeypatch.setattr(backend.cuda, "importlib", SimpleNamespace(import_module=modules.get))
    return cupy


@pytest.mark.parametrize(("device", "message"), [("cuda:2", "2 GPU"), ("cuda:x", "GPU's number")])
def test_a_bad_gpu_number_is_named(device, message, two_gpus):
    with pytest.raises((RuntimeError, ValueError), match=message):
        skgrid.ExactGP(device=device).fit(X, y)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_the_gpu_is_made_current_and_running_out_of_its_memory_is_named(
    kind, two_gpus, monkeypatch
):
    def allocate(self, values):
        two_gpus.cuda.Device.assert_any_call(1)
        two_gpus.cuda.Device.return_value.__enter__.assert_called()
        raise two_gpus.cuda.memory.OutOfMemoryError("allocating 8 bytes")

    monkeypatch.setattr(backend.Backend, "array", allocate)
    with pytest.raises(MemoryError, match=r"too little free memory.*8 bytes.*device='cpu'"):
        kind(device="cuda:1").fit(X, y)
