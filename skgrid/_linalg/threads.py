"""Running many small products on one BLAS thread.

Waking a thread pool costs more than a small product, and its idle threads spin against the FFT's.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from skgrid._linalg.reporting import tracked

T = TypeVar("T")

_lock = threading.Lock()
_worker = threading.local()
_holders: list[Any] = []
_controller = cache(ThreadpoolController)
_n_jobs: ContextVar[int | None] = ContextVar("n_jobs", default=None)


def allowed_threads() -> int:
    """Return how many threads BLAS may use, as the user has set it, and so how many we may."""
    if held := _holders[:1]:
        return held[0][1]
    pools = _controller().select(user_api="blas").lib_controllers
    return min((pool.num_threads for pool in pools), default=cpu_count())


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread. The limit is the process's, so the last to leave lifts it."""
    if not wanted:
        yield
        return
    with _lock:
        count = allowed_threads()
        limiter = _holders[0][0] if _holders else _controller().limit(limits=1, user_api="blas")
        _holders.append((limiter, count))
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                limiter.restore_original_limits()


@contextmanager
def workers(n_jobs: int | None) -> Iterator[None]:
    """Make an estimator's ``n_jobs`` the size of every pool that this thread starts."""
    token = _n_jobs.set(n_jobs)
    try:
        yield
    finally:
        _n_jobs.reset(token)


def asked_jobs() -> int | None:
    """Return the ``n_jobs`` of the estimator that is at work."""
    return _n_jobs.get()


def blocks(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices of at most ``size``."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def in_threads(job: Callable[[Any], T], parts: Sequence[Any], n_jobs: int | None) -> list[T]:
    """Run a job on each part, with one BLAS thread each.

    None takes the estimator's ``n_jobs``, or else as many threads as BLAS has.
    """
    if len(parts) == 1:
        return [job(parts[0])]
    n_jobs = n_jobs or _n_jobs.get() or allowed_threads()
    # Not joblib's own count, which under Dask would be that of the whole cluster.
    count = max(1, n_jobs if n_jobs > 0 else cpu_count() + 1 + n_jobs)
    with one_blas_thread():
        if count == 1:
            return [job(part) for part in tracked(parts, "blocks", len(parts))]
        return _in_pool(job, parts, count)


def in_background(job: Callable[[Any], T], argument: Any) -> T:
    """Run one long call to a library in a thread, so that this one is free to hear Ctrl-C."""
    return _in_pool(job, [argument], 1)[0]


def stop_if_abandoned() -> None:
    """End this thread's job if its caller was interrupted. A long loop calls it at each turn."""
    if any(event.is_set() for event in getattr(_worker, "abandoned", ())):
        raise CancelledError


def _in_pool(job: Callable[[Any], T], parts: Sequence[Any], n_threads: int) -> list[T]:
    """After an error or Ctrl-C, return at once, and leave the running jobs to wind up."""
    abandoned = threading.Event()
    events = (*getattr(_worker, "abandoned", ()), abandoned)
    pool = ThreadPoolExecutor(
        n_threads, initializer=setattr, initargs=(_worker, "abandoned", events)
    )
    try:
        results = list(tracked(pool.map(job, parts), "blocks", len(parts)))
    except BaseException:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()
    return results
