"""A fault in the machine's cache costs a compilation, and its memory limits count."""

import errno
import shutil

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from skgrid._linalg.compiled import compiled
from skgrid._plan import memory


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def loop_in(cache, factor=2):
    source = cache.parent / "loops.py"
    source.write_text(f"def times(x):\n    return {factor} * x\n")
    namespace = {"__name__": "skgrid"}  # Numba imports a loop's module when it loads the loop.
    exec(compile(source.read_text(), str(source), "exec"), namespace)
    return namespace["times"]


def hits(function, expected=6.0):
    """Call the loop as a new process would, and count its loads from the cache."""
    fresh = compiled(function)
    assert fresh(3.0) == expected
    return sum(fresh.stats.cache_hits.values())


def zero_the_middle(data):
    middle = len(data) // 4
    return data[:middle] + bytes(middle) + data[2 * middle :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[: len(data) // 2], zero_the_middle]
)
def test_a_damaged_cache_costs_one_compilation(cache, suffix, damage):
    function = loop_in(cache)
    assert [hits(function), hits(function)] == [0, 1]
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [hits(function), hits(function)] == [0, 1]


def test_a_full_disk_does_not_bring_back_older_code(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    hits(loop_in(cache))
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    changed = loop_in(cache, factor=10)
    assert [hits(changed, 30.0), hits(changed, 30.0)] == [0, 0]


def test_the_folder_may_go_after_the_import(cache):
    function = compiled(loop_in(cache))
    shutil.rmtree(cache)
    cache.write_text("A file is in the way.")
    assert function(3.0) == 6.0


def test_a_loop_with_nowhere_to_be_cached_is_compiled():
    namespace = {}
    exec("def times(x):\n    return 2 * x\n", namespace)
    assert hits(namespace["times"]) == 0


@pytest.mark.parametrize(("high", "expected"), [("3000", 3000), ("7000", 5000), ("max", 5000)])
def test_the_lower_of_a_cgroups_two_limits_counts(tmp_path, monkeypatch, high, expected):
    (tmp_path / "pod" / "job").mkdir(parents=True)
    (tmp_path / "cgroup").write_text("0::/pod/job")
    (tmp_path / "pod" / "memory.high").write_text(f"{high}\n")
    (tmp_path / "pod" / "job" / "memory.max").write_text("5000\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.memory_limit() == expected
