import array_api_strict
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from skgrid._linalg.backend import DEVICES, Backend

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

# Arrays on this device refuse to become NumPy arrays, so a silent copy to the host fails.
STRICT = Backend(array_api_strict, array_api_strict.Device("device1"))


@pytest.fixture(scope="session", autouse=True)
def small_matrices():
    """The tests' matrices are small, so threads would only wait on each other."""
    with threadpool_limits(1):
        yield


@pytest.fixture(params=[Backend(), STRICT], ids=["numpy", "strict"])
def backend(request):
    return request.param


@pytest.fixture
def strict_device(monkeypatch):
    """Make ``device="strict"`` mean array-api-strict's non-default device."""
    monkeypatch.setitem(DEVICES, "strict", lambda _: STRICT)
    return "strict"
