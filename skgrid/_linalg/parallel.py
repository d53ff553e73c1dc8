"""Sharing jobs out through joblib, which may mean threads, processes or a Dask cluster."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from joblib import Parallel, delayed

from skgrid._linalg.reporting import tracked

T = TypeVar("T")


def in_parallel(
    job: Callable[..., T], arguments: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """Yield the results in order. A lone job runs in place, so nothing is sent for it."""
    arguments = iter(arguments)
    first = list(itertools.islice(arguments, 2))
    if len(first) < 2:
        return (job(*only) for only in first)
    jobs = (delayed(job)(*some) for some in itertools.chain(first, arguments))
    try:
        pool = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # Such a backend can neither stream results nor send our jobs.
        pool = Parallel(n_jobs, backend="threading", return_as="generator")
    return iter(tracked(pool(jobs), "chunks"))
