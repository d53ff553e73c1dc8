"""Progress bars for the loops of the core, which know nothing of the estimator that runs them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

SLOW_SECONDS = 1.0

_task: ContextVar[str | None] = ContextVar("task", default=None)


@contextmanager
def reporting(task: str | None) -> Iterator[None]:
    """Let this thread's slow loops show their progress under a task's name, if one is given."""
    token = _task.set(task)
    try:
        yield
    finally:
        _task.reset(token)


def tracked(items: Iterable[T], unit: str, total: int | None = None) -> Iterable[T]:
    """Return the items, with a bar that shows once the loop proves slow, until it ends."""
    task = _task.get()
    if task is None:
        return items
    return tqdm(iter(items), task, total, unit=f" {unit}", delay=SLOW_SECONDS, leave=False)
