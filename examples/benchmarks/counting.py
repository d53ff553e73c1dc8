"""A stand-in for a GPU: NumPy does the arithmetic, and every call is counted.

Importing this module makes ``device="counting"`` valid. skgrid then takes the paths that it takes
under CuPy, since these arrays are not NumPy's and refuse to become them unasked.
"""

from __future__ import annotations

import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from skgrid._linalg.backend import DEVICES, Backend

WAITING = {"eigh", "svd", "qr", "nonzero", "unique_values"}
"""Functions that make the host wait, for a status or for the size of their result."""


@dataclass
class Counts:
    """What a GPU would have been asked to do."""

    launches: int = 0
    """Calls that compute or move numbers. A view is free, and a factorisation counts once."""
    synchronisations: int = 0
    """Times that the host needed a result before it could go on."""
    bytes_up: int = 0
    bytes_down: int = 0
    device_seconds: float = 0.0
    """The time that NumPy took over the launches."""
    counting_seconds: float = 0.0
    """The time that this module's own bookkeeping took."""

    def reset(self) -> None:
        vars(self).update(vars(Counts()))


COUNTS = Counts()


class DeviceArray:
    """A NumPy array that is treated as if it lay on a GPU."""

    __array_ufunc__ = None
    device = "counting"

    def __init__(self, values: Any) -> None:
        self.values = np.asarray(values)
        self.shape = self.values.shape
        self.ndim = self.values.ndim
        self.size = self.values.size
        self.dtype = self.values.dtype

    def __array_namespace__(self, api_version: str | None = None) -> Namespace:
        return NAMESPACE

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("A device array has to be copied to the host by to_host.")

    def to_device(self, device: str) -> np.ndarray:
        COUNTS.synchronisations += 1
        COUNTS.bytes_down += self.values.nbytes
        return self.values.copy()

    def __del__(self) -> None:
        # Giving memory back takes NumPy a while, and would take a GPU's pool no time at all.
        start = time.perf_counter()
        del self.values
        COUNTS.counting_seconds += time.perf_counter() - start

    def __bool__(self) -> bool:
        return bool(self.to_device("cpu"))

    def __float__(self) -> float:
        return float(self.to_device("cpu"))

    def __getitem__(self, key: Any) -> DeviceArray:
        return _call(operator.getitem, self, key)

    def __setitem__(self, key: Any, values: Any) -> None:
        _call(operator.setitem, self, key, values)

    @property
    def mT(self) -> DeviceArray:
        return DeviceArray(self.values.mT)

    @property
    def T(self) -> DeviceArray:
        return DeviceArray(self.values.T)


def _unwrapped(argument: Any, arrays: list[np.ndarray]) -> Any:
    """Take NumPy's arrays out of an argument, and add them to ``arrays``."""
    if isinstance(argument, DeviceArray):
        arrays.append(argument.values)
        return argument.values
    if isinstance(argument, np.ndarray):
        raise TypeError("A host array has to be copied to the device before it is used there.")
    if isinstance(argument, list | tuple):
        return type(argument)(_unwrapped(part, arrays) for part in argument)
    return argument


def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a function of NumPy on device arrays, and count it."""
    entered = time.perf_counter()
    kwargs.pop("device", None)
    inputs: list[np.ndarray] = []
    args = _unwrapped(args, inputs)
    start = time.perf_counter()
    result = function(*args, **kwargs)
    seconds = time.perf_counter() - start
    name = function.__name__
    COUNTS.synchronisations += name in WAITING
    is_view = isinstance(result, np.ndarray) and any(
        np.may_share_memory(result, a) for a in inputs[:1]
    )
    COUNTS.launches += not is_view or name in IN_PLACE
    if result is not None:
        result = (
            tuple(map(DeviceArray, result)) if isinstance(result, tuple) else DeviceArray(result)
        )
    COUNTS.device_seconds += seconds
    COUNTS.counting_seconds += time.perf_counter() - entered - seconds
    return result


def _method(function: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        return _call(function, *(operands[::-1] if reflected else operands))

    return method


ARITHMETIC = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
IN_PLACE = {f"i{name}" for name in ARITHMETIC}
for _name in [*ARITHMETIC, *IN_PLACE, "lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"]:
    setattr(DeviceArray, f"__{_name}__", _method(getattr(operator, f"__{_name}__")))
for _name in ARITHMETIC:
    setattr(DeviceArray, f"__r{_name}__", _method(getattr(operator, f"__{_name}__"), True))


class Namespace:
    """The functions of a module of NumPy, for device arrays."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._module, name)
        if name in ("linalg", "fft") and self._module is np:
            return Namespace(found)
        if not callable(found) or isinstance(found, type):
            return found
        return lambda *args, **kwargs: _call(found, *args, **kwargs)

    def asarray(self, values: Any, **kwargs: Any) -> DeviceArray:
        if isinstance(values, DeviceArray):
            return _call(np.asarray, values, **kwargs)
        copy = np.array(values, dtype=kwargs.get("dtype"))
        COUNTS.launches += 1
        COUNTS.bytes_up += copy.nbytes
        return DeviceArray(copy)

    def __array_namespace_info__(self) -> Any:
        return SimpleNamespace(default_device=lambda: "cpu")


NAMESPACE = Namespace(np)
DEVICES["counting"] = lambda number: Backend(NAMESPACE, "counting")
