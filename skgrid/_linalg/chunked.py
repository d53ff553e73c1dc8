"""Running a job on each block of rows of large arrays, here or on Dask's workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .threads import blocks

T = TypeVar("T")


def is_dask(array: Any) -> bool:
    """Say whether this is a Dask array, without importing Dask."""
    return hasattr(array, "dask") and hasattr(array, "chunks") and hasattr(array, "to_delayed")


def by_rows(array: Any, what: str) -> Any:
    """Return a Dask array that is chunked along its first axis alone."""
    if np.isnan(array.shape).any():
        raise ValueError(
            f"{what} has chunks of unknown size. Call {what}.compute_chunk_sizes() first."
        )
    if array.npartitions > array.numblocks[0]:
        return array.rechunk(("auto", *[-1] * (array.ndim - 1)))
    return array.rechunk(
        (tuple(size for size in array.chunks[0] if size) or (0,), *array.chunks[1:])
    )


def reduce_chunks(
    job: Callable[..., T], join: Callable[[Iterable[T]], T], arrays: Sequence[Any], *shared: Any
) -> T:
    """Run ``job(start, *chunks, *shared)`` for the first array's chunks, and ``join`` in a tree.

    Each call is a graph of its own, and ``shared`` is part of it. Workers thus hold nothing that
    cannot be computed again, and losing one costs only time.
    """
    import dask
    import dask.array

    sizes = arrays[0].chunks[0]
    chunks = [
        dask.array.asarray(a).rechunk((sizes, *[-1] * (a.ndim - 1))).to_delayed().ravel()
        for a in arrays
    ]
    once = [dask.delayed(value, traverse=False) for value in shared]
    starts = np.cumsum([0, *sizes[:-1]]).tolist()
    task = dask.delayed(job)
    results = [task(*parts, *once) for parts in zip(starts, *chunks, strict=True)]
    while len(results) > 1:
        results = [dask.delayed(join)(results[some]) for some in blocks(len(results), 8)]
    return results[0].compute()
